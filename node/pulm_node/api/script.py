"""Puts together a script's side of a node, with no sockets and no torch, and takes its steps."""

import zlib
from typing import TypeVar

from pulm.errors import InputError, RunError
from pulm.experiment import Experiment
from pulm.pieces import Joined, Readable
from pulm_node.api import weights
from pulm_node.api.adapter import Slot
from pulm_node.api.averaging import Averaging
from pulm_node.api.board import Board
from pulm_node.api.calls import Agreement, Call, State, Status
from pulm_node.api.ending import AGREE
from pulm_node.api.means import MOST_KEPT, Means
from pulm_node.api.recovery import Event, Recovery
from pulm_node.api.step import Rank
from pulm_node.environment import check_no_faulty_or_ignored
from pulm_node.node import Node
from pulm_node.sync.pacer import advice_when_unheard
from pulm_node.waits import Waiting

T = TypeVar("T")


def check_suits_a_script(experiment: Experiment) -> None:
    algorithm = experiment.algorithm
    rule = algorithm.rule
    if algorithm.replaces_pulm and (rule.averages or not rule.takes_local_steps):
        raise InputError(
            f"a script averages by pulm, and trains by a rule that takes local steps, which "
            f"{algorithm.name} is not. Remove algorithm.name."
        )
    check_no_faulty_or_ignored(experiment)
    if (algorithm.optimizer, algorithm.decay) != ("sgd", "none"):
        raise InputError(
            "a script steps by its own optimizer and scheduler. "
            "Remove algorithm.optimizer and algorithm.decay."
        )


