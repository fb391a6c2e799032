"""From the cells of one table, or of one table a node, to features and labels."""

import json
import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.cells import NO_TEXT, spelling, tidy
from pulm.data.samples import Samples, Source, cannot_agree, check_size, counted, listed
from pulm.data.table import Column, Table
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings

MAX_COLUMNS = 20_000
MAX_CATEGORIES = 100
IDENTIFIER = re.compile(r"(?i:|#|id|index|no\.?|nr\.?|row|unnamed: 0|.*[\s_.-]id)|.*[a-z]I[Dd]")
WITH_UNIT = re.compile(r"[^\w]{0,3}\d[\d.,]*\D{0,8}")

Features = dict[Column, list[str] | None]
"""The columns in use, each with its categories if it holds text."""


@dataclass
class Encoded:
    sources: list[Source]
    names: list[str]
    """Of the features, with one for each category of a text column."""
    settings: dict[str, Any]
    """What lets any one of the tables be read alone in the same way."""
    notes: list[str]


def encode(tables: list[Table], task: TaskSettings, alone: bool) -> Encoded:
    """`alone` says that other nodes have tables which this one cannot see."""
    filled = [table for table in tables if len(table)]
    notes: list[str] = []
    label = task.label
    if filled:
        _check_alike(filled, task)
        label = filled[0].columns()[filled[0].find(-1 if label is None else label)]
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
    if filled:
        notes.insert(0, f"The label is {filled[0].title(filled[0].find(label or 0))}.")
    settings = {"label": label, "features": list(features), "categories": categories}
    return Encoded(sources, names, settings, notes)


def _check_alike(tables: list[Table], task: TaskSettings) -> None:
    first = tables[0]
    if not 2 <= first.width <= MAX_COLUMNS:
        raise InputError(
            f"{first.path} has {counted(first.width, 'column')}, and a table needs a label and "
            f"features, {MAX_COLUMNS:,} at most. Check the file. Or set task.separator."
        )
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
    """The columns that the settings ask for."""
    columns = table.columns()
    ignored = {table.find(column) for column in task.ignore or []}
    chosen = map(table.find, task.features) if task.features else range(table.width)
    return [columns[index] for index in chosen if index not in ignored]


def _choose(
    tables: list[Table], label: Column, task: TaskSettings, alone: bool, notes: list[str]
) -> Features:
    first, columns = tables[0], tables[0].columns()
    given = {columns[first.find(key)]: values for key, values in (task.categories or {}).items()}
    wanted = candidates(first, task)
    if task.features and label in wanted:
        raise InputError(f"{label!r} is the label of {first.path}. Take it out of task.features.")
    features: Features = {}
    for column in (column for column in wanted if column != label):
        if given.get(column):
            features[column] = given[column]
            continue
        values = _categories(tables, column, column in given)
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


def _categories(tables: list[Table], column: Column, is_text: bool) -> list[str]:
    """The values of a text column, each in its commonest spelling. None for numbers."""
    if not is_text and not holds_text(tables, column):
        return []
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
    """Whether the column is text. It is an error if it is numbers with some text among them."""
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
    if numbers >= words or with_units:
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
    """Why the column should be left out."""
    rows = sum(map(len, tables))
    if values:
        many = len(values) > min(MAX_CATEGORIES, max(5, rows / 2))
        return f"its {len(values):,} different texts look like identifiers" if many else None
    parts = [table.numbers(table.find(column))[0] for table in tables]
    if all(np.isnan(part).all() for part in parts):
        return None if alone else "it is empty"
    if only or not all((part == np.floor(part)).all() for part in parts):
        return None
    index, names = tables[0].find(column), tables[0].names
    if names and IDENTIFIER.fullmatch(names[index]):
        unique = all(len(set(part.tolist())) == len(part) for part in parts)
    else:
        unique = index == 0 and rows >= 10 and all((np.diff(part) == 1).all() for part in parts)
    return "it numbers the rows" if unique else None


def _source(
    table: Table, label: Column | None, features: Features, width: int, task: TaskSettings
) -> Source:
    matrix = np.zeros((len(table), width))
    if not len(table):
        return Source(table.path, Samples(matrix, np.empty(0)))
    place = 0
    for column, categories in features.items():
        index = table.find(column)
        if categories:
            codes = _codes(table, index, categories)
            known = np.flatnonzero(codes >= 0)
            matrix[known, place + codes[known]] = 1
        else:
            matrix[:, place] = plain_numbers(table, index)
        place += len(categories) if categories else 1
    labels, present = _labels(table, table.find(label or 0), task)
    source = Source(table.path, Samples(matrix, labels), lines=table.lines, notes=table.notes)
    if not present.all():
        if not present.any():
            raise table.fault(
                0, table.find(label or 0), "is no label, and no row has one. Set task.label."
            )
        gone = table.lines[~present].tolist()
        source.notes.append(f"Skipped for lack of a label: {table.path.name}, line {listed(gone)}.")
        source.samples, source.lines = source.samples[present], table.lines[present]
    return source


def plain_numbers(table: Table, index: int) -> Vector:
    values, texts = table.numbers(index)
    if (wrong := texts | np.isinf(values)).any():
        raise table.fault(int(wrong.argmax()), index, "is not a finite number. Mend it.")
    return values


def _codes(table: Table, index: int, categories: list[str]) -> Vector:
    """Each cell's place among the categories, or -1 for a gap."""
    places = {spelling(tidy(text)): place for place, text in enumerate(categories)}
    cells = table.cells[:, index].tolist()
    codes = {}
    for cell in dict.fromkeys(cells):
        text = tidy(cell)
        codes[cell] = places.get(spelling(text), -1)
        if codes[cell] < 0 and text.lower() not in NO_TEXT:
            raise table.fault(cells.index(cell), index, "is not in task.categories. Add it there.")
    return np.array([codes[cell] for cell in cells])


def _labels(table: Table, index: int, task: TaskSettings) -> tuple[Vector, Vector]:
    """The labels, as numbers or as text, and which rows have one."""
    values, texts = table.numbers(index)
    named = {tidy(value) for value in task.classes or [] if isinstance(value, str)}
    count = int(np.sum(~np.isnan(values)))
    if task.regression or (count and not texts.any() and not named):
        return plain_numbers(table, index), ~np.isnan(values)
    if count > 20 * texts.sum() and not named:
        complaint = "is text among labels that are numbers. Mend it. Or set task.classes."
        raise table.fault(int(texts.argmax()), index, complaint)
    cells = table.cells[:, index].tolist()
    tidied = {cell: tidy(cell) for cell in set(cells)}
    gaps = {text for text in tidied.values() if text.lower() in NO_TEXT} - named
    labels = np.array([tidied[cell] for cell in cells], object)
    return labels, np.array([label not in gaps for label in labels])
