"""How logic without sockets waits, and how a long wait gets into the log.

A method that waits is a generator, and yields a `Wait`. Its driver feeds the node frames and
answers, and resumes the generator when one has come, at the deadline, or sooner. So the same code
runs on sockets (`connection.py`) and on a test's made-up time.
"""

import logging
import math
import threading
from collections.abc import Callable, Generator
from dataclasses import dataclass
from enum import Enum, auto
from typing import TypeVar

log = logging.getLogger("pulm")
T = TypeVar("T")
LONG_WAIT = 3.0
QUIET_SECONDS = 60.0


class Source(Enum):
    """What ends a wait before its deadline."""

    FRAME = auto()  # a frame from another node
    ANSWER = auto()  # an answer from the coordinator
    NOTHING = auto()


@dataclass(slots=True)
class Wait:
    """Wait for something from the source, until this time on the node's clock at the latest."""

    source: Source
    deadline: float
    frames: int = 1
    """How many frames must come, at the least, before the wait can be over."""


Waiting = Generator[Wait, None, T]
FOR_ANSWER = Wait(Source.ANSWER, math.inf)
DRAIN = Wait(Source.FRAME, -math.inf)
"""Take in all frames that have come already."""


class Waits:
    """Whether the node is waiting or computing, and the log of waits that last long.

    While the node computes, a thread may feed it frames and send its heartbeats. That thread holds
    `lock`, and keeps away from `begin` until `end`.
    """

    def __init__(self, node: int, clock: Callable[[], float]) -> None:
        self.node, self.clock, self.lock = node, clock, threading.RLock()
        self.since: float | None = None
        """When the current wait began, or None while the node computes."""
        self._logged: tuple[float, str] | None = None  # the start of a wait, and what it is for
        self._logged_at = -math.inf
        self._last = "", 0.0, -math.inf  # the last long wait: for what, how long, and its end

    def begin(self) -> float:
        with self.lock:
            self.since = now = self.clock()
        return now

    def end(self) -> None:
        self.since = None

    def log_if_long(
        self, since: float | None, what: Callable[[], str], hearing: Callable[[float], str]
    ) -> None:
        """Name the wait that began at `since` after a few seconds, then ever more rarely.

        Also say when a named wait is over. A wait that comes again and again, as for a slow node
        in every step, is named once a minute.
        """
        now = self.clock()
        if self._logged and self._logged[0] != since:
            (began, awaited), self._logged = self._logged, None
            self._last = awaited, now - began, now
            log.warning("node %d has ended its wait, after %.0f s", self.node, now - began)
        if since is None or (waited := now - since) < LONG_WAIT:
            return
        awaited, (last_awaited, last_length, last_end) = what(), self._last
        if self._logged:
            rest = LONG_WAIT if awaited != self._logged[1] else self._logged_at - since
            if now - self._logged_at < rest:
                return
        elif (
            awaited == last_awaited and waited < 2 * last_length and now < last_end + QUIET_SECONDS
        ):
            return
        self._logged, self._logged_at = (since, awaited), now
        log.warning("node %d is waiting for %s. %s", self.node, awaited, hearing(waited))
