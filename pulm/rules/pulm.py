"""PULM, Pull with Memory: the exact average (Liang, Song and Yuan)."""

from collections.abc import Sequence

from pulm.arrays import Vector, norm
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules.base import (
    WORST_CERTIFICATE,
    Rule,
    State,
    add_scaled,
    distance_from_uniform,
    first_message,
    mean,
)


class Pulm(Rule):
    """Start with z = x_i and w = e_i. In every round:

        z, w    = the means of the z's and of the w's that the node has
        excess  = w[i] - 1/n
        z      -= excess * x_i
        w[i]   -= excess

    z = Σ_j w[j] x_j always holds, and w goes to 1/n exponentially (the paper's Theorem 1).
    With elastic membership, the estimate is z/Σw: the mean of the nodes whose w[j] is not zero.
    """

    title = "PULM"
    averages = tracks_w = takes_tolerance = takes_bits = True
    w: Vector

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        self.x_i = x
        self.hold(first_message(x, node, nodes))

    @property
    def parts(self) -> dict[str, int]:
        return {"z": self.d, "w": self.n}

    def begin(self, step: int, g: Vector) -> None:
        pass

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.correct(mean(self.message, inbox))

    def correct(self, mixed: Vector) -> None:
        self.hold(mixed)
        excess = self.w.item(self.i) - 1 / self.n
        add_scaled(self.z, -excess, self.x_i)
        self.w[self.i] = 1 / self.n

    def end(self) -> None:
        self.x = self._normalized() if self.open_seats else self.z

    def _normalized(self) -> Vector:
        return self.z / total if (total := self._total()) else self.x_i

    def _total(self) -> float:
        """Return Σw, or 0 if negative weights have made the sum too small to divide by."""
        total = float(self.w.sum(dtype=float))
        return total if total >= 0.5 / self.n else 0.0

    def certificate(self) -> float | None:
        return self._normalized_certificate() if self.open_seats else super().certificate()

    def w_error(self) -> float | None:
        if not (self.open_seats and (total := self._total())):
            return super().w_error()
        shares = self.w[self.w != 0].astype(float) / total
        return norm(shares - 1 / len(shares))

    def _normalized_certificate(self) -> float:
        w, total = self.w[self.w != 0] if self.open_seats else self.w, self._total()
        return distance_from_uniform(w.astype(float) / total) if total else WORST_CERTIFICATE

    def hold(self, message: Vector) -> None:
        self.message, self.z, self.w = message, message[: self.d], message[self.d :]

    def adopt(self, inbox: Sequence[Vector]) -> None:
        self.correct(mean(inbox[0], inbox[1:]))
        self.end()

    def state(self) -> State:
        return {"message": self.message}

    def restore(self, state: State) -> None:
        self.hold(state["message"])
        self.end()
