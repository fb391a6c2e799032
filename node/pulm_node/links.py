"""The node's two data sockets. The PUB is plain, never XPUB: it cannot tell who subscribes."""

import socket
from collections.abc import Mapping

import zmq

from pulm_coordinator.addresses import Address
from pulm_coordinator.keys import Keys, Socket
from pulm_coordinator.sockets import Dialer, make_socket, serve_on

QUEUE_BYTES = 2**22
NO_COPY_BYTES = 2**16


class Links:
    def __init__(
        self,
        context: zmq.Context[Socket],
        listener: socket.socket,
        senders: Mapping[str, Address],
        keys: Keys | None,
        frame_bytes: int,
        largest: int,
        patience: float,
    ) -> None:
        self.pub = make_socket(context, zmq.PUB, 1024, patience)
        self.sub = make_socket(context, zmq.SUB, max(frame_bytes, largest) + 4096, patience)
        # Short queues bound what a frozen subscriber costs, and what is replayed after a cut.
        # libzmq learns of freed room up to a millisecond late, so small frames need a few more.
        # Never shorten a live connection's queue: it can then count as full for ever.
        self.queue = min(64, max(4, QUEUE_BYTES // frame_bytes))
        self.pub.sndhwm = self.sub.rcvhwm = self.queue
        self._large = frame_bytes >= NO_COPY_BYTES
        self.pub.linger, self.sub.rcvtimeo = round(patience * 200), 10
        self.pub.copy_threshold = NO_COPY_BYTES
        self._guard = keys.guard(self.pub) if keys else None
        serve_on(self.pub, listener, keys, "this node")
        self.sub.subscribe(b"")
        self.dialer = Dialer(self.sub, senders, keys)

    def publish(self, frame: bytes) -> None:
        self.pub.send(frame, 0, copy=len(frame) < NO_COPY_BYTES)

    def receive(self, flags: int = 0) -> bytes | memoryview | None:
        """The next frame, or None after ten milliseconds."""
        try:
            return self.sub.recv(flags, copy=False).buffer if self._large else self.sub.recv(flags)
        except zmq.Again:
            return None

    def close(self) -> None:
        self.dialer.close()
        self.pub.close()
        if self._guard:
            self._guard.stop()
