"""Rounds by the barrier while it answers, and by the neighbours while it does not. No sockets.

The nodes are self-paced all along: they start, vote and jump as in `neighbours.py`. The barrier
(`pulm_coordinator/gate.py`) only holds each node until the others that reach it have come as far.
A sender that the barrier paces too is known to have sent its message, so a node waits only the
grace for it, and not for a heartbeat. The coordinator decides nothing, so it may come and go.
"""

import logging
from collections.abc import Sequence

from pulm_coordinator.client import BarrierClient
from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Epoch, Outcome, Position, Vote
from pulm_net import wire
from pulm_node.inbox import Peer
from pulm_node.sync.neighbours import NeighbourPacer
from pulm_node.sync.pacer import Parts
from pulm_node.sync.timing import Timing
from pulm_node.waits import Source, Wait, Waiting

log = logging.getLogger("pulm")


class AutoPacer(NeighbourPacer):
    """The pacer of `runtime.sync = "auto"`."""

    trust_for = 0.0  # No short cut, since the barrier must hear of every round.

    def __init__(self, parts: Parts, timing: Timing, client: BarrierClient) -> None:
        super().__init__(parts, timing)
        self.client, self._lost = client, False
        client.in_order = False  # It opens rounds for each node by itself, in any epoch.
        self._report()

    def _await_senders(
        self, after: Position, vote: Vote, expected: Sequence[int]
    ) -> Waiting[Outcome]:
        client = self.client
        client.forget_open_round()
        self._report()
        while not (gated := (client.epoch.number, client.round) == after) and self._has_barrier():
            yield Wait(Source.ANSWER, client.answered_at + self.timing.barrier_lost)
            if (client.epoch.number, client.round) != after and (
                outcome := self._follow_sender(self._awaited(after), after, vote)
            ):
                return outcome
        self.released_at = began = self.clock()
        self._set_flag(wire.GATED, gated)
        if not gated:
            return (yield from super()._await_senders(after, vote, expected))
        while not (outcome := self._follow_sender(peers := self._awaited(after), after, vote)):
            if not any(self._is_due(it, after, i in expected) for i, it in peers.items()):
                return Outcome.COUNTED
            yield self._wait_for_frame(began)
        return outcome

    def _is_due(self, peer: Peer, after: Position, expected: bool) -> bool:
        """Whether to go on waiting for this sender, once the barrier has released this node."""
        if peer.position >= after or not peer.flags & wire.GATED:
            return peer.position < after
        deadline = min(self.released_at + self.timing.grace, peer.heard_at + self.timing.silence)
        return expected and (self.clock() <= deadline or self.inbox.is_arriving(peer.index))

    def _has_barrier(self) -> bool:
        self.client.raise_if_refused()
        lost = self.clock() - self.client.answered_at > self.timing.barrier_lost
        if lost != self._lost:
            log.info("keeping step by the %s", "neighbours" if lost else "barrier again")
        self._lost = lost
        return not lost

    def _join_rendezvous(self, past: Position = (0, 0)) -> Waiting[Outcome]:
        self._report()
        return (yield from super()._join_rendezvous(past))

    def tick(self) -> None:
        super().tick()
        if self.clock() - self.client.reported_at >= self.timing.heartbeat:
            self.client.send()

    def waiting_for(self) -> str:
        held = self.outbox.state >= State.RECOVERING and self.client.round < 0 and not self._lost
        return "a slower node to reach the barrier" if held else super().waiting_for()

    def leave(self) -> None:
        super().leave()
        self._report()

    def _report(self) -> None:
        self.client.report(self.outbox.state, Epoch(self.epoch.number), self.round)
