"""How self-paced nodes find the round to begin in, with no coordinator.

Each node gossips a `Presence`, which says whether it is ready and which checkpoints it has. The
entries of nodes that have died grow old and drop out. A node first warms up, until it hears its
senders. Then it is ready, and the first of these that holds decides where it begins:

1. A sender is in the rounds already. The node joins that sender's round.
2. All n nodes are ready. They roll back to a common checkpoint, as under the barrier. At a fresh
   start that is round 0. All compute it from the same table, so all get the same epoch.
3. `min_nodes` are ready, or some node has waited for `start_timeout`. Those that are there begin
   a moment later. Unless the run is fresh they do not roll back, since the missing nodes may be
   learning out of their hearing. Whoever has the newest checkpoint resumes, and the rest join it.
"""

import logging
import struct
from typing import NamedTuple

from pulm.errors import RunError, RunIsOver, name_nodes
from pulm.runs.common import common_checkpoint
from pulm_coordinator.protocol import IN_ROUNDS, LAST_ROUND, State
from pulm_coordinator.rounds import Epoch, Outcome, Position
from pulm_net.frames import Rejected
from pulm_node.gossip import Table
from pulm_node.inbox import NEVER, Peer
from pulm_node.sync.failure_detector import FailureDetector
from pulm_node.sync.pacer import Parts, advice_when_unheard
from pulm_node.sync.timing import Timing
from pulm_node.sync.vote import next_epoch
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
TOPIC = b"presence"
_FIXED, _ROUND = struct.Struct("<??QQ"), struct.Struct("<Q")


class Presence(NamedTuple):
    """A node's entry in the table of the rendezvous."""

    ready: bool
    overdue: bool
    """It has waited for `start_timeout`, so nobody waits for missing nodes any longer."""
    epoch: int
    round: int
    """The node's record ends at this round of `epoch`."""
    checkpoints: tuple[int, ...] = ()
    """The rounds that it could go back to."""

    def encode(self) -> bytes:
        return _FIXED.pack(*self[:4]) + b"".join(map(_ROUND.pack, self.checkpoints))

    @classmethod
    def decode(cls, value: bytes) -> "Presence":
        if len(value) < _FIXED.size or (len(value) - _FIXED.size) % _ROUND.size:
            raise Rejected("malformed")
        ready, overdue, epoch, round = _FIXED.unpack_from(value)
        checkpoints = tuple(round for (round,) in _ROUND.iter_unpack(value[_FIXED.size :]))
        if max(epoch, round, *checkpoints) > LAST_ROUND:
            raise Rejected("malformed")
        return cls(ready, overdue, epoch, round, checkpoints)


class Beginning(NamedTuple):
    """Where a node begins, and whether it has to adopt the others' parameters there."""

    epoch: Epoch
    round: int
    outcome: Outcome


