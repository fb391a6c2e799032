"""Showing a run on standard error while it goes, by following its nodes' files."""

import logging
import threading
import time
from contextlib import suppress
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pulm.errors import InputError
from pulm.runs import analysis
from pulm.runs.folder import RunFolder
from pulm.runs.history import WATCHED_NODES
from pulm.runs.record import newest_round
from pulm.runs.warnings import read_warnings
from pulm.tasks.base import Task
from pulm_cli.relay import STREAMS

PLAIN_SECONDS = 5.0


class Follower:
    """Describes a run's progress from its nodes' files.

    Steps may be rare, so the text also has the round. Rounds may be rare too, so after a few
    seconds it also has the time since the run last moved.
    """

    def __init__(self, run: RunFolder, now: float) -> None:
        self.run, self.step, self.round, self._since = run, 0, 0, now
        self.nodes = range(min(run.experiment.nodes, WATCHED_NODES))
        self._figures: list[str] = []
        self._round_of_step = 0

    def describe(self, now: float) -> str:
        before, local_steps = (self.step, self.round), self.run.experiment.algorithm.local_steps
        if entries := analysis.latest(self.run):
            point = analysis.point(entries)
            self.step, self._round_of_step = point.step, point.round
            self._figures = [] if point.loss is None else [f"loss {point.loss:.4f}"]
            self._figures.append(f"consensus error {point.consensus_error:.1e}")
        with suppress(InputError):  # The simulator may be just beginning a file.
            self.round = max(newest_round(self.run.node(node)) for node in self.nodes)
        if self.run.experiment.task.script:  # No record has the rounds of its averages.
            self.round = max(self.round, self._round_of_step)
        if (self.step, self.round) != before:
            self._since = now
        where = "starting"
        if self.round:
            where = f"round {self._round_beside_step(local_steps):,}"
        elif self.step:  # A script's small values are averaged with no round.
            where = "running"
        if local_steps > 1:
            where += f", at the next {local_steps:,} steps"
        if now - self._since >= PLAIN_SECONDS:
            where += f" for {now - self._since:,.0f} s"
        return "  ".join([*self._figures, where])

    def _round_beside_step(self, local_steps: int) -> int:
        """Return the newest round, but none beyond the exchange that follows the step shown.

        Nodes write a step's figures about once a second, and in that time many steps may pass.
        """
        if not (self.step and self._round_of_step):
            return self.round
        exchange = self._round_of_step // max(1, self.step // local_steps)
        return min(self.round, self._round_of_step + max(0, exchange - 1))


class RunProgress(logging.Handler):
    """Shows a run's progress as a bar on a terminal, and as a line every few seconds elsewhere.

    Pass the method `start` as the run's `on_start`.
    """

    def __init__(self, relays_warnings: bool = False) -> None:
        """With `relays_warnings`, show the first warning of nodes that log only to their files."""
        super().__init__()
        self._relays_warnings = relays_warnings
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
        with STREAMS.lock:
            self.console.print(text, soft_wrap=not self.console.is_terminal or "://" in text)

    def start(self, run: RunFolder, task: Task | None = None) -> None:
        """Begin to follow the run. A script has no `task`."""
        for note in task.notes if task else ():
            self.say(note)
        self.run = run
        self._thread.start()

    def _follow(self) -> None:
        assert self.run
        began = time.monotonic()
        experiment, follower = self.run.experiment, Follower(self.run, began)
        is_script = bool(experiment.task.script)  # Only a script knows how many steps it takes.
        steps = experiment.steps if isinstance(experiment.steps, int) and not is_script else None
        row = self.bar.add_task("starting", total=steps)
        of_steps = "" if is_script else f"/{experiment.steps}"
        printed_at, warned = None, False
        while not self._done.wait(0.25):
            words = follower.describe(now := time.monotonic())
            # A script may share only readings, or work alone for long.
            is_idle = is_script and not (follower.step or follower.round)
            self.bar.update(
                row, completed=follower.step, description="running" if is_idle else words
            )
            first_step = printed_at is None and follower.step
            is_due = first_step or now - (printed_at or began) >= PLAIN_SECONDS
            if self.bar.disable and is_due and not is_idle:
                printed_at = now
                self.say(f"step {follower.step}{of_steps}  {words}")
            if not warned and self._relays_warnings:  # The summary has the rest.
                for line in read_warnings(self.run, follower.nodes)[:1]:
                    warned = True
                    self.say(line)
            with STREAMS.lock:
                self.bar.refresh()

    def __enter__(self) -> Self:
        logging.getLogger("pulm").addHandler(self)
        logging.getLogger("pulm").setLevel(logging.INFO)
        self.bar.start()
        STREAMS.has_bar = not (self.bar.disable or self.console.is_dumb_terminal)
        return self

    def __exit__(self, *_: object) -> None:
        self._done.set()
        if self._thread.is_alive():
            self._thread.join()
        STREAMS.has_bar = False
        if not self.bar.disable:
            self.bar.stop()
        logging.getLogger("pulm").removeHandler(self)
