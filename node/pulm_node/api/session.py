"""Holds a script's sockets and run folder, from `join` until the script leaves the cluster."""

import atexit
import itertools
import logging
import os
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NoReturn, TypeVar

from pulm.arrays import HEADER_BYTES
from pulm.errors import PulmError, RunError
from pulm.experiment import Experiment
from pulm.network import channels
from pulm.runs.history import cut_history
from pulm_net.addresses import Address
from pulm_node.api import ending, weights
from pulm_node.api.adapter import Slot
from pulm_node.api.background import BackgroundExchange
from pulm_node.api.calls import Call, State, Status
from pulm_node.api.learner import ScriptJournal
from pulm_node.api.script import Script
from pulm_node.connection import open_node
from pulm_node.endpoints import Endpoints
from pulm_node.node import Setup
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
T = TypeVar("T")
_sessions = itertools.count()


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
        self.journal = ScriptJournal(folder, experiment, endpoints.node, channel.senders)
        stack.callback(self.journal.record.close)
        setup = Setup(experiment, endpoints.node, run, HEADER_BYTES, largest)
        self.connection = stack.enter_context(open_node(endpoints, setup, self.journal, metrics))
        own = Status(self.connection.incarnation, next(_sessions))
        self.script = Script(experiment, self.connection.node, own, largest)
        self.journal.learner.script = self.script
        self._failed, self._process, self._busy = False, os.getpid(), threading.Lock()
        self._background: BackgroundExchange | None = None
        self.connection.drive(self.script.start())
        self._leave_at_exit(stack)
        self._stack: ExitStack | None = stack.pop_all()

    @property
    def has_left(self) -> bool:
        return self._stack is None

    def drive(self, waiting: Waiting[T]) -> T:
        with self.call():
            return self.connection.drive(self.script.guarded(waiting))

    def step(self, slot: Slot) -> None:
        if self.script.count_step(slot):
            self.take_step(slot)

    def take_step(self, slot: Slot) -> None:
        with self.call():
            waiting = self.script.guarded(self.script.take_step(slot))
            if self.script.experiment.algorithm.overlap:
                self._background = BackgroundExchange(self.connection, waiting)
            else:
                self.connection.drive(waiting)

    @contextmanager
    def call(self) -> Iterator[None]:
        """Let one call at a time have the node, once the exchange in the background is over."""
        if not self._stack or os.getpid() != self._process:
            raise RunError("this node has left the cluster, or this process did not join it.")
        if not self._busy.acquire(blocking=False):
            raise RunError("another call to the cluster is under way. Make all from one thread.")
        try:
            self._failed = True
            if background := self._background:
                self._background = None
                background.finish()
            yield
            self._failed = False
        finally:
            self._busy.release()

    def settle(self) -> None:
        """Finish the exchange in the background, if there is one and no call has failed."""
        if self._background and not self._failed:
            with self.call():
                pass

    def wrap(self, slot: Slot, call: Call) -> None:
        self.drive(weights.wrap(self.script.recovery, slot, call))
        if len(self.script.slots) == 1:  # The history counts this optimizer's steps from now on.
            cut_history(self.journal.folder, "step", slot.steps - 1)
            self.journal.history.add()

    def end(self, is_last: bool | None) -> None:
        """Leave the cluster.

        If `is_last` is True, the script has ended, which ends the training on all nodes. If it is
        False, the others go on. None means that the script has failed, which counts as a crash.
        """
        if not self._stack or os.getpid() != self._process or self._busy.locked():
            return
        learner, board = self.journal.learner, self.script.board
        try:
            if is_last is not None and not self._failed:
                self.settle()
                steps_left = (it.own_submitted + it.own_pending for it in self.script.slots)
                if ahead := max(steps_left, default=0):
                    said = "node %d ends with %d steps that were not averaged. %s"
                    log.warning(said, board.index, ahead, ending.AGREE)
                self.drive(ending.end(self.script.recovery, is_last))
                # An earlier script in this folder may have gone further.
                cut_history(self.journal.folder, "step", learner.step)
                self.journal.finish()
        finally:
            with self._stack:
                self._stack = None
                if self._background:
                    self._background.give_up()
                if board.own.state is not State.ENDED:
                    board.update(state=State.LEFT, waiting=False)
                board.node.engine.leave()
                for slot in self.script.slots:
                    slot.adapter.detach()

    def _leave_at_exit(self, stack: ExitStack) -> None:
        """Leave the cluster at exit, and until then note how the program ends.

        A script that fails must not be mistaken for one that has run out of batches. Python does
        not show an exit handler the status, so `sys.exit` is wrapped until the session is over.
        """
        earlier_exit, exited = sys.exit, False

        def exit(status: Any = None, /) -> NoReturn:
            nonlocal exited
            self._failed, exited = self._failed or bool(status), True
            earlier_exit(status)

        def at_exit() -> None:
            # Python removes `__file__` when a script has run to its last line. If it is still
            # there, the status is unknown, and leaving as `close` does suits success and failure.
            is_last = exited or not hasattr(sys.modules["__main__"], "__file__")
            try:
                self.end(None if hasattr(sys, "last_value") else is_last)
            except PulmError as error:
                log.warning(
                    "node %d could not leave the cluster cleanly: %s", self.script.index, error
                )

        def restore() -> None:
            atexit.unregister(at_exit)
            sys.exit = earlier_exit if sys.exit is exit else sys.exit

        sys.exit = exit
        atexit.register(at_exit)
        stack.callback(restore)
