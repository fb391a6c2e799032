"""The commands `pulm train` and `pulm predict`."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pulm.errors import InputError
from pulm_cli.commands.options import Index, Json, KeyFile, Out, RunName, Settings, warn_unused
from pulm_cli.commands.run import report_end, run_with_progress

FLAGS = {  # The settings that have a flag of their own in `pulm train`.
    "nodes": "--nodes",
    "task.label": "--label",
    "task.ignore": "--ignore",
    "task.model": "--model",
    "runtime.transport": "--multicast",
}


def train(
    data: Annotated[
        list[str],
        Argument(
            metavar="DATA",
            help="A table, such as a CSV or Excel file, to split among the nodes; or one file for "
            "each node. With --peers or --multicast, only this machine's file.",
        ),
    ],
    label: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="The column to predict, by name or position. Default: the last."
        ),
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave this column out. Repeatable.")
    ] = None,
    model: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="The model, such as logistic, linear or mlp. Default: logistic for classes, and "
            "linear for a number.",
        ),
    ] = None,
    nodes: Annotated[
        int | None,
        Option(
            "--nodes",
            "-n",
            metavar="N",
            help="How many nodes. Default: one for each file or peer, or 4 for a single file.",
        ),
    ] = None,
    peers: Annotated[
        str | None,
        Option(
            metavar="LIST",
            help="Train with other machines, as one node. List every machine's HOST[:PORT], this "
            "one's too, with commas, and in the same order on all of them.",
        ),
    ] = None,
    multicast: Annotated[
        bool,
        Option(
            "--multicast",
            help="Train with other machines on this LAN, with no list of addresses. Give --nodes "
            "and --index too.",
        ),
    ] = False,
    index: Index = None,
    run: RunName = "",
    keys: KeyFile = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    dry_run: Annotated[
        bool,
        Option(
            "--dry-run",
            help="Train nothing, and print the chosen experiment as TOML. With --peers or "
            "--multicast, print what would leave this machine, and send nothing.",
        ),
    ] = False,
) -> None:
    """Train a model on your tables, here or with other machines.

    It reads the columns, chooses the settings, trains, and scores the model on held-out rows. With
    --peers or --multicast, each machine gives the same command with its own file, and no row leaves
    its machine. `pulm predict` then uses the model.
    """
    from pulm.experiment.file import parse_settings, to_toml
    from pulm.loading.sources import reading_once
    from pulm_cli import trainer
    from pulm_cli.dry_run import in_words
    from pulm_cli.progress import RunProgress
    from pulm_net.process import allow_many_connections
    from pulm_node.endpoints import peer_names

    options = {
        "nodes": nodes,
        "task.label": int(label) if label and label.removeprefix("-").isdecimal() else label,
        "task.ignore": ignore,
        "task.model": model,
        "runtime.transport": "multicast" if multicast else None,
    }
    given = {key: it for key, it in options.items() if it is not None}
    changes = parse_settings(settings or [])
    for key, flag in FLAGS.items():
        if key in given and changes.get(key, given[key]) != given[key]:
            warn_unused([flag], f"together with --set {key}. Give only one of them.")
    given |= changes
    if peers or multicast or index is not None:
        if len(data) > 1:
            raise InputError("with --peers or --multicast, give only this machine's file.")
        if peers and "{" not in peers:
            given.setdefault("nodes", len(peer_names(peers)))
        if "nodes" not in given:
            raise InputError("list the machines with --peers, or give their number with --nodes.")
        if dry_run:
            preview = trainer.preview_here(data[0], given)
            print(json.dumps(preview, indent=2) if as_json else in_words(preview))
            return
        allow_many_connections()
        with reading_once():
            summary, folder = trainer.train_here(data[0], given, index, peers, keys, run, out)
    else:
        if run and run != os.environ.get("PULM_RUN"):
            warn_unused(["--run"], "without --peers or --multicast. To name the folder, use --out.")
        if dry_run and as_json:
            warn_unused(["--json"], "on a local --dry-run, which prints the experiment as TOML.")
        with reading_once():
            with RunProgress():
                experiment = trainer.local_experiment(data, given)
            if dry_run:
                print(to_toml(experiment), end="")
                return
            result = run_with_progress(experiment, out, as_json, keys=keys)
        summary, folder = result.summary, result.folder
    report_end(summary, folder, as_json, brief=True)


def predict(
    folder: Annotated[
        Path, Argument(metavar="RUN", help="The run folder with the model, or one node's folder.")
    ],
    data: Annotated[
        Path,
        Argument(
            metavar="DATA", help="A table, arrays or images, in the form of the training data."
        ),
    ],
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="KEY=VALUE",
            help="Say how to read DATA, as in task.sheet=March. Repeatable.",
        ),
    ] = None,
) -> None:
    """Predict with a trained model, and print the rows as CSV.

    Each row of DATA goes to standard output with the model's prediction for it.
    """
    from pulm.experiment.file import parse_settings
    from pulm.prediction import predict

    predictions = predict(folder, data, parse_settings(settings or []))
    for note in predictions.notes:
        logging.getLogger("pulm").warning("%s", note)
    try:
        with open(sys.stdout.fileno(), "w", encoding="utf-8", newline="", closefd=False) as out:
            predictions.write_csv(out)
    except BrokenPipeError:  # The reader has closed the pipe, as `| head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    except OSError as error:
        raise InputError(f"cannot write the predictions: {error.strerror}.") from None
