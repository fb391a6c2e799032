"""Rounds by what a node hears, with no coordinator. Ours, not the paper's. No sockets.

Such nodes are *self-paced*. Nothing that they send is acknowledged.

Starting. The nodes find their first round at a rendezvous: see `rendezvous.py`.

Ending a round. A node sends its message, and waits until every sender that is alive has sent its
own for this round. Each frame carries its sender's position, and a waiting or computing node
repeats that in heartbeats. So a lost message is told from a slow sender with no timeout: the
sender's next frame shows that it has moved on. A sender counts as dead after a timeout of silence.

Voting. A round can be void only if a node is recovering, is satisfied, or is in a script's call.
Only such a node votes (see `vote.py`). Any other goes straight on, which shows to those that vote
that the round counts.

Rejoining. A node that finds a sender n or more rounds ahead jumps to that round. If it only lacks
rounds, as after a partition, it keeps its parameters. If they are stale, as after a freeze, it
recovers first. A restarted node joins through the rendezvous, and recovers too.

Finishing. A node that has taken all its steps votes "satisfied", and stays. The run is done in the
round in which all votes say so.
"""

import logging
from collections.abc import Sequence

from pulm.errors import name_nodes
from pulm_coordinator import protocol
from pulm_coordinator.protocol import IN_ROUNDS, State
from pulm_coordinator.rounds import Epoch, Outcome, Position, Vote, decide
from pulm_net import wire
from pulm_node.inbox import NEVER, Peer
from pulm_node.sync.failure_detector import FailureDetector, SilenceShare
from pulm_node.sync.pacer import Pacer, Parts
from pulm_node.sync.rendezvous import Rendezvous, epoch_of
from pulm_node.sync.states import Event
from pulm_node.sync.timing import ISOLATED_ROUND, QUICK_HEARTBEAT, Timing
from pulm_node.sync.vote import FINAL_DEPTH, RoundVote, next_epoch
from pulm_node.waits import DRAIN, Source, Wait, Waiting

log = logging.getLogger("pulm")


