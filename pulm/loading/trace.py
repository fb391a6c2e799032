"""A trace: the table of delivered messages."""

from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.edge_lists import RECEIVER, SENDER
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings
from pulm.loading.sources import read_table
from pulm.tables.read import Table

MAX_ROUND = 10_000_000
COLUMNS = {"round": ("round",), "sender": SENDER, "receiver": RECEIVER}
IF_A_GRAPH = " If it is an edge list with data, set network.directed."


def read_trace(path: Path, nodes: int) -> Vector:
    """Read a trace as an array with rows of (round, sender, receiver)."""
    try:
        table = read_table(path, TaskSettings.model_validate({}))
    except InputError as error:
        # The settings of the task's table do not apply to a trace.
        raise InputError(str(error).partition(" Or set task.")[0]) from None
    rows = np.empty((len(table), 3), np.int64)
    for place, (name, index) in enumerate(zip(COLUMNS, _positions(table), strict=True)):
        values, _ = table.numbers(index)
        end = MAX_ROUND if name == "round" else nodes
        wrong = ~((values >= 0) & (values < end) & (values == np.floor(values)))
        if wrong.any():
            remedy = "Count rounds from 0." if name == "round" else "Count from 0, or raise nodes."
            complaint = f"is not a {name}, a whole number from 0 to {end - 1:,}. {remedy}"
            raise table.cell_error(
                int(wrong.argmax()), index, complaint + IF_A_GRAPH * (not table.names)
            )
        rows[:, place] = values
    return rows


def _positions(table: Table) -> list[int]:
    if table.names is None:
        if table.width != 3:
            raise InputError(
                f"{table.path}, line {table.lines[0]} has {table.width} cells. A trace has three, "
                f"or else a header that names round, sender and receiver.{IF_A_GRAPH}"
            )
        return [0, 1, 2]
    names = [name.casefold() for name in table.names]
    positions = []
    for name, synonyms in COLUMNS.items():
        found = next((word for word in synonyms if names.count(word) == 1), None)
        if found is None:
            raise InputError(
                f'{table.path} needs one column named "{name}". '
                "Give it the header round,sender,receiver."
            )
        positions.append(names.index(found))
    return positions
