"""Least-squares mixing. This is ours, not the paper's: measured, and not proved.

Every message has z = w · X, so a node may combine the messages that it has with any weights, and
the w's alone tell it which combination is nearest to the mean.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import PIECE, Rule, State, distance_from_uniform
from pulm.rules.pulm import Pulm

# The damping bounds the weights, which keeps rounding errors in z small.
RIDGE = 1e-3
FLOOR = {4: 1e-6, 8: 1e-14}  # by the bytes in a number


@dataclass(frozen=True)
class Memory:
    """How many earlier messages a node keeps, at most."""

    messages: int
    bytes: float

    def capacity(self, message: Vector) -> int:
        return min(self.messages, int(self.bytes // message.nbytes))


class LeastSquares(Pulm):
    """PULM with another first line. Over this round's messages and the kept ones j:

        a     = argmin ‖w - 1/n + Σ a_j (w_j - w)‖² + damping² ‖a‖²
        z, w += Σ a_j (z_j - z),  Σ a_j (w_j - w)

    a = 0 is allowed, so ‖w − 1/n‖ never grows. The estimate is z/Σw.
    """

    def __init__(self, node: int, nodes: int, x: Vector, memory: Memory) -> None:
        super().__init__(node, nodes, x)
        self.capacity = memory.capacity(self.message)
        self.kept: list[Vector] = []

    def hear(self, inbox: Sequence[Vector]) -> None:
        candidates = [*inbox, *self.kept]
        mixed = self.message.copy()
        if candidates:
            a = self._weights(np.array([message[self.d :] for message in candidates], float))
            for at in range(0, len(mixed), PIECE):
                piece = slice(at, at + PIECE)
                differences = np.array([message[piece] for message in candidates])
                differences -= mixed[piece]
                mixed[piece] += a.astype(mixed.dtype) @ differences
        self.kept = candidates[: self.capacity]
        self.correct(mixed)

    def _weights(self, others: Vector) -> Vector:
        w = self.w.astype(float)
        # PULM's correction settles our own column. One that nobody holds may be a dead node's.
        columns = (w != 0) | others.any(axis=0)
        columns[self.i] = False
        e, differences = w[columns] - 1 / self.n, others[:, columns] - w[columns]
        damping = np.sqrt(RIDGE * (e @ e) + FLOOR[self.w.itemsize] ** 2)
        # An augmented system, because the normal equations lose the last digits.
        system = np.vstack([differences.T, damping * np.eye(len(others))])
        a: Vector = np.linalg.lstsq(system, np.concatenate([-e, np.zeros(len(others))]))[0]
        return a

    def end(self) -> None:
        self.x = self.z / total if (total := self._total()) else self.x_i

    def _total(self) -> float:
        """Σw, or 0 where negative weights have left too little of it to divide by."""
        total = float(self.w.sum(dtype=float))
        return total if total >= 0.5 / self.n else 0.0

    def certificate(self) -> float:
        total = self._total()
        return distance_from_uniform(self.w.astype(float) / total) if total else 2.0

    def state(self) -> State:
        return super().state() | {f"kept.{j}": message for j, message in enumerate(self.kept)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.kept = [state[f"kept.{j}"] for j in range(len(state)) if f"kept.{j}" in state]


class LeastSquaresDgd(Rule):
    """In every step, average x − γ g by least squares for R rounds, and set x = z/Σw."""

    def __init__(self, node: int, nodes: int, x: Vector, step_size: float, memory: Memory) -> None:
        super().__init__(node, nodes, x)
        self.step_size, self.memory = step_size, memory
        self._certificate: float | None = None

    @property
    def message_size(self) -> int:
        return self.d + self.n

    def begin(self, step: int, g: Vector) -> None:
        self.average = LeastSquares(self.i, self.n, self.x - self.step_size * g, self.memory)
        self.message = self.average.message

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.average.hear(inbox)
        self.message = self.average.message

    def end(self) -> None:
        self.average.end()
        self.x, self.w = self.average.x, self.average.w
        self._certificate = self.average.certificate()
        del self.average

    def certificate(self) -> float | None:
        return self._certificate

    def adopt(self, inbox: Sequence[Vector]) -> None:
        # In the middle of a step, z is the parameters times Σw.
        fullest = max(inbox, key=lambda message: message[self.d :].sum())
        if (total := float(fullest[self.d :].sum())) >= 0.5 / self.n:
            self.x = fullest[: self.d] / total
