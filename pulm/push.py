"""The baselines that divide by the out-degree. Only the simulator can tell them that."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial

import numpy as np

from pulm.arrays import Vector
from pulm.experiment import Experiment
from pulm.network import Channel
from pulm.rules.base import Rule


class PushSum(Rule):
    """u = x and v = 1. In every round u ← C u and v ← C v. The estimate is u/v."""

    def __init__(self, node: int, nodes: int, x: Vector, out_degree: Callable[[int], int]) -> None:
        super().__init__(node, nodes, x)
        self.out_degree = out_degree
        self.mass = np.append(x, x.dtype.type(1))

    @property
    def message_size(self) -> int:
        return len(self.mass)

    def begin(self, step: int, g: Vector) -> None:
        self.message = self.mass / self.out_degree(step)

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.mass = sum(inbox, self.message)

    def end(self) -> None:
        self.x = self.mass[: self.d] / self.mass[self.d]


class PushDiging(PushSum):
    """u ← C (u − γ y),  v ← C v,  x = u/v,  y ← C y + ∇f_i(new x) − ∇f_i(old x)"""

    def __init__(
        self, node: int, nodes: int, x: Vector, out_degree: Callable[[int], int], step_size: float
    ) -> None:
        super().__init__(node, nodes, x, out_degree)
        self.step_size = step_size
        self.g = np.zeros_like(x)
        self.mass = np.concatenate([self.mass, self.g])

    def begin(self, step: int, g: Vector) -> None:
        u, v, y = np.split(self.mass, [self.d, self.d + 1])
        y, self.g = y + g - self.g, g
        self.mass = np.concatenate([u - self.step_size * y, v, y])
        super().begin(step, g)


def push_rules(
    experiment: Experiment, starts: Sequence[Vector], channels: Sequence[Channel]
) -> list[Rule]:
    @lru_cache(maxsize=1)
    def listeners(round: int) -> Counter[int]:
        return Counter(sender for channel in channels for sender in channel.linked(round))

    def out_degree(node: int, round: int) -> int:
        """With the node itself. It sees links that are down, but not silent loss."""
        return 1 + listeners(round)[node]

    def rule(node: int) -> Rule:
        arguments = node, experiment.nodes, starts[node], partial(out_degree, node)
        if experiment.averages:
            return PushSum(*arguments)
        return PushDiging(*arguments, experiment.algorithm.step_size)

    return [rule(node) for node in range(experiment.nodes)]
