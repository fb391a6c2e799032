"""Holds a script's sockets and run folder, from `join` until the script leaves the cluster."""

import atexit
import dis
import logging
import math
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import FrameType, TracebackType
from typing import Any, NoReturn, TypeVar

from pulm.errors import PulmError, RunError
from pulm.experiment import Experiment
from pulm.machine import node_threads
from pulm.network import channels
from pulm.runs.history import cut_history, last_entry
from pulm_net.addresses import Address
from pulm_node.api.adapter import Slot
from pulm_node.api.background import BackgroundExchange
from pulm_node.api.calls import Call, Kind
from pulm_node.api.script import AGREE, Script
from pulm_node.connection import open_node
from pulm_node.endpoints import Endpoints
from pulm_node.journal import FolderJournal
from pulm_node.node import Setup
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
T = TypeVar("T")
USUAL_BYTES = 2**18


class Session:
    """Drives a script's calls on its node's connection, and leaves the cluster at exit."""

    def __init__(
        self,
        stack: ExitStack,
        experiment: Experiment,
        endpoints: Endpoints,
        folder: Path,
        run: str,
        metrics: Address | None,
        largest: int,
    ) -> None:
        """Join the cluster. Once joined, the session owns the resources on `stack`."""
        (channel,) = channels(experiment, [endpoints.node])
        self.script = Script(experiment, endpoints.node, largest)
        if earlier := last_entry(folder):
            self.script.bytes_before = earlier.get("bytes_sent", 0)
        self.journal = FolderJournal(
            folder, experiment, self.script, channel.senders, node_threads(experiment)
        )
        stack.callback(self.journal.record.close)
        setup = Setup(experiment, endpoints.node, run, USUAL_BYTES, largest)
        self.connection = stack.enter_context(open_node(endpoints, setup, self.journal, metrics))
        self.script.engine = self.connection.node.engine
        self.connection.node.inbox.silence_counts_as_heard = True
        self._stack: ExitStack | None = None
        self._failed = False
        self._background: BackgroundExchange | None = None
        self._watch_the_end()
        self.connection.drive(self.script.start())
        self._stack = stack.pop_all()

    def drive(self, waiting: Waiting[T], seconds: float = math.inf) -> T:
        with self._call():
            return self.connection.drive(waiting, seconds)

    def step(self, slot: Slot) -> None:
        if self._stack and not self.script.count_step(slot):
            return
        with self._call():
            if self.script.algorithm.overlap:
                self._background = BackgroundExchange(self.connection, self.script.take_step(slot))
            else:
                self.connection.drive(self.script.take_step(slot))

    @contextmanager
    def _call(self) -> Iterator[None]:
        if not self._stack:
            raise RunError("this node has left the cluster.")
        self._failed = True
        if self._background:
            self._background.finish()
            self._background = None
        yield
        self._failed = False

    def wrap(self, slot: Slot, call: Call) -> None:
        self.drive(self.script.wrap(slot, call))
        if len(self.script.slots) == 1:  # The history counts this optimizer's steps from now on.
            cut_history(self.journal.folder, "step", slot.steps - 1)
            self.journal.history.add()

    def end(self, kind: Kind | None) -> None:
        """Leave the cluster.

        A `kind` of None means that the script has failed, which the other nodes treat as a crash.
        """
        if not self._stack:
            return
        try:
            if kind and not self._failed:
                if ahead := self.script.newest_step - self.script.step:
                    said = "node %d ends with %d steps that were not averaged. %s"
                    log.warning(said, self.script.node, ahead, AGREE)
                # CLOSE has a timeout, since the other nodes may be waiting for this script and so
                # never answer.
                limit = 2 * self.connection.node.timing.runtime.death_timeout
                with suppress(TimeoutError):
                    self.drive(self.script.end(kind), limit if kind is Kind.CLOSE else math.inf)
                if self.script.up_to_date:
                    # An earlier script in this folder may have gone further.
                    cut_history(self.journal.folder, "step", self.script.step)
                    self.journal.finish()
        finally:
            with self._stack:
                self._stack = None
                if self._background:
                    self._background.give_up()
                self.connection.node.engine.leave()

    def _watch_the_end(self) -> None:
        """Install hooks that record how the program ends, and that leave the cluster at exit.

        A script that fails must not be mistaken for one that has run out of batches. Python does
        not tell an exit handler how the program ended, so `sys.excepthook` and `sys.exit` are
        wrapped to record it.
        """
        earlier_hook, earlier_exit, program = sys.excepthook, sys.exit, _outermost_frame()
        exited = False

        def hook(kind: Any, error: BaseException, traceback: TracebackType | None) -> None:
            self._failed = True
            if isinstance(error, PulmError):
                print(f"error: {error}", file=sys.stderr)
            else:
                earlier_hook(kind, error, traceback)

        def exit(status: Any = None, /) -> NoReturn:
            nonlocal exited
            self._failed, exited = self._failed or bool(status), True
            earlier_exit(status)

        def at_exit() -> None:
            # The status of a bare `raise SystemExit` cannot be read, and CLOSE suits both success
            # and failure.
            kind = Kind.END if exited or _has_returned(program) else Kind.CLOSE
            try:
                self.end(None if hasattr(sys, "last_value") else kind)
            except PulmError as error:
                log.warning("node %d could not take its leave: %s", self.script.node, error)

        sys.excepthook, sys.exit = hook, exit
        atexit.register(at_exit)


def _outermost_frame() -> FrameType:
    frame = sys._current_frames()[threading.main_thread().ident or 0]
    while frame.f_back:
        frame = frame.f_back
    return frame


def _has_returned(frame: FrameType) -> bool:
    return dis.opname[frame.f_code.co_code[frame.f_lasti]].startswith("RETURN")
