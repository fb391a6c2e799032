"""Rounds by the coordinator's barrier, which is the default. No sockets.

A node sends its message, reports its vote to the coordinator, and waits until the coordinator
opens the next round. By then every live node has sent its message, so the node waits only a short
grace for those that are still on their way. The coordinator also says where to begin, and when a
round is void. Its side is in `pulm_coordinator/barrier.py`.
"""

import logging
from collections.abc import Sequence

from pulm.errors import RunError, name_nodes
from pulm_coordinator.client import BarrierClient
from pulm_coordinator.protocol import IN_ROUNDS, Phase, State
from pulm_coordinator.rounds import Outcome, Vote
from pulm_node.inbox import NEVER
from pulm_node.sync.pacer import Pacer, Parts, advice_when_unheard
from pulm_node.sync.states import Event
from pulm_node.sync.timing import ISOLATED_ROUND, QUICK_HEARTBEAT, Timing
from pulm_node.waits import DRAIN, FOR_ANSWER, Source, Wait, Waiting

log = logging.getLogger("pulm")
FROZEN = 2.0
"""A node that has not reported for this long was not running, so it blames nobody for silence."""


class CoordinatorLost(RunError):
    """The coordinator has not answered for `runtime.coordinator_timeout`."""


class BarrierPacer(Pacer):
    """The pacer of `runtime.sync = "barrier"`."""

    def __init__(self, parts: Parts, timing: Timing, client: BarrierClient) -> None:
        super().__init__(parts, timing)
        self.client, self._isolated, self._heartbeat_at = client, False, NEVER
        self._shortest = 0.0  # the least seconds that the current round may last
        client.report(State.STARTING, self.epoch, self.round)

    def warm_up(self) -> Waiting[bool]:
        """Wait for each sender's heartbeat, since ZeroMQ loses what is sent after a connect."""
        client, timing, all_there_since = self.client, self.timing, None
        while (silent := self.inbox.silent(since=NEVER)) or client.phase is None:
            now = self.clock()
            if client.phase in (Phase.HOLD, Phase.OPEN):
                all_there_since = now if all_there_since is None else all_there_since
                if now - all_there_since > (timing.warm_up if client.round < 0 else timing.rejoin):
                    self._begin_without(silent)
                    break
            self._check_coordinator(timing.runtime.start_timeout)
            yield Wait(Source.FRAME, now + QUICK_HEARTBEAT) if silent else FOR_ANSWER
        return client.phase == Phase.OPEN

    def _begin_without(self, silent: list[int]) -> None:
        """Warn of silent senders, or stop if multicast does not get through at all."""
        runtime, unheard = self.timing.runtime, name_nodes(silent)
        all_should_come = runtime.min_nodes is None and self.client.round < 0
        advice = advice_when_unheard(runtime, self.inbox)
        deaf = len(silent) == len(self.inbox.peers)
        if deaf and all_should_come and runtime.transport == "multicast":
            raise RunError(f"node {self.outbox.node} does not hear {unheard}. {advice}")
        log.warning("starting without having heard %s%s", unheard, f". {advice}" * all_should_come)

    def enter(self) -> Waiting[Outcome]:
        client = self.client
        self.membership.on(Event.WARMED_UP)
        client.forget_open_round()  # The answers so far did not admit us.
        client.report(State.READY, self.epoch, self.round, self.parts.journal.checkpoints)
        # Others may have heard us up to our record's end, and an epoch has no round twice.
        while client.round < (self.round if client.epoch.number == self.epoch.number else 0):
            self._check_coordinator(self.timing.runtime.start_timeout)
            yield FOR_ANSWER
        self.membership.on(Event.ADMITTED)
        self._ended_at = self.clock()
        for peer in self.inbox.peers.values():
            peer.in_step_at = peer.heard_at
        return self.catch_up()

    def send(self, frame: bytes, vote: Vote) -> None:
        """Broadcast, and report right after that, so that ZeroMQ's thread wakes once for both."""
        self._shortest = self.timing.runtime.pace or self._isolated * ISOLATED_ROUND
        if self._shortest:  # The report has to wait.
            self.outbox.broadcast(frame)
            return
        self._prepare_report(vote)
        self.outbox.broadcast(frame)
        self.client.send()

    def _prepare_report(self, vote: Vote) -> None:
        checkpoints = () if vote.up_to_date else self.parts.journal.checkpoints
        self.client.prepare(self.outbox.state, self.epoch, self.round, vote, checkpoints)

    def end_round(self, vote: Vote, exchange: bytes, expected: Sequence[int]) -> Waiting[Outcome]:
        client, inbox, timing = self.client, self.inbox, self.timing
        epoch, round = self.epoch, self.round
        if self._shortest:
            yield from self._last_at_least(self._shortest)
            self._prepare_report(vote)
            client.send()
        while client.round == round and client.epoch.number == epoch.number:
            yield FOR_ANSWER
            if client.round == round:
                self._check_coordinator(timing.runtime.coordinator_timeout)
        self.released_at = now = self.clock()
        if client.epoch.number != epoch.number:
            self._ended_at = now
            ours = client.round == round and self._ends_this_round(client.epoch, vote)
            outcome = client.epoch.cause if ours else Outcome.MISSED
            return self._move_to(client.epoch, client.round, outcome)

        # If the others are further on already, there is nothing to wait for.
        deadline = now + timing.grace * (client.round == round + 1)
        current, peers = inbox.current, inbox.peers
        while len(current) < len(peers):
            missing, silent_since = 0, now - timing.silence
            for sender in expected:
                missing += sender not in current and peers[sender].in_step_at >= silent_since
            if not missing or now >= deadline:
                yield DRAIN
                due = (it for it in expected if peers[it].position <= (epoch.number, round))
                if not any(map(inbox.is_arriving, due)):
                    break
                deadline = self.clock() + timing.grace
            yield Wait(Source.FRAME, deadline, missing or 1)
            now = self.clock()
        self.round, self._ended_at = round + 1, now
        self._isolated = not current and self._hears_nobody(now)
        return Outcome.COUNTED

    def others_have_begun(self) -> bool:
        return self.is_overtaken() or super().others_have_begun()

    def is_overtaken(self) -> bool:
        return self.client.round != self.round or self.client.epoch.number != self.epoch.number

    def catch_up(self) -> Outcome:
        return self._move_to(self.client.epoch, self.client.round, Outcome.MISSED)

    def tick(self) -> None:
        client, now, in_rounds = self.client, self.clock(), self.outbox.state in IN_ROUNDS
        if now - client.reported_at > FROZEN:
            client.answered_at = now
        if now - client.reported_at >= (self.timing.heartbeat if in_rounds else QUICK_HEARTBEAT):
            client.send()
        if self.outbox.state < State.RECOVERING:
            if now - self._heartbeat_at >= QUICK_HEARTBEAT:
                self._heartbeat_at = now
                self.outbox.send_heartbeat(self.parts.settings)
        elif now - self.outbox.sent_at >= self.timing.silence / 3:
            self.outbox.send_heartbeat()

    def waiting_for(self) -> str:
        client, state = self.client, self.outbox.state
        if client.phase is None or self.clock() - client.answered_at > FROZEN:
            return "the coordinator"
        if state == State.STARTING and (silent := self.inbox.silent(since=NEVER)):
            return f"{name_nodes(silent)} to start"
        if state < State.RECOVERING or client.phase == Phase.RENDEZVOUS:
            return "the other nodes to start"
        if client.round == self.round:
            return "a slower node to reach the barrier"
        return "messages that are still on their way"

    def leave(self) -> None:
        super().leave()
        self.client.report(State.FINISHED, self.epoch, self.round)

    def _hears_nobody(self, now: float) -> bool:
        return 0 < len(self.inbox.peers) == len(self.inbox.silent(now - self.timing.silence))

    def _check_coordinator(self, limit: float) -> None:
        """Stop if the coordinator refuses this node, or has not answered for `limit` seconds."""
        client, now = self.client, self.clock()
        client.raise_if_refused()
        unanswered = now - max(client.answered_at, self._ended_at)
        if unanswered > limit and now - client.reported_at <= FROZEN:
            raise CoordinatorLost(
                f"node {client.node} has had no answer from the coordinator for {limit:g} s. "
                "Check its address and keys, then start both again: the run goes on from here."
            )
