"""Measures that need all nodes' parameters, one row per node. Only an observer can compute them."""

import numpy as np

from pulm.arrays import Vector
from pulm.pieces import READ_AT_ONCE, Readable, parts_of
from pulm.rules.base import CHUNK
from pulm.seeds import stream

PROJECTIONS = 32


def consensus_error(parameters: Vector) -> float:
    """Return the paper's consensus error.

    It is the root mean square, over parameters, of their variances across nodes.
    """
    squares = sum(
        np.square(parameters[:, at : at + CHUNK].var(axis=0, dtype=float)).sum()
        for at in range(0, parameters.shape[1], CHUNK)
    )
    return float(np.sqrt(squares / parameters.shape[1]))


def average_error(estimates: Vector, inputs: Vector) -> float:
    """Return the paper's error ‖Z − x̄‖ / ‖X − x̄‖, or only its numerator for equal inputs."""
    true = inputs.mean(axis=0, dtype=float)
    return float(np.linalg.norm(estimates - true) / (np.linalg.norm(inputs - true) or 1))


def estimated_consensus_error(projections: Vector) -> float:
    """Estimate the parameters' mean variance across nodes, from each node's `Projector` sketch."""
    with np.errstate(all="ignore"):
        return float(projections.var(axis=0).sum())


class Projector:
    """Folds a vector into 32 signed sums, the same way on every node (a count sketch).

    The sums' squared norm estimates the vector's mean square without bias. The estimate's
    relative standard deviation is at most √(2/32) = 25%, and up to 32 parameters it is exact.
    """

    def __init__(self, seed: int) -> None:
        self.seed, self.signs = seed, np.empty(0, np.int8)

    def __call__(self, x: Readable) -> list[float]:
        if len(self.signs) != (length := min(len(x), READ_AT_ONCE)):
            draw = stream(self.seed, "projections")
            self.signs = draw.integers(0, 2, length, dtype=np.int8) * 2 - 1
        sums = np.zeros(PROJECTIONS)
        # The parts of a long vector share their signs, each times a sign of its own.
        flips = stream(self.seed, "flips") if len(x) > length else None
        for part in parts_of(x):
            signed, flip = part * self.signs[: len(part)], 1 - 2 * flips.integers(2) if flips else 1
            whole = len(signed) - len(signed) % PROJECTIONS
            rows = signed[:whole].reshape(-1, PROJECTIONS)
            if whole == READ_AT_ONCE:  # Long rows add up much faster.
                rows = rows.reshape(16, -1).sum(axis=0).reshape(-1, PROJECTIONS)
            sums += flip * rows.sum(axis=0, dtype=float)
            sums[: len(signed) - whole] += flip * signed[whole:]
        return (sums / np.sqrt(len(x) or 1)).tolist()  # type: ignore[no-any-return]
