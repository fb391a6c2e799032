"""From a table's cells to numbers and labels, once its columns are chosen."""

import numpy as np

from pulm.arrays import Vector
from pulm.data.cells import NO_TEXT, is_number, spelling, tidy
from pulm.data.table import Column, Table
from pulm.experiment.task import TaskSettings

GAP, UNSEEN = -1, -2
Features = dict[Column, list[str] | None]
"""The columns in use, each with its categories if it holds text."""


def matrix_of(table: Table, features: Features) -> tuple[Vector, dict[int, Vector]]:
    """Encode the table as a feature matrix, with text columns one-hot.

    Also return the rows whose text is not a known category, by the index of each column that has
    such rows.
    """
    matrix = np.zeros((len(table), sum(len(values or "1") for values in features.values())))
    place, unseen = 0, dict[int, Vector]()
    for column, categories in features.items():
        index = table.find(column)
        if categories:
            codes = _codes(table, index, categories)
            known = np.flatnonzero(codes >= 0)
            matrix[known, place + codes[known]] = 1
            unseen |= {index: np.flatnonzero(codes == UNSEEN)} if UNSEEN in codes else {}
        else:
            matrix[:, place] = plain_numbers(table, index)
        place += len(categories) if categories else 1
    return matrix, unseen


def plain_numbers(table: Table, index: int) -> Vector:
    values, texts = table.numbers(index)
    if (wrong := texts | np.isinf(values)).any():
        raise table.fault(int(wrong.argmax()), index, "is not a finite number. Mend it.")
    return values


def _codes(table: Table, index: int, categories: list[str]) -> Vector:
    """Return each cell's index in `categories`, or GAP if it is missing, or UNSEEN if unknown."""
    places = {spelling(tidy(text)): place for place, text in enumerate(categories)}
    cells = table.cells[:, index].tolist()
    codes = {}
    for cell in dict.fromkeys(cells):
        text = tidy(cell)
        codes[cell] = places.get(spelling(text), GAP if text.lower() in NO_TEXT else UNSEEN)
    return np.array([codes[cell] for cell in cells])


def labels_of(table: Table, index: int, task: TaskSettings) -> tuple[Vector, Vector]:
    """Return the labels, as numbers or as text, and a mask of the rows that have a label."""
    labels, present = _labels(table, index, task)
    if not present.any():
        raise table.fault(0, index, "is no label, and no row has one. Set task.label.")
    return labels, present


def _labels(table: Table, index: int, task: TaskSettings) -> tuple[Vector, Vector]:
    values, texts = table.numbers(index)
    named = {tidy(value) for value in task.classes or [] if isinstance(value, str)}
    count = int(np.sum(~np.isnan(values)))
    if task.regression or (count and not texts.any() and all(map(is_number, named))):
        return plain_numbers(table, index), ~np.isnan(values)
    if count > 20 * texts.sum() and not named:
        complaint = "is text among labels that are numbers. Mend it. Or set task.classes."
        raise table.fault(int(texts.argmax()), index, complaint)
    cells = table.cells[:, index].tolist()
    tidied = {cell: tidy(cell) for cell in set(cells)}
    gaps = {text for text in tidied.values() if text.lower() in NO_TEXT} - named
    labels = np.array([tidied[cell] for cell in cells], object)
    return labels, np.array([label not in gaps for label in labels])
