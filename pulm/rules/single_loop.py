"""One gradient step in every round. This is ours, not the paper's: measured, and not proved."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules.base import Rule, State, mean
from pulm.rules.least_squares import LeastSquares

FIRST_EPOCH = 20


def begins_epoch(step: int) -> bool:
    """Return whether a tracking epoch, one averaging of the gradients, begins at this step.

    Epochs last 20, 21, 22, … rounds, so epoch k begins at step k (k + 39) / 2.
    """
    square = (2 * FIRST_EPOCH - 1) ** 2 + 8 * step
    return math.isqrt(square) ** 2 == square


class Tracking(NamedTuple):
    """All that a node carries from one step to the next, beside x."""

    c: Vector
    step: int
    """The current step or, between steps, the next one if the node misses no round."""
    average: LeastSquares | None
    """The running average of this epoch's gradients s_i, or None if the node sits it out."""

    def entering(self, step: int, g: Vector, rule: Rule) -> "Tracking":
        # After an absence, other nodes may hold an earlier s_i of this node. A second s_i would
        # break z = w · S, so this node adds nothing until the next epoch.
        c, average = self.c, self.average if step == self.step else None
        if begins_epoch(step):
            if average:
                average.end()
                c = average.x - average.x_i
            average = LeastSquares(rule.i, rule.n, g, rule.algorithm)
        return Tracking(c, step, average)

    def arrays(self) -> State:
        epoch = {"s": self.average.x_i} | self.average.state() if self.average else {}
        return {"c": self.c, "step": np.array([self.step])} | epoch

    @classmethod
    def of(cls, arrays: State, rule: Rule) -> "Tracking":
        average = None
        if "s" in arrays:
            average = LeastSquares(rule.i, rule.n, arrays["s"], rule.algorithm)
            average.restore(arrays)
        return cls(arrays["c"], int(arrays["step"][0]), average)


class SingleLoop(Rule):
    """With c = 0 at the start:

        every round:   x = the mean of the messages x_j - γ (∇f_j(x_j) + c_j) that the node has
        alongside:     average, by least squares, the gradients s_i from when the epoch began
        at epoch end:  c = z/Σw - s_i

    c turns each node's gradient into the global one, so plain gossip's bias has nothing to act on.
    """

    title = "PULM, single loop"
    takes_local_steps = False
    tracks_w = True
    mixings = ("least-squares",)

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        self.tracking = Tracking(c=np.zeros_like(x), step=0, average=None)

    @property
    def parts(self) -> dict[str, int]:
        return {"x": self.d, "z": self.d, "w": self.n}

    def begin(self, step: int, g: Vector) -> None:
        self.tracking = c, _, average = self.tracking.entering(step, g, self)
        pair = average.message if average else np.zeros(self.d + self.n, g.dtype)
        self.message = np.concatenate([self.x - self.algorithm.step_size * (g + c), pair])

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.x = mean(self.message[: self.d], [message[: self.d] for message in inbox])
        if average := self.tracking.average:
            # Copies, so that a kept pair does not hold on to its whole message.
            average.hear([message[self.d :].copy() for message in inbox])

    def end(self) -> None:
        self.tracking = self.tracking._replace(step=self.tracking.step + 1)
        self.w = average.w if (average := self.tracking.average) else None

    def certificate(self) -> float | None:
        return average.certificate() if (average := self.tracking.average) else None

    def state(self) -> State:
        return {"x": self.x} | self.tracking.arrays()

    def restore(self, state: State) -> None:
        self.x, self.tracking = state["x"], Tracking.of(state, self)
