"""Finding a saved model's columns in a new table."""

import numpy as np

from pulm.arrays import Vector
from pulm.data.cells import TEXT, number, tidy
from pulm.data.classes import meaning_of
from pulm.data.encoding import Features, labels_of, matrix_of
from pulm.data.samples import counted, listed
from pulm.data.table import Table, bare
from pulm.errors import InputError
from pulm.prediction.model import SavedModel
from pulm.prediction.output import Columns


def features_of(table: Table, model: SavedModel) -> tuple[Vector, int | None, list[str]]:
    """Return the table's features, the index of its label column or None, and any warnings."""
    if (names := model.card.features) is None:
        raise InputError(f"{table.path} is a table, and the training data was none. Save it alike.")
    places, label = (_by_position if _had_no_header(model) else _by_name)(table, model)
    features: Features = {}
    columns = table.columns()
    for name in names:
        # A feature's name is "column", or "column=category".
        cuts = [(name, "")] + [(name[:i], name[i + 1 :]) for i, it in enumerate(name) if it == "="]
        column, category = next((it for it in cuts if it[0] in places), cuts[-1])
        if column not in places:
            raise _missing(table, cuts[len(cuts) > 1][0])
        key = columns[places[column]]
        features[key] = [*(features.get(key) or ()), category] if category else None
    matrix, unseen = matrix_of(table, features)
    notes = [
        f"Warning: {table.title(index)} has values that training never saw, in "
        f"{counted(len(rows), 'row')} from line {table.lines[rows[0]]}: "
        f"{listed([*dict.fromkeys(table.cells[rows, index].tolist())], 5)}. They count as gaps."
        for index, rows in unseen.items()
    ]
    return matrix, label, notes


def _had_no_header(model: SavedModel) -> bool:
    card = model.card
    if card.label is not None:
        return card.width is not None
    return all(name.partition("=")[0].isdecimal() for name in card.features or ())


def _by_name(table: Table, model: SavedModel) -> tuple[dict[str, int], int | None]:
    """Find the model's columns by name. Return their indices, and the label's index or None.

    A number stands for a position only if the column there has no name of its own.
    """
    label = model.task.label if model.card.label is None else model.card.label
    if not isinstance(label, str) and model.node_with(table.path) is not None:
        label = table.columns()[table.find(-1 if label is None else label)]
    wanted = {name[:end] for name in model.card.features or () for end in _ends(name)}
    places, columns = {}, table.columns()
    for name in {*wanted, str(label)} if table.names else ():
        index = table.look_for(name)
        if index is not None and bare(str(columns[index])) == bare(name):
            places[name] = index
    return places, places.get(str(label))


def _ends(name: str) -> list[int]:
    return [len(name), *(i for i, letter in enumerate(name) if letter == "=")]


def _by_position(table: Table, model: SavedModel) -> tuple[dict[str, int], int | None]:
    """Find the model's columns by position. Return their indices, and the label's index or None.

    The table must be as wide as the training file, or lack only the label.
    """
    card = model.card
    used = {int(name.partition("=")[0]) for name in card.features or ()}
    label = int(next(it for it in (card.label, model.task.label, -1) if it is not None))
    # The first release stored no width. This guess is right unless the last column was left out.
    width = card.width or max(max(used) + 1 + (label == -1), label + 1)
    label %= width
    if table.width not in (width, width - 1):
        raise InputError(
            f"{table.path} has {counted(table.width, 'column')}, and the training file had {width} "
            "and no header. Give the same columns in the same order, with or without the label."
        )
    lacks = table.width < width
    if not lacks and card.classes and model.task.positive is None and not table.is_blank(label):
        told = labels_in(table, label, model)
        if not (told and {*map(meaning_of, card.classes)} & {*map(meaning_of, set(told[0]))}):
            raise table.fault(0, label, "is no class, where the training file had its label.")
    return {str(it): it - (lacks and it > label) for it in used}, None if lacks else label


def _missing(table: Table, column: str) -> InputError:
    found = f"It has {listed(table.names)}" if table.names else "It has no header"
    return InputError(
        f'{table.path} lacks the column "{column}", which the model needs once. {found}. '
        "Add it, with empty cells where the value is not known."
    )


def labels_in(table: Table, index: int, model: SavedModel) -> tuple[Vector, Vector] | None:
    """Return the column's labels and a mask of the labelled rows, or None if it is unusable."""
    classes = model.card.classes if model.task.positive is None else None
    task = model.task.model_copy(update={"classes": classes, "regression": not model.card.classes})
    try:
        return labels_of(table, index, task)
    except InputError:
        return None


def shown(table: Table) -> Columns:
    """Return the table's columns for the output CSV, with decimal commas turned into points."""
    columns = []
    for index, name in enumerate(table.names or map(str, range(table.width))):
        cells = table.cells[:, index]
        if table.decimal == "," and not table.numbers(index)[1].any():
            cells = np.array([*map(_with_point, cells.tolist())], TEXT)
        columns.append((name, cells))
    return columns


def _with_point(cell: str) -> str:
    if np.isnan(number(cell, ",") or 0):
        return cell
    return "".join(it for it in tidy(cell) if it not in ". '’").replace(",", ".")
