"""Early stopping: how much a node's held-out loss still falls. No held-out loss is sent.

The *fall* is how far the mean loss in the latest window is below that in the window before. With
`algorithm.patience`, a node's certificate is the least fall so far. So the run ends as any run with
a tolerance does, once the loss has stopped falling at every node.

A loss also stands still while some node's data is missing. So a fall counts only if every node was
heard in its windows, and a node that goes unheard for `patience` makes all start measuring again.
"""

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import WORST_CERTIFICATE, State
from pulm.tasks.base import Task

MEASURE_EVERY = 10  # averagings between two measurements
# To tell a slow fall from noise, a window grows to a quarter of the measurements, up to this many.
LONGEST_WINDOW = 50
HEARD, UNHEARD = 0.5, 0.1  # The mean of n·w from which a node counts as heard, or as unheard.


class Plateau:
    """One node's held-out losses, each with the weight that each node's data had since the last."""

    def __init__(self, task: Task, node: int) -> None:
        self.task, self.node = task, node
        self._patience = -(-(task.experiment.algorithm.patience or 1) // MEASURE_EVERY)
        self._start_again()

    def _start_again(self) -> None:
        self._losses: Vector = np.empty(0)
        members = len(self.task.experiment.members)
        self._shares: Vector = np.empty((0, members))
        self._weights: Vector = np.zeros(members)  # since the last measurement
        self.least_fall = WORST_CERTIFICATE

    def note(self, period: int, x: Vector, w: Vector) -> None:
        """Take in the result of an averaging, in which the nodes had the weights w."""
        self._weights = self._weights + w
        if (period + 1) % MEASURE_EVERY:
            return
        shares = (
            np.ones(len(w))
            if self.task.experiment.elastic
            else len(w) * self._weights / MEASURE_EVERY
        )
        loss, kept = self.task.held_out_loss(self.node, x), 4 * max(LONGEST_WINDOW, self._patience)
        self._losses = np.append(self._losses[-kept:], loss)
        self._shares, self._weights = np.vstack([self._shares[-kept:], shares]), np.zeros(len(w))
        size = max(self._patience, min(LONGEST_WINDOW, len(self._losses) // 4))
        if len(self._losses) >= self._patience and self._least_share(self._patience) < UNHEARD:
            self._start_again()
        elif len(self._losses) >= 2 * size and self._least_share(2 * size) >= HEARD:
            earlier, latest = self._losses[-2 * size :].reshape(2, size).mean(axis=1)
            if np.isfinite(earlier - latest):
                self.least_fall = min(self.least_fall, max(0.0, float(earlier - latest)))

    def _least_share(self, measurements: int) -> float:
        return float(self._shares[-measurements:].mean(axis=0).min())

    def state(self) -> State:
        arrays = {"losses": self._losses, "shares": self._shares, "weights": self._weights}
        return arrays | {"fall": np.array([self.least_fall])}

    def restore(self, state: State) -> None:
        self._losses, self._shares = state["losses"], state["shares"]
        self._weights, self.least_fall = state["weights"], state["fall"].item()
