"""Rounds by the barrier: pass it, then wait a little for what is missing. No sockets."""

import logging
from collections.abc import Callable, Sequence

from pulm.errors import InputError, RunError, name_nodes
from pulm_coordinator import protocol
from pulm_coordinator.protocol import Intent, Report, Turn
from pulm_net import wire
from pulm_net.frames import Identity, Rejected
from pulm_node.inbox import NEVER, Inbox
from pulm_node.sync.base import (
    FOR_ANSWER,
    FOR_MESSAGE,
    FOR_NOTHING,
    REMINDER,
    Pacer,
    RunIsOver,
    Waiting,
    when_unheard,
)
from pulm_node.sync.timing import HELLO_EVERY, LONELY_ROUND, Timing
from pulm_node.voice import Voice

log = logging.getLogger("pulm")
FROZEN = 2.0


class CoordinatorLost(RunError):
    pass


def raise_if_refused(phase: int | None, node: int) -> None:
    if phase == protocol.RUN_IS_OVER:
        raise RunIsOver(node)
    if phase in protocol.REFUSALS:
        raise InputError(f"node {node} was refused: the coordinator {protocol.REFUSALS[phase]}.")


class BarrierPacer(Pacer):
    def __init__(
        self,
        report: Report,
        inbox: Inbox,
        voice: Voice,
        timing: Timing,
        clock: Callable[[], float],
        identity: Identity,
        tell: Callable[[bytes], None],
    ) -> None:
        """`report` is the first one, and `tell` sends to the barrier."""
        self.report, self.identity, self.inbox, self.timing = report, identity, inbox, timing
        self.voice, self.tell, self.clock = voice, tell, clock
        self.turn, self.round, self.begun = Turn(), -1, False
        self.phase: int | None = None
        self.answered = self.released = self._ended = clock()
        self._told = self._reminded = NEVER
        self._lonely = False

    def answer(self, frame: bytes) -> None:
        try:
            phase, round, turn = protocol.decode_answer(frame)
        except Rejected as rejection:
            self.inbox.reject(rejection)
            return
        if self.phase not in protocol.REFUSALS:
            self.phase, self.answered = phase, self.clock()
        if phase == protocol.OPEN and (turn.epoch, round) > (self.turn.epoch, self.round):
            self.turn, self.round = turn, round

    def beat(self) -> None:
        now = self.clock()
        if now - self._told > FROZEN:
            self.answered = now  # We were frozen, which says nothing about the coordinator.
        if now - self._told >= (self.timing.heartbeat if self.begun else HELLO_EVERY):
            self._tell(self.report, now)
        if now - self.voice.spoke >= (self.timing.silence / 3 if self.begun else HELLO_EVERY):
            kind = wire.ALIVE if self.begun else wire.HELLO
            self.voice.signal(kind, wire.Stamp(self.inbox.epoch, self.inbox.round))

    def warm_up(self) -> Waiting[bool]:
        """A message sent right after a connect is lost, so the nodes first hear hellos."""
        since, self._reminded = None, self.clock() - REMINDER + 1
        while (silent := self.inbox.silent(since=NEVER)) or self.phase is None:
            now = self.clock()
            if self.phase in (protocol.HOLD, protocol.OPEN):
                since = now if since is None else since
                if now - since > (self.timing.warm_up if self.round < 0 else self.timing.rejoin):
                    self._begin_without(silent)
                    break
            self._check(self.timing.start_timeout, silent and f"{name_nodes(silent)} to start")
            yield 0.01
        return self.phase == protocol.OPEN

    def _begin_without(self, silent: list[int]) -> None:
        """With no multicast at all, every node would learn alone and end as if all were well."""
        runtime, unheard = self.timing.runtime, name_nodes(silent)
        deaf = len(silent) == len(self.inbox.senders) and self.round < 0
        if deaf and runtime.transport == "multicast" and runtime.min_nodes is None:
            node = self.report.node
            raise RunError(f"node {node} does not hear {unheard}. {when_unheard(runtime)}")
        advice = f". {when_unheard(runtime)}" * (runtime.min_nodes is None and self.round < 0)
        log.warning("starting without having heard %s%s", unheard, advice)

    def enter(self, saved: tuple[int, ...]) -> Waiting[None]:
        self.turn, self.round = Turn(), -1  # What was said while we warmed up did not admit us.
        ready = self.report._replace(state=protocol.READY, intent=Intent(saved=saved))
        self._tell(ready, self.clock())
        # Others may have heard us up to our record's end, and an era has no round twice.
        while self.round < (ready.round if self.turn.epoch == ready.turn.epoch else 0):
            self._check(self.timing.start_timeout, "the other nodes to start")
            yield 0.01
        self.begun, self._ended = True, self.clock()
        for sender in self.inbox.senders.values():
            sender.alive = sender.greeted

    def end_round(
        self, turn: Turn, stamp: wire.Stamp, intent: Intent, expected: Sequence[int]
    ) -> Waiting[bool]:
        round = stamp.round
        inbox, clock, timing, report = self.inbox, self.clock, self.timing, self.report
        if shortest := timing.pace or self._lonely * LONELY_ROUND:
            while (rest := self._ended + shortest - clock()) > 0:
                yield rest
        arrived = Report(protocol.ARRIVED, report.node, report.process, round, turn, intent)
        self._tell(arrived, clock())
        while self.round == round and self.turn.epoch == turn.epoch:
            yield FOR_ANSWER
            if self.round == round:
                gathering = self.phase == protocol.GATHERING and not intent.live
                self._check(timing.coordinator_timeout, gathering and "the other nodes to start")
        self.released = clock()
        # After a turn, or if the others are further on, there is nothing to wait for.
        for sender in expected if (self.turn.epoch, self.round) == (turn.epoch, round + 1) else ():
            while sender not in inbox.current:
                alive = inbox.senders[sender].alive
                if clock() > min(self.released + timing.grace, alive + timing.silence):
                    break
                yield FOR_MESSAGE
        if len(inbox.current) < len(inbox.senders):
            yield FOR_NOTHING
        self._ended = clock()
        self._lonely = not inbox.current and self._hears_nobody(self._ended)
        return self.turn.epoch == turn.epoch

    def leave(self) -> None:
        self._tell(self.report._replace(state=protocol.FINISHED), self.clock())

    def _hears_nobody(self, now: float) -> bool:
        return 0 < len(self.inbox.senders) == len(self.inbox.silent(now - self.timing.silence))

    def _check(self, limit: float, awaited: object) -> None:
        """Stop if the coordinator refuses us or stays away, and log what we wait for, if any."""
        node = self.report.node
        raise_if_refused(self.phase, node)
        now = self.clock()
        unanswered = now - max(self.answered, self._ended)
        if unanswered > limit and now - self._told <= FROZEN:
            raise CoordinatorLost(
                f"node {node} has had no answer from the coordinator for {limit:g} s. "
                "Check its address and keys, then start both again: the run goes on from here."
            )
        if self.phase is None or unanswered > 2:
            awaited = "the coordinator"
        if awaited and now - self._reminded > REMINDER:
            self._reminded = now
            log.info("waiting for %s", awaited)

    def _tell(self, report: Report, now: float) -> None:
        self.report, self._told = report, now
        self.tell(protocol.encode_report(self.identity, report))
