"""The baselines that divide by a node's out-degree, which only the simulator can provide."""

from collections import Counter
from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from typing import cast

import numpy as np

from pulm.arrays import Vector
from pulm.experiment import Experiment
from pulm.experiment.settings import AlgorithmSettings
from pulm.network import Channel
from pulm.rules.base import Rule


class PushSum(Rule):
    """Push-Sum averaging.

    Start with u = x and v = 1. In every round u ← C u and v ← C v. The estimate is u/v.
    """

    title = "Push-Sum"
    averages = needs_out_degree = True
    takes_local_steps = False
    out_degree: Callable[[int], int]
    """Returns the node's out-degree in a given round. `push_rules` sets this attribute."""

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        self.mass = np.zeros(self.message_size, x.dtype)
        self.mass[: self.d], self.mass[self.d] = x, 1

    @property
    def parts(self) -> dict[str, int]:
        return {"u": self.d, "v": 1}

    def begin(self, step: int, g: Vector) -> None:
        self.message = self.mass / self.out_degree(step)

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.mass = sum(inbox, self.message)

    def end(self) -> None:
        self.x = self.mass[: self.d] / self.mass[self.d]


class PushDiging(PushSum):
    """Push-DIGing: u ← C (u − γ y),  v ← C v,  x = u/v,  y ← C y + ∇f_i(new x) − ∇f_i(old x)."""

    title = "Push-DIGing"
    averages = False
    g: Vector | float = 0.0

    @property
    def parts(self) -> dict[str, int]:
        return {"u": self.d, "v": 1, "y": self.d}

    def begin(self, step: int, g: Vector) -> None:
        u, v, y = self.split(self.mass).values()
        y, self.g = y + g - self.g, g
        self.mass = np.concatenate([u - self.algorithm.step_size * y, v, y])
        super().begin(step, g)


def push_rules(
    experiment: Experiment, starts: Sequence[Vector], channels: Sequence[Channel]
) -> list[Rule]:
    algorithm = experiment.algorithm

    @lru_cache(maxsize=1)
    def listeners(round: int) -> Counter[int]:
        return Counter(sender for channel in channels for sender in channel.linked(round))

    def out_degree(node: int, round: int) -> int:
        """Count the node itself and its outgoing links that are up, even if they lose silently."""
        return 1 + listeners(round)[node]

    def rule(node: int) -> Rule:
        made = cast(type[Rule], algorithm.rule)(node, experiment.nodes, starts[node], algorithm)
        assert isinstance(made, PushSum)
        made.out_degree = partial(out_degree, node)
        return made

    return [rule(node) for node in range(experiment.nodes)]
