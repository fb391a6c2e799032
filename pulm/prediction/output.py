"""Predictions, and their CSV."""

import csv
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, TextIO

from pulm.arrays import Vector
from pulm.tables.cells import number

Columns = Sequence[tuple[str, Vector]]
BLOCK = 4096


@dataclass(frozen=True)
class Predictions:
    """What `predict` returns."""

    values: Vector
    """Each sample's class as the training data spelled it, or a number in the label's units."""
    classes: list[int | float | str]
    probabilities: Vector | None
    """The class probabilities, with a row for each sample and a column for each class."""
    notes: list[str]
    """How the data was read, and what was odd about it."""
    columns: Columns = field(repr=False)
    """The input data's own columns, as they appear in the output CSV."""
    scores: dict[str, float] = field(default_factory=dict)
    """The accuracy or error on the `labelled` samples, and on those that the run `held-out`."""

    def write_csv(self, file: TextIO) -> None:
        ours = [("prediction", self.values)]
        if self.values.ndim > 1:
            ours = [(f"prediction_{i}", column) for i, column in enumerate(self.values.T)]
        if self.probabilities is not None:
            names = (f"probability_{label}" for label in self.classes)
            ours += zip(names, self.probabilities.T.round(6), strict=True)
        taken = {name for name, _ in ours}
        columns = [(f"{name} (input)" if name in taken else name, it) for name, it in self.columns]
        columns += ours
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(as_text(name) for name, _ in columns)
        for start in range(0, len(self.values), BLOCK):
            block = (map(as_text, it[start : start + BLOCK].tolist()) for _, it in columns)
            writer.writerows(zip(*block, strict=True))


def as_text(cell: Any) -> Any:
    """Put an apostrophe before a cell that a spreadsheet would take for a formula."""
    if not isinstance(cell, str):
        return cell
    if "\r" in cell:  # The csv module would not quote a carriage return.
        cell = cell.replace("\r\n", "\n").replace("\r", "\n")
    if not cell.lstrip().startswith(("=", "+", "-", "@")) or cell == "-":
        return cell
    value = number(cell)
    return cell if value is not None and math.isfinite(value) else "'" + cell
