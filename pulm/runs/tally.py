"""A node's `tally.json`: what remains of the rounds that its record no longer holds one by one.

It keeps the node's exact membership intervals, and counts its messages in windows of rounds.
"""

import json
from dataclasses import astuple, dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

from pulm.errors import InputError
from pulm.files import check_version, write_text

VERSION = 1
NAME = "tally.json"
MOST_WINDOWS = 200


@dataclass(frozen=True)
class Interval:
    """A membership interval: one node was present for all rounds from `first` up to `end`."""

    first: int
    end: int
    restored: int | None  # the step of the checkpoint that the node restored at the start
    recovering: bool
    began: float
    epoch: int  # grows whenever the cluster rolls back to a checkpoint


class Window(NamedTuple):
    """A node's counts for the rounds from `first` up to `end`. It took part in `rounds` of them."""

    first: int
    end: int
    rounds: int
    began: float
    ended: float
    seconds: float  # the time that the node's rounds took
    linked: int  # links that the channel model had up
    expected: list[int]  # by sender
    heard: list[int]

    def joined(self, later: "Window") -> "Window":
        return self._replace(
            end=later.end,
            rounds=self.rounds + later.rounds,
            ended=later.ended,
            seconds=self.seconds + later.seconds,
            linked=self.linked + later.linked,
            expected=[a + b for a, b in zip(self.expected, later.expected, strict=True)],
            heard=[a + b for a, b in zip(self.heard, later.heard, strict=True)],
        )


@dataclass
class Tally:
    """The membership intervals and message counts of the rounds dropped from a node's record."""

    senders: list[int] = field(default_factory=list)
    intervals: list[Interval] = field(default_factory=list)
    windows: list[Window] = field(default_factory=list)

    def holds(self, interval: Interval) -> bool:
        """Return whether the tally already counts this interval.

        A crash may leave a record file behind after its rounds were added to the tally.
        """
        if not self.intervals:
            return False
        last = self.intervals[-1]
        return self.intervals[0].first <= interval.first < max(last.end, last.first + 1)

    def add_interval(self, it: Interval) -> None:
        last = self.intervals[-1] if self.intervals else None
        goes_on = it.restored is None and not it.recovering
        if last and goes_on and (last.end, last.epoch) == (it.first, it.epoch):
            self.intervals[-1] = replace(last, end=it.end)
        else:
            self.intervals.append(
                Interval(it.first, it.end, it.restored, it.recovering, it.began, it.epoch)
            )

    def add_window(self, window: Window) -> None:
        windows = self.windows
        windows.append(window)
        if len(windows) > MOST_WINDOWS:
            at = min(range(len(windows) - 1), key=lambda i: windows[i + 1].end - windows[i].first)
            windows[at : at + 2] = [windows[at].joined(windows[at + 1])]

    def cut(self, round: int) -> None:
        """Forget this round and all later ones, and every window that includes any of them."""
        self.intervals = [
            replace(it, end=min(it.end, round)) for it in self.intervals if it.first < round
        ]
        self.windows = [window for window in self.windows if window.end <= round]

    def save(self, folder: Path) -> None:
        intervals = [astuple(interval) for interval in self.intervals]
        stored = {"version": VERSION, "senders": self.senders, "stays": intervals}
        text = json.dumps(stored | {"windows": self.windows}, separators=(",", ":"))
        write_text(folder / NAME, text + "\n")


def read_tally(folder: Path) -> Tally:
    path = folder / NAME
    try:
        stored = json.loads(path.read_bytes())
        check_version(path, stored, VERSION)
        senders = [int(sender) for sender in stored["senders"]]
        intervals = [
            Interval(
                int(first), int(end), step and int(step), bool(recovering), float(began), int(epoch)
            )
            for first, end, step, recovering, began, epoch in stored["stays"]
        ]
        return Tally(
            senders, intervals, [_window(Window(*it), senders) for it in stored["windows"]]
        )
    except (FileNotFoundError, NotADirectoryError):
        return Tally()
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None


def _window(it: Window, senders: list[int]) -> Window:
    numbers = *it[:-2], *it.expected, *it.heard
    fits = len(it.expected) == len(it.heard) == len(senders) and it.first < it.end
    if not fits or not all(0 <= number < 2**63 for number in numbers):
        raise ValueError
    return it
