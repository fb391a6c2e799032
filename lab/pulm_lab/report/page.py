"""The report's page: its words, its tables, and the labels that tell runs apart."""

import re
import shlex
from collections.abc import Sequence
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.file import flatten
from pulm_lab.pages import write_page
from pulm_lab.plots import inline_svg
from pulm_lab.report import charts
from pulm_lab.report.fit import fit
from pulm_lab.report.reading import Run, read_run

MOST_IN_A_LABEL = 3
# A list or table in the settings that has more than MOST_ITEMS shows only its FIRST_ITEMS.
MOST_ITEMS, FIRST_ITEMS, LONGEST_ITEM = 12, 5, 60
PATHS = ("task.data", "task.model", "task.script", "network.trace", "algorithm.name")
NOTHING = "–"


def write_report(folders: Sequence[Path], out: Path, in_bytes: bool = False) -> None:
    try:
        with np.errstate(all="ignore"):  # A run that diverged overflows its own measures.
            runs = [read_run(folder) for folder in folders]
    except OSError as error:
        raise InputError(f"cannot read {error.filename}: {error.strerror}.") from None
    for folder, run in zip(folders, runs, strict=True):
        if in_bytes and not run.sent.values.any():
            raise InputError(
                f"{folder} does not say how many bytes were sent: an earlier release wrote it, or "
                "it has no step yet. Run it again, or leave out --against bytes."
            )
    differences = differing_settings(runs)
    labels, keys = run_labels(runs, differences), charts.shown_panels(runs)
    sections = [
        {
            "run": run,
            "label": label,
            "about": describe(run.experiment),
            "settings": _settings(run.experiment).split("\n\n"),
            "fit": (figure := fit(folder)) and inline_svg(figure, f"The model of {label}"),
            "links": run.links and inline_svg(charts.links(run), f"Delivery by link in {label}"),
        }
        for run, label, folder in zip(runs, labels, folders, strict=True)
    ]
    titles = ", ".join(charts.panel_of(key).title for key in keys)
    write_page(
        out,
        "report.html",
        runs[0].name if len(runs) == 1 else f"{len(runs)} runs compared",
        sections=sections,
        differences=differences,
        summary=_side_by_side(runs),
        curves=keys
        and inline_svg(charts.curves(runs, labels, keys, in_bytes), f"Curves: {titles}"),
        notes=dict.fromkeys(charts.panel_of(key).note for key in keys),
    )


def _settings(experiment: Experiment) -> str:
    """Return the settings as TOML, with long values shortened.

    For a script's run, leave out the settings that do not apply.
    """
    tables = experiment.model_dump(exclude_none=True)
    if experiment.task.script:
        unused = {"steps": True, "algorithm": {"name", "step_size", "tolerance"}}
        tables = experiment.model_dump(exclude=unused, exclude_none=True)  # type: ignore[arg-type]
        task = experiment.task.model_dump(include={"script", "arguments"}, exclude_none=True)
        tables["task"] = task
    for name, table in tables.items():
        if isinstance(table, dict):
            tables[name] = {key: _shortened(value) for key, value in table.items()}
    # tomli_w gives each item of a list a line of its own, and the page has its own wrapping.
    return re.sub(r",\n *(?=])|(?<=\[)\n +", "", tomli_w.dumps(tables)).replace(",\n    ", ", ")


def _shortened(value: Any) -> Any:
    """Cut a long list or table, such as a column's categories, and say how much is left out."""
    if not isinstance(value, list | dict):
        return value
    shown = len(value) if len(value) <= MOST_ITEMS else FIRST_ITEMS
    more = f"{len(value) - shown:,} more" * (shown < len(value))
    if isinstance(value, dict):
        first = {key: _shortened(it) for key, it in islice(value.items(), shown)}
        return first | ({"…": more} if more else {})
    items = (
        f"{it[:LONGEST_ITEM]}…" if isinstance(it, str) and it[LONGEST_ITEM:] else _shortened(it)
        for it in value[:shown]
    )
    return [*items, *([f"… {more}"] if more else [])]


def differing_settings(runs: Sequence[Run]) -> dict[str, list[str]]:
    """Return each run's value of every setting that is not the same in all runs, shortened."""
    settings = [
        {"scenario": run.verdict and run.verdict.scenario} | flatten(run.experiment) for run in runs
    ]
    keys = dict.fromkeys(key for flat in settings for key in flat)  # A rule may add settings.
    by_key = {key: [flat.get(key) for flat in settings] for key in keys}
    return {
        key: [_shown(_shortened(value)) for value in values]
        for key, values in by_key.items()
        if len({*map(_shown, values)}) > 1
    }


def _shown(value: object) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    return NOTHING if value is None else str(value)


def run_labels(runs: Sequence[Run], differences: dict[str, list[str]]) -> list[str]:
    """Label each run with a number and the first settings that differ.

    Where those do not tell runs apart, add the folder's name.
    """
    if len(runs) == 1:
        return [runs[0].name]
    words: list[list[str]] = [[] for _ in runs]
    for key, values in list(differences.items())[:MOST_IN_A_LABEL]:
        names = [Path(value).name for value in values]
        brief = key in PATHS and len(set(names)) == len(set(values))
        for own, value in zip(words, names if brief else values, strict=True):
            is_list = value.startswith(("[", "{"))
            text = charts.shorten(value, LONGEST_ITEM) if is_list else value
            own += [f"{key}={text}"] * (value != NOTHING)
    return [
        f"{number}: " + ", ".join(own if own and words.count(own) == 1 else [*own, run.name])
        for number, (run, own) in enumerate(zip(runs, words, strict=True), 1)
    ]


def describe(experiment: Experiment) -> str:
    task, nodes = experiment.task, experiment.nodes
    if task.script:
        job = f"running the script {shlex.join([Path(task.script).name, *(task.arguments or ())])}"
    else:
        job = "averaging" if experiment.averages else f"training {Path(task.model).name} on"
        rule = (
            "sparse updates" if experiment.algorithm.top_k else Path(experiment.algorithm.name).name
        )
        job += f" {Path(task.data).name} data with {rule}"
    network = f"a {experiment.network.kind} network"
    if experiment.network.is_graph:
        network = f"the graph {Path(experiment.network.trace or '').name}"
    return f"{nodes:,} node{'s' * (nodes > 1)} {job}, over {network}."


def _side_by_side(runs: Sequence[Run]) -> dict[str, list[list[str]]]:
    """Return each run's lines for each row that any run's summary has."""
    names = dict.fromkeys(name for run in runs for name, _ in run.rows)
    return {
        name: [[value for key, value in run.rows if key == name] or [NOTHING] for run in runs]
        for name in names
    }
