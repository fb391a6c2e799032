"""All that a node broadcasts goes through here. It never learns whether anyone listened."""

import math
from collections.abc import Callable, Container

from pulm.arrays import Vector
from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Position
from pulm_net import wire
from pulm_net.frames import Identity
from pulm_net.transport import Transport
from pulm_node.gossip import PACKET_BYTES


class Outbox:
    """Makes frames, and marks each with this node's position, state and flags."""

    def __init__(
        self,
        node: int,
        identity: Identity,
        transport: Transport,
        clock: Callable[[], float],
        site_topics: Container[bytes] = (),
    ) -> None:
        """Gossip on the `site_topics` is also for nodes that do not know the experiment yet."""
        self.node, self.identity, self.transport, self.clock = node, identity, transport, clock
        self._site_topics = site_topics
        self.position: Position = 0, 0
        """The node has sent its messages for all rounds before this one."""
        self.state, self.flags = State.STARTING, 0
        self.bytes_sent, self.sent_at = 0, -math.inf
        self.busy_until = -math.inf
        """When the last message of a round, an average or a transfer should have left."""

    def frame_for(self, stamp: wire.Stamp, message: Vector | None, trailer: bytes) -> bytes:
        """Return the frame of a round's message, or of none. It must be broadcast next."""
        self.position = stamp.epoch, stamp.round + 1
        if message is None:
            return wire.encode_bytes(self.identity, wire.NO_MESSAGE, self.node, stamp)
        frame = wire.encode(self.identity, self.node, stamp, message, trailer)
        if seconds := self.transport.seconds_for(len(frame)):
            self.busy_until = max(self.busy_until, self.clock()) + seconds
        return frame

    def send_heartbeat(self, settings: bytes = b"", epoch: bytes = b"") -> None:
        stamp = wire.Stamp(*self.position, state=self.state, flags=self.flags)
        content = wire.heartbeat_content(settings, epoch)
        self.broadcast(wire.encode_bytes(self.identity, wire.HEARTBEAT, self.node, stamp, content))

    def send_gossip(self, topic: bytes, *parts: bytes | memoryview) -> float:
        """Send a packet of a table, and return the seconds that the link needs for it."""
        stamp = wire.Stamp(*self.position, topic, state=self.state, flags=self.flags)
        magic = wire.SITE_MAGIC if topic in self._site_topics else wire.MAGIC
        frame = wire.encode_bytes(self.identity, wire.GOSSIP, self.node, stamp, *parts, magic=magic)
        self.broadcast(frame)
        seconds = self.transport.seconds_for(len(frame))
        if seconds and len(frame) > 2 * PACKET_BYTES:  # It is no table's, and rounds make room.
            self.busy_until = max(self.busy_until, self.clock()) + seconds
        return seconds

    def broadcast(self, frame: bytes) -> None:
        self.bytes_sent += len(frame)
        self.sent_at = self.clock()
        self.transport.broadcast(frame)
