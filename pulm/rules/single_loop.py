"""One gradient step in every round. This is ours, not the paper's: measured, and not proved."""

import math
from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import Rule, State, mean
from pulm.rules.least_squares import LeastSquares, Memory

FIRST_EPOCH = 20


def begins_epoch(step: int) -> bool:
    """Epochs last 20, 21, 22, … rounds, so epoch k begins at step k (k + 39) / 2."""
    square = (2 * FIRST_EPOCH - 1) ** 2 + 8 * step
    return math.isqrt(square) ** 2 == square


class SingleLoop(Rule):
    """With c = 0 at the start:

        every round:   x = the mean of the messages x_j - γ (∇f_j(x_j) + c_j) that the node has
        alongside:     average, by least squares, the gradients s_i from when the epoch began
        at epoch end:  c = z/Σw - s_i

    c turns each node's gradient into the global one, so plain gossip's bias has nothing to act on.
    """

    def __init__(self, node: int, nodes: int, x: Vector, step_size: float, memory: Memory) -> None:
        super().__init__(node, nodes, x)
        self.step_size, self.memory = step_size, memory
        self.c = np.zeros_like(x)
        self.average: LeastSquares | None = None
        self.step = 0

    @property
    def message_size(self) -> int:
        return 2 * self.d + self.n

    def begin(self, step: int, g: Vector) -> None:
        if step != self.step:
            # Back from an absence. The others may hold an earlier s_i of ours, and a second one
            # would break z = w · S, so we add nothing until the next epoch.
            self.average = None
        if begins_epoch(step):
            if self.average:
                self.average.end()
                self.c = self.average.x - self.average.x_i
            self.average = LeastSquares(self.i, self.n, g, self.memory)
        self.step = step
        pair = self.average.message if self.average else np.zeros(self.d + self.n, g.dtype)
        self.message = np.concatenate([self.x - self.step_size * (g + self.c), pair])

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.x = mean(self.message[: self.d], [message[: self.d] for message in inbox])
        if self.average:
            # Copies, so that a kept pair does not hold on to its whole message.
            self.average.hear([message[self.d :].copy() for message in inbox])

    def end(self) -> None:
        self.step += 1
        self.w = self.average.w if self.average else None

    def certificate(self) -> float | None:
        return self.average.certificate() if self.average else None

    def state(self) -> State:
        state = {"x": self.x, "c": self.c, "step": np.array([self.step])}
        return state | {"s": self.average.x_i} | self.average.state() if self.average else state

    def restore(self, state: State) -> None:
        self.x, self.c, self.step = state["x"], state["c"], int(state["step"][0])
        self.average = None
        if "s" in state:
            self.average = LeastSquares(self.i, self.n, state["s"], self.memory)
            self.average.restore(state)
