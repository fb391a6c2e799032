"""A script's steps, as exchanges on the engine. They are the only rounds that a pacer paces.

A node whose script calls `step` *leads*. A node that waits in another call *follows* once it hears
a sender begin, and takes the step with a gradient of zero. A node with stale weights *listens*: it
sends nothing, and adopts what it hears.

Under the barrier and among neighbours, each round has a vote on the `StepCall`. If the calls
differ, the round is void, and all begin the call of the lowest rank. Under the clock there is one
optimizer, so nothing needs a vote, and the count of steps travels in the frames' `skipped`.
Self-paced nodes that have learned apart merge, and go on with the lowest of their counts. A node
that lacks half of the others' steps listens instead.
"""

import json
from collections.abc import Callable
from contextlib import ExitStack

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError, RunError
from pulm.machine import release_freed_memory
from pulm.pieces import count_pieces
from pulm.rules import make_rule
from pulm.rules.base import Rule
from pulm.rules.rounded_updates import MARGIN
from pulm.sparse.holdings import UpdateCounts, added_up
from pulm_coordinator import protocol
from pulm_coordinator.rounds import Outcome
from pulm_node.api.adapter import Factors, Slot, StepVectors
from pulm_node.api.board import AWAY, Board
from pulm_node.api.calls import State
from pulm_node.api.piece_mean import shares_of
from pulm_node.api.sparse_step import SparseMixing
from pulm_node.api.step import Mixing, Rank, Step, StepCall, Windows
from pulm_node.sync.clock import ClockPacer
from pulm_node.sync.states import Event
from pulm_node.sync.timetable import algorithm_of_steps
from pulm_node.sync.timing import QUICK_HEARTBEAT
from pulm_node.update_notices import UpdateNotices
from pulm_node.waits import DRAIN, QUIET_SECONDS, Source, Wait, Waiting

RECENT = 8  # The newest of k steps counts RECENT / k, so the last quarter of them counts 90%.
WIDER_FOR_LISTENERS = 4  # Their weights are as old as their transfer was long.
# Between these two waits, the rounds may run in the background while the script goes on.
HAND_OVER, HAND_BACK = Wait(Source.NOTHING, -1), Wait(Source.NOTHING, -2)


