"""What observers compare across nodes, held still at one step."""

import time
from collections.abc import Callable
from typing import NamedTuple

from pulm.runs.history import Learner

SNAPSHOT_SECONDS = 1.0


class MetricSnapshot(NamedTuple):
    """The figures of one step. The released metrics call it a latch."""

    step: int
    projections: list[float]
    w_error: float | None


class MetricSnapshots:
    """Takes a snapshot about once a second, when a power of two divides the periods done.

    Nodes are scraped at different instants and may choose neighbouring powers, but among their
    last four snapshots they then share one.
    """

    def __init__(self, learner: Learner) -> None:
        self.learner = learner
        self.held: tuple[MetricSnapshot, ...] = ()
        self._every, self._taken_at = 1, time.monotonic()

    def note_step(self, project: Callable[[], list[float]]) -> bool:
        """Take a snapshot if one is due, and return True then."""
        learner, waited = self.learner, time.monotonic() - self._taken_at
        period = learner.step // learner.period_steps
        if period % self._every:
            if waited > 3 * SNAPSHOT_SECONDS:  # The rounds have slowed down.
                periods_between = (period % self._every) * SNAPSHOT_SECONDS / waited
                self._every = 1 << max(0, int(periods_between).bit_length() - 1)
            return False
        self._taken_at = time.monotonic()
        earlier = [snapshot for snapshot in self.held[-3:] if snapshot.step < learner.step]
        self.held = *earlier, MetricSnapshot(learner.step, project(), learner.w_error())
        if waited < 0.7 * SNAPSHOT_SECONDS and period % (2 * self._every) == 0:
            self._every *= 2
        elif waited > 2 * SNAPSHOT_SECONDS:
            self._every = max(1, self._every // 2)
        return True

    def next_due(self) -> int:
        """Return the first step at which the next snapshot can be due, unless rounds slow down."""
        steps = self._every * self.learner.period_steps
        return (self.learner.step // steps + 1) * steps
