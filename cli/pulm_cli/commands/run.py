"""The commands `pulm run`, `pulm simulate`, `pulm summarize` and `pulm replay`."""

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from pulm.errors import InputError
from pulm_cli.commands.options import (
    ExperimentFile,
    Json,
    KeyFile,
    Listen,
    Out,
    ServeMetrics,
    Settings,
    Watch,
    warn_unused,
)
from pulm_cli.live_page import ShowPage, page_of_own_run
from pulm_lab.figures import summary_lines

if TYPE_CHECKING:
    from pulm import Experiment, Result
    from pulm.runs.folder import RunFolder
    from pulm.tasks.base import Task

Folder = Annotated[Path, Argument(metavar="RUN", help="A run folder.", show_default=False)]
MovedFiles = Annotated[
    list[str] | None,
    Option(
        "--set",
        metavar="KEY=VALUE",
        help="Say where a file of the run has moved to, as in task.data=a.csv. Repeatable.",
    ),
]


def run(
    experiment: ExperimentFile = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    resume: Annotated[
        bool,
        Option(
            "--resume", help="Continue the stopped run in the folder --out, from its checkpoints."
        ),
    ] = False,
    metrics: ServeMetrics = False,
    keys: KeyFile = None,
    watch: Watch = False,
    listen: Listen = None,
) -> None:
    """Run an experiment, with one local process for each node.

    With no arguments, ten nodes train a small model on synthetic data, over a simulated network
    that loses messages. The summary is printed, and is kept in the run folder with the model. The
    exit status is 0 for a complete result, 1 for a failed or incomplete run, and 2 for wrong input.
    """
    if resume and experiment and experiment.is_dir() and out is None:
        experiment, out = None, experiment
    if resume and out and experiment is None:
        chosen = _stored(out, settings)
    else:
        chosen = read_experiment(experiment, settings)
    options = {"resume": resume, "metrics": metrics or watch, "keys": keys}
    with page_of_own_run(watch, listen) as show_page:
        result = run_with_progress(chosen, out, as_json, show_page, **options)
        report_end(result.summary, result.folder, as_json)


def run_with_progress(
    experiment: "Experiment",
    out: Path | None,
    as_json: bool,
    show_page: ShowPage = lambda _: None,
    **options: Any,
) -> "Result":
    from pulm_cli import launcher
    from pulm_cli.progress import RunProgress

    progress = RunProgress(relays_warnings=True)

    def on_start(run: "RunFolder", task: "Task | None" = None) -> None:
        progress.start(run, task)
        if line := show_page(run):
            progress.say(line)

    try:
        with progress:
            return launcher.run(
                experiment, out, on_start=on_start, on_script_start=on_start, **options
            )
    except KeyboardInterrupt:
        if progress.run and not experiment.task.script:  # A script resumes by itself.
            _print_summary_so_far(progress.run, as_json)
            folder = shlex.quote(str(progress.run.path))
            print(f"Stopped. To go on: pulm run --resume --out {folder}", file=sys.stderr)
        raise


def simulate(
    experiment: ExperimentFile = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Simulate an experiment in one process, with no sockets.

    The nodes follow the same rules as under `pulm run`, and the run folder has the same form. It is
    quicker, and holds many more nodes.
    """
    from pulm import simulator
    from pulm_cli.progress import RunProgress

    chosen = read_experiment(experiment, settings)
    progress = RunProgress()
    try:
        with progress:
            result = simulator.simulate(chosen, out, on_start=progress.start)
    except KeyboardInterrupt:
        _print_summary_so_far(progress.run, as_json)
        raise
    report_end(result.summary, result.folder, as_json)


def summarize(folder: Folder, settings: MovedFiles = None, as_json: Json = False) -> None:
    """Write the summary and mean model of a run on many machines.

    First copy each machine's node-N folder into one run folder.
    """
    from pulm.runs.folder import RunFolder
    from pulm.runs.gathered import conclude_gathered

    run = RunFolder(folder)
    task = None if run.experiment.task.script else _stored_task(folder, settings)
    if settings and not task:
        warn_unused(["--set"], "on a script's run, whose summary needs no other file.")
    result = conclude_gathered(run, task)
    report_end(result.summary, result.folder, as_json)


def replay(folder: Folder, settings: MovedFiles = None) -> None:
    """Recompute a run from its record, and compare it bit for bit.

    The record says whom each node heard in each round. The exit status is 1 if a number differs. A
    run of your own script cannot be replayed.
    """
    from pulm import replay
    from pulm.runs.folder import RunFolder

    task = _stored_task(folder, settings)
    checked = replay.check(RunFolder(folder), task)
    if checked.whole:
        print(
            f"All {task.experiment.nodes} nodes match, bit for bit, over {checked.steps:,} steps."
        )
        return
    spans = " and ".join(f"{before + 1:,} to {last:,}" for before, last in checked.spans)
    print(f"Steps {spans} match, bit for bit. No other step was checked.")
    if not checked.to_the_end:
        print("Nor were the final parameters: that needs a late checkpoint that all nodes share.")
    print('The record outgrew runtime.record_megabytes. Set that to "all" to keep a whole one.')


def read_experiment(path: Path | None, settings: list[str] | None) -> "Experiment":
    from pulm.experiment.file import load_experiment, parse_settings

    check_experiment_file(path)
    return load_experiment(path, parse_settings(settings or []))


def check_experiment_file(path: Path | None) -> None:
    if path and path.is_dir():
        raise InputError(f"{path} is a folder. Name the experiment's TOML file.")
    if path and path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".gz", ".npy", ".npz"):
        raise InputError(
            f"{path} is data, not an experiment. Use `pulm train`, or --set task.data=PATH."
        )


def _stored(folder: Path, settings: list[str] | None) -> "Experiment":
    from pulm.runs.folder import RunFolder

    return read_experiment(RunFolder(folder).experiment_file(), settings)


def _stored_task(folder: Path, settings: list[str] | None) -> "Task":
    from pulm.tasks import build_task
    from pulm.tasks.base import Unavailable

    experiment = _stored(folder, settings)
    try:
        return build_task(experiment)
    except InputError as error:
        if experiment.task.script or isinstance(error, Unavailable):
            raise
        hint = "If the run's files have moved, say where, as in --set task.data=PATH."
        raise InputError(f"{error}\n{hint}") from None


def report_end(summary: dict[str, Any], folder: Path, as_json: bool, brief: bool = False) -> None:
    """Print the summary, and then fail if the run is incomplete."""
    from pulm.runs.completeness import raise_if_incomplete

    _print_summary(summary, folder, as_json, brief)
    raise_if_incomplete(summary.get("incomplete"), folder)


def _print_summary(
    summary: dict[str, Any], folder: Path, as_json: bool, brief: bool = False
) -> None:
    lines = summary_lines(summary, folder, brief)
    print(json.dumps(summary, indent=2) if as_json else "\n".join(lines))


def _print_summary_so_far(run: "RunFolder | None", as_json: bool) -> None:
    if run and (summary := run.summary()):
        _print_summary(summary, run.path, as_json)
