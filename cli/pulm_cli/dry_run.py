"""Implements `pulm train --peers --dry-run`: what this site would send. It opens no socket."""

import json
from contextlib import suppress
from typing import Any

from pulm.data.samples import listed
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.tables.facts import Outline, Site, Values, statement
from pulm.tables.schema import Agreement, F

SUMS = """\
3. Sums over this site's rows follow, to every other site:
- once, the number of training rows, and the count, mean and variance of each column of numbers;
- in each step, the model with the loss and its gradient, and for a small model its Hessian;
- at the end, the rows of each class and the confusion matrix, or the sums of the label's errors.
No row is sent. But sums over few rows reveal those rows, and this is not differential privacy."""


class ValuesStated(Exception):
    """The site has made its last statement about the columns."""


def make_preview(experiment: Experiment, site: Site, guess_regression: bool) -> dict[str, Any]:
    """Run the schema exchange as if this were the only site, and return what it says and keeps."""
    statements: list[dict[str, Any]] = []

    def record(kind: type[F], own: dict[int, F]) -> dict[int, F]:
        statements.append(statement(own[0]))
        if kind is Values:
            raise ValuesStated
        return own

    agreement = Agreement(experiment, {0: site}, record)
    try:
        with suppress(ValuesStated):
            agreement.on_columns(guess_regression)
    except InputError as error:
        if not statements:
            raise
        agreement.notes.append(f"Unless the other sites' counts settle it, all stop: {error}")
    task, outline = agreement.task, Outline(**statements[0])
    values = Values(**statements[1]) if statements[1:] else Values()
    named = values.categories
    kept = {name: _kept(site.counts(task, name), counts) for name, counts in named.items()}
    # The other sites' counts may bring out columns of which this site alone would name nothing.
    is_chosen = experiment.task.features or experiment.task.categories
    others = [it for it in outline.columns if str(it.name) not in named]
    undecided = [it.name for it in others if is_chosen or "personal" not in it.signs]
    if statements[1:] and not (task.regression or task.classes):
        kept["the label"] = _kept(site.counts(task), values.classes)
    elif outline.label and not task.classes:
        undecided.append(outline.label.name)
    possible = site.values(task, undecided, classes=False).categories
    return {
        "turns": statements,
        "possible": {name: counts for name, counts in possible.items() if counts},
        "rows_kept": {name: rows for name, rows in kept.items() if rows},
        "min_count": task.threshold,
        "notes": [*site.table.notes, *agreement.notes],
    }


def _kept(counts: dict[str, int], named: dict[str, int]) -> int:
    return sum(counts.values()) - sum(named.values())


def in_words(preview: dict[str, Any]) -> str:
    def lines(content: dict[str, Any]) -> list[str]:
        found = []
        for key, value in content.items():
            if key in ("columns", "categories"):
                parts = value if key == "columns" else [{name: it} for name, it in value.items()]
                found += [f"  {key}:", *(f"    {_shown(part)}" for part in parts)]
            else:
                found.append(f"  {key}: {_shown(value)}")
        return found or ["  nothing"]

    turns: list[dict[str, Any]] = preview["turns"]
    outline, values = [*turns, {}][:2]
    least, kept = preview["min_count"], preview["rows_kept"]
    text = ["Nothing was sent. This site would tell every other site the following.", ""]
    text += ["1. Its settings, and its columns with their counts of cells:", *lines(outline), ""]
    text += [
        f"2. The values that {least} or more of its rows have, with their rows:",
        *lines(values),
    ]
    if possible := preview["possible"]:
        text.append("  Only if the other sites' counts make these columns text or classes, also:")
        text += [f"    {_shown({name: counts})}" for name, counts in possible.items()]
    if kept:
        rows = listed([f"{rows:,} in {name}" for name, rows in kept.items()], 100, 100)
        text.append(f"  Rows whose values stay here: {rows}. Unless another site names them, a")
        text.append(
            '  category counts as "other", and a class stops the run (see task.rare_classes).'
        )
    return "\n".join([*text, "", SUMS, "", *preview["notes"]])


def _shown(value: Any) -> str:
    return json.dumps(value, ensure_ascii=False)
