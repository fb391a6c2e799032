"""The baselines that need no out-degree. Nodes agree, but on a weighted mean that losses decide."""

from collections.abc import Sequence

from pulm.arrays import Vector
from pulm.rules.base import Rule, mean


class Gossip(Rule):
    """z ← A z"""

    @property
    def message_size(self) -> int:
        return self.d

    def begin(self, step: int, g: Vector) -> None:
        self.message = self.x

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.message = mean(self.message, inbox)

    def end(self) -> None:
        self.x = self.message


class Dgd(Gossip):
    """x ← A (x − γ g)"""

    def __init__(self, node: int, nodes: int, x: Vector, step_size: float) -> None:
        super().__init__(node, nodes, x)
        self.step_size = step_size

    def begin(self, step: int, g: Vector) -> None:
        self.message = self.x - self.step_size * g
