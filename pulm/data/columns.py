"""Choosing the columns of one table, or of one table per node, and turning them into samples."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulm.data import giveaway
from pulm.data.cells import NO_TEXT, spelling, tidy
from pulm.data.encoding import Features, labels_of, matrix_of
from pulm.data.samples import Samples, Source, cannot_agree, check_size, counted, listed
from pulm.data.table import Column, Table
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings

MAX_COLUMNS = 20_000
MAX_CATEGORIES = 100
IDENTIFIER = re.compile(r"(?i:|#|id|index|no\.?|nr\.?|row|unnamed: 0|.*[\s_.-]id)|.*[a-z]I[Dd]")
_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
DATE = re.compile(
    r"(?i)([a-z]{3,9},? )?"
    rf"(\d{{1,4}}[-/.](\d\d?|{_MONTH})[-/.]\d{{1,4}}|\d{{4}}[-/]\d\d"
    rf"|\d\d?\.? {_MONTH},? \d{{2,4}}|{_MONTH} \d\d?,? \d{{4}})"
    r"(,?[ t]\d\d?:\d\d[\d:.,]* ?([ap]m|z|utc|[-+][\d:]+)?)?"
)
WITH_UNIT = re.compile(r"[^\w]{0,3}\d[\d.,]*\D{0,8}")


@dataclass
class Encoded:
    """The samples of some tables, with the column choices that produced them."""

    sources: list[Source]
    names: list[str]
    """The names of the features. A text column has one feature for each category."""
    settings: dict[str, Any]
    """The task settings with which a node can encode its own table alone in the same way."""
    notes: list[str]
    layout: dict[str, Any]


def encode(tables: list[Table], task: TaskSettings, alone: bool) -> Encoded:
    """Choose the label and the feature columns, and turn each table into samples.

    `alone` means that other nodes have tables which this node cannot read.
    """
    filled = [table for table in tables if len(table)]
    notes: list[str] = []
    label = task.label
    if filled:
        _check_alike(filled, task)
        label = _named(filled[0], -1 if label is None else label, task)
        features = _choose(filled, label, task, alone, notes)
    elif task.features is None or any(not values for values in (task.categories or {}).values()):
        cannot_agree(tables[0].path, "the columns, having no rows", "task.features")
    else:
        features = {column: (task.categories or {}).get(str(column)) for column in task.features}
    names = [
        name
        for column, values in features.items()
        for name in ([f"{column}={value}" for value in values] if values else [str(column)])
    ]
    check_size(sum(map(len, tables)) * len(names), tables[0].path)
    sources = [_source(table, label, features, len(names), task) for table in tables]
    categories = {str(column): values for column, values in features.items() if values}
    if categories:
        kinds = [f"{column} ({len(values)})" for column, values in categories.items()]
        notes.append(f"Text became one feature for each value: {listed(kinds)}.")
    layout = {"label": label}
    if filled:
        notes.insert(0, f"The label is {filled[0].title(filled[0].find(label or 0))}.")
        notes += _giveaways(sources, features, task)
        layout |= {} if filled[0].names else {"width": filled[0].width}
    settings = {"label": label, "features": list(features), "categories": categories}
    return Encoded(sources, names, settings, notes, layout)


def _named(table: Table, column: Column, task: TaskSettings) -> Column:
    """Return the column's name as the table spells it, or its position if it has no name.

    With `task.files`, each file may have its own spelling, so a name is returned as given.
    """
    found = table.columns()[table.find(column)]
    return column if task.files and isinstance(column, str) else found


def _giveaways(sources: list[Source], features: Features, task: TaskSettings) -> list[str]:
    stride = sum(len(source.samples) for source in sources) // giveaway.SAMPLE + 1
    parts = [source.samples[::stride] for source in sources if len(source.samples)]
    matrix = np.concatenate([part.features for part in parts])
    labels = np.concatenate([part.labels for part in parts])
    labels = labels.astype(str) if labels.dtype == object else labels
    ends = np.cumsum([len(values or "1") for values in features.values()])
    return [
        f'Warning: column "{name}" alone gives the label away. If it is not known when you '
        "predict, leave it out with --ignore or task.ignore."
        for name, column in zip(features, np.split(matrix, ends[:-1], axis=1), strict=True)
        if giveaway.gives_away(column, labels, task.regression)
    ]


def check_width(table: Table) -> None:
    if not 2 <= table.width <= MAX_COLUMNS:
        raise InputError(
            f"{table.path} has {counted(table.width, 'column')}, and a table needs a label and "
            f"features, {MAX_COLUMNS:,} at most. Check the file. Or set task.separator."
        )


def _check_alike(tables: list[Table], task: TaskSettings) -> None:
    check_width(first := tables[0])
    for table in tables[1:]:
        by_name = task.features is not None and table.names is not None
        if (table.names is None) != (first.names is None):
            problem = "only one of them has a header"
        elif table.width != first.width and not by_name:
            problem = f"they have {first.width} and {table.width} columns"
        else:
            continue
        raise InputError(f"{first.path} and {table.path} differ: {problem}. Save them alike.")


def candidates(table: Table, task: TaskSettings) -> list[Column]:
    """Return the columns in `task.features`, or else all, without those in `task.ignore`."""
    columns = table.columns()
    ignored = {table.find(column) for column in task.ignore or []}
    chosen = [_named(table, column, task) for column in task.features or columns]
    return [column for column in chosen if table.find(column) not in ignored]


def _choose(
    tables: list[Table], label: Column, task: TaskSettings, alone: bool, notes: list[str]
) -> Features:
    first, wanted = tables[0], candidates(tables[0], task)
    places = {first.find(key): values for key, values in (task.categories or {}).items()}
    given = {
        column: places[first.find(column)] for column in wanted if first.find(column) in places
    }
    others = [column for column in wanted if first.find(column) != first.find(label)]
    if task.features and others != wanted:
        raise InputError(f"{label!r} is the label of {first.path}. Take it out of task.features.")
    features: Features = {}
    for column in others:
        if given.get(column):
            features[column] = given[column]
            continue
        values = texts_of(tables, column) if column in given or holds_text(tables, column) else []
        insisted = task.features is not None or column in given
        reason = None if insisted else _useless(tables, column, values, len(wanted) == 2, alone)
        title, key = first.title(first.find(column)), json.dumps(str(column), ensure_ascii=False)
        if alone and reason:
            cannot_agree(first.path, f"whether {title} is of use", "task.ignore or task.features")
        if alone and values:
            remedy = f"task.categories = {{ {key} = [...] }} with all values, or task.ignore"
            cannot_agree(first.path, f"the values of {title}", remedy)
        if reason:
            notes.append(f"Left out {title}: {reason} (see task.features).")
        else:
            features[column] = values or None
    if not features:
        raise InputError(f"{first.path} has no column to learn from. {' '.join(notes)}".strip())
    return features


def are_dates(texts: list[str]) -> bool:
    some = texts[:: len(texts) // 200 + 1]
    return sum(bool(DATE.fullmatch(text)) for text in some) > 0.9 * len(some)


def texts_of(tables: list[Table], column: Column) -> list[str]:
    """Return the distinct values of a text column, each in its commonest spelling."""
    counts: Counter[str] = Counter()
    for table in tables:
        for cell, count in Counter(table.cells[:, table.find(column)].tolist()).items():
            counts[tidy(cell)] += count
    found: dict[str, str] = {}
    for text, _ in counts.most_common():
        if text.lower() not in NO_TEXT:
            found.setdefault(spelling(text), text)
    return sorted(found.values())


def holds_text(tables: list[Table], column: Column) -> bool:
    """Return whether the column is text. Raise if it is numbers with some text among them."""
    numbers = words = 0
    example = None
    for table in tables:
        index = table.find(column)
        values, texts = table.numbers(index)
        numbers, words = numbers + int(np.sum(~np.isnan(values))), words + int(texts.sum())
        if example is None and texts.any():
            example = table, int(texts.argmax()), index
    if example is None:
        return False
    table, row, index = example
    some = {tidy(cell) for cell in table.cells[row : row + 200, index].tolist()}
    with_units = sum(bool(WITH_UNIT.fullmatch(cell)) for cell in some) > max(10, len(some) / 2)
    if numbers >= words or (with_units and not are_dates([*some - NO_TEXT])):
        key = json.dumps(str(column), ensure_ascii=False)
        raise table.fault(
            row,
            index,
            "is not a plain number, in a column of numbers. Mend it or leave it empty. "
            f"Or set task.ignore, or task.categories = {{ {key} = [] }} if the column is text.",
        )
    return True


def _useless(
    tables: list[Table], column: Column, values: list[str], only: bool, alone: bool
) -> str | None:
    """Return the reason to leave the column out, or None to keep it."""
    rows = sum(map(len, tables))
    if values:
        if len(values) <= min(MAX_CATEGORIES, max(5, rows / 2)):
            return None
        if are_dates(values):
            return "it holds dates"
        if len(values) <= rows / 2:
            return f"it has {len(values):,} categories, and over {MAX_CATEGORIES} must be asked for"
        return f"its {len(values):,} different texts look like identifiers"
    if all(np.isnan(table.numbers(table.find(column))[0]).all() for table in tables):
        return None if alone else "it is empty"
    return "it numbers the rows" if not only and numbers_rows(tables, column) else None


def numbers_rows(tables: list[Table], column: Column) -> bool:
    parts = [table.numbers(table.find(column))[0] for table in tables]
    if not all((part == np.floor(part)).all() for part in parts):
        return False
    index, names, rows = tables[0].find(column), tables[0].names, sum(map(len, tables))
    if names and IDENTIFIER.fullmatch(names[index]):
        return all(len(set(part.tolist())) == len(part) for part in parts)
    return index == 0 and rows >= 10 and all((np.diff(part) == 1).all() for part in parts)


def _source(
    table: Table, label: Column | None, features: Features, width: int, task: TaskSettings
) -> Source:
    if not len(table):
        return Source(table.path, Samples(np.zeros((0, width)), np.empty(0)))
    matrix, unseen = matrix_of(table, features)
    for index, rows in unseen.items():
        raise table.fault(int(rows[0]), index, "is not in task.categories. Add it there.")
    labels, present = labels_of(table, table.find(label or 0), task)
    source = Source(table.path, Samples(matrix, labels), lines=table.lines, notes=table.notes)
    if not present.all():
        gone = table.lines[~present].tolist()
        source.notes.append(f"Skipped for lack of a label: {table.path.name}, line {listed(gone)}.")
        source.samples, source.lines = source.samples[present], table.lines[present]
    return source
