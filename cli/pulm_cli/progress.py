"""Showing a run on standard error while it goes, by following its nodes' histories."""

import logging
import threading
import time
from collections import defaultdict
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pulm.runs import history
from pulm.runs.analysis import Point, point
from pulm.runs.folder import RunFolder
from pulm.tasks.base import Task

MOST_NODES = 32
PLAIN_SECONDS = 5.0


class Follower:
    """The newest step that most of the watched nodes have noted."""

    def __init__(self, run: RunFolder) -> None:
        nodes = range(min(run.experiment.nodes, MOST_NODES))
        self._offsets = {run.node(node) / history.NAME: 0 for node in nodes}
        self._entries: dict[int, list[history.Entry]] = defaultdict(list)

    def newest(self) -> Point | None:
        for path, offset in self._offsets.items():
            if path.exists():
                with path.open("rb") as file:
                    file.seek(offset)
                    lines = file.read().rpartition(b"\n")[0]
                self._offsets[path] += len(lines)
                for entry in history.parse_entries(lines.splitlines()[-20:]):
                    self._entries[entry["step"]].append(entry)
        for step in sorted(self._entries)[:-20]:
            del self._entries[step]
        most = max(map(len, self._entries.values()), default=0)
        steps = [step for step, entries in self._entries.items() if len(entries) == most]
        return point(self._entries[max(steps)]) if steps else None


class RunProgress(logging.Handler):
    """A bar on a terminal, and a line every few seconds elsewhere. Pass `start` as `on_start`."""

    def __init__(self) -> None:
        super().__init__()
        self.console = Console(stderr=True, markup=False, highlight=False, emoji=False)
        self.bar = Progress(
            TextColumn("step"),
            MofNCompleteColumn(),
            BarColumn(bar_width=None),
            TextColumn("{task.description}"),
            TimeElapsedColumn(),
            console=self.console,
            auto_refresh=False,
            transient=True,
            disable=not self.console.is_terminal,
        )
        self.run: RunFolder | None = None
        self._done = threading.Event()
        self._thread = threading.Thread(target=self._follow, daemon=True)

    def emit(self, record: logging.LogRecord) -> None:
        self.say(record.getMessage())

    def say(self, text: str) -> None:
        self.console.print(text, soft_wrap=not self.console.is_terminal)

    def start(self, run: RunFolder, task: Task) -> None:
        for note in task.notes:
            self.say(note)
        self.run = run
        self._thread.start()

    def _follow(self) -> None:
        assert self.run
        steps, follower = self.run.experiment.steps, Follower(self.run)
        row = self.bar.add_task("starting", total=None if steps == "forever" else steps)
        said = time.monotonic() - PLAIN_SECONDS
        while not self._done.wait(0.25):
            if (now := follower.newest()) and now.step:
                loss = "" if now.loss is None else f"loss {now.loss:.4f}  "
                figures = f"{loss}consensus error {now.consensus_error:.1e}"
                self.bar.update(row, completed=now.step, description=figures)
                if self.bar.disable and time.monotonic() - said >= PLAIN_SECONDS:
                    said = time.monotonic()
                    self.say(f"step {now.step}/{steps}  {figures}")
            self.bar.refresh()

    def __enter__(self) -> Self:
        logging.getLogger("pulm").addHandler(self)
        logging.getLogger("pulm").setLevel(logging.INFO)
        self.bar.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()
        if not self.bar.disable:
            self.bar.stop()
        logging.getLogger("pulm").removeHandler(self)
