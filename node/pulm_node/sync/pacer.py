"""The base class of pacers. A pacer may know what its node hears, and never who hears it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Sequence
from typing import NamedTuple

from pulm.experiment.settings import RuntimeSettings
from pulm_coordinator.protocol import IN_ROUNDS, State
from pulm_coordinator.rounds import Epoch, Outcome, Vote
from pulm_node.gossip import Gossip
from pulm_node.inbox import Inbox
from pulm_node.journal import FolderJournal
from pulm_node.outbox import Outbox
from pulm_node.sync.states import Event, Membership
from pulm_node.sync.timing import Timing
from pulm_node.waits import Source, Wait, Waiting

BACKLOG = 0.01
"""How many seconds of earlier messages may still be leaving when a node sends its next."""
BEHIND_NAT = (
    "Nobody can reach a machine behind NAT or a firewall, though it may hear the others: put all "
    "machines on one VPN, and use its addresses."
)


class Parts(NamedTuple):
    """The parts of a node that a pacer works with."""

    nodes: int
    inbox: Inbox
    outbox: Outbox
    gossip: Gossip
    journal: FolderJournal
    settings: bytes
    """The checksums of this node's settings, which its heartbeats carry."""
    warn: Callable[[str, str], None]
    """Takes a topic and a line of advice on the settings, for the log and the summary."""
    is_script: bool = False
    """Whether a user's script runs the rounds, with pauses and calls of its own between them."""


class Pacer(ABC):
    """Holds a node's position, and says when each round is over and how it ended."""

    self_paced = False
    """Whether the nodes decide among themselves. They may then be in different rounds."""
    waits_for_nodes = True
    """Whether a round waits for a node that is still computing."""
    ignored: Collection[int] = ()
    """The isolated senders whose messages the round that has just ended must not mix."""

    def __init__(self, parts: Parts, timing: Timing) -> None:
        self.parts, self.timing = parts, timing
        self.inbox, self.outbox, self.clock = parts.inbox, parts.outbox, parts.outbox.clock
        self.membership = Membership(self.outbox, self.clock)
        self.epoch, self.round = Epoch(parts.journal.epoch), parts.journal.round
        """The round that the node is in. Until it has entered, where its record ends."""
        self.released_at = self._ended_at = self.clock()
        """When the last round stopped waiting for other nodes to reach it."""

    @abstractmethod
    def warm_up(self) -> Waiting[bool]:
        """Wait until the senders can be heard. True if the cluster is under way without us."""

    @abstractmethod
    def enter(self) -> Waiting[Outcome]:
        """Wait to be told where to begin, and move there."""

    def begin_round(self, now: float, has_message: bool) -> Waiting[bool]:
        """Wait until the node may send. False if it must send no frame in this round."""
        # Even if nobody waits for its messages, a node must not outrun its transport.
        while (free := self.outbox.busy_until) > now and free > self.clock() + BACKLOG:
            yield Wait(Source.NOTHING, free)
        return True

    def send(self, frame: bytes, vote: Vote) -> None:
        """Broadcast the frame with this round's message."""
        self.outbox.broadcast(frame)

    @abstractmethod
    def end_round(self, vote: Vote, exchange: bytes, expected: Sequence[int]) -> Waiting[Outcome]:
        """Once the node has sent its message, wait until the round is over, and move on.

        `expected` are the senders whose messages the channel model lets through.
        """

    def others_have_begun(self) -> bool:
        """Whether a sender has sent for this round or a later one, and so may be waiting for us."""
        here, since = (self.epoch.number, self.round), self.clock() - self.timing.timeout
        return any(
            peer.position > here and peer.state in IN_ROUNDS and peer.heard_at > since
            for peer in self.inbox.peers.values()
        )

    def is_overtaken(self) -> bool:
        """Whether the cluster went on while the node computed. It must then `catch_up`."""
        return False

    def catch_up(self) -> Outcome:
        raise NotImplementedError

    @abstractmethod
    def tick(self) -> None:
        """Send the heartbeats that are due. Call it about ten times a second."""

    @abstractmethod
    def waiting_for(self) -> str:
        """Name what the node waits for, for the log."""

    def planned_wait(self) -> float:
        """Return the seconds that the current wait lasts by design. The log leaves them out."""
        return self.timing.runtime.pace if self.outbox.state >= State.RECOVERING else 0.0

    def leave(self) -> None:
        """Tell the others that this node has finished, so that they do not take it for dead."""
        self.membership.on(Event.LEFT)

    def _move_to(self, epoch: Epoch, round: int, outcome: Outcome) -> Outcome:
        """Go to a position other than the next round, and return how the last round ended.

        That is `outcome`, unless the cluster has rolled back since this node's epoch.
        """
        if epoch.cause is Outcome.ROLLBACK and epoch.number != self.epoch.number:
            outcome = Outcome.ROLLBACK if round == epoch.first_round else Outcome.MISSED
        self.epoch, self.round, self.released_at = epoch, round, self.clock()
        self.outbox.position = epoch.number, round
        return outcome

    def _set_flag(self, flag: int, on: bool) -> None:
        self.outbox.flags = self.outbox.flags & ~flag | on * flag

    def _ends_this_round(self, epoch: Epoch, vote: Vote) -> bool:
        """Whether the epoch began with a switch or an end in our round, that holds for us too."""
        if (epoch.previous, epoch.first_round) != (self.epoch.number, self.round):
            return False
        done = epoch.cause is Outcome.DONE and vote.satisfied and epoch.call == vote.call
        return done or epoch.cause is Outcome.SWITCH

    def _last_at_least(self, seconds: float) -> Waiting[None]:
        """Let the round last that long, counted from the end of the round before."""
        while self.clock() < self._ended_at + seconds:
            yield Wait(Source.NOTHING, self._ended_at + seconds)


def advice_when_unheard(runtime: RuntimeSettings, inbox: Inbox) -> str:
    """Say what to do about senders that are not heard."""
    if error := next(iter(inbox.setup_errors.values()), None):
        return f"{error[0].upper()}{error[1:]}."
    if runtime.transport != "multicast":
        return f"Check --peers and the keys. {BEHIND_NAT}"
    return (
        "If they run with the same group and keys, multicast does not get through: try `pulm "
        'doctor --multicast` on two machines, or set runtime.transport = "udp" and give --peers.'
    )
