"""A queue of warnings. Logging may block, so the sending thread takes them out and logs them."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass

from pulm_node.waits import QUIET_SECONDS

LONGEST_QUIET = 3600.0
RECENT_SECONDS = 10.0
MOST_SUBJECTS = 256


@dataclass(slots=True)
class _Subject:
    times: int = 0
    quiet_until: float = float("-inf")
    quiet: float = QUIET_SECONDS
    line: str = ""  # as it was last logged
    seen: float = float("-inf")


class Notices:
    """Queues warnings, and repeats those on one subject at doubling intervals."""

    def __init__(self, node: int, clock: Callable[[], float]) -> None:
        self._node, self._clock = node, clock
        self._subjects: dict[Hashable, _Subject] = {}
        self._waiting: list[str] = []

    def warn(self, subject: Hashable, words: str, after_times: int = 1) -> None:
        """Warn with "node N" and these words, once the subject has come up `after_times`."""
        if subject not in self._subjects and len(self._subjects) >= MOST_SUBJECTS:
            subject = subject[0] if isinstance(subject, tuple) else subject  # Only its kind.
        it, now = self._subjects.setdefault(subject, _Subject()), self._clock()
        it.times, it.seen = it.times + 1, now
        if it.times >= after_times and now >= it.quiet_until:
            it.line = f"node {self._node} {words}"
            self._waiting.append(it.line)
            it.times, it.quiet_until = 0, now + it.quiet
            it.quiet = min(2 * it.quiet, LONGEST_QUIET)

    def recent(self) -> list[str]:
        """Return the warnings whose subjects have come up in the last few seconds."""
        since = self._clock() - RECENT_SECONDS
        return [it.line for it in self._subjects.values() if it.line and it.seen > since]

    def take(self) -> list[str]:
        waiting, self._waiting = self._waiting, []
        return waiting
