"""Rounds by the clock, for links that move. Ours, not the paper's. No sockets.

A node broadcasts when a round begins, and mixes whatever has arrived when the round's time is up
(see `timetable.py`). It waits for nobody, so it needs no heartbeat and no failure detector.

Keeping step. A round also begins as soon as a sender's message for it comes. So the clock that is
furthest ahead leads, and wall clocks need not agree. A node that is a little behind goes through
its rounds without waiting or sending, until it has caught up.

Far behind. The node moves straight to the sender's round. It adopts the sender's parameters, unless
it has learned more apart from that sender than it lacks. Then it keeps its own, and the two merge.

Starting. A node listens for a bounded time. If it hears a trained node, it adopts, and takes part
from the next exchange. Otherwise it begins by itself, in an exchange that it has never been in.

Isolation. A node that has heard nobody for several exchanges marks its frames. Only nodes that hear
nothing else mix those or follow their clock, so a deaf node does not pull all towards its model.

Ending. All end at the timetable's last exchange, or at the one that `early_end.py` gives.
"""

import logging
from collections.abc import Sequence

from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Epoch, Outcome, Vote
from pulm_net import wire
from pulm_node.inbox import NEVER, Peer
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.sync.early_end import EarlyEnd
from pulm_node.sync.lateness import Lateness
from pulm_node.sync.pacer import BACKLOG, Pacer, Parts
from pulm_node.sync.states import Event
from pulm_node.sync.timing import Timing
from pulm_node.waits import DRAIN, Source, Wait, Waiting

log = logging.getLogger("pulm")
SHORTEST_ROUND = 0.8
"""A node that is behind its own timetable makes up for it with rounds of this share of the pace."""


