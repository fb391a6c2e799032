"""Sorting the frames that reach a node: kept for their round, or counted and treated as lost."""

import logging
import math
from collections import Counter, deque
from collections.abc import Callable, Collection, Sequence

from numpy import frombuffer

from pulm.arrays import HEADER_BYTES, Heard, Shape, Vector, all_finite
from pulm_coordinator import protocol
from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Epoch, Position
from pulm_net import wire
from pulm_net.frames import UNKNOWN_EXPERIMENT, Identity, Rejected
from pulm_node.gossip import Gossip
from pulm_node.waits import QUIET_SECONDS

log = logging.getLogger("pulm")
SETUP_ERRORS = {
    "other_version": "speaks another wire version. Install the same pulm everywhere",
    "other_experiment": "runs another experiment, or its data has other columns or classes",
    "other_run": "belongs to another run. Check --peers and --run",
    "unknown_sender": "is at an address that the peers give to another node. Check --peers",
    "other_sync": "keeps step in another way. Give all nodes one runtime.sync and --coordinator",
    "other_keys": "has other keys or none, or a datagram was damaged. Use one set of keys for all",
    "twin": "is this node's index, and another was started with it. Check --index and --run",
}
REASONS = (
    *("malformed", "cut_short", "too_large", "damaged", "not_finite", "bad_scale", "bad_index"),
    *("too_far", "stale", "repeated", "future", "other_exchange"),
)
NEVER = -math.inf
NOT_JOINED: Position = 0, -1
EARLY_BYTES = 2**28  # for messages beyond each sender's next
MOST_NAMED = 100
LONGEST_PAUSE = 2.0  # within a frame that is arriving, as while TCP waits to resend
UNTIL_COUNTED = 0.5  # after one slow frame, until the counts can show the next
HEARTBEAT_WAIT = 2.0  # for a heartbeat that says how another experiment differs
Message = tuple[wire.Stamp, Vector | None, Vector | None]
"""What a sender sent for one round: the stamp, the array if it had one, and the trailer."""


class Peer:
    """What a node knows of one of its senders, all of it from that sender's own frames."""

    def __init__(self, index: int) -> None:
        self.index = index
        self.heard_at = NEVER
        self.arriving_at = NEVER
        """When a part of an unfinished frame last came."""
        self.in_step_at = NEVER
        """When it last showed that it keeps up with our rounds."""
        self.position: Position = 0, 0
        """It has sent its messages for all rounds before this one."""
        self.state: int = State.STARTING
        self.flags = 0
        self.epoch: Epoch | None = None
        """The epoch in its latest heartbeat. Only self-paced nodes send one."""
        self.newest: Position = 0, -1
        """The position of its newest message."""
        self.early: deque[Message] = deque()
        self.heard = self.missed = self.late = 0
        self.missed_rounds: deque[int] = deque(maxlen=64)
        self.failing = False
        """Whether the last message that was due from it was missed."""
        self.set_aside: tuple[Position, float] = self.newest, NEVER
        """Its newest message that was delivered but not mixed, and when the log last said so."""


