"""The ZeroMQ transport. The PUB is plain, never XPUB: it cannot tell who subscribes."""

import math
import socket
from collections.abc import Iterable, Mapping

import zmq

from pulm_net.addresses import Address
from pulm_net.keys import Keys, Socket
from pulm_net.sockets import DONTWAIT, Dialer, make_socket, send, serve_on

QUEUE_BYTES = 2**22
NO_COPY_BYTES = 2**16
LONGEST_WAIT = 0.05  # of one `receive`, in seconds


class ZeroMQ:
    """One PUB socket that binds, and one SUB socket that connects to every sender."""

    def __init__(
        self,
        context: zmq.Context[Socket],
        listener: socket.socket,
        senders: Mapping[int, Address],
        keys: Keys | None,
        frame_bytes: int,
        limit: int,
        stuck_after: float,
        burst: int = 0,
    ) -> None:
        """`burst` is how many more frames a sender may rightly send at once."""
        self.pub = make_socket(context, zmq.PUB, 1024, stuck_after)
        self.sub = make_socket(context, zmq.SUB, limit, stuck_after)
        # Short queues bound what a frozen subscriber costs, and what is replayed after a cut.
        # libzmq learns of freed room up to a millisecond late, so small frames need a few more.
        # Never shorten a live connection's queue: it can then count as full for ever.
        queue = min(64, max(4, QUEUE_BYTES // frame_bytes)) + burst
        self.pub.sndhwm = self.sub.rcvhwm = queue
        self.capacity = queue * len(senders)
        self._large = frame_bytes >= NO_COPY_BYTES
        self.pub.linger, self.sub.rcvtimeo = round(stuck_after * 200), round(LONGEST_WAIT * 1000)
        self.pub.copy_threshold = NO_COPY_BYTES
        self._guard = keys.guard(self.pub) if keys else None
        serve_on(self.pub, listener, keys, "this node")
        self.sub.subscribe(b"")
        self.dialer = Dialer(self.sub, {f"node-{j}": at for j, at in senders.items()}, keys)

    def seconds_for(self, frame_bytes: int) -> float:
        return 0.0

    def broadcast(self, frame: bytes) -> None:
        send(self.pub, frame, 0, len(frame) < NO_COPY_BYTES)

    def receive(self, seconds: float) -> bytes | memoryview | None:
        flags = 0 if seconds >= LONGEST_WAIT else DONTWAIT
        if flags and seconds > 0:
            self.sub.poll(math.ceil(seconds * 1000))
        try:
            return self.sub.recv(flags, False).buffer if self._large else self.sub.recv(flags)
        except zmq.Again:
            return None

    def received(self) -> dict[int, int]:
        return {int(name.removeprefix("node-")): it for name, it in self.dialer.received().items()}

    def reconnect(self, silent: Iterable[int]) -> int:
        return self.dialer.reconnect(f"node-{sender}" for sender in silent)

    def close(self) -> None:
        self.dialer.close()
        self.pub.close()
        if self._guard:
            self._guard.stop()
