"""ZeroMQ sockets that stay useful on a lossy network, and connections that heal."""

import contextlib
import logging
import socket
import struct
import threading
import time
from collections.abc import Callable, Iterable, Mapping

import zmq

from pulm_net.addresses import Address, Lookup, is_loopback
from pulm_net.keys import Keys, Socket, warn_of_no_keys
from pulm_net.tcp import bytes_received

log = logging.getLogger("pulm")
# Plain integers: arithmetic on pyzmq's enums costs more than a send.
DONTWAIT, SNDMORE = int(zmq.DONTWAIT), int(zmq.SNDMORE)
send: Callable[..., object] = zmq.backend.Socket.send
"""Sends with (socket, frame, flags, copy), past pyzmq's wrapper in Python."""
_REFUSED = zmq.EVENT_HANDSHAKE_FAILED_AUTH | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
END_SECONDS = 2.0


def make_socket(context: zmq.Context[Socket], kind: int, limit: int, stuck_after: float) -> Socket:
    """Make a socket that accepts frames of up to `limit` bytes.

    The socket drops a connection that is stuck for `stuck_after` seconds, so that a fresh
    connection can take its place.
    """
    made = context.socket(kind)
    milliseconds = round(stuck_after * 1000)
    made.linger, made.maxmsgsize = 0, limit
    # Without keep-alives, the side that only listens never notices a cut. ZMTP's own heartbeats
    # would kill a connection that is slowly carrying a large message.
    made.tcp_keepalive = made.tcp_keepalive_cnt = 1
    made.tcp_keepalive_idle = made.tcp_keepalive_intvl = max(1, round(stuck_after))
    made.tcp_maxrt, made.handshake_ivl = milliseconds, 2 * milliseconds
    made.connect_timeout, made.reconnect_ivl = milliseconds // 2, 100
    return made


def end_context(context: zmq.Context[Socket], linger: float = 0.0) -> None:
    """Close what is left of a context. Last messages get `linger` seconds and a little more.

    libzmq's termination has no timeout and cannot be cancelled, so it runs on a thread. It waits
    for ever for a socket that was closed with unsent messages and no linger of its own.
    """
    ending = threading.Thread(target=context.destroy, daemon=True)
    try:
        ending.start()
    except RuntimeError:  # Python 3.12 starts no thread in an exit handler.
        context.destroy()
        return
    ending.join(linger + END_SECONDS)
    if ending.is_alive():
        log.warning("gave up waiting for the last messages to be sent")


def serve_on(served: Socket, listener: socket.socket, keys: Keys | None, what: str) -> None:
    """Bind a ZeroMQ socket to a listening socket of our own, which has our TCP options."""
    address = Address(*listener.getsockname()[:2])
    if keys is None and not is_loopback(address.host):
        warn_of_no_keys(what, listener)
    listener.setblocking(False)
    served.ipv6 = ":" in address.host
    served.use_fd = listener.detach()
    served.bind(f"tcp://{address}")


class Dialer:
    """Keeps a socket connected to named peers, wherever their names point.

    It connects by address, because a name that libzmq looks up can stall all its other links.
    """

    def __init__(self, dialing: Socket, peers: Mapping[str, Address], keys: Keys | None) -> None:
        self.socket, self.peers, self.keys = dialing, peers, keys
        self.lookups = {name: Lookup(address.host) for name, address in peers.items()}
        self._dialed: dict[str, str] = {}  # endpoint: name
        self._dropped: dict[str, float] = {}  # endpoint: when
        self._descriptors: dict[str, int] = {}  # endpoint: its connection
        self._refusing: set[str] = set()
        self._events = dialing.context.socket(zmq.PAIR)
        self._events.rcvhwm = 0  # A full queue of events would block libzmq.
        inproc = f"inproc://events-{id(self)}"
        changes = zmq.EVENT_CONNECTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_CONNECT_RETRIED
        dialing.monitor(inproc, changes | _REFUSED)
        self._events.connect(inproc)
        self.reconnect(peers)

    def reconnect(self, silent: Iterable[str]) -> int:
        """Look up the silent peers again, and connect to their current addresses.

        Return how many peers sent a frame over the size limit.
        """
        for name in silent:
            self.lookups[name].refresh()
        oversized = self._hang_up_abandoned()
        wanted: dict[str, str] = {}
        # A dead peer's last address may be a live one's now: the later answer wins.
        for name, lookup in sorted(self.lookups.items(), key=lambda item: item[1].found):
            if lookup.ip:
                wanted[f"tcp://{Address(lookup.ip, self.peers[name].port)}"] = name
        for endpoint, name in list(self._dialed.items()):
            if wanted.get(endpoint) != name:
                self._hang_up(endpoint)
        for endpoint, name in wanted.items():
            if endpoint not in self._dialed:
                if self.keys:
                    self.keys.present(self.socket, to=name)
                self.socket.ipv6 = "[" in endpoint
                self.socket.connect(endpoint)
                self._dialed[endpoint] = name
        return oversized

    def _hang_up_abandoned(self) -> int:
        """Drop the endpoints that libzmq has given up on, and count those with oversized frames.

        After a refused key or an oversized frame, libzmq disconnects and does not try again.
        """
        now = time.monotonic()
        while self._events.poll(0):
            head, tail = self._events.recv_multipart()
            (event, value), endpoint = struct.unpack("=HI", head), tail.decode()
            if event == zmq.EVENT_CONNECTED:
                self._descriptors[endpoint] = value
            elif event == zmq.EVENT_DISCONNECTED:
                self._dropped[endpoint] = now
                self._descriptors.pop(endpoint, None)
            elif event == zmq.EVENT_CONNECT_RETRIED:
                self._dropped.pop(endpoint, None)
            elif endpoint in self._dialed and endpoint not in self._refusing:
                self._refusing.add(endpoint)
                log.error(
                    "%s at %s refused the connection. Give both sides keys from one `pulm keys`.",
                    *(self._dialed[endpoint], endpoint),
                )
        abandoned = [endpoint for endpoint, when in self._dropped.items() if now - when > 0.3]
        for endpoint in abandoned:
            self._hang_up(endpoint)
        return len(set(abandoned) - self._refusing)

    def received(self) -> dict[str, int]:
        """Return the bytes that have come over each peer's connection, where the system says."""
        return {
            self._dialed[endpoint]: count
            for endpoint, descriptor in self._descriptors.items()
            if endpoint in self._dialed and (count := bytes_received(descriptor)) is not None
        }

    def _hang_up(self, endpoint: str) -> None:
        self._descriptors.pop(endpoint, None)
        self._dropped.pop(endpoint, None)
        if self._dialed.pop(endpoint, None):
            with contextlib.suppress(zmq.ZMQError):
                self.socket.disconnect(endpoint)

    def close(self) -> None:
        self.socket.disable_monitor()
        self._events.close(linger=0)
        self.socket.close()
