"""PULM, Pull with Memory: the exact average (Liang, Song and Yuan)."""

from collections.abc import Sequence

from pulm.arrays import Vector
from pulm.rules.base import Rule, State, add_scaled, first_message, mean


class Pulm(Rule):
    """Start with z = x_i and w = e_i. In every round:

        z, w    = the means of the z's and of the w's that the node has
        excess  = w[i] - 1/n
        z      -= excess * x_i
        w[i]   -= excess

    z = Σ_j w[j] x_j always holds, and w goes to 1/n exponentially (the paper's Theorem 1).
    """

    w: Vector

    def __init__(self, node: int, nodes: int, x: Vector) -> None:
        super().__init__(node, nodes, x)
        self.x_i = x
        self.hold(first_message(x, node, nodes))

    @property
    def message_size(self) -> int:
        return self.d + self.n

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
        self.x = self.z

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