class Rendezvous:
    """One node's side of one rendezvous."""

    def __init__(
        self,
        parts: Parts,
        detector: FailureDetector,
        timing: Timing,
        record_end: Position,
        late: bool,
    ) -> None:
        self.parts, self.detector, self.timing = parts, detector, timing
        self.node, self.nodes, self.clock = parts.outbox.node, parts.nodes, parts.outbox.clock
        self.enough = timing.runtime.min_nodes or self.nodes
        self.late = late
        """Whether the run is known to have begun already, so that this is not its start."""
        self.all_came = False
        self._own = Presence(False, False, *record_end)
        self._overdue_at = self._deadline = self.clock() + timing.runtime.start_timeout
        max_age = timing.timeout + self.nodes * timing.hop  # Gossip may have to go round a ring.
        self.table = Table(
            TOPIC, self.node, self.nodes, Presence.decode, max_age=max_age, slowest=timing.heartbeat
        )
        parts.gossip.open(self.table)
        self._publish(self._own)

    def warm_up(self) -> Waiting[bool]:
        """Wait to hear each sender, since ZeroMQ loses what is sent right after a connect."""
        yield from self.parts.gossip.until(self._is_warm)
        if (silent := self.parts.inbox.silent(since=NEVER)) and self.enough == self.nodes:
            advice = advice_when_unheard(self.timing.runtime, self.parts.inbox)
            log.warning("starting without having heard %s. %s", name_nodes(silent), advice)
        self.late = bool(self._under_way((0, 0)))
        return self.late

    def _is_warm(self) -> bool:
        present = self._present()
        if not self.parts.inbox.silent(since=NEVER):
            return True
        if self._under_way((0, 0)) or any(it.overdue for it in present.values()):
            self._wait_at_most(self.timing.rejoin)
        elif len(present) >= self.enough:
            self._wait_at_most(self.timing.warm_up)
        else:
            self._raise_if_run_is_over()
        return self.clock() >= self._deadline

    def enter(self, past: Position = (0, 0)) -> Waiting[Beginning]:
        """Announce that this node is ready, and wait until it is clear where to begin.

        After a vote in which no node was up to date, `past` is where that vote was. Recovering
        senders that have not come further have lost the state too, and are not joined.
        """
        if self.late:  # A script may have taken long to come from its warm-up to here.
            self._overdue_at = self.clock() + self.timing.runtime.start_timeout
        self._deadline = float("inf")
        self._publish(self._own._replace(ready=True, checkpoints=self.parts.journal.checkpoints))
        found: list[Beginning] = []

        def decided() -> bool:
            present = self._present()
            if beginning := self._join_sender(past) or self._begin_together(present):
                found.append(beginning)
                self.all_came = sum(it.ready for it in present.values()) == self.nodes
            else:
                self._raise_if_run_is_over()
            return bool(found)

        yield from self.parts.gossip.until(decided)
        self.parts.gossip.send(self.table)  # Our listeners may lack what decided it.
        self.parts.gossip.close(self.table)
        return found[0]

    def _join_sender(self, past: Position) -> Beginning | None:
        if not (under_way := self._under_way(past)):
            return None
        position, epoch = max(under_way)
        # Nodes that have just begun with us cannot be far ahead, and we have kept their messages.
        near = not self.detector.is_far_ahead(position, (epoch.number, epoch.first_round))
        new = epoch.cause is Outcome.ROLLBACK and epoch.number > self._own.epoch
        if near and new and not self.late:
            return Beginning(epoch, epoch.first_round, Outcome.ROLLBACK)
        # Others may have heard us up to our record's end, and an epoch has no round twice.
        earliest = self._own.round if epoch.number == self._own.epoch else 0
        # A script's vote could void a round that the sender has counted, so it joins the next.
        round = position[1] - (not self.parts.is_script)
        return Beginning(epoch, max(round, epoch.first_round, earliest), Outcome.MISSED)

    def _begin_together(self, present: dict[int, Presence]) -> Beginning | None:
        ready = [it for it in present.values() if it.ready]
        if len(ready) >= self.enough:
            self._wait_at_most(self.timing.rejoin)
        elif any(it.overdue for it in present.values()):  # Those still warming up need a moment.
            self._wait_at_most(3 * self.timing.rejoin if len(ready) < len(present) else 0)
        if len(ready) < self.nodes and self.clock() < self._deadline:
            return None
        if len(present) == 1 < self.enough:
            if not self._own.overdue:  # The others were there, and have fallen silent.
                return None
            self._check_may_begin_alone()
        number, end = max((it.epoch, it.round) for it in present.values())
        if len(ready) == self.nodes or (number, end) == (0, 0):
            round = common_checkpoint([(it.epoch, it.checkpoints) for it in ready])
            epoch, outcome = next_epoch(number, round, Outcome.ROLLBACK), Outcome.ROLLBACK
        else:
            saved = [round for it in ready if it.epoch == number for round in it.checkpoints]
            if self._own.epoch != number or max(saved, default=-1) not in self._own.checkpoints:
                return None
            # The old epoch goes on, past all records. Since its number stays, nobody rolls back.
            epoch, outcome = Epoch(number, end + 1, Outcome.ROLLBACK, number), Outcome.RESUMED
        log.info("%d of %d nodes begin at round %d", len(ready), self.nodes, epoch.first_round)
        return Beginning(epoch, epoch.first_round, outcome)

    def _check_may_begin_alone(self) -> None:
        """Stop a node that has heard nobody, unless one machine that is off would explain it.

        That is so if it has a single sender. Other nodes may then be waiting for its messages.
        It must have nothing saved, and be able to say at its end what its model lacks.
        """
        journal, runtime = self.parts.journal, self.timing.runtime
        explained = (
            len(self.parts.inbox.peers) == 1 < self.nodes - 1 and not self.parts.inbox.setup_errors
        )
        if explained and journal.reports_shares and not self._own.round:
            return
        raise RunError(
            f"node {self.node} has heard no other for {runtime.start_timeout:g} s. "
            f"{advice_when_unheard(runtime, self.parts.inbox)} They may also have finished. "
            "To let a node begin alone, set runtime.min_nodes = 1."
        )

    def waiting_for(self) -> str:
        present, everyone = self.table.values(self.clock()), range(self.nodes)
        absent = [node for node in everyone if node not in present]
        unready = [node for node, it in present.items() if not it.ready and node != self.node]
        awaited = absent or sorted(unready) or self.parts.inbox.silent(since=NEVER)
        return f"{name_nodes(awaited)} to start" if awaited else "the other nodes to begin"

    def _present(self) -> dict[int, Presence]:
        """Keep our own entry current, and return the table."""
        if (now := self.clock()) >= self._overdue_at and not self._own.overdue:
            self._publish(self._own._replace(overdue=True))
        self.table.refresh(now)
        return self.table.values(now)

    def _publish(self, own: Presence) -> None:
        self._own = own
        self.table.publish(own.encode(), self.clock())

    def _wait_at_most(self, seconds: float) -> None:
        self._deadline = min(self._deadline, self.clock() + seconds)

    def _under_way(self, past: Position) -> list[tuple[Position, Epoch]]:
        """Return the position and epoch of each sender that this node could join."""
        return [
            (peer.position, epoch)
            for peer in self.detector.alive(self.clock(), self.timing.timeout).values()
            if (epoch := epoch_of(peer))
            and (peer.position > past or peer.state == State.UP_TO_DATE)
        ]

    def _raise_if_run_is_over(self) -> None:
        """Stop if a sender has said that it has finished, and no other is left.

        A script that has finished may join again, or be followed by another, so it is waited for.
        """
        if self.parts.is_script:
            return
        finished = any(peer.state == State.FINISHED for peer in self.parts.inbox.peers.values())
        if finished and not self.detector.alive(self.clock(), self.timing.timeout):
            raise RunIsOver(self.node)


def epoch_of(peer: Peer) -> Epoch | None:
    """Return the epoch in which the peer runs rounds, once a heartbeat has described that one."""
    known = peer.state in IN_ROUNDS and peer.epoch and peer.epoch.number == peer.position[0]
    return peer.epoch if known else None
