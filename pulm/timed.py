"""Periods of `algorithm.local_seconds`, in which each node takes as many steps as it can.

Let node i take τ_i steps, move by Δ_i, and have the weight p_i. The mean of the Δ's would pull
towards the fast nodes' data. So each node scales its update before it is averaged, as FedNova does
(Wang and others, 2020):

    Δ_i · τ / τ_i,   where τ = Σ p_j τ_j / Σ p_j

We add a limit on τ. If the steps end at each node's own optimum, the scaled updates overshoot by
the mean of τ / τ_j, and that must stay below 2. τ is the same for all nodes and only sets the
length of the step, so it is enough that each knows roughly how many steps the others take.
"""

import math
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol

from pulm.experiment.settings import MOST_LOCAL_STEPS, AlgorithmSettings

SAFETY = 0.65  # the share of the largest stable overshoot with which LeNet learned best
PUBLISH_CHANGE = 0.05  # A node publishes its expected steps again after this relative change.
MOST_PUBLICATIONS = 8  # in one period


class Effort(NamedTuple):
    """How many steps a node takes in a period, and how much its data weighs."""

    steps: int
    weight: float = 1.0


class Efforts(Protocol):
    """How the nodes learn of each other's efforts."""

    def publish(self, own: Effort) -> None: ...

    def others(self) -> Sequence[Effort]: ...

    def have_begun(self) -> bool:
        """Whether the others' exchange has begun, and will not wait for this node."""


class EffortsInMemory:
    """The efforts of nodes that share one process, and with it the `table`."""

    def __init__(self, node: int, table: dict[int, Effort]) -> None:
        self._node, self._table = node, table

    def publish(self, own: Effort) -> None:
        self._table[self._node] = own

    def others(self) -> Sequence[Effort]:
        return [effort for node, effort in self._table.items() if node != self._node]

    def have_begun(self) -> bool:
        return False


def update_scale(own: Effort, others: Sequence[Effort], momentum: float) -> float:
    """Return τ / τ_i, by which this node multiplies its update."""
    if not (own.steps and own.weight):
        return 1.0
    efforts = [effort for effort in (own, *others) if effort.steps]
    total = math.fsum(weight for _, weight in efforts)
    mean = math.fsum(weight / total * steps for steps, weight in efforts)
    harmonic = 1 / math.fsum(weight / total / steps for steps, weight in efforts)
    stable = 2 * (1 + momentum) / (1 + 2 * momentum)
    return min(mean, max(1, SAFETY * stable) * harmonic) / own.steps


class Timer:
    """Counts one node's steps in a period, and says when another step would not fit."""

    def __init__(
        self,
        algorithm: AlgorithmSettings,
        efforts: Efforts,
        weight: float = 1.0,
        clock: Callable[[], float] = time.monotonic,
    ) -> None:
        assert algorithm.local_seconds
        self._seconds, self._momentum = algorithm.local_seconds, algorithm.momentum
        self.efforts, self._weight, self.clock = efforts, weight, clock
        self.restart()

    def restart(self) -> None:
        self._began = self._stepped_at = self.clock()
        self._steps, self._published, self._published_at = 0, 0, -math.inf

    def is_up_after_step(self) -> bool:
        """Count a step, and return True if the next would end after the period."""
        now, self._steps = self.clock(), self._steps + 1
        # One slow step, such as the first, says little about the next.
        next_takes = min(now - self._stepped_at, (now - self._began) / self._steps)
        self._stepped_at, left = now, self._began + self._seconds - now
        if left <= next_takes or self._steps >= MOST_LOCAL_STEPS or self.efforts.have_begun():
            return True
        if now >= self._published_at + self._seconds / MOST_PUBLICATIONS:
            expected = min(MOST_LOCAL_STEPS, self._steps + int(left / max(next_takes, 1e-9)))
            if abs(expected - self._published) > PUBLISH_CHANGE * expected:
                self._published, self._published_at = expected, now
                self.efforts.publish(Effort(expected, self._weight))
        return False

    def scale(self, steps: int) -> float:
        """Return the factor for an update of so many steps."""
        self.efforts.publish(own := Effort(steps, self._weight))
        return update_scale(own, self.efforts.others(), self._momentum)
