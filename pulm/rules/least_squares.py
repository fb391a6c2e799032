"""Least-squares mixing. This is ours, not the paper's: measured, and not proved.

Every message has z = w · X, so a node may combine the messages that it has with any weights, and
the w's alone tell the node which combination is nearest to the mean.
"""

from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules.base import CHUNK, Rule, State
from pulm.rules.pulm import Pulm

# The damping bounds the weights, which keeps rounding errors in z small.
RIDGE = 1e-3
FLOOR = {4: 1e-6, 8: 1e-14}  # by the bytes in a number
ROUNDED_FLOOR = {8: 0.1, 16: 1e-3}  # by the bits on the wire


class LeastSquares(Pulm):
    """PULM with least squares in place of the mean. Over this round's and the kept messages j:

        a     = argmin ‖w - 1/n + Σ a_j (w_j - w)‖² + damping² ‖a‖²
        z, w += Σ a_j (z_j - z),  Σ a_j (w_j - w)

    a = 0 is allowed, so ‖w − 1/n‖ never grows. The estimate is z/Σw.
    """

    title = "PULM"
    mixings = ("least-squares",)

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        fitting = int(self.algorithm.memory_megabytes * 1e6 // self.message.nbytes)
        self.capacity = min(self.algorithm.memory, fitting)
        self.kept: list[Vector] = []

    def hear(self, inbox: Sequence[Vector]) -> None:
        candidates = [*inbox, *self.kept]
        mixed = self.message.copy()
        a = self.coefficients = np.empty(0)
        if candidates:
            others = np.array([message[self.d :] for message in candidates], float)
            a = self.coefficients = self._weights(others)
            for at in range(0, len(mixed), CHUNK):
                chunk = slice(at, at + CHUNK)
                differences = np.array([message[chunk] for message in candidates])
                differences -= mixed[chunk]
                mixed[chunk] += a.astype(mixed.dtype) @ differences
        self.kept = candidates[: self.capacity]
        self.correct(mixed)

    def _weights(self, others: Vector) -> Vector:
        w = self.w.astype(float)
        # Leave out this node's own column, which PULM's correction sets, and any column that is
        # zero in every message, which may belong to a dead node.
        columns = (w != 0) | others.any(axis=0)
        columns[self.i] = False
        e, differences = w[columns] - 1 / self.n, others[:, columns] - w[columns]
        bits = self.algorithm.bits
        floor = ROUNDED_FLOOR[bits] if bits else FLOOR[self.w.itemsize]
        damping = np.sqrt(RIDGE * (e @ e) + floor**2)
        # Solve an augmented system, because the normal equations lose the last digits.
        system = np.vstack([differences.T, damping * np.eye(len(others))])
        a: Vector = np.linalg.lstsq(system, np.concatenate([-e, np.zeros(len(others))]))[0]
        return a

    def end(self) -> None:
        self.x = self._normalized()

    def certificate(self) -> float:
        return self._normalized_certificate()

    def state(self) -> State:
        return super().state() | {f"kept.{j}": message for j, message in enumerate(self.kept)}

    def restore(self, state: State) -> None:
        super().restore(state)
        self.kept = [state[f"kept.{j}"] for j in range(len(state)) if f"kept.{j}" in state]


class LeastSquaresSteps(Rule):
    """The base of rules that average one vector in each step, by least squares in R rounds.

    That vector starts with the node's parameters.
    """

    several_rounds = tracks_w = True
    mixings = ("least-squares",)

    def start_average(self, own: Vector) -> None:
        self.average = LeastSquares(self.i, self.n, own, self.algorithm)
        self.message = self.average.message

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.average.hear(inbox)
        self.message, self.coefficients = self.average.message, self.average.coefficients

    def adopt(self, inbox: Sequence[Vector]) -> None:
        self.x = fullest_estimate(inbox, self.x, self.n)


class LeastSquaresDgd(LeastSquaresSteps):
    """In every step, average x − γ g by least squares for R rounds, and set x = z/Σw."""

    title = "PULM-DGD"
    takes_bits = True
    _certificate: float | None = None

    @property
    def parts(self) -> dict[str, int]:
        return {"z": self.d, "w": self.n}

    def begin(self, step: int, g: Vector) -> None:
        self.start_average(self.x - self.algorithm.step_size * g)

    def hold(self, message: Vector) -> None:
        self.average.hold(message)

    def end(self) -> None:
        self.average.end()
        self.x, self.w = self.average.x, self.average.w
        self._certificate = self.average.certificate()
        del self.average

    def certificate(self) -> float | None:
        return self._certificate


def fullest_estimate(inbox: Sequence[Vector], x: Vector, nodes: int) -> Vector:
    """Estimate the other nodes' parameters as z/Σw of the message with the largest Σw.

    In the middle of a step, z is the parameters times Σw. Return x if Σw is too small to divide by.
    """
    fullest = max(inbox, key=lambda message: message[-nodes:].sum())
    total = float(fullest[-nodes:].sum())
    return fullest[: len(x)] / total if total >= 0.5 / nodes else x