class Inbox:
    """Holds at most one message of each sender for this round, and a few for later rounds."""

    gossip: Gossip

    def __init__(
        self,
        identity: Identity,
        senders: Sequence[int],
        clock: Callable[[], float],
        window: int | None = None,
        explain: Callable[[bytes], str | None] = lambda _: None,
    ) -> None:
        """Among self-paced nodes, messages are kept for a look-ahead `window` of so many rounds.

        `explain` is given the checksums of another node's settings, and says how they differ.
        """
        self.identity, self.clock, self.window, self._explain = identity, clock, window, explain
        self.peers = {sender: Peer(sender) for sender in senders}
        self.rejected = Counter(dict.fromkeys([*REASONS, *SETUP_ERRORS], 0))
        self.bytes = 0
        self.link_rate = math.inf
        """The bytes a second at which frames come, once one was slow enough to measure."""
        self.setup_errors: dict[tuple[str, int | None], str] = {}
        """What the log has said of nodes that do not belong here, by reason and node."""
        self.silence_counts_as_heard = False
        """For scripts, which often have no message. Replay would look for one."""
        self.one_thread = False
        """Whether BLAS is known to run on one thread."""
        self.position = NOT_JOINED
        """The position of the current round."""
        self.current: dict[int, Message] = {}
        self.skipped = 0
        """The largest `skipped` among the messages of the last round."""
        self.lags: dict[int, int] = {}
        """Under the clock, how many rounds old each message of the last round was, by sender."""
        self.trailers: list[Vector] = []
        """The trailers that came over working links. Whoever reads them clears the list."""
        self._foreign_since: dict[int | None, float] = {}
        self._peers_by_prefix = {
            kind: {
                wire.PREFIX.pack(wire.MAGIC, wire.VERSION, kind, sender): peer
                for sender, peer in self.peers.items()
            }
            for kind in wire.TYPES
        }
        self._like_ours: bytes | None = None
        self._came_like_ours = 0

    def expect_like(self, frame: bytes, stamp: wire.Stamp, message: Vector) -> None:
        """Note the frame that this node has sent. Senders that are in step send one like it."""
        self._like_ours, self._size, self._stamp = frame[8:HEADER_BYTES], len(frame), stamp
        self._next = stamp.epoch, stamp.round + 1
        self._by_prefix = self._peers_by_prefix[message.itemsize]
        self._array = wire.TYPES[message.itemsize], len(message), HEADER_BYTES
        self._trailer_at = HEADER_BYTES + message.nbytes

    def put(self, frame: bytes | memoryview, now: float) -> None:
        """Sort a frame. For one like our own, this is a short cut to what `_put` would do."""
        self.bytes += (size := len(frame))
        head, position = bytes(frame[:HEADER_BYTES]), self.position
        if (
            head[8:] == self._like_ours
            and size == self._size
            and (peer := self._by_prefix.get(head[:8]))
            and peer.newest < position
        ):
            stamp, trailer = self._stamp, None
            if size > self._trailer_at:
                trailer = frombuffer(frame, wire.TRAILER_TYPE, -1, self._trailer_at)
            self.current[peer.index] = stamp, frombuffer(frame, *self._array), trailer
            self._came_like_ours += 1
            peer.heard_at = peer.in_step_at = now
            peer.newest, peer.position = position, self._next
            peer.state, peer.flags = stamp[-2:]
            return
        try:
            self._put(frame, now)
        except Rejected as rejection:
            self.reject(rejection)

    def _put(self, frame: bytes | memoryview, now: float) -> None:
        kind, sender, stamp, array, trailer = wire.decode(self.identity, frame)
        if (peer := self.peers.get(sender)) is None:
            raise Rejected("unknown_sender", sender)
        if kind == wire.GOSSIP and frame[:4] == wire.SITE_MAGIC:
            self.gossip.receive(sender, stamp.exchange, array.tobytes(), now)
            if (
                self.identity.experiment == UNKNOWN_EXPERIMENT
            ):  # Otherwise it says nothing about rounds.
                peer.heard_at = now
            return
        if bool(stamp.flags & wire.SELF_PACED) != bool(self.window):
            raise Rejected("other_sync", sender)
        if stamp.state > State.FINISHED:
            raise Rejected("malformed")
        if kind == wire.GOSSIP:
            self.gossip.receive(sender, stamp.exchange, array.data, now)
        elif kind != wire.HEARTBEAT:
            self._file(peer, (stamp, None if kind == wire.NO_MESSAGE else array, trailer))
        elif epoch := wire.split_heartbeat(array.tobytes())[1]:
            peer.epoch = protocol.decode_epoch(epoch)
        peer.heard_at, peer.state, peer.flags = now, stamp.state, stamp.flags
        peer.position = stamp.epoch, stamp.round + (kind <= wire.NO_MESSAGE)
        number, round = self.position
        if stamp.state >= State.RECOVERING and stamp[:2] >= (number, round - 1):
            peer.in_step_at = now

    def _file(self, peer: Peer, message: Message) -> None:
        if self.position == NOT_JOINED:
            self._keep(peer, message)
            return
        (epoch, round), (our_epoch, our_round) = message[0][:2], self.position
        if (epoch, round) <= peer.newest:
            raise Rejected("repeated" if (epoch, round) == peer.newest else "stale")
        if epoch != our_epoch:
            if abs(epoch - our_epoch) > 1 and not self.window:
                raise Rejected("future" if epoch > our_epoch else "stale")
            if epoch > our_epoch:
                self._keep(peer, message)
            return
        if round == our_round:
            self.current[peer.index] = message
        elif round == our_round + 1 or (round > our_round and self.window):
            self._keep(peer, message)
        elif round > our_round:
            raise Rejected("future")
        elif round in peer.missed_rounds:
            peer.late += 1
        elif round < our_round - 2 and not self.window:
            raise Rejected("stale")
        else:  # The channel model dropped it, so its round did not wait for it.
            self._note_trailer(peer, message[2])
        peer.newest = epoch, round

    def _keep(self, peer: Peer, message: Message) -> None:
        """Keep an early message. If too many wait, the oldest go: a jump needs the newest."""
        size = 1 if message[1] is None else message[1].nbytes + 1
        most = max(1, min(self.window or 1, EARLY_BYTES // (size * len(self.peers))))
        peer.early.append(message)
        while len(peer.early) > most:
            peer.early.popleft()

    def _note_trailer(self, peer: Peer, trailer: Vector | None) -> None:
        if trailer is not None and not peer.failing and len(self.trailers) < 4 * len(self.peers):
            self.trailers.append(trailer.copy())  # A view would keep the whole frame.

    def reject(self, rejection: Rejected) -> None:
        """Count a bad frame and, if it shows a mistake in the set-up, name that once."""
        reason, node = rejection.reason, rejection.node
        if reason == "other_experiment" and self.identity.experiment == UNKNOWN_EXPERIMENT:
            return  # That site has agreed on the data before this one.
        self.rejected[reason] += 1
        if (
            reason not in SETUP_ERRORS
            or len(self.setup_errors) + len(self._foreign_since) > MOST_NAMED
        ):
            return
        what = SETUP_ERRORS[reason]
        if reason == "other_experiment":
            since = self._foreign_since.setdefault(node, self.clock())
            settings = wire.settings_in(rejection.frame)
            if not settings and self.clock() < since + HEARTBEAT_WAIT:
                return
            what = (settings and self._explain(settings)) or what
        if (reason, node) not in self.setup_errors:
            self.setup_errors[reason, node] = f"node {node} {what}"
            log.error("node %s %s. Its messages count as lost.", node, what)

    def set_aside(self, isolated: Collection[int], expected: Sequence[int]) -> list[int]:
        """Keep these senders out of the round. Returns the expected ones that have delivered.

        An isolated sender keeps its own pace, so any new message of its counts as delivered.
        """
        delivered = []
        for peer in map(self.peers.__getitem__, isolated):
            (last, logged_at), now = peer.set_aside, self.clock()
            in_step = self.current.pop(peer.index, None)
            if peer.index in expected and (in_step or peer.newest != last):
                delivered.append(peer.index)
                peer.heard += 1
            if now - logged_at >= QUIET_SECONDS:
                logged_at = now
                log.warning(
                    "node %d hears nobody. Its messages arrive, but are not mixed until it hears "
                    "again.",
                    peer.index,
                )
            peer.set_aside, peer.failing = (peer.newest, logged_at), True
        return delivered

    def take(self, expected: list[int], exchange: bytes, shape: Shape) -> tuple[list[int], Heard]:
        """Close the round. Returns which expected senders were heard, and their messages."""
        current, peers = self.current, self.peers
        in_step = self._came_like_ours == len(current) == len(peers) > 0 and not shape.fault
        arrays = Heard([current[sender][1] for sender in expected] if in_step else (), expected)
        if in_step and all_finite(arrays, self.one_thread):  # Their headers were like ours.
            heard, self.skipped = expected, self._stamp.skipped if expected else 0
            for sender in expected:
                peers[sender].heard += 1
                peers[sender].failing = False
            if self._size == self._trailer_at:
                return heard, arrays
        else:
            heard, arrays = self._take_checked(expected, exchange, shape)
        for sender, (_, _, trailer) in current.items():
            self._note_trailer(peers[sender], trailer)
        return heard, arrays

    def _take_checked(
        self, expected: list[int], exchange: bytes, shape: Shape
    ) -> tuple[list[int], Heard]:
        heard, arrays, senders, self.skipped = [], [], [], 0
        for sender in expected:
            peer = self.peers[sender]
            stamp, array, _ = self.current.get(sender, (None, None, None))
            if stamp and array is not None and self._fits(stamp, array, exchange, shape):
                arrays.append(array)
                senders.append(sender)
                self.skipped = max(self.skipped, stamp.skipped)
            elif not (stamp and array is None and self.silence_counts_as_heard):
                peer.missed += 1
                peer.missed_rounds.append(self.position[1])
                peer.failing = True
                continue
            heard.append(sender)
            peer.heard += 1
            peer.failing = False
        return heard, Heard(arrays, senders)

    def _fits(self, stamp: wire.Stamp, array: Vector, exchange: bytes, shape: Shape) -> bool:
        """Whether a message is of this exchange, has its shape and is finite. If not, count it."""
        numbers, itemsize, fault, _ = shape
        reason = None
        if stamp.exchange != exchange:
            reason = "other_exchange"
        elif array.itemsize != itemsize or (len(array) != numbers and numbers is not None):
            due = (len(array) if numbers is None else numbers) * itemsize
            reason = "cut_short" if array.nbytes < due else "too_large"
        elif itemsize > 1 and not all_finite([array], self.one_thread):
            reason = "not_finite"
        elif fault:
            reason = fault(array)
        if reason:
            self.rejected[reason] += 1
        return not reason

    def move_to(self, position: Position) -> None:
        """Begin another round, with the messages that came early for it."""
        if position != self.position:
            self.position, self.current, self._like_ours = position, {}, None
            self._came_like_ours = 0
            for peer in self.peers.values():
                while peer.early and peer.early[0][0][:2] <= position:
                    if (kept := peer.early.popleft())[0][:2] == position:
                        self.current[peer.index] = kept

    def is_arriving(self, sender: int) -> bool:
        """Whether a frame of this sender is on its way in."""
        peer = self.peers[sender]
        pause = LONGEST_PAUSE if peer.heard_at == peer.arriving_at else UNTIL_COUNTED
        return peer.arriving_at > self.clock() - pause

    def silent(self, since: float) -> list[int]:
        """Return the senders from which nothing has come since that time."""
        return [sender for sender, peer in self.peers.items() if peer.heard_at <= since]
