"""Early stopping: how much a node's held-out loss still falls. No held-out loss is sent.

With `algorithm.patience`, that fall is the node's certificate. So the run ends as any run with a
tolerance does, once the loss has stopped falling at every node.
"""

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import State
from pulm.tasks.base import Task

EVERY = 10  # averagings between two measurements
# To tell a slow fall from noise, a window grows to a quarter of the measurements, up to this many.
GROWS_TO = 50
LEAST_SHARE = 0.5
UNKNOWN = 2.0
NAMES = "node.plateau.losses", "node.plateau.shares", "node.plateau.weights"


class Plateau:
    """One node's held-out losses, each with the least share that any node's data had before it."""

    _losses: Vector
    _shares: Vector
    _weights: Vector
    """The sum of the weights w since the last measurement."""

    def __init__(self, task: Task, node: int) -> None:
        self.task, self.node = task, node
        self.restore({})

    def note(self, period: int, x: Vector, w: Vector) -> None:
        """Take in the result of an averaging, in which the nodes had the weights w."""
        self._weights = self._weights + w
        if (period + 1) % EVERY:
            return
        share = 1 if self.task.experiment.elastic else len(w) * self._weights.min() / EVERY
        self._losses = np.append(self._losses, self.task.held_out_loss(self.node, x))
        self._shares, self._weights = np.append(self._shares, share), np.zeros(len(w))

    def fall(self) -> float:
        """Return how far the mean loss in the latest window is below that in the one before.

        A loss also stops falling while a node's data is missing, so then the fall is unknown.
        """
        patience = self.task.experiment.algorithm.patience or 0
        size = max(-(-patience // EVERY), min(GROWS_TO, len(self._losses) // 4))
        if len(self._losses) < 2 * size:
            return UNKNOWN
        if min(self._shares[-size:].mean(), self._shares[-1]) < LEAST_SHARE:
            return UNKNOWN
        earlier, latest = self._losses[-2 * size :].reshape(2, size).mean(axis=1)
        return max(0.0, float(earlier - latest)) if np.isfinite(earlier - latest) else UNKNOWN

    def state(self) -> State:
        return dict(zip(NAMES, (self._losses, self._shares, self._weights), strict=True))

    def restore(self, state: State) -> None:
        self._losses, self._shares = (state.get(name, np.empty(0)) for name in NAMES[:2])
        self._weights = state.get(NAMES[2], np.zeros(self.task.experiment.nodes))
