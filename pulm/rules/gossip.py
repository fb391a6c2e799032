"""Baselines that need no out-degree. Nodes agree, but on a mean whose weights depend on losses."""

from collections.abc import Sequence

from pulm.arrays import Vector
from pulm.rules.base import Rule, mean


class Gossip(Rule):
    """Plain gossip averaging: z ← A z."""

    title = "plain gossip"
    averages = takes_bits = True

    def begin(self, step: int, g: Vector) -> None:
        self.message = self.x

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.message = mean(self.message, inbox)

    def end(self) -> None:
        self.x = self.message


class Dgd(Gossip):
    """Plain decentralized gradient descent: x ← A (x − γ g)."""

    title = "plain DGD"
    averages = False

    def begin(self, step: int, g: Vector) -> None:
        self.message = self.x - self.algorithm.step_size * g
