"""Finding a saved model's schema in a new table."""

import numpy as np

from pulm.arrays import Vector
from pulm.data.card import Card
from pulm.data.samples import counted, listed
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings
from pulm.tables.encode import GAP, codes_of, matrix_of
from pulm.tables.read import Column, Table, name_key


def features_of(table: Table, card: Card, task: TaskSettings) -> tuple[Vector, int | None]:
    """Return the table's features, and the index of its label column or None."""
    if (names := card.features) is None:
        raise InputError(f"{table.path} is a table, and the training data was none. Save it alike.")
    has_no_names = all(it.partition("=")[0].isdecimal() for it in names)
    had_no_header = has_no_names if card.label is None else bool(card.width)
    places, label = (_by_position if had_no_header else _by_name)(table, card, task)
    columns = dict[Column, list[str]]()
    for ways in map(_ways_to_read, names):
        column, category = next((it for it in ways if it[0] in places), (None, ""))
        if column is None:
            found = f"It has {listed(table.names)}" if table.names else "It has no header"
            raise InputError(
                f'{table.path} lacks the column "{ways[len(ways) > 1][0]}", which the model needs '
                f"once. {found}. Add it, with empty cells where the value is not known."
            )
        columns.setdefault(table.columns[places[column]], []).extend([category] * bool(category))
    for numeric in (column for column, categories in columns.items() if not categories):
        table.numbers(table.find(numeric))[1][table.doubtful] = False  # "Total" is a gap.
    categories = {str(column): values for column, values in columns.items()}
    schema = {"features": [*columns], "categories": categories, "mean": card.mean}
    task = task.model_copy(update=schema | {"standardize_categories": False})
    matrix, unknown = matrix_of(table, task)
    table.notes += [
        f"Warning: {table.title(index)} has values that the model lacks, in "
        f"{counted(len(rows), 'row')} from line {table.lines[rows[0]]}: "
        f"{listed([*dict.fromkeys(table.cells[rows, index].tolist())], 5)}. They count as gaps."
        for index, rows in unknown.items()
    ]
    if lines := sorted(table.lines[table.doubtful].tolist()):
        table.notes.append(
            f"Line {listed(lines)} is empty, or may be a second header or totals. It gets a "
            "prediction like any row, but counts in no score."
        )
    return matrix, label


def _ways_to_read(name: str) -> list[tuple[str, str]]:
    """Return the possible column and category of a feature named `column` or `column=category`."""
    return [(name, ""), *((name[:i], name[i + 1 :]) for i, it in enumerate(name) if it == "=")]


def _by_name(table: Table, card: Card, task: TaskSettings) -> tuple[dict[str, int], int | None]:
    """Find the model's columns by name. Return their indices, and the label's index or None.

    A number stands for a position only if the column there has no name of its own.
    """
    wanted = {column for name in card.features or () for column, _ in _ways_to_read(name)}
    places = {}
    for name in {*wanted, str(task.label)} if table.names else ():
        index = table.look_for(name)
        if index is not None and name_key(str(table.columns[index])) == name_key(name):
            places[name] = index
    return places, places.get(str(task.label))


def _by_position(table: Table, card: Card, task: TaskSettings) -> tuple[dict[str, int], int | None]:
    """Find the model's columns by position. Return their indices, and the label's index or None.

    The table must be as wide as the training file, or lack only the label.
    """
    used = {int(name.partition("=")[0]) for name in card.features or ()}
    label = -1 if task.label is None else int(task.label)
    # The first release stored no width. This guess is right unless the last column was left out.
    width = card.width or max(max(used) + 1 + (label == -1), label + 1)
    label %= width
    if table.width not in (width, width - 1):
        raise InputError(
            f"{table.path} has {counted(table.width, 'column')}, and the training file had {width} "
            "and no header. Give the same columns in the same order, with or without the label."
        )
    lacks = table.width < width
    has_classes = not lacks and card.classes and task.positive is None and not table.is_blank(label)
    if has_classes and (codes_of(table, label, card.classes, task, is_label=True) < 0).all():
        raise table.cell_error(0, label, "is no class, where the training file had its label.")
    return {str(it): it - (lacks and it > label) for it in used}, None if lacks else label


def labels_in(table: Table, index: int, card: Card, task: TaskSettings) -> tuple[Vector, Vector]:
    """Return the column's labels, and a mask of the rows that have one."""
    if card.classes:
        codes = codes_of(table, index, task.classes or card.classes, task, is_label=True)
        counts, rows = table.texts(index, is_label=True)
        labels = np.array([*counts], object)[rows]
        labelled = codes != GAP
    else:
        labelled = np.isfinite(labels := table.numbers(index)[0])
    labelled[table.doubtful] = False
    return labels, labelled
