"""Computing the trials that have no stored curve yet, on all cores.

concurrent.futures would not do: its workers outlive a parent that is killed, and before Python 3.14
it cannot stop one in the middle of a trial, which may take hours.
"""

import json
import selectors
import socket
import sys
import time
from collections.abc import Iterable, Sequence
from contextlib import ExitStack
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from pulm.data.download import fetch
from pulm.errors import InputError, RunError
from pulm_cli.children import Child, Children, thread_environment
from pulm_cli.paper.worker import compute_curve
from pulm_lab.paper.curves import curve_path, read_curve
from pulm_lab.paper.datasets import PUBLISHED
from pulm_lab.paper.plan import Trial, uses_torch

PLAIN_SECONDS = 15.0


class _Worker:
    def __init__(self, children: Children, stack: ExitStack) -> None:
        self.link, theirs = socket.socketpair()
        stack.enter_context(self.link)
        command = [sys.executable, "-P", "-m", "pulm_cli.paper.worker", str(theirs.fileno())]
        with theirs:
            self.child = children.start(
                Child("a worker", command, theirs, None, thread_environment(1))
            )
        self._unread = b""

    def begin(self, trial: Trial, store: Path) -> None:
        self.trial, self.step, self.busy = trial, 0, True
        request = {
            "experiment": trial.experiment.model_dump(exclude_none=True),
            "points": trial.points,
            "exact": trial.exact,
            "sockets": trial.sockets,
            "x": trial.x,
            "budget": trial.budget,
            "path": str(curve_path(store, trial.key)),
        }
        try:
            self.link.sendall(json.dumps(request).encode() + b"\n")
        except ConnectionError:
            raise self._exit_error() from None

    def read_answers(self) -> None:
        try:
            received = self.link.recv(2**16)
        except ConnectionError:
            received = b""
        if not received:
            raise self._exit_error()
        *lines, self._unread = (self._unread + received).split(b"\n")
        for answer in map(json.loads, lines):
            if "error" in answer:
                kind = InputError if answer["status"] == InputError.status else RunError
                raise kind(answer["error"])
            self.step, self.busy = answer.get("step", self.step), "done" not in answer

    def _exit_error(self) -> RunError:
        self.child.process.wait()
        return RunError(
            f"a worker stopped: {self.child.last_error()}. If memory ran out, lower --jobs. "
            "The same command goes on from here."
        )

    def __str__(self) -> str:
        experiment = self.trial.experiment
        on_sockets = self.trial.sockets and not self.step
        steps = f"step {self.step}" if self.trial.budget else f"{self.step}/{experiment.steps}"
        place = "on sockets" if on_sockets else steps
        return f"{Path(experiment.task.model).stem} {place}"


class _SweepProgress:
    """Shows progress as a bar on a terminal, and as an occasional line elsewhere."""

    def __init__(self, console: Console, done: int, total: int) -> None:
        self.console, self.done, self.total = console, done, total
        self._printed_at = time.monotonic()
        self.bar = Progress(
            TextColumn("runs"),
            MofNCompleteColumn(),
            BarColumn(bar_width=None),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            console=console,
            transient=True,
        )
        self._row = self.bar.add_task("", total=total, completed=done)

    def show(self, workers: Sequence[_Worker]) -> None:
        busy = ", ".join([str(worker) for worker in workers if worker.busy][:3])
        self.bar.update(self._row, completed=self.done, description=busy)
        if not self.console.is_terminal and time.monotonic() - self._printed_at >= PLAIN_SECONDS:
            self._printed_at = time.monotonic()
            self.console.print(f"runs {self.done}/{self.total}  {busy}")


def compute(trials: Iterable[Trial], store: Path, console: Console, lock: int, jobs: int) -> None:
    """Compute each trial's curve that `store` lacks. Workers inherit the folder's `lock`."""
    wanted = {trial.key: trial for trial in trials}
    missing = [trial for key, trial in wanted.items() if not read_curve(curve_path(store, key))]
    if wanted:
        console.print(f"{len(wanted)} runs, of which {len(wanted) - len(missing)} are stored.")
    for name in {trial.experiment.task.data for trial in missing} & set(PUBLISHED):
        fetch(name)
    # Trials with torch take longest and go first, so that no core is left with one at the end.
    missing.sort(key=lambda trial: not uses_torch(trial.experiment))
    progress = _SweepProgress(console, len(wanted) - len(missing), len(wanted))
    with ExitStack() as stack:
        if console.is_terminal:
            stack.enter_context(progress.bar)
        for trial in [trial for trial in missing if trial.experiment.algorithm.given_class]:
            missing.remove(trial)  # Only this process has its rule.
            compute_curve(trial, curve_path(store, trial.key), lambda _: progress.show([]))
            progress.done += 1
        simulated = [trial for trial in missing if not trial.sockets]
        _run_on_workers(simulated, store, jobs, progress, lock)
        # One cluster of processes is enough to fill the machine.
        _run_on_workers([trial for trial in missing if trial.sockets], store, 1, progress, lock)


def _run_on_workers(
    waiting: list[Trial], store: Path, jobs: int, progress: _SweepProgress, lock: int
) -> None:
    with ExitStack() as stack, Children([lock]) as children:
        selector = stack.enter_context(selectors.DefaultSelector())
        workers = [_Worker(children, stack) for _ in waiting[:jobs]]
        for worker in workers:
            selector.register(worker.link, selectors.EVENT_READ, worker)
            worker.begin(waiting.pop(0), store)
        while any(worker.busy for worker in workers):
            for ready, _ in selector.select(1):
                worker = ready.data
                worker.read_answers()
                if not worker.busy:
                    progress.done += 1
                    if waiting:
                        worker.begin(waiting.pop(0), store)
            progress.show(workers)
