"""Detecting label leakage: a feature column that is a copy of the label or a code for it."""

import numpy as np

from pulm.arrays import Vector

SAMPLE = 5000
FEWEST_ROWS = 30
CORRELATION = 0.9999


def gives_away(column: Vector, labels: Vector, regression: bool) -> bool:
    """Return whether this column alone reveals the label.

    `column` is a matrix with one numeric feature, or with one feature for each category.
    """
    values = column[:, 0] if column.shape[1] == 1 else column @ np.arange(1, column.shape[1] + 1)
    values, labels = values[known := ~np.isnan(values)], labels[known]
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(values) < FEWEST_ROWS or len(distinct) < 2:
        return False
    seen, places = np.unique(values, return_inverse=True)
    if not regression and len(distinct) > len(values) / 3:
        return False
    # Test whether each value occurs with only one label. This proves leakage only if values repeat.
    if len(np.unique(places * len(distinct) + codes)) > len(seen):
        return regression and _in_line(values, labels)
    if len(seen) <= len(values) / 3:
        return True
    if regression:
        return _in_line(values, labels)
    return bool(np.count_nonzero(np.diff(codes[np.argsort(values)])) < len(distinct))


def _in_line(values: Vector, labels: Vector) -> bool:
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(values, labels)[0, 1]) > CORRELATION)
