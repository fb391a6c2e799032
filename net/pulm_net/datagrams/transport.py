"""The datagram transport: one thread sends at a steady pace, and one receives."""

import queue
import threading
import time
from collections.abc import Callable, Iterable

from pulm.errors import InputError
from pulm_net.datagrams.format import IP_AND_UDP
from pulm_net.datagrams.reader import Assembly, Reader
from pulm_net.datagrams.reception import Reception
from pulm_net.datagrams.sockets import Group, Peers, Receiver
from pulm_net.frames import Rejected

QUEUE = 256  # frames: of our own, and of each sender's
BURST = 0.005  # A sender that is behind its pace catches up by so many seconds at most.
LISTEN_FIRST = 0.6  # seconds to listen on a group for a node with our index, before sending
MEASURE_EVERY = 1.0
CLOSE_SECONDS = 2.0


class Datagrams:
    """The transport of `runtime.transport = "multicast"` and `"udp"`."""

    def __init__(
        self,
        receiver: Receiver,
        outlet: Group | Peers,
        reader: Reader,
        megabits: float,
        reject: Callable[[Rejected], None],
    ) -> None:
        self.receiver, self.outlet, self.reader, self.writer = receiver, outlet, reader, reader.own
        self.reception = Reception(reader.links, self.writer.loss, self.receiver.granted)
        self.capacity, self.bytes_sent = QUEUE * len(reader.links), 0
        self._reject, self._byte_seconds = reject, 8e-6 * outlet.copies / megabits
        self._outgoing: queue.SimpleQueue[bytes | None] = queue.SimpleQueue()
        self._incoming: queue.SimpleQueue[Assembly] = queue.SimpleQueue()
        self._index_conflict: InputError | None = None
        self._closed, self._largest = False, 1
        self.writer.fit(outlet.mtu)
        self._sender = threading.Thread(target=self._send, daemon=True)
        self._receiver = threading.Thread(target=self._listen, daemon=True)
        self._sender.start()
        self._receiver.start()
        if isinstance(outlet, Group):
            time.sleep(LISTEN_FIRST)

    def seconds_for(self, frame_bytes: int) -> float:
        return self.writer.bytes_for(frame_bytes) * self._byte_seconds

    def broadcast(self, frame: bytes) -> None:
        self._largest = max(self._largest, len(frame))
        if self._outgoing.qsize() < QUEUE and not self._index_conflict:
            self._outgoing.put(frame)

    def receive(self, seconds: float) -> bytes | None:
        if self._index_conflict:
            raise self._index_conflict
        try:
            # Decoded here, so that the receiving thread never pauses.
            return self._incoming.get(seconds > 0, max(seconds, 0)).frame()
        except queue.Empty:
            return None

    def received(self) -> dict[int, int]:
        return {sender: link.bytes_ for sender, link in self.reader.links.items()}

    def reconnect(self, silent: Iterable[int]) -> int:
        self.outlet.reconnect()
        self.writer.fit(self.outlet.mtu)
        return 0

    def _send(self) -> None:
        clock, send, free = time.monotonic, self.outlet.send, 0.0
        while (frame := self._outgoing.get()) is not None:
            for datagram in self.writer.datagrams(frame):
                if self._closed:
                    return
                if free > (now := clock()):
                    time.sleep(free - now + BURST / 5)
                send(datagram)
                size = len(datagram) + IP_AND_UDP
                free = max(free, now - BURST) + size * self._byte_seconds
                self.bytes_sent += size * self.outlet.copies

    def _listen(self) -> None:
        put, incoming, looked = self.reader.put, self._incoming, time.monotonic()
        while not self._closed:
            self.receiver.wait(0.1)
            now = time.monotonic()
            for datagram in self.receiver.datagrams():
                try:
                    if (whole := put(datagram, now)) and incoming.qsize() < self.capacity:
                        incoming.put(whole)
                except Rejected as rejection:
                    self._reject(rejection)
                except InputError as error:
                    self._index_conflict = error
            if now - looked >= MEASURE_EVERY:
                looked = now
                self.reception.update(self.receiver.overflowed(), now)
                if failure := self.outlet.failure:
                    self.outlet.failure = ""
                    self.reception.warn(failure, now)

    def close(self) -> None:
        """Close the sockets, once the last message and the last heartbeat have gone out."""
        self._outgoing.put(None)
        self._sender.join(CLOSE_SECONDS + 2 * self.seconds_for(self._largest))
        self._closed = True
        self._sender.join()
        self._receiver.join()
        self.outlet.close()
        self.receiver.listener.close()
