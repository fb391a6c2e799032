"""What an update rule is, and the arithmetic that several rules share.

A rule knows n, its own index, its own gradient and the messages that reached it. It may not know
who hears it, or how many do; it does not even learn who sent a message.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector

State = dict[str, Vector]
# Long vectors are worked on in pieces, so that no temporary is the size of a model.
PIECE = 2**16


class Rule(ABC):
    """One node's part in an algorithm. A step is `begin`, then `hear` once a round, then `end`.

    A rule never changes an array that it has shown to anyone: it makes a new one.
    """

    message: Vector
    """What to broadcast in this round."""
    w: Vector | None = None
    """How much of each node's input this node holds, in the rules that track it."""

    def __init__(self, node: int, nodes: int, x: Vector) -> None:
        self.i, self.n, self.d = node, nodes, len(x)
        self.x = x

    @property
    @abstractmethod
    def message_size(self) -> int:
        """How many numbers every message has."""

    @abstractmethod
    def begin(self, step: int, g: Vector) -> None:
        """Start a step, with the gradient at x. Averaging rules get an empty g."""

    @abstractmethod
    def hear(self, inbox: Sequence[Vector]) -> None:
        """End a round, with the other nodes' messages in the order of their senders."""

    @abstractmethod
    def end(self) -> None:
        """End a step, and set x."""

    def adopt(self, inbox: Sequence[Vector]) -> None:
        """After an absence, take the others' parameters in place of our old ones."""
        self.x = mean(inbox[0], inbox[1:])[: self.d]

    def state(self) -> State:
        """All that the next step needs."""
        return {"x": self.x}

    def restore(self, state: State) -> None:
        self.x = state["x"]

    def certificate(self) -> float | None:
        """‖w − 1/n‖₁. Times the largest input norm, it bounds the error of the average."""
        return None if self.w is None else distance_from_uniform(self.w)

    def w_error(self) -> float | None:
        """‖w − 1/n‖₂, this node's row of the paper's W error."""
        return None if self.w is None else float(np.linalg.norm(self.w.astype(float) - 1 / self.n))


def distance_from_uniform(weights: Vector) -> float:
    return float(np.abs(weights.astype(float) - 1 / len(weights)).sum())


def mean(own: Vector, inbox: Sequence[Vector]) -> Vector:
    """A new array that gives the weight 1/m to each of the m messages, our own included."""
    if not inbox:
        return own.copy()
    total: Vector = own + inbox[0]
    for message in inbox[1:]:
        total += message
    total *= 1 / (len(inbox) + 1)
    return total


def add_scaled(z: Vector, factor: float, x: Vector) -> None:
    """z += factor * x"""
    if len(x) <= PIECE:
        z += factor * x
        return
    for at in range(0, len(x), PIECE):
        z[at : at + PIECE] += factor * x[at : at + PIECE]


def first_message(z: Vector, node: int, nodes: int) -> Vector:
    """(z, w) with w = e_i, in one new array."""
    w = np.zeros(nodes, z.dtype)
    w[node] = 1
    return np.concatenate([z, w])
