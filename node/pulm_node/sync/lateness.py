"""Noticing that the timetable is too tight, and naming values that would do. Nothing is changed."""

from collections import defaultdict, deque
from collections.abc import Callable
from statistics import median

from pulm.errors import name_nodes
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.sync.timetable import rounded_up

REVIEW_SECONDS, LEAST_SAMPLES, REVIEWS = 3.0, 4, 4
ROOM = 1.3


class Lateness:
    """Reviews one node's steps, rounds and messages every few seconds."""

    def __init__(self, node: int, inbox: ClockInbox, warn: Callable[[str, str], None]) -> None:
        self._node, self._inbox, self._warn = node, inbox, warn
        self._timetable, self._reviewed_at = inbox.timetable, inbox.clock()
        self._steps: list[float] = []
        self._mixing: list[float] = []
        self._backlogged: list[float] = []
        self._needed_paces: dict[int, deque[float]] = defaultdict(lambda: deque(maxlen=REVIEWS))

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
        """Warn of senders that are late in several reviews. In one, a clock may only lag."""
        needed = {}
        for sender, seen in sorted(self._inbox.arrivals.items()):
            paces = self._needed_paces[sender]
            if len(seen) >= LEAST_SAMPLES:
                paces.append(self._pace_for(seen))
                seen.clear()
            if (len(paces) == REVIEWS or (at_the_end and paces)) and all(paces):
                needed[sender] = paces[-1]
        if needed:
            what = f"keeps getting the messages of {name_nodes([*needed])} after their rounds"
            self._raise_pace(what, ROOM * max(needed.values()))

    def _pace_for(self, arrivals: list[tuple[int, int]]) -> float:
        """Return the pace at which one sender's messages would be on time, or 0 if none helps."""
        (first, _), (last, _), pace = arrivals[0], arrivals[-1], self._timetable.pace
        lag, spacing = median(lag for _, lag in arrivals), (last - first) / (len(arrivals) - 1)
        if lag > self._timetable.window:  # They queue on a full link, or its clock is far behind.
            return spacing * pace if spacing > ROOM else 0.0
        return (lag + 1) * pace if lag >= 1 else 0.0

    def _raise_pace(self, what: str, needed: float) -> None:
        pace = self._timetable.pace
        self._warn(
            "pace",
            f"node {self._node} {what}, and a round lasts {pace:g} s. "
            f"Set runtime.pace = {rounded_up(max(needed, ROOM * pace)):g} on every node.",
        )


def _sample(values: list[float]) -> list[float]:
    """Take the values out of the list, once there are enough to judge by."""
    if len(values) < LEAST_SAMPLES:
        return []
    taken = values.copy()
    values.clear()
    return taken
