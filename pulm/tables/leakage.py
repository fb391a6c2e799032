"""Detecting label leakage: a feature column that is a copy of the label or a code for it."""

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Source
from pulm.experiment.task import TaskSettings
from pulm.tables.encode import columns_of

SAMPLE = 5000
FEWEST_ROWS = 30
CORRELATION = 0.9999


def leakage_warnings(sources: list[Source], task: TaskSettings) -> list[str]:
    """Return a warning for each column that alone reveals the label."""
    stride = sum(len(source.samples) for source in sources) // SAMPLE + 1
    parts = [source.samples[::stride] for source in sources]
    labels, start, found = np.concatenate([it.labels for it in parts]).ravel(), 0, []
    for name, categories in columns_of(task).items():
        codes = np.arange(1, (len(categories) or 1) + 1)
        values = [it.features[:, start : start + len(codes)] @ codes for it in parts]
        start += len(codes)
        if _leaks(np.concatenate(values), labels, task.regression):
            found.append(
                f'Warning: column "{name}" alone gives the label away. If it is not known when you '
                "predict, leave it out with --ignore or task.ignore."
            )
    return found


def _leaks(values: Vector, labels: Vector, regression: bool) -> bool:
    values, labels = values[known := ~np.isnan(values)], labels[known]
    distinct, codes = np.unique(labels, return_inverse=True)
    if len(values) < FEWEST_ROWS or len(distinct) < 2:
        return False
    seen, places = np.unique(values, return_inverse=True)
    if not regression and len(distinct) > len(values) / 3:
        return False
    # Test whether each value occurs with only one label. This proves leakage only if values repeat.
    if len(np.unique(places * len(distinct) + codes)) > len(seen):
        return regression and _is_collinear(values, labels)
    if len(seen) <= len(values) / 3:
        return True
    if regression:
        return _is_collinear(values, labels)
    return bool(np.count_nonzero(np.diff(codes[np.argsort(values)])) < len(distinct))


def _is_collinear(values: Vector, labels: Vector) -> bool:
    with np.errstate(all="ignore"):
        return bool(abs(np.corrcoef(values, labels)[0, 1]) > CORRELATION)
