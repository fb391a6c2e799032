"""pulm run, pulm simulate and pulm replay."""

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pulm.errors import InputError
from pulm_cli.commands.options import ExperimentFile, Json, KeyFile, Out, Settings
from pulm_cli.figures import summary_rows

if TYPE_CHECKING:
    from pulm import Experiment, Result


def run(
    experiment: ExperimentFile = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
    resume: Annotated[bool, Option("--resume", help="Continue the run in --out.")] = False,
    metrics: Annotated[
        bool, Option("--metrics", help="Serve metrics, and list them in the run's targets.json.")
    ] = False,
    keys: KeyFile = None,
) -> None:
    """Run an experiment on local processes, over ZeroMQ."""
    from pulm_cli import launcher
    from pulm_cli.progress import RunProgress

    if resume and experiment and experiment.is_dir() and out is None:
        experiment, out = None, experiment
    if resume and out and experiment is None:
        chosen = _stored(out, settings)
    else:
        chosen = read_experiment(experiment, settings)
    progress = RunProgress()
    try:
        with progress:
            result = launcher.run(
                chosen, out, resume=resume, metrics=metrics, keys=keys, on_start=progress.start
            )
    except KeyboardInterrupt:
        if progress.run:
            folder = shlex.quote(str(progress.run.path))
            print(f"Stopped. To go on: pulm run --resume --out {folder}", file=sys.stderr)
        raise
    _show(result, as_json)


def simulate(
    experiment: ExperimentFile = None,
    settings: Settings = None,
    out: Out = None,
    as_json: Json = False,
) -> None:
    """Run an experiment in one process, with the same rules."""
    from pulm import simulator
    from pulm_cli.progress import RunProgress

    chosen = read_experiment(experiment, settings)
    with RunProgress() as progress:
        result = simulator.simulate(chosen, out, on_start=progress.start)
    _show(result, as_json)


def replay(
    folder: Annotated[Path, Argument(metavar="RUN", help="A run folder.", show_default=False)],
    settings: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="KEY=VALUE", help="Say where a file is now, as in task.data=a.csv."
        ),
    ] = None,
) -> None:
    """Recompute a run from its record and compare it bit for bit."""
    from pulm import replay
    from pulm.runs.folder import RunFolder
    from pulm.tasks import build_task

    experiment = _stored(folder, settings)
    try:
        task = build_task(experiment)
    except InputError as error:
        hint = "If the run's files have moved, say where, as in --set task.data=PATH."
        raise InputError(f"{error}\n{hint}") from None
    steps = replay.replay(RunFolder(folder), task)
    print(f"All {experiment.nodes} nodes match, bit for bit, over {steps:,} steps.")


def read_experiment(path: Path | None, settings: list[str] | None) -> "Experiment":
    from pulm.experiment.file import load_experiment, parse_settings

    if path and path.is_dir():
        raise InputError(f"{path} is a folder. Name the experiment's TOML file.")
    if path and path.suffix.lower() in (".csv", ".tsv", ".xlsx", ".gz", ".npy", ".npz"):
        raise InputError(f"{path} is data, not an experiment. Give it as --set task.data=PATH.")
    return load_experiment(path, parse_settings(settings or []))


def _stored(folder: Path, settings: list[str] | None) -> "Experiment":
    from pulm.runs.folder import RunFolder

    return read_experiment(RunFolder(folder).experiment_file(), settings)


def _show(result: "Result", as_json: bool) -> None:
    if as_json:
        print(json.dumps(result.summary, indent=2))
        return
    for name, value in [*summary_rows(result.summary), ("run folder", str(result.folder))]:
        print(f"{name:<17}{value}")