class Steps:
    """Runs the steps of a node's optimizers."""

    def __init__(self, board: Board, on_missed: Callable[[], None]) -> None:
        experiment = board.experiment
        self._board, self._engine, self._on_missed = board, board.node.engine, on_missed
        self.pacer, self.period = board.node.pacer, experiment.algorithm.local_steps
        self.by_clock = self.pacer if isinstance(self.pacer, ClockPacer) else None
        self._algorithm = algorithm_of_steps(experiment).model_copy(update={"step_size": 1.0})
        self._seed, self._last = experiment.seed, StepCall()
        self._notices = UpdateNotices(board.index, self.pacer.parts.warn)
        self.slots: list[Slot] = []
        self.channel_round = 0
        """The round of the channel model at which the next step or average begins."""
        self.entered = self.stepped = False
        """Whether the node takes part in the rounds, and whether it has been in a step."""
        self.counted_back = self.alone = False
        """Whether a merge has lowered its count of steps, and whether its last step heard none."""
        self.share_alone = 0.0
        """The share of its steps that heard none, in which about the last quarter counts."""
        self._moved = False  # It has come to a round in which others may be in mid-step.
        self.certificate: float | None = None
        self.w_error: float | None = None
        self.gradient_norm: float | None = None

    def counts(self) -> tuple[int, ...]:
        return tuple(slot.steps for slot in self.slots if slot.shared)

    def update_counts(self) -> UpdateCounts | None:
        return added_up([slot.sparse.relay.counts() for slot in self.slots if slot.sparse])

    def slack(self) -> int:
        """Return by how many steps a node that is up to date may lag."""
        return self.by_clock.timetable.catch_up * self.period if self.by_clock else 0

    def enter(self) -> Waiting[None]:
        """Take part in the rounds from now on."""
        if not self.entered:
            self._moved = (yield from self._engine.enter()) is not Outcome.ROLLBACK
            self.entered = True
            self.pacer.membership.on(Event.CAUGHT_UP)

    def begin_at(self, round: int) -> None:
        """Under the clock, move on to this round, or to one with room for all steps so far."""
        if clock := self.by_clock:
            call = self._call_for(0)
            clock.timetable.fit(call.size, call.pieces)
            periods = self.slots[0].steps // self.period
            clock.skip_to(max(round, clock.timetable.first_round(periods)))

    def others_have_begun(self) -> bool:
        if self.by_clock:
            return bool(self.counts()) and self.pacer.others_have_begun()
        if not (self.slots or any(it.steps for it in self._board.known().values())):
            return False  # Scripts that only average have no rounds.
        # A node that has moved may be waited for in a round of which it hears nothing.
        # So may any node, if the path from that step's node to it leads through an absent one.
        unheard = self._board.present(lambda it: it.round >= self.pacer.round)
        return self.entered and (self._moved or bool(unheard) or self.pacer.others_have_begun())

    def others_wait_to_begin(self) -> bool:
        """Return whether restarted senders are waiting for all nodes to enter the rounds."""
        since = self._board.clock() - self.pacer.timing.timeout
        peers = self._engine.inbox.peers.values()
        return any(it.state == protocol.State.READY and it.heard_at > since for it in peers)

    def senders_calls(self) -> list[float]:
        """Return how many collectives each sender that has begun a step had passed by then."""
        inbox = self._engine.inbox
        early = (it for peer in inbox.peers.values() for it in peer.early)
        trailers = (trailer for *_, trailer in [*inbox.current.values(), *early])
        return [it.view(float)[0] for it in trailers if it is not None]

    def run(
        self, own: Slot | None, rank: Rank, listens: bool = False, in_background: bool = False
    ) -> Waiting[bool]:
        """Run one exchange, and return True if it was the step that the script took with `own`."""
        call = self._first_call(own, rank)
        size, began = call.size, self._board.clock()
        with ExitStack() as held:
            step, outcome = yield from self._exchange(call, own, rank, listens, in_background, held)
            if outcome is Outcome.COUNTED:
                return self._finish(step, in_background)
        del step  # It may hold a draft.
        self._moved = outcome not in (Outcome.DONE, Outcome.ROLLBACK)
        self._engine.waits.begin()
        # The board may say why the round was void. A node that waited for nobody must not spin.
        yield Wait(Source.FRAME, began + QUICK_HEARTBEAT) if outcome is Outcome.DONE else DRAIN
        again_at = self._board.clock() + 1.5 * self._engine.link_seconds(size)
        while self._board.clock() < again_at:  # Repeats must not pile up on a slow link.
            yield Wait(Source.FRAME, again_at)
        self._engine.waits.end()
        if outcome is Outcome.MISSED:
            self._on_missed()
        return False

    def _exchange(
        self,
        call: StepCall,
        own: Slot | None,
        rank: Rank,
        listens: bool,
        in_background: bool,
        held: ExitStack,
    ) -> Waiting[tuple[Step, Outcome]]:
        """Run the call, or the one that a vote puts first. The weights are `held` for the draft."""
        may_merge = rank is Rank.LEADING
        while True:
            slot, urgent = self._slot_of(call), False
            if slot and slot.steps != call.number and not (listens or slot.stale):
                fewer, more = sorted([slot.steps, call.number])
                merges = self.pacer.self_paced and 2 * fewer >= more
                urgent = slot.steps > call.number and not merges
                if urgent or (merges and may_merge and slot is own and slot.steps < call.number):
                    call, may_merge = self._call_for(self.slots.index(slot)), False
            if slot and not self._algorithm.overlap:
                held.enter_context(slot.adapter.training_weights())
            step = self._step(call, own, Rank.URGENT if urgent else rank, listens)
            self._board.expect(step.call.size)
            if in_background:
                yield HAND_OVER
            self._board.note(round=-1 if call.slot is None else self.pacer.round)
            outcome = yield from self._engine.run(step)
            self._board.note(round=-1)
            if in_background:
                in_background = False
                yield HAND_BACK
            if outcome is not Outcome.SWITCH:
                return step, outcome
            self._moved = False
            call = StepCall(*json.loads(self.pacer.epoch.call or call.encode()))

    def _slot_of(self, call: StepCall) -> Slot | None:
        known = call.slot is not None and call.slot < len(self.counts())
        slot = self.slots[call.slot or 0] if known else None
        return None if slot and slot.drafting else slot

    def _first_call(self, own: Slot | None, rank: Rank) -> StepCall:
        """Return this node's own step if it leads, or else the step that a sender has begun."""
        if self.by_clock or (own and rank is Rank.LEADING and not self._moved):
            return self._call_for(self.slots.index(own) if own else 0)
        last, round = self._last, self.pacer.round
        following = last._replace(
            number=last.number + self.period, channel_round=self.channel_round
        )
        tags = {stamp.exchange for stamp, *_ in [*self._engine.inbox.current.values()]}
        guesses = [following, *map(self._call_for, range(len(self.counts())))]
        begun = (it for it in guesses if it.tag(round) in tags and rank is not Rank.HALT)
        return next(begun, StepCall())

    def _call_for(self, number: int) -> StepCall:
        slot, round = self.slots[number], self.pacer.round
        mask, channel_round, past = slot.adapter.trained(), self.channel_round, 0
        rounds = (
            self._algorithm.rounds_in(slot.steps // self.period) if self._board.nodes > 1 else 1
        )
        if clock := self.by_clock:
            if mask & ~slot.mask:
                raise InputError(
                    'under runtime.sync = "clock", the tensors that are trained cannot grow after '
                    "wrap. Let them require gradients before it, or choose another runtime.sync."
                )
            exchange, pieces = clock.timetable.exchange_of(round), clock.timetable.pieces
            mask, first = slot.mask, clock.timetable.first_round(exchange)
            rounds, past = self._algorithm.rounds_in(exchange), round - first
            channel_round = first // pieces
        call = StepCall(number, slot.steps, rounds=rounds, channel_round=channel_round)
        return self._with_mask(call._replace(rounds_past=past), mask)

    def _with_mask(self, call: StepCall, mask: int) -> StepCall:
        layout, size = (slot := self.slots[call.slot or 0]).adapter.describe(mask)
        pieces = count_pieces(size, self._board.nodes)
        if slot.sparse:
            size, pieces = slot.sparse.message_bytes(mask), 1
        return call._replace(
            mask=f"{mask:x}", layout=layout, size=-(-size // pieces), pieces=pieces
        )

    def _step(self, call: StepCall, own: Slot | None, rank: Rank, listens: bool) -> Step:
        if not (slot := self._slot_of(call)):
            idle = Rank.IDLE if call.slot is None else Rank.FOLLOWING
            return Step(call, rank if rank is Rank.HALT else idle, self._engine)
        adapter, mask, node = slot.adapter, int(call.mask, 16), self._board.index
        verified = slot is own and slot.steps == call.number and not self.by_clock
        listens = listens or slot.steps < call.number or (slot.stale and not verified)
        is_own = slot is own and not listens
        if is_own and adapter.trained() & ~mask:
            mask, rank = mask | adapter.trained(), Rank.URGENT
            call = self._with_mask(call, mask)
        if (layout := adapter.describe(mask)[0]) != call.layout:
            raise InputError(
                f"at step {call.number}, node {node} trains {layout} and another node "
                f"{call.layout}. Give all nodes the same model, of the same type."
            )
        step = Step(call, rank if is_own or rank is Rank.URGENT else Rank.FOLLOWING, self._engine)
        with adapter.training_weights():
            if not (is_own or listens):
                slot.submit()
            step.mixing, step.own = self._mixing(slot, call, is_own, listens), is_own
        if not listens:
            trailer = self._board.own.number, call.number, *adapter.watched()
            step.trailer = np.array(trailer, float).tobytes()
        if clock := self.by_clock:
            exchange = clock.timetable.exchange_of(clock.round)
            step.tag = exchange.to_bytes(8, "little")
            step.own_skipped = max(0, exchange - slot.steps // self.period)
            step.skipped = 0 if listens else step.own_skipped
        return step

    def _mixing(
        self, slot: Slot, call: StepCall, is_own: bool, listens: bool
    ) -> Mixing | SparseMixing:
        board, factors = self._board, Factors() if listens else self._factors(slot, call.slot or 0)
        if slot.sparse:
            self._check_finite(slot.sparse.is_finite, call)
            statuses = board.own, *board.present().values()
            slot.sparse.relay.keeps_more = any(it.state is State.RECOVERING for it in statuses)
            return SparseMixing(slot.sparse, factors, listens)
        vectors = slot.adapter.open_step(int(call.mask, 16), is_own)
        self._check_finite(vectors.is_finite, call)

        def rule_for(x: Vector, tensors: list[int]) -> Rule:
            return make_rule(
                self._algorithm, board.index, board.nodes, x, self._seed, False, tensors
            )

        windows = self._windows(slot, vectors)
        kept = slot.rules if self._algorithm.replaces_pulm else None
        return Mixing(slot.adapter, vectors, call, rule_for, factors, windows, listens, kept)

    def _check_finite(self, is_finite: bool, call: StepCall) -> None:
        if not is_finite:
            raise RunError(
                f"node {self._board.index} has a gradient that is not finite at step "
                f"{call.number}. Lower the learning rate, or leave such a step out."
            )

    def _factors(self, slot: Slot, number: int) -> Factors:
        others = self._board.present(
            lambda it: it.weights[number:] and it.state not in AWAY
        ).values()
        shares = shares_of([slot.weight, *(it.weights[number] for it in others)])
        weight = float(shares[0] * len(shares)) if np.ptp(shares) else 1.0
        return Factors(weight, slot.timer.scale(slot.own_submitted) if slot.timer else 1.0)

    def _windows(self, slot: Slot, vectors: StepVectors) -> Windows | None:
        """Return the windows within which `algorithm.bits` rounds, or None to round whole values.

        Under the clock, nodes meet too briefly to widen a window. The messages of a user's rule may
        be far from its weights.
        """
        if self.by_clock or not self._algorithm.bits or self._algorithm.replaces_pulm:
            return None
        apart, tensors = np.zeros(0) if slot.apart is None else slot.apart, len(vectors.tensors)
        if len(apart) != tensors:
            apart = np.full(tensors, apart.max(initial=0))
        listeners = self._board.present(lambda it: it.state is State.RECOVERING and not it.want)
        return Windows(apart, MARGIN * (WIDER_FOR_LISTENERS if listeners else 1))

    def _finish(self, step: Step, in_background: bool) -> bool:
        call, mixing, slot = step.call, step.mixing, self._slot_of(step.call)
        if call.slot is not None:
            self._last, self.channel_round, self.stepped = call, step.channel_round, True
        if mixing and slot:
            with slot.adapter.training_weights():
                mixing.finish(step.own)
        if counts := self.update_counts():
            self._notices.note(counts)
        if not (mixing and slot) or (mixing.listens and not mixing.heard):
            if slot:
                slot.stale = True
                if slot.sparse and slot.sparse.relay.offer:  # Listening cannot bring those weights.
                    self._on_missed()
            return False
        skipped = max(step.skipped, step.most_skipped)
        steps = call.number + self.period * (1 + step.own_skipped - skipped)
        self.alone, slot.apart = step.expected and not mixing.heard, mixing.apart
        slot.adopted = slot.adopted | mixing.heard if mixing.listens else set()
        slot.stale = mixing.listens and len(slot.adopted) < call.pieces
        if not mixing.listens:
            self.counted_back |= steps <= slot.steps
            weight = min(1, RECENT * self.period / max(1, steps))
            self.share_alone += weight * (self.alone - self.share_alone)
            self.certificate, self.w_error = mixing.certificate, mixing.w_error
            slot.steps, slot.submitted = steps, 0
            if slot.timer:
                counted = call.number, slot.own_submitted, mixing.factors.learned
                self._engine.journal.record.step_counts.add(step.first_round, *counted)
            slot.own_steps, slot.own_submitted = slot.own_steps + slot.own_submitted, 0
        elif not slot.stale:  # Until it has all pieces, it claims none of their steps.
            slot.move_to(steps)
        self.gradient_norm = slot.adapter.gradient_norm if step.own else self.gradient_norm
        self._report(slot, step)
        if call.pieces > 1:  # A process's peak comes in its next backward pass.
            release_freed_memory()
        if not in_background:
            slot.restart_timer()
        return step.own

    def _report(self, slot: Slot, step: Step) -> None:
        """Note a finished step, and warn if nobody was heard or the senders' settings differ."""
        board, trailers = self._board, self._engine.inbox.trailers
        while trailers:
            own, theirs = np.frombuffer(step.trailer).tolist(), trailers.pop().view(float).tolist()
            if own[1:2] == theirs[1:2]:
                slot.adapter.compare_settings(own[2:], theirs[2:])
        if step.unread:
            text = (
                f"node {board.index} could not read the rounded weights of a node that is far from "
                f"its own in step {step.call.number}. That heals within a few averagings."
            )
            board.warn(text, "unread", QUIET_SECONDS)
        elif self.alone:
            text = (
                f"node {board.index} heard no other node in step {step.call.number}, and took it "
                "alone. If that goes on, check its links."
            )
            board.warn(text, "alone", QUIET_SECONDS)
        board.note(steps=self.counts())
        if slot.steps > max((it.steps for it in self.slots if it is not slot), default=0):
            self._engine.journal.note_step()
