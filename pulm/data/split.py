"""Holding out test samples, and partitioning the rest. Each sample lands on exactly one node."""

import numpy as np

from pulm.arrays import Vector
from pulm.experiment import Experiment
from pulm.seeds import stream


def hold_out(
    count: int, own_test: int, fraction: float, seed: int, *place: int
) -> tuple[Vector, Vector]:
    """Return the indices of the training rows, in order, and of the test rows, shuffled."""
    draw = stream(seed, "hold out", *place)
    if own_test:
        return np.arange(count - own_test), count - own_test + draw.permutation(own_test)
    order = draw.permutation(count)
    size = min(round(fraction * count), max(count - 1, 0))
    return np.sort(order[size:]), order[:size]


def partition(labels: Vector, experiment: Experiment) -> list[Vector]:
    """Partition the rows as `task.split` says, and return each node's row indices."""
    nodes, task = experiment.nodes, experiment.task
    draw = stream(experiment.seed, "split")
    owners = np.empty(len(labels), np.int64)
    if task.split == "random":
        owners[:] = draw.permutation(len(labels)) % nodes
    elif task.split == "sorted":
        shuffled = draw.permutation(len(labels))
        in_order = shuffled[np.argsort(labels[shuffled], kind="stable")]
        owners[in_order] = np.arange(len(labels)) * nodes // max(len(labels), 1)
    else:
        classes = sorted(set(labels.tolist()))
        for place, label in enumerate(classes):
            rows = draw.permutation(np.flatnonzero(labels == label))
            if task.split == "by-label":
                holders = np.arange(place % nodes, nodes, len(classes))
                owners[rows] = holders[np.arange(len(rows)) % len(holders)]
            else:
                counts = draw.multinomial(len(rows), _dirichlet(draw, task.alpha, nodes))
                owners[rows] = np.repeat(np.arange(nodes), counts)
    ends = np.cumsum(np.bincount(owners, minlength=nodes))
    return np.split(np.argsort(owners, kind="stable"), ends[:-1])


def _dirichlet(draw: np.random.Generator, alpha: float, size: int) -> Vector:
    """Draw shares from a symmetric Dirichlet distribution.

    Gamma(α) is Gamma(α + 1) U^(1/α). Computed in logarithms, a tiny α cannot make all shares zero.
    """
    exponents = -draw.standard_exponential(size)
    with np.errstate(over="ignore"):
        logs = np.log(draw.standard_gamma(alpha + 1, size)) + (exponents - exponents.max()) / alpha
    shares: Vector = np.exp(logs - logs.max())
    return shares / float(shares.sum())
