"""Noticing that the timetable is too tight, and naming values that would do. Nothing is changed."""

from collections import defaultdict, deque
from collections.abc import Callable
from statistics import median

from pulm.errors import name_nodes
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.sync.timetable import rounded_up

REVIEW_SECONDS, LEAST_SAMPLES, REVIEWS = 3.0, 4, 4
ROOM = 1.3
LONGEST_DELAY = 10.0
"""A sender that is more seconds behind is not delayed. It does not hear this side."""


class Lateness:
    """Reviews one node's steps, rounds and messages every few seconds."""

    def __init__(self, node: int, inbox: ClockInbox, warn: Callable[[str, str], None]) -> None:
        self._node, self._inbox, self._warn = node, inbox, warn
        self._timetable, self._reviewed_at = inbox.timetable, inbox.clock()
        self._steps: list[float] = []
        self._mixing: list[float] = []
        self._backlogged: list[bool] = []
        self._median_lags: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=REVIEWS))

    def note_round(self, busy: float, backlogged: bool) -> None:
        """Note the seconds that the node computed before this round, and whether an earlier message
        was still leaving when it began."""
        (self._steps if self._inbox.opens_exchange else self._mixing).append(busy)
        self._backlogged.append(backlogged)
        if (now := self._inbox.clock()) - self._reviewed_at >= REVIEW_SECONDS:
            self._reviewed_at = now
            self.review()

    def review(self, at_the_end: bool = False) -> None:
        timetable, node = self._timetable, self._node
        pace, allowed = timetable.pace, timetable.compute_seconds
        harmless = max(pace / 2, (timetable.exchange_seconds - allowed) / 10)
        if (steps := _sample(self._steps)) and median(steps) > allowed + harmless:
            nearly_all = sorted(steps)[len(steps) * 9 // 10]
            self._warn(
                "steps",
                f"node {node} keeps coming late to exchanges: its steps take {median(steps):.2g} s,"
                f" and the timetable leaves {allowed:g} s. Set runtime.compute_seconds = "
                f"{rounded_up(ROOM * nearly_all):g} on every node.",
            )
        if (mixing := _sample(self._mixing)) and median(mixing) > pace / 2:
            self._raise_pace(f"takes {median(mixing):.2g} s to mix a round", 3 * median(mixing))
        if (backlogged := _sample(self._backlogged)) and 3 * sum(backlogged) > len(backlogged):
            self._raise_pace("cannot send a message in each round", timetable.fitting_pace)
        self._review_messages(at_the_end)

    def _review_messages(self, at_the_end: bool) -> None:
        """A sender's clock may lag until it hears ours, so it must be late in several reviews."""
        pace, lasting = self._timetable.pace, {}
        for sender, seen in sorted(self._inbox.lags_seen.items()):
            lags = self._median_lags[sender]
            if sample := _sample(seen):
                lags.append(median(sample))
            enough = len(lags) == REVIEWS or (at_the_end and lags)
            if enough and min(lags) >= 1 and max(lags) * pace <= LONGEST_DELAY:
                lasting[sender] = lags[-1]
        if lasting:
            what = f"keeps getting the messages of {name_nodes([*lasting])} after their rounds"
            self._raise_pace(what, ROOM * (max(lasting.values()) + 1) * pace)

    def _raise_pace(self, what: str, needed: float) -> None:
        pace = self._timetable.pace
        self._warn(
            "pace",
            f"node {self._node} {what}, and a round lasts {pace:g} s. "
            f"Set runtime.pace = {rounded_up(max(needed, ROOM * pace)):g} on every node.",
        )


def _sample(values: list[float] | list[int] | list[bool]) -> list[float]:
    """Take the values out of the list, once there are enough to judge by."""
    if len(values) < LEAST_SAMPLES:
        return []
    taken = [float(value) for value in values]
    values.clear()
    return taken
