"""A trace: the table of delivered messages."""

from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError


def read_trace(path: Path, nodes: int) -> Vector:
    """Rows of (round, sender, receiver)."""
    try:
        header = path.read_text().lstrip()[:1].isalpha()
        rows = np.loadtxt(path, np.int64, delimiter=",", skiprows=int(header), ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None
    if rows.shape[1] != 3 or rows.min() < 0 or rows[:, 1:].max() >= nodes:
        raise InputError(f"{path} needs round, sender and receiver, with nodes below {nodes}.")
    return rows
