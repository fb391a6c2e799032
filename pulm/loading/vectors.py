"""The vectors to average: row i of one file, or one file for each node."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import counted
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import NAMED_DATA, TaskSettings
from pulm.experiment.unused import DataKind, Format
from pulm.tables.cells import numbers
from pulm.tables.privacy import IDENTIFIER
from pulm.tables.read import Table


def read_vectors(
    experiment: Experiment, nodes: Sequence[int]
) -> tuple[dict[int, Vector], list[str], DataKind | None]:
    """Return the nodes' vectors, notes on how they were read, and the kind of their one file."""
    task = experiment.task
    if task.data in NAMED_DATA:
        raise InputError(f"{task.data} is for training. To average, set task.data to a file.")
    if task.per_node:
        return *_one_file_each(task, nodes), None
    rows, _, notes, format = _read(Path(task.data), task)
    if len(rows) != experiment.nodes:
        raise InputError(
            f"{task.data} has {counted(len(rows), 'row')}, and averaging needs one for each of the "
            f"{experiment.nodes} nodes. Set nodes = {len(rows)}."
        )
    return {node: rows[node].flatten() for node in nodes}, notes, DataKind(format)


def _one_file_each(task: TaskSettings, nodes: Sequence[int]) -> tuple[dict[int, Vector], list[str]]:
    vectors, kinds, notes = {}, {}, list[str]()
    for node in nodes:
        path = task.file_of(node)
        rows, names, found, _ = _read(path, task)
        if names is not None and min(rows.shape) > 1:
            raise InputError(f"{path} has {len(rows)} rows. A node's vector is one row or column.")
        vectors[node], notes = rows.flatten(), notes or found
        kinds[node] = f"{rows.size} numbers of type {rows.dtype}", names or []
        for mine, theirs in zip(kinds[node], kinds[nodes[0]], strict=True):
            if mine != theirs:
                raise InputError(
                    f"{path} has {mine or 'no header'}, but {task.file_of(nodes[0])} has "
                    f"{theirs or 'no header'}. Save them alike."
                )
    return vectors, notes


def _read(path: Path, task: TaskSettings) -> tuple[Vector, list[str] | None, list[str], Format]:
    """Return the file's numbers, their column names if it is a table, notes, and its format."""
    from pulm.loading.sources import read_grid

    grid = read_grid(path, task)
    if isinstance(grid, Table):
        return *_from_table(grid, task), grid.format
    if grid.dtype.kind not in "biuf" or not grid.size or not np.isfinite(grid).all():
        raise InputError(f"{path} has no numbers, or some that are not finite. Correct it.")
    rows = np.atleast_1d(grid.astype(np.float32 if grid.dtype == np.float32 else np.float64))
    note = f"{path.name}: an array of shape {grid.shape} and type {rows.dtype}."
    return rows, None, [note], "matrix"


def _from_table(table: Table, task: TaskSettings) -> tuple[Vector, list[str], list[str]]:
    values, texts = numbers(table.cells.ravel(), table.decimal)
    values, texts = values.reshape(table.cells.shape), texts.reshape(table.cells.shape)
    ignored = {*map(table.find, task.ignore or ())}
    used = [it for it in map(table.find, task.features or range(table.width)) if it not in ignored]
    # The first column may hold the name or index of each row's node.
    name = table.names[0] if table.names else None
    numbering = name is not None and (IDENTIFIER.fullmatch(name) or name.lower() == "node")
    naming = all(cell.strip()[:1].isalpha() for cell in table.cells[:, 0]) and texts[:, 0].all()
    if not task.features and len(used) > 1 and used[0] == 0 and (numbering or naming):
        table.notes.append(f"Left out {table.title(used.pop(0))}: it names the rows.")
    if not used:
        raise InputError(f"task.ignore leaves no column of {table.path}. Take one out of it.")
    values = values[:, used]
    for row, place in np.argwhere(~np.isfinite(values))[:1]:
        raise table.cell_error(
            row, used[place], "is not a finite number. Correct it. Or set task.ignore."
        )
    return values, [table.names[i].casefold() for i in used] if table.names else [], table.notes
