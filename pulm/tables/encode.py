"""From a table's cells to features and labels, once the schema is in the task's settings."""

import itertools
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples, Source, check_size, counted, listed
from pulm.experiment.task import TaskSettings
from pulm.tables.cells import MISSING_NUMBER, is_number
from pulm.tables.read import Column, Table
from pulm.tables.spellings import indices_in, is_gap

GAP, UNKNOWN = -1, -2
DENSE = 64  # The matrix is stored sparse if it has more than DENSE + 4 × columns features.
FEW_CATEGORIES = 100


def columns_of(task: TaskSettings) -> dict[Column, list[str]]:
    """Return the feature columns, each with its categories if it holds text."""
    return {it: (task.categories or {}).get(str(it), []) for it in task.features or ()}


def feature_names(task: TaskSettings) -> list[str]:
    columns = columns_of(task).items()
    return [it for name, values in columns for it in [f"{name}={v}" for v in values] or [str(name)]]


def standardized(task: TaskSettings) -> Vector | None:
    """Return the indices of the features to standardize, or None for all.

    Dividing a rare category's feature by its small deviation would all but lift its penalty.
    """
    sizes = np.array([*map(len, columns_of(task).values())], int)
    takes_all = task.standardize_categories
    if takes_all is None:
        takes_all = task.reading == 1 or not (task.ridge or (sizes > FEW_CATEGORIES).any())
    if takes_all or not sizes.any():
        return None
    numeric = np.repeat(sizes == 0, np.maximum(sizes, 1))
    one_hot_means = itertools.compress(task.mean or (), ~numeric)
    return None if any(one_hot_means) else np.flatnonzero(numeric)


def matrix_of(table: Table, task: TaskSettings) -> tuple[Any, dict[int, Vector]]:
    """Encode the table as features, with text columns one-hot, and add notes on what was changed.

    Also return, by the index of each column that has any, the rows with an unknown category.
    """
    columns, unknown, width = columns_of(task), dict[int, Vector](), 0
    values = np.empty((len(table), len(columns)))
    places = np.empty(values.shape, np.int32) if any(columns.values()) else None
    for at, (column, categories) in enumerate(columns.items() if len(table) else ()):
        index, codes = table.find(column), np.zeros(1, int)
        if categories:
            codes = codes_of(table, index, categories, task)
            unknown |= {index: np.flatnonzero(codes == UNKNOWN)} if UNKNOWN in codes else {}
        values[:, at] = codes >= 0 if categories else plain_numbers(table, index)
        if places is not None:
            places[:, at], width = width + np.maximum(codes, 0), width + (len(categories) or 1)
    if places is None:
        return values, unknown
    shape = len(table), len(feature_names(task))
    if shape[1] > DENSE + 4 * len(columns) and standardized(task) is not None:
        from scipy.sparse import csr_array

        starts = np.arange(len(table) + 1) * len(columns)
        return csr_array((values.ravel(), places.ravel(), starts), shape), unknown
    remedy = "Use a part of the data, or set task.standardize_categories = false."
    check_size(shape[0] * shape[1], table.path, remedy)
    np.put_along_axis(matrix := np.zeros(shape), places, values, axis=1)
    return matrix, unknown


def plain_numbers(table: Table, index: int) -> Vector:
    values, words = table.numbers(index)
    if (wrong := words | np.isinf(values)).any():
        raise table.cell_error(int(wrong.argmax()), index, "is not a finite number. Correct it.")
    return values


def codes_of(
    table: Table, index: int, known: list[Any], task: TaskSettings, is_label: bool = False
) -> Vector:
    """Return each cell's index in `known`, or GAP, or UNKNOWN. Note each text read as another."""
    counts, rows = table.texts(index, is_label)
    of_numbers = is_label and all(is_number(str(it)) for it in known)
    codes, merged, gaps = [], [], []
    for text, place in indices_in(counts, known, task, is_label).items():
        lacks = place is None and (
            is_gap(text, task) or (of_numbers and text.lower() in MISSING_NUMBER)
        )
        codes.append(GAP if lacks else UNKNOWN if place is None else place)
        gaps += [repr(text)] if lacks and text else []
        if place is not None and text != known[place] and not (is_label and is_number(text)):
            merged.append(f"{text!r} as {known[place]!r}")
    title = table.title(index)
    if merged:
        table.notes.append(f"In {title}, read {listed(merged, 100, 90)} (see task.merge_case).")
    if gaps:
        table.notes.append(f"In {title}, read {listed(gaps)} as a gap (see task.missing).")
    return np.array(codes, np.int64)[rows]


def source_of(table: Table, task: TaskSettings) -> Source:
    """Encode a table for training, without the rows that have no label."""
    matrix, unknown = matrix_of(table, task)
    for index, rows in unknown.items():
        if task.threshold == 1:
            raise table.cell_error(int(rows[0]), index, "is not in task.categories. Add it there.")
        table.notes.append(
            f'In {table.title(index)}, {len(rows):,} of {len(table):,} rows count as "other": no '
            f"site has named their values, which takes {task.min_count} rows. With "
            "task.min_count = 1 at every site, all values leave and the model has them, as in "
            "earlier releases."
        )
    labels, used = labels_of(table, task.label or 0, task)
    samples = Samples(matrix, labels)
    return Source(
        table.path, samples if used.all() else samples[used], format=table.format, notes=table.notes
    )


def labels_of(table: Table, label: Column, task: TaskSettings) -> tuple[Vector, Vector]:
    """Return the class numbers or a column of numbers, and a mask of the rows to train on."""
    if not len(table):
        return np.empty((0, 1)) if task.regression else np.empty(0, np.int64), np.empty(0, bool)
    index, classes = table.find(label), task.classes or []
    if task.regression:
        labels = plain_numbers(table, index)[:, None]
        used = ~np.isnan(labels[:, 0])
    else:
        labels = codes_of(table, index, classes, task, is_label=True)
        used = labels != GAP
    if not used.any():
        raise table.cell_error(0, index, "is no label, and no row has one. Set task.label.")
    table.note_skipped(~used, "for lack of a label")
    if task.regression:
        return labels, used
    withheld = task.threshold > 1
    if (unknown := labels == UNKNOWN).any() and not (withheld and task.positive is not None):
        if task.rare_classes != "skip":
            row = int(unknown.argmax())
            raise table.cell_error(row, index, _no_class(table, row, index, task))
        table.note_skipped(unknown, "since no site has named the class (see task.rare_classes)")
        used &= ~unknown
    if task.positive is not None:
        (positive,) = indices_in({str(task.positive): 1}, classes, task, is_label=True).values()
        labels = (labels == positive).astype(np.int64)
    return labels, used


def _no_class(table: Table, row: int, index: int, task: TaskSettings) -> str:
    if task.threshold == 1:
        classes = listed(task.classes or [])
        return f"is not in task.classes ({classes}). Add it there, or check task.label."
    counts, rows = table.texts(index, is_label=True)
    count = [*counts.values()][rows[row]]
    return (
        f"is a class of only {counted(count, 'row')}. A class leaves a site if {task.min_count} "
        "rows have it, and no site has named this one. Choose: --set task.rare_classes=skip "
        f"leaves such rows out, and --set task.min_count={count} lets this site name every class "
        "and value that is as common. Or list the classes in task.classes at every site."
    )