class NeighbourPacer(Pacer):
    """The pacer of `runtime.sync = "neighbours"`.

    In its methods, `after` is the position after the current round. A peer's position is the round
    after its last message, so a sender that has sent for this round is at `after` or further.
    """

    self_paced = True
    trust_for = QUICK_HEARTBEAT
    """After a round in which all senders kept step, how long to do without the failure detector."""

    def __init__(self, parts: Parts, timing: Timing) -> None:
        super().__init__(parts, timing)
        self.outbox.flags = wire.SELF_PACED
        self.detector = FailureDetector(self.inbox, parts.nodes, self.clock())
        self._silence = SilenceShare(self.outbox.node, parts.warn)
        self._rendezvous = self._new_rendezvous(late=False)
        self._vote: RoundVote | None = None
        self._heartbeat_at = self._trusting_until = self._jumped_at = NEVER
        self._jump_delay = 0.0
        self._began_apart: int | None = None
        """The round in which this node began, if some nodes were missing then."""

    def warm_up(self) -> Waiting[bool]:
        return (yield from self._rendezvous.warm_up())

    def enter(self) -> Waiting[Outcome]:
        self.membership.on(Event.WARMED_UP)
        return (yield from self._join_rendezvous())

    def _new_rendezvous(self, late: bool) -> Rendezvous:
        record_end = self.epoch.number, self.round
        return Rendezvous(self.parts, self.detector, self.timing, record_end, late)

    def _join_rendezvous(self, past: Position = (0, 0)) -> Waiting[Outcome]:
        epoch, round, outcome = yield from self._rendezvous.enter(past)
        self.membership.on(Event.ADMITTED)
        self._ended_at = self.clock()
        self._began_apart = None if self._rendezvous.all_came else round
        return self._move_to(epoch, round, outcome)

    def end_round(self, vote: Vote, exchange: bytes, expected: Sequence[int]) -> Waiting[Outcome]:
        after = self.epoch.number, self.round + 1
        if self._vote:  # The last round's was repeated until now, for nodes that lag.
            self._close_vote()
        if vote.call or vote.satisfied or not vote.up_to_date:
            node, nodes = self.outbox.node, self.parts.nodes
            self._vote = RoundVote(self.parts.gossip, node, nodes, after, vote)
        outcome = Outcome.COUNTED
        if not (prompt := (yield from self._all_send_promptly(after))):
            yield from self._keep_pace(after)
            outcome = yield from self._await_senders(after, vote, expected)
        if self._vote and outcome is Outcome.COUNTED:
            outcome = yield from self._await_votes(self._vote, after, vote, exchange)
        if outcome is Outcome.COUNTED:
            self.round, self._ended_at = after[1], self.clock()
            self.ignored = (
                () if prompt else self.detector.ignored(self.clock(), self.timing.timeout)
            )
        return outcome

    def others_have_begun(self) -> bool:
        """Whether a live sender may be waiting for this node.

        A node can join a sender's newer epoch only once that sender has sent in it.
        """

        def needs_us(peer: Peer) -> bool:
            number, round = peer.position
            if number == self.epoch.number:
                return round > self.round
            if number < self.epoch.number:
                return round > self.round == self.epoch.first_round
            return (epoch := epoch_of(peer)) is not None and round > epoch.first_round

        return any(map(needs_us, self.detector.alive(self.clock(), self.timing.timeout).values()))

    def _all_send_promptly(self, after: Position) -> Waiting[bool]:
        """Take a short cut past the failure detector, while all senders keep step as before."""
        clock, far = self.clock, (after[0], after[1] + self.parts.nodes)
        wait = Wait(Source.FRAME, self._trusting_until)
        for peer in self.inbox.peers.values():
            while peer.position < after and clock() < wait.deadline:
                yield wait
            usual = peer.flags == wire.SELF_PACED and peer.state in IN_ROUNDS
            if not (usual and after <= peer.position < far):
                return False
        self.released_at = clock()
        return self.released_at < wait.deadline

    def _keep_pace(self, after: Position) -> Waiting[None]:
        """Let the round last for `runtime.pace`, unless a sender is ahead already."""
        if len(self.inbox.current) < len(self.inbox.peers):
            yield DRAIN
        self.detector.excuse_own_freeze(now := self.clock(), self.timing.timeout)
        alive = self.detector.alive(now, self.timing.timeout)
        isolated = self.parts.nodes > 1 and not alive
        self._set_flag(wire.ISOLATED, isolated)
        if not any(peer.position > after for peer in alive.values()):
            yield from self._last_at_least(max(self.timing.runtime.pace, isolated * ISOLATED_ROUND))

    def _await_senders(
        self, after: Position, vote: Vote, expected: Sequence[int]
    ) -> Waiting[Outcome]:
        """Wait until each sender that is alive has sent for this round, or leads elsewhere."""
        began, was_silent = self.clock(), False
        while not (outcome := self._follow_sender(peers := self._awaited(after), after, vote)):
            if not (behind := [peer for peer in peers.values() if peer.position < after]):
                self.released_at = self.clock()
                all_kept_step = 0 < len(peers) == len(self.inbox.peers)
                usual = self.outbox.flags == wire.SELF_PACED and not self.timing.runtime.pace
                if all_kept_step and usual:
                    self._trusting_until = self.released_at + self.trust_for
                break
            silent_since = self.clock() - self.timing.timeout / 2
            was_silent = was_silent or any(peer.heard_at < silent_since for peer in behind)
            yield self._wait_for_frame(began)
        if was_silent:
            self._silence.add(began, self.clock(), self.timing.timeout)
        return outcome or Outcome.COUNTED

    def _await_votes(
        self, voting: RoundVote, after: Position, vote: Vote, exchange: bytes
    ) -> Waiting[Outcome]:
        """Gossip until this node has all votes or sees that the round counts, and act on that."""
        began = self.clock()
        while not (moved := self._follow_sender(peers := self._awaited(after), after, vote)):
            votes = voting.votes()
            if self._sender_has_counted(voting, peers, after, vote, exchange):
                outcome, call = Outcome.COUNTED, vote.call
            elif len(votes) == self.parts.nodes or len(votes) <= (
                depth := self._depth(voting, peers, after)
            ):
                outcome, call = decide(votes)
            else:
                voting.deepen(depth)
                yield self._wait_for_frame(began)
                continue
            if outcome is Outcome.COUNTED:
                voting.deepen(FINAL_DEPTH)
                return outcome
            if self._will_jump_soon(peers, after, began):  # A new epoch would only lead us apart.
                yield self._wait_for_frame(began)
            elif outcome is Outcome.ROLLBACK:
                return (yield from self._repeat_rendezvous(after))
            else:
                epoch = next_epoch(self.epoch.number, self.round, outcome, call)
                return self._move_to(epoch, self.round, outcome)
        return moved

    def _sender_has_counted(
        self,
        voting: RoundVote,
        peers: dict[int, Peer],
        after: Position,
        vote: Vote,
        exchange: bytes,
    ) -> bool:
        """Whether a sender has said that this round counts, or has gone on to the next.

        A sender that was at another call has not heard our vote, and does not speak for us.
        """
        for sender, peer in peers.items():
            if voting.depth_of(sender) == FINAL_DEPTH or after < peer.position < (after[0] + 1, 0):
                message = self.inbox.current.get(sender)
                if not (vote.call and message and message[0].exchange != exchange):
                    return all(it.call == vote.call for it in voting.votes())
        return False

    def _depth(self, voting: RoundVote, peers: dict[int, Peer], after: Position) -> int:
        """Return this node's depth: one more than the least of the senders still in this round."""
        depths = (
            voting.depth_of(sender)
            for sender, peer in peers.items()
            if peer.position <= after and peer.state != State.READY
        )
        return max(voting.table.depth, 1 + min([self.parts.nodes, *depths]))

    def _will_jump_soon(self, awaited: dict[int, Peer], after: Position, began: float) -> bool:
        """Whether a sender is far ahead, and the jump to it is put off only briefly."""
        briefly = max(self._jump_delay, self.clock() - began) < self.timing.timeout
        return briefly and any(
            self.detector.is_far_ahead(it.position, after) for it in awaited.values()
        )

    def _repeat_rendezvous(self, after: Position) -> Waiting[Outcome]:
        """Find a checkpoint to roll back to at a new rendezvous, since no node is up to date."""
        log.warning("no node holds the state of round %d", self.round)
        self._close_vote()
        self.membership.on(Event.STATE_LOST)
        self.outbox.position, self.outbox.flags = (0, 0), wire.SELF_PACED
        self._rendezvous = self._new_rendezvous(late=True)
        return (yield from self._join_rendezvous(past=after))

    def _awaited(self, after: Position) -> dict[int, Peer]:
        now, timeout = self.clock(), self.timing.timeout
        self.detector.excuse_own_freeze(now, timeout)
        return self.detector.awaited(after, now, timeout, self.outbox.state == State.UP_TO_DATE)

    def _follow_sender(
        self, awaited: dict[int, Peer], after: Position, vote: Vote
    ) -> Outcome | None:
        """Move to a sender that has decided this round or is far ahead, if there is one."""
        for peer in self.inbox.peers.values():  # Also one that has finished since it decided.
            if (
                peer.position[0] > after[0]
                and peer.epoch
                and self._ends_this_round(peer.epoch, vote)
            ):
                return self._move_to(peer.epoch, self.round, peer.epoch.cause)
        ahead = [it for it in awaited.values() if self.detector.is_far_ahead(it.position, after)]
        if ahead and (not vote.up_to_date or self.clock() >= self._jumped_at + self._jump_delay):
            for peer in sorted(ahead, key=lambda it: it.position, reverse=True):
                epoch = self.epoch if peer.position[0] == after[0] else epoch_of(peer)
                if epoch and peer.position[1] > epoch.first_round:
                    # A script's call could void the sender's round, which it may have counted
                    # already. So a script joins the sender's next round, where it is waited for.
                    return self._jump(epoch, peer.position[1] - (not vote.call), vote)
        return None

    def _jump(self, epoch: Epoch, round: int, vote: Vote) -> Outcome:
        """Jump to a sender's round, and put off the next jump for a doubling time.

        The node's parameters are stale if it was frozen, or if it began without some nodes and is
        further behind than all that it has done since.
        """
        now, timeout = self.clock(), self.timing.timeout
        again = now - self._jumped_at < 16 * timeout
        self._jump_delay = min(2 * self._jump_delay, 8 * timeout) if again else 2 * QUICK_HEARTBEAT
        self._jumped_at = now
        stale = not vote.up_to_date or now - self.detector.thawed_at < 2 * timeout
        if self._began_apart is not None:
            stale |= round - self.round > self.round - self._began_apart
        self._began_apart = None
        if not stale:
            log.info("jumping from round %d to %d, where a neighbour is", self.round, round)
        return self._move_to(epoch, round, Outcome.MISSED if stale else Outcome.JUMPED)

    def _move_to(self, epoch: Epoch, round: int, outcome: Outcome) -> Outcome:
        outcome = super()._move_to(epoch, round, outcome)
        self._close_vote()
        self._set_flag(wire.GATED, False)
        self._trusting_until = NEVER
        self.detector.start_over()
        self._send_heartbeat()
        return outcome

    def _close_vote(self) -> None:
        if self._vote:
            self.parts.gossip.close(self._vote.table)
        self._vote = None

    def _wait_for_frame(self, began: float) -> Wait:
        """In a wait that `began` then, send heartbeats: soon, and then less and less often.

        Our last message may have been lost, and a node that waits for it may be holding us up.
        """
        last = max(self._heartbeat_at, began)
        if self.clock() >= (due := last + max(QUICK_HEARTBEAT, last - began)):
            self._send_heartbeat()
            due = self.clock() + QUICK_HEARTBEAT
        return Wait(Source.FRAME, min(due, self.parts.gossip.send_due()))

    def _send_heartbeat(self) -> None:
        self._heartbeat_at = self.clock()
        self.outbox.send_heartbeat(self.parts.settings, protocol.encode_epoch(self.epoch))

    def tick(self) -> None:
        self.detector.excuse_own_freeze(now := self.clock(), self.timing.timeout)
        if now - self._heartbeat_at >= self.timing.heartbeat:
            self._send_heartbeat()

    def waiting_for(self) -> str:
        if self.outbox.state < State.RECOVERING:
            return self._rendezvous.waiting_for()
        alive = self.detector.alive(self.clock(), self.timing.timeout)
        if behind := [i for i, peer in alive.items() if peer.position < self.outbox.position]:
            return f"{name_nodes(behind)} to reach this round"
        return "the other nodes' votes on this round"

    def leave(self) -> None:
        super().leave()
        self.parts.gossip.close(self._rendezvous.table)
        self._close_vote()
        self._send_heartbeat()