class Script:
    """A script's start and steps, as generators that wait, and the objects that its calls use."""

    def __init__(self, experiment: Experiment, node: Node, own: Status, largest: int) -> None:
        self.experiment, self.board = experiment, Board(node, experiment, own)
        self.recovery = Recovery(self.board, largest)
        self.steps, self.averaging = self.recovery.steps, Averaging(self.recovery)
        self.means = Means(self.recovery, self.averaging)
        self.index, self.slots = self.board.index, self.steps.slots
        self.incarnation = zlib.crc32(repr((own.incarnation, own.session)).encode())
        """What tells this script's sparse updates from those of earlier ones on its node."""
        node.inbox.silence_counts_as_heard, node.on_tick = True, self._tick
        self._pacer_waits_for = node.waiting_for

    def _tick(self) -> None:
        self.board.tick()
        self.recovery.transfer.tick()

    def weights(self) -> Readable:
        """Return the weights of all optimizers or, if there is none, the last average."""
        return (
            Joined([it.adapter.weights() for it in self.slots]) if self.slots else self.means.last
        )

    def guarded(self, waiting: Waiting[T]) -> Waiting[T]:
        """Run a call. A set-up error stops all nodes, and an interrupted call counts as made."""
        try:
            return (yield from waiting)
        except InputError as error:
            return (yield from self.recovery.fail(error))
        finally:
            if (
                operation := self.board.own.operation(self.board.own.number)
            ) and operation.ok is None:
                self.recovery.calls += 1
                self.board.update(operations=(), number=self.recovery.calls, waiting=False)

    def start(self) -> Waiting[None]:
        """Wait for the other nodes. If they are under way, this node joins no round yet."""
        board, runtime = self.board, self.experiment.runtime
        if self.steps.by_clock:  # It waits for nobody, so the nodes find each other on the board.
            yield from self.steps.enter()
            yield from self._open_board(runtime.min_nodes or board.nodes, runtime.start_timeout)
            if (runtime.min_nodes or board.nodes) > 1 and not board.known():
                raise RunError(
                    f"node {self.index} has heard no other for {runtime.start_timeout:g} s. "
                    f"{advice_when_unheard(runtime, board.node.inbox)}"
                )
        elif not (yield from board.node.engine.warm_up()):
            yield from self.steps.enter()
            board.open()
        elif not (yield from self._open_board(board.quorum, board.timeout)):
            yield from self.steps.enter()  # All have been restarted, and the others wait for it.
            board.ask_again()

    def _open_board(self, enough: int, seconds: float) -> Waiting[object]:
        """Open the board. Return whether it soon shows enough nodes, or one that is under way."""
        board = self.board
        board.note(waiting=True)
        board.open()
        found = yield from self.recovery.until(
            lambda: len(board.known()) + 1 >= enough or board.present(lambda it: it.completed),
            board.clock() + seconds,
        )
        board.update(waiting=False)
        return found

    def count_step(self, slot: Slot) -> bool:
        """Count one local step, and return True if it is time to call `take_step`."""
        has_stopped, self.means.recalled = self.recovery.state is State.STOPPED, MOST_KEPT
        slot.own_pending += 1
        slot.pending += not slot.timer or has_stopped or slot.timer.is_up_after_step()
        return slot.pending >= self.steps.period or has_stopped

    def take_step(self, slot: Slot) -> Waiting[None]:
        """Average the pending steps, unless the cluster has taken them already, or has ended."""
        recovery, board = self.recovery, self.board
        in_background = self.experiment.algorithm.overlap
        board.node.waiting_for = self._pacer_waits_for
        slot.submit()
        if slot.sparse and slot.sparse.relay.offer:  # Only whole weights can help.
            recovery.on(Event.MISSED_STEPS)
        while True:
            recovery.serve_others()
            yield from recovery.recover()
            # If the cluster has stepped without this node, its gradient is of outdated weights.
            if not slot.submitted or recovery.state is State.STOPPED:
                break
            rank = Rank.LEADING
            if recovery.state is State.BEHIND:
                rank = (yield from recovery.until(self._await_step, rank=lambda: None)) or rank
                if board.own.waiting:
                    board.update(waiting=False)
            if rank is Rank.IDLE and recovery.state is State.BEHIND:
                made_up = min(slot.submitted, max(0, recovery.lag()))
                slot.missed -= made_up
                slot.left_out += slot.submitted - made_up
                break
            if rank is not Rank.IDLE:
                slot.stale &= rank is not Rank.LEADING
                if (yield from self.steps.run(slot, rank, in_background=in_background)):
                    return self._warn_of_nodes_that_left()
                in_background = False
        slot.left_out += (slot.submitted + slot.pending) * (recovery.state is State.STOPPED)
        slot.submitted = slot.pending = slot.own_submitted = slot.own_pending = 0
        slot.restart_timer()
        with slot.adapter.training_weights():
            slot.adapter.discard_work()
        # A script that skipped some steps ends a little early, and then the others end too.
        surplus = slot.left_out - max(0, slot.missed)  # The cluster has taken the others.
        if surplus > 10 + slot.steps // 4 and not board.own.absences:
            raise RunError(
                f"node {recovery.ended_by} ended after {slot.steps} steps, and node {self.index} "
                f"has many more batches, so they would end with different weights. {AGREE}"
            )

    def agree(self, call: Call) -> Waiting[Agreement]:
        """Agree on the weights. Sparse updates first end their period, however short it is."""
        counts = [slot.newest_step for slot in self.slots]
        for slot in self.slots:
            if not slot.sparse:
                continue
            may_step = self.recovery.state is State.UP_TO_DATE and not slot.sparse.relay.offer
            if slot.own_pending and may_step:
                slot.pending = slot.pending or 1
                yield from self.take_step(slot)
            with slot.adapter.training_weights():  # Any steps that are left wait in the residual.
                slot.adapter.submit()
                slot.adapter.discard_work()
        with self.board.extended_timeouts():
            return (yield from weights.agree(self.recovery, self.averaging, call, counts))

    def _await_step(self) -> Rank | None:
        """Return how a node that is behind takes its step. IDLE means not at all."""
        recovery, leaders = self.recovery, self.board.leaders().values()
        if recovery.check_board() or recovery.state is State.STOPPED:
            return Rank.IDLE
        if self.steps.others_have_begun() or not leaders:
            return Rank.FOLLOWING if leaders else Rank.LEADING
        for operation in filter(None, (it.operation(it.number) for it in leaders)):
            lags = recovery.lag() > 0 and not recovery.may_have_jumped()
            # Only if the others have no quorum without it does it hurry to their call.
            if len(leaders) < self.board.quorum and (lags or operation.call.kind == "agree"):
                return Rank.IDLE
            self.board.update(declined=max(self.board.own.declined, operation.number + 1))
        return None

    def _warn_of_nodes_that_left(self) -> None:
        for j, it in self.board.known().items():
            if it.state is State.LEFT and it.projections and it.step < self.board.own.step:
                self.board.warn(
                    f"node {j} left at step {it.step}, and node {self.index} goes on without it. "
                    f"If it has only run out of batches, they will end apart. {AGREE}"
                )
