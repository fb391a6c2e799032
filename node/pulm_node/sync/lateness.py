"""Noticing that the timetable is too tight, and naming values that would do. Nothing is changed."""

from statistics import median

from pulm.errors import name_nodes
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.sync.pacer import Parts
from pulm_node.sync.timetable import rounded_up

REVIEW_SECONDS, LEAST_SAMPLES = 3.0, 4
ROOM = 1.3
LONGEST_DELAY = 10.0
"""A sender that is more seconds behind is not delayed. It does not hear this side."""


class Lateness:
    """Reviews one node's steps, rounds and messages every few seconds. Most must be late."""

    def __init__(self, parts: Parts, inbox: ClockInbox) -> None:
        self._inbox, self._timetable = inbox, inbox.timetable
        self._outbox, self._warn = parts.outbox, parts.warn
        self._learner, self._reviewed_at = parts.journal.learner, inbox.clock()
        self._steps: list[float] = []
        self._mixing: list[float] = []
        self._backlogged: list[bool] = []

    def note_round(self, busy: float) -> None:
        """Note the seconds that the node computed before it was ready for the current round."""
        now = self._inbox.clock()
        if not self._learner.recovering:
            (self._steps if self._inbox.opens_exchange else self._mixing).append(busy)
            self._backlogged.append(self._outbox.busy_until > now + self._timetable.pace / 2)
        if now - self._reviewed_at >= REVIEW_SECONDS:
            self._reviewed_at = now
            self.review()

    def review(self) -> None:
        timetable, node = self._timetable, self._outbox.node
        pace, allowed = timetable.pace, timetable.compute_seconds
        if (steps := _sample(self._steps)) and median(steps) > allowed + pace / 2:
            nearly_all = sorted(steps)[len(steps) * 9 // 10]
            self._warn(
                "steps",
                f"node {node} keeps coming late to exchanges: its steps take {median(steps):.2g} s,"
                f" and the timetable leaves {allowed:g} s. Set runtime.compute_seconds = "
                f"{rounded_up(ROOM * nearly_all):g} on every node.",
            )
        if (mixing := _sample(self._mixing)) and median(mixing) > pace / 2:
            self._raise_pace(f"takes {median(mixing):.2g} s to mix a round", 3 * median(mixing))
        if (backlogged := _sample(self._backlogged)) and 2 * sum(backlogged) > len(backlogged):
            self._raise_pace("cannot send a message in each round", timetable.fitting_pace)
        lags = {
            sender: median(sample)
            for sender, seen in sorted(self._inbox.lags_seen.items())
            if (sample := _sample(seen))
        }
        if late := [sender for sender, lag in lags.items() if 1 <= lag <= LONGEST_DELAY / pace]:
            delay = (max(lags[sender] for sender in late) + 1) * pace
            what = f"keeps getting the messages of {name_nodes(late)} after their rounds"
            self._raise_pace(what, ROOM * delay)

    def _raise_pace(self, what: str, needed: float) -> None:
        pace = self._timetable.pace
        self._warn(
            "pace",
            f"node {self._outbox.node} {what}, and a round lasts {pace:g} s. "
            f"Set runtime.pace = {rounded_up(max(needed, ROOM * pace)):g} on every node.",
        )


def _sample(values: list[float] | list[int] | list[bool]) -> list[float]:
    """Take the values out of the list, once there are enough to judge by."""
    if len(values) < LEAST_SAMPLES:
        return []
    taken = [float(value) for value in values]
    values.clear()
    return taken
