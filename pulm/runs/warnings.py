"""A node's `warnings.txt`: its advice on the settings, one line for each topic.

A node's log may be on another machine or in a file, so the summary repeats these lines.
"""

import logging
import math
import re
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

from pulm.files import write_text
from pulm.runs.folder import RunFolder

log = logging.getLogger("pulm")
NAME = "warnings.txt"
REPEAT_SECONDS = 60.0


class WarningWriter:
    """Logs each topic at most once a minute, and keeps this process's latest line of each."""

    def __init__(self, folder: Path, clock: Callable[[], float]) -> None:
        self._path, self._clock = folder / NAME, clock
        self._lines: dict[str, str] = {}
        self._logged_at: dict[str, float] = {}
        self._path.unlink(missing_ok=True)  # The settings may have changed since.

    def warn(self, topic: str, line: str) -> None:
        if (now := self._clock()) - self._logged_at.get(topic, -math.inf) >= REPEAT_SECONDS:
            self._logged_at[topic], self._lines[topic] = now, line
            log.warning("%s", line)
            write_text(self._path, "".join(f"{it}\n" for it in self._lines.values()))

    def recent(self) -> list[str]:
        """Return the lines that were logged in the last two minutes. Any thread may ask."""
        since = self._clock() - 2 * REPEAT_SECONDS
        return [line for topic, line in [*self._lines.items()] if self._logged_at[topic] > since]


def read_warnings(run: RunFolder, nodes: range) -> list[str]:
    """Return the lines of these nodes, with the largest value that they advise first."""
    lines = []
    for node in nodes:
        with suppress(OSError):
            text = (run.node(node) / NAME).read_text("utf-8", "replace")
            lines += ["".join(filter(str.isprintable, line)) for line in text.splitlines()]
    return sorted(lines, key=_advised_value, reverse=True)


def _advised_value(line: str) -> float:
    found = re.search(r" = (\d+(?:\.\d+)?) ", line)
    return float(found[1]) if found else 0.0
