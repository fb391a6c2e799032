"""Standardizing features, and filling in missing values."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from pulm.arrays import Vector, dense, parts_of_matrix
from pulm.data.samples import Samples
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import TaskSettings

SUSPECT_RATIO = 300  # Units that differ a thousandfold exceed this, in spite of sampling noise.
Triples = Sequence[Sequence[float]]
"""For each feature, its count of present values, its mean and its variance."""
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
        """Standardize a copy. A sparse matrix must store all entries of features with a mean."""
        scaled = features.astype(np.result_type(features.dtype, dtype))
        values, *sparse = parts_of_matrix(scaled)
        place = sparse[0] if sparse else (slice(None), *[None] * (features.ndim - 2))
        values -= self.mean[place].astype(scaled.dtype)
        values /= self.scale[place].astype(scaled.dtype)
        return scaled.astype(dtype, copy=False)

    def apply_to_labels(self, samples: Samples) -> Samples:
        """Return the samples with their labels standardized."""
        return Samples(samples.features, (samples.labels - self.mean) / self.scale)


def is_image(features: Vector) -> bool:
    return features.ndim == 4 and features.dtype == np.uint8


def _groups(features: Vector) -> int:
    return int(features.shape[1]) if features.ndim in (2, 4) else 1


def choose_scaling(
    parts: list[Part], task: TaskSettings, standardize: bool, only: Vector | None
) -> Scaling | None:
    features = parts[0][0]
    if not standardize:
        return Scaling(np.zeros(1), np.full(1, 255.0)) if is_image(features) else None
    if task.mean is not None and task.scale is not None:
        if not len(task.mean) == len(task.scale) == _groups(features):
            raise InputError(
                f"task.mean and task.scale need {_groups(features)} numbers each for {task.data}."
            )
        return Scaling(np.array(task.mean, float), np.array(task.scale, float))
    _, mean, variance = moments(parts, only)
    return Scaling.of(mean, variance, task.data)


def label_settings(experiment: Experiment, scaling: Scaling) -> dict[str, float]:
    """Return the settings that standardize labels with this scaling, or {} to leave them alone.

    By default, a network's labels are standardized only if its first steps would otherwise be too
    long, so that experiments which trained without standardizing keep their results.
    """
    task, mean, scale = experiment.task, scaling.mean.item(), scaling.scale.item()
    too_large = ":" not in task.model and experiment.algorithm.step_size * np.hypot(mean, scale) > 1
    usual = task.model == "linear" or too_large
    wanted = usual if task.standardize_label is None else task.standardize_label
    return {"label_mean": mean, "label_scale": scale} if wanted else {}


def pooled_scaling(sites: Sequence[Triples], data: object) -> Scaling:
    counts, means, variances = np.array(sites).transpose(2, 0, 1)
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    mean = (shares * means).sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        return Scaling.of(mean, (shares * (variances + (means - mean) ** 2)).sum(axis=0), data)


def magnitudes(triples: Triples) -> Vector:
    """Return each feature's root mean square, or 0 if it has fewer than two values."""
    count, mean, variance = np.reshape(triples, (-1, 3)).T
    return np.asarray(np.hypot(mean, variance**0.5) * (count > 1))


def unit_warnings(names: Sequence[str], by_place: Mapping[str, Vector]) -> list[str]:
    """Warn of each named feature whose magnitude is far larger in one place than in another."""
    places, found = [*by_place], []
    for name, *sizes in zip(names, *by_place.values(), strict=False):
        known = sorted((size, place) for size, place in zip(sizes, places, strict=True) if size)
        if known and (ratio := known[-1][0] / known[0][0]) > SUSPECT_RATIO:
            times = float(f"{ratio:.1g}")
            found.append(
                f'Warning: the numbers in column "{name}" are about {times:,.0f} times as '
                f"large {known[-1][1]} as {known[0][1]}. If the units differ, convert them."
            )
    return found


def moments(parts: list[Part], only: Vector | None = None) -> Vector:
    """Return three rows: each feature's count of present values, its mean and its variance.

    They are zero for the features that are not among `only`, which are then not standardized.
    """
    if only is not None:
        found = np.zeros((3, parts[0][0].shape[1]))
        if len(only):
            found[:, only] = moments([(dense(features[:, only]), rows) for features, rows in parts])
        return found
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
    values, *sparse = parts_of_matrix(features)
    gaps = np.nonzero(np.isnan(values))
    if len(columns := sparse[0][gaps] if sparse else gaps[1]):
        only = np.unique(columns) if sparse else None
        values[gaps] = (scaling.mean if scaling else moments([part], only)[1])[columns]
    return len(columns)