class ClockPacer(Pacer):
    """The pacer of `runtime.sync = "clock"`."""

    self_paced, waits_for_nodes = True, False
    inbox: ClockInbox

    def __init__(self, parts: Parts, timing: Timing, early_end: EarlyEnd | None) -> None:
        super().__init__(parts, timing)
        self.outbox.flags, self.timetable = wire.SELF_PACED, self.inbox.timetable
        self._early_end = early_end
        self._lateness = Lateness(self.outbox.node, self.inbox, parts.warn)
        self._has_lost_steps = parts.journal.learner.round < self.round
        """Whether an earlier process went on past the checkpoint that this one has loaded."""
        self._entered_at = self._begins_at = self.clock()
        """`_begins_at` is when the next round should begin. For a late node, that has passed."""
        self._learning_since = 0
        """The exchange in which the node last began, jumped or came back from a freeze."""
        self.inbox.move_to((0, self.round - 1))

    def warm_up(self) -> Waiting[bool]:
        """Listen. A node that has lost steps listens twice as long, so that others lead."""
        log.info("%s", self.timetable)
        until = self.clock() + self.timetable.listen_seconds * (1 + self._has_lost_steps)
        while not self.inbox.leaders() and self.clock() < until:
            yield Wait(Source.FRAME, until)
        if not self.inbox.leaders():
            self.inbox.connected_heard_at = (
                NEVER  # It hears nothing else, so isolated senders will do.
            )
        return bool(self.inbox.leaders())

    def enter(self) -> Waiting[Outcome]:
        yield DRAIN
        self.membership.on(Event.WARMED_UP)
        self.membership.on(Event.ADMITTED)
        self._entered_at, timetable, leaders = self.clock(), self.timetable, self.inbox.leaders()
        next_exchange = timetable.first_round(timetable.exchange_of(self.round) + 1)
        if leaders and (self._has_lost_steps or leaders[0].early[0][0].round >= next_exchange):
            return self._go_to(leaders[0].newest[1], Outcome.MISSED)
        return self._go_to(next_exchange if self._has_lost_steps else self.round, Outcome.RESUMED)

    def begin_round(self, now: float, has_message: bool) -> Waiting[bool]:
        clock, inbox, timetable = self.clock, self.inbox, self.timetable
        computing, busy = timetable.compute_seconds * inbox.opens_exchange, now - self._ended_at
        longest_delay = timetable.catch_up * timetable.exchange_seconds
        if busy > computing + longest_delay:  # It was frozen.
            self._learning_since = inbox.exchange
        self._begins_at += computing
        if computing and timetable.steps_are_timed:  # Making up for lost time would cost steps.
            self._begins_at = max(self._begins_at, self._ended_at + computing)
        yield DRAIN
        while clock() < self._begins_at and not inbox.round_has_begun():
            yield Wait(Source.FRAME, self._begins_at)
        self.released_at = now = clock()
        self._begins_at = min(now, max(self._begins_at, now - longest_delay))
        isolated = now - max(inbox.heard_at, self._entered_at) > timetable.isolation_seconds
        self._set_flag(wire.ISOLATED, isolated and bool(inbox.peers))
        backlogged = self.outbox.busy_until > now + BACKLOG
        if has_message:
            self._lateness.note_round(busy, backlogged)
        return has_message and not (backlogged or inbox.leaders())

    def end_round(self, vote: Vote, exchange: bytes, expected: Sequence[int]) -> Waiting[Outcome]:
        inbox, pace = self.inbox, self.timetable.pace
        self._begins_at += pace
        until = max(self._begins_at, self.released_at + SHORTEST_ROUND * pace)
        while not inbox.leaders() and self.clock() < until:
            yield Wait(Source.FRAME, until)
        self._ended_at = min(until, self.clock())
        yield DRAIN  # A node that was held up has not read all that has arrived.
        leaders = inbox.leaders()
        if far := [it for it in leaders if self._exchanges_behind(it) > self.timetable.catch_up]:
            keeps_own = vote.up_to_date and self._is_worth_merging(far)
            return self._go_to(far[0].newest[1], Outcome.JUMPED if keeps_own else Outcome.MISSED)
        self.ignored = inbox.isolated_senders()
        if self._early_end and inbox.opens_exchange:
            self._early_end.note(vote, inbox.exchange)
        self.round += 1
        self._end_if_due()
        return Outcome.COUNTED

    def others_have_begun(self) -> bool:
        return self.inbox.round_has_begun()

    def skip_to(self, round: int) -> None:
        """Go on to the first exchange from this round on, as a script does with new weights."""
        if round > self.round:
            exchange = self.timetable.exchange_of(round - 1) + 1
            self._go_to(self.timetable.first_round(exchange), Outcome.RESUMED)
            self.inbox.move_to((0, self.round))

    def _exchanges_behind(self, peer: Peer) -> int:
        return self.timetable.exchange_of(peer.newest[1]) - self.inbox.exchange

    def _is_worth_merging(self, far: list[Peer]) -> bool:
        """Whether this node has learned more apart from these senders than it lacks of their steps.

        Keeping step with an isolated sender was no time together, since that sender was not mixed.
        """
        timetable, inbox, learner = self.timetable, self.inbox, self.parts.journal.learner
        theirs = timetable.exchange_of(far[0].newest[1]) - far[0].early[-1][0].skipped
        lacking = theirs - learner.step // learner.period_steps
        together = [inbox.in_step[it.index] for it in far if not it.flags & wire.ISOLATED]
        apart = inbox.exchange - max([self._learning_since, *together])
        soon = timetable.exchanges_in(timetable.listen_seconds)
        return lacking <= timetable.catch_up // 2 or apart > lacking + soon

    def _go_to(self, round: int, outcome: Outcome) -> Outcome:
        """Move to a round. The clock has one epoch, which is the highest that any record has."""
        if outcome is Outcome.JUMPED:
            log.info("jumping from round %d to %d, where a sender is", self.round, round)
        number = max(1, self.epoch.number, *(it.position[0] for it in self.inbox.peers.values()))
        cause = Outcome.RESUMED if self.round else Outcome.ROLLBACK
        outcome = self._move_to(Epoch(number, cause=cause), round, outcome)
        self._begins_at = self._ended_at = self.clock()
        if self.timetable.opens(round):  # The node has taken its steps already.
            self._begins_at -= self.timetable.compute_seconds
        self._learning_since = self.timetable.exchange_of(round)
        self._end_if_due()
        return outcome

    def _end_if_due(self) -> None:
        exchange = self.timetable.exchange_of(self.round)
        early = self._early_end and self._early_end.is_due(exchange)
        if (exchange >= self.timetable.exchanges or early) and self.timetable.opens(self.round):
            self.epoch = self.epoch._replace(cause=Outcome.DONE)

    def tick(self) -> None:
        if self.inbox.hears_other_settings():  # So that the other node can name the difference.
            self.outbox.send_heartbeat(self.parts.settings)

    def waiting_for(self) -> str:
        return "the next round"

    def planned_wait(self) -> float:
        starting = self.outbox.state is State.STARTING
        return 2 * self.timetable.listen_seconds if starting else self.timetable.exchange_seconds

    def leave(self) -> None:
        super().leave()
        self._lateness.review(at_the_end=True)
