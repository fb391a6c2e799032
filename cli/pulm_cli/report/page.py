"""The report's page: its words, its tables, and the labels that tell runs apart."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.file import flatten, to_toml
from pulm_cli.pages import write_page
from pulm_cli.plots import inline_svg
from pulm_cli.report import charts
from pulm_cli.report.reading import Run, read_run

MOST_IN_A_LABEL = 3
PATHS = ("task.data", "task.model", "network.trace")
NOTHING = "–"


def write_report(folders: Sequence[Path], out: Path) -> None:
    try:
        with np.errstate(all="ignore"):  # A run that diverged overflows its own measures.
            runs = [read_run(folder) for folder in folders]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
    differences = differing_settings(runs)
    labels, keys = run_labels(runs, differences), charts.shown_panels(runs)
    sections = [
        {
            "run": run,
            "label": label,
            "about": describe(run.experiment),
            "settings": to_toml(run.experiment).split("\n\n"),
            "links": run.links and inline_svg(charts.links(run), f"Delivery by link in {label}"),
        }
        for run, label in zip(runs, labels, strict=True)
    ]
    titles = ", ".join(charts.PANELS[key].title for key in keys)
    write_page(
        out,
        "report.html",
        runs[0].name if len(runs) == 1 else f"{len(runs)} runs compared",
        sections=sections,
        differences=differences,
        summary=_side_by_side(runs),
        curves=keys and inline_svg(charts.curves(runs, labels, keys), f"Curves: {titles}"),
        notes=[charts.PANELS[key].note for key in keys],
    )


def differing_settings(runs: Sequence[Run]) -> dict[str, list[str]]:
    """Each run's value of every setting that is not the same in all."""
    settings = [
        {"scenario": run.verdict and run.verdict.scenario} | flatten(run.experiment) for run in runs
    ]
    shown = {key: [_shown(flat[key]) for flat in settings] for key in settings[0]}
    return {key: values for key, values in shown.items() if len(set(values)) > 1}


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return NOTHING if value is None else str(value)


def run_labels(runs: Sequence[Run], differences: dict[str, list[str]]) -> list[str]:
    """A number and the first settings that differ. Where that is not enough, the folder too."""
    if len(runs) == 1:
        return [runs[0].name]
    words: list[list[str]] = [[] for _ in runs]
    for key, values in list(differences.items())[:MOST_IN_A_LABEL]:
        names = [Path(value).name for value in values]
        brief = key in PATHS and len(set(names)) == len(set(values))
        for own, value in zip(words, names if brief else values, strict=True):
            own += [f"{key}={value}"] * (value != NOTHING)
    return [
        f"{number}: " + ", ".join(own if own and words.count(own) == 1 else [*own, run.name])
        for number, (run, own) in enumerate(zip(runs, words, strict=True), 1)
    ]


def describe(experiment: Experiment) -> str:
    task, nodes = experiment.task, experiment.nodes
    job = "averaging" if experiment.averages else f"training {Path(task.model).name} on"
    return (
        f"{nodes:,} node{'s' * (nodes > 1)} {job} {Path(task.data).name} data with "
        f"{experiment.algorithm.name}, over a {experiment.network.kind} network."
    )


def _side_by_side(runs: Sequence[Run]) -> dict[str, list[list[str]]]:
    """For each row of any summary, each run's lines."""
    names = dict.fromkeys(name for run in runs for name, _ in run.rows)
    return {
        name: [[value for key, value in run.rows if key == name] or [NOTHING] for run in runs]
        for name in names
    }
