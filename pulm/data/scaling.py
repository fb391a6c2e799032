"""Standardizing features, and filling in missing values."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings

Part = tuple[Vector, Vector]
"""A pair of features and the indices of their training rows."""


@dataclass(frozen=True)
class Scaling:
    """The means and scales that standardize features.

    Vectors have one of each per feature, and images per colour channel. Samples of any other shape
    have a single mean and scale.
    """

    mean: Vector
    scale: Vector

    @classmethod
    def of(cls, mean: Vector, variance: Vector, data: object) -> "Scaling":
        if not np.isfinite(scale := np.sqrt(variance)).all():
            raise InputError(f"{data} has numbers too large to standardize. Scale them down.")
        return cls(mean, np.where(scale > 1e-12 * np.abs(mean), scale, 1.0))

    def apply(self, features: Vector, dtype: DTypeLike) -> Vector:
        shape = (-1,) + (1,) * (features.ndim - 2)
        scaled = features.astype(np.result_type(features, dtype))
        scaled -= self.mean.reshape(shape).astype(scaled.dtype)
        scaled /= self.scale.reshape(shape).astype(scaled.dtype)
        return scaled.astype(dtype, copy=False)


def is_image(features: Vector) -> bool:
    return features.ndim == 4 and features.dtype == np.uint8


def _groups(features: Vector) -> int:
    return int(features.shape[1]) if features.ndim in (2, 4) else 1


def choose_scaling(parts: list[Part], task: TaskSettings, standardize: bool) -> Scaling | None:
    features = parts[0][0]
    if not standardize:
        return Scaling(np.zeros(1), np.full(1, 255.0)) if is_image(features) else None
    if task.mean is not None and task.scale is not None:
        if not len(task.mean) == len(task.scale) == _groups(features):
            raise InputError(
                f"task.mean and task.scale need {_groups(features)} numbers each for {task.data}."
            )
        return Scaling(np.array(task.mean, float), np.array(task.scale, float))
    _, mean, variance = moments(parts)
    return Scaling.of(mean, variance, task.data)


def moments(parts: list[Part]) -> Vector:
    """Return three rows: each feature's count of present values, its mean and its variance."""
    with np.errstate(over="ignore", invalid="ignore"):
        mean, count = _average(parts, lambda block: block)
        variance, _ = _average(parts, lambda block: (block - mean[:, None]) ** 2)
    return np.array([count, mean, variance])


def _blocks(parts: list[Part]) -> Iterator[Vector]:
    for features, rows in parts:
        step = max(1, 2**16 // max(1, features[:1].size))
        for start in range(0, len(rows), step):
            block = features[rows[start : start + step]].astype(np.float64)
            yield block.reshape(len(block), _groups(features), -1)


def _average(parts: list[Part], of: Callable[[Vector], Vector]) -> tuple[Vector, Vector]:
    total, count = np.zeros((2, _groups(parts[0][0])))
    for block in _blocks(parts):
        present = ~np.isnan(block)
        total += np.where(present, of(block), 0).sum(axis=(0, 2))
        count += present.sum(axis=(0, 2))
    return total / np.maximum(count, 1), count


def fill_gaps(part: Part, scaling: Scaling | None) -> int:
    """Replace each missing value with its column's mean, in place, and return their number."""
    features = part[0]
    if features.ndim != 2 or features.dtype.kind != "f":
        return 0
    rows, columns = np.nonzero(np.isnan(features))
    if len(rows):
        mean = scaling.mean if scaling else _average([part], lambda block: block)[0]
        features[rows, columns] = mean[columns]
    return len(rows)
