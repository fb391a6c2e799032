"""The commands `pulm train` and `pulm predict`."""

import json
import logging
import os
import sys
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from pulm.errors import InputError
from pulm_cli.commands.options import Index, Json, KeyFile, Out, RunName, Settings
from pulm_cli.commands.run import report_end, run_with_progress


def train(
    data: Annotated[
        list[str],
        Argument(metavar="DATA...", help="One file to split among the nodes, or one for each."),
    ],
    label: Annotated[
        str | None, Option(metavar="COLUMN", help="What to predict. Default: the last column.")
    ] = None,
    ignore: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Leave it out. Repeatable.")
    ] = None,
    model: Annotated[
        str | None,
        Option(metavar="NAME", help="Such as mlp. Default: logistic, or linear for a number."),
    ] = None,
    nodes: Annotated[
        int | None, Option("--nodes", "-n", metavar="N", help="Default: 4 for one file.")
    ] = None,
    peers: Annotated[
        str | None,
        Option(metavar="LIST", help="Be one node of these: every HOST[:PORT], in order."),
    ] = None,
    multicast: Annotated[
        bool, Option("--multicast", help="Be one node on the LAN. Give --nodes and --index.")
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
            help="Print the experiment or, with other machines, what would leave this one.",
        ),
    ] = False,
) -> None:
    """Train a good model on tables, here or with other machines."""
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
    given |= parse_settings(settings or [])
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
    folder: Annotated[Path, Argument(metavar="RUN", help="A run folder, or one node's.")],
    data: Annotated[Path, Argument(metavar="DATA", help="A table, arrays or images.")],
    settings: Annotated[
        list[str] | None,
        Option("--set", metavar="KEY=VALUE", help="Say how to read it, as in task.decimal=,"),
    ] = None,
) -> None:
    """Write DATA's rows with the model's predictions, as CSV."""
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
