"""UDP sockets: one that listens, and those that send to a group or to every peer. IPv4 only."""

import ctypes
import errno
import os
import select
import socket
import struct
import sys
import time
from collections.abc import Container, Iterable, Iterator
from contextlib import ExitStack, suppress
from functools import cache

from pulm.errors import InputError
from pulm_net.addresses import Address, Lookup, cannot_listen
from pulm_net.datagrams.interfaces import (
    LARGEST_MTU,
    USE_UDP,
    addresses_by_interface,
    interface_address,
    interfaces_with,
    smallest_mtu,
    source_address,
)

BUFFER_BYTES = 2**23
SO_MEMINFO, IP_MULTICAST_ALL = 55, 49  # Linux's
LOOK_UP_EVERY = 2.0
LOOK_AT_INTERFACE_EVERY = 1.0
ROOM_SECONDS, ROOM_PAUSE = 1.0, 0.002  # to wait for room for one datagram, in all and at a time
NO_ROOM = errno.EAGAIN, errno.ENOBUFS  # in the socket's buffer, and in the interface's queue


@cache
def _libc() -> ctypes.PyDLL:
    """Load libc so that its calls keep the GIL.

    `socket` releases the GIL for each datagram, and then waits 5 ms to get it back while the node
    computes in Python. That would allow only 200 datagrams a second.
    """
    libc = ctypes.PyDLL(None, use_errno=True)
    first = ctypes.c_int, ctypes.c_char_p, ctypes.c_size_t, ctypes.c_int
    libc.recv.argtypes, libc.sendto.argtypes = first, (*first, ctypes.c_char_p, ctypes.c_uint32)
    libc.recv.restype = libc.sendto.restype = ctypes.c_ssize_t
    return libc


def listen_at(address: Address) -> socket.socket:
    with ExitStack() as stack:
        listener = stack.enter_context(_socket(socket.SO_RCVBUF))
        try:
            listener.bind(address)
        except OSError as error:
            raise cannot_listen(address, error) from None
        stack.pop_all()
    return listener


def join_group(group: Address, interface: str | None) -> socket.socket:
    """Return a socket that has joined the multicast group.

    Any number of nodes on one host may join. The socket remembers the interface for `Group`.
    """
    ip = interface_address(group.host, interface)
    with ExitStack() as stack:
        listener = stack.enter_context(_socket(socket.SO_RCVBUF))
        try:
            # Linux shares a port with another user only by the first option, and BSD by the second.
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEPORT, 1)
            if sys.platform == "linux":  # Or it would hear the group on other interfaces too.
                listener.setsockopt(socket.IPPROTO_IP, IP_MULTICAST_ALL, 0)
            listener.bind(group)
            _join(listener, ip)
        except OSError as error:
            raise InputError(
                f"cannot join {group} from {ip}: {error.strerror}. "
                f"Check runtime.interface and runtime.port. {USE_UDP}"
            ) from None
        stack.pop_all()
    return listener


def _join(listener: socket.socket, ip: str) -> None:
    """Make a bound listener a member of its group, on the interface with this address."""
    group, own = socket.inet_aton(listener.getsockname()[0]), socket.inet_aton(ip)
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, group + own)
    listener.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, own)


def _leave(listener: socket.socket, ip: str, interface_number: int) -> None:
    """Undo `_join`, even if the interface is gone: a socket holds only 20 memberships."""
    membership = socket.inet_aton(listener.getsockname()[0]) + socket.inet_aton(ip)
    membership += struct.pack("i", interface_number) if sys.platform == "linux" else b""
    with suppress(OSError):
        listener.setsockopt(socket.IPPROTO_IP, socket.IP_DROP_MEMBERSHIP, membership)


def interface_of(listener: socket.socket) -> str:
    return socket.inet_ntoa(listener.getsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, 4))


def _socket(buffer: int) -> socket.socket:
    made, size = socket.socket(type=socket.SOCK_DGRAM), BUFFER_BYTES
    made.setblocking(False)
    while size > made.getsockopt(socket.SOL_SOCKET, buffer):
        with suppress(OSError):  # Linux caps a size that is too large, and macOS refuses it.
            made.setsockopt(socket.SOL_SOCKET, buffer, size)
            break
        size //= 2
    return made


class Receiver:
    """Reads datagrams from a listening socket without blocking, and counts buffer overflows."""

    def __init__(self, listener: socket.socket) -> None:
        self.listener, self._buffer = listener, ctypes.create_string_buffer(2**16)
        self.granted = listener.getsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF)
        self._poll, self._before = select.poll(), 0
        self._poll.register(listener, select.POLLIN)
        for _ in self.datagrams(most=2**16):  # Discard what came before this node started.
            pass
        self._before = self.overflowed()

    def wait(self, seconds: float) -> None:
        self._poll.poll(seconds * 1000)

    def datagrams(self, most: int = 1024) -> Iterator[bytes]:
        """Yield up to `most` of the datagrams that wait in the socket's buffer."""
        receive, handle, buffer = _libc().recv, self.listener.fileno(), self._buffer
        view, flags = memoryview(buffer), int(socket.MSG_DONTWAIT)
        for _ in range(most):
            if (size := receive(handle, buffer, len(buffer), flags)) < 0:
                return
            yield view[:size].tobytes()

    def overflowed(self) -> int:
        """Count the datagrams that found the receive buffer full. Only Linux reports them."""
        with suppress(OSError, struct.error):
            if sys.platform == "linux":
                counts = self.listener.getsockopt(socket.SOL_SOCKET, SO_MEMINFO, 36)
                return int(struct.unpack("9I", counts)[8] - self._before) % 2**32
        return 0


def _packed(ip: str, port: int) -> bytes:
    """Pack an address as a C `sockaddr_in`."""
    family = struct.pack("H", socket.AF_INET) if sys.platform == "linux" else b"\x10\x02"
    return family + port.to_bytes(2) + socket.inet_aton(ip) + bytes(8)


def _send(sender: socket.socket, datagram: bytes, to: bytes, retry_on: Container[int]) -> int:
    """Send a datagram, and return the error's number, or 0 if the kernel took it.

    After an error in `retry_on`, it tries again for up to ROOM_SECONDS. The socket is not
    connected, so it gets no error when nobody listens.
    """
    deadline = None
    while _libc().sendto(sender.fileno(), datagram, len(datagram), 0, to, len(to)) < 0:
        error, deadline = ctypes.get_errno(), deadline or time.monotonic() + ROOM_SECONDS
        if error not in retry_on or time.monotonic() > deadline:
            return error
        time.sleep(ROOM_PAUSE)  # Polling would not wait: after ENOBUFS a socket is writable.
    return 0


class Group:
    """Sends to a multicast group, so that one send reaches all nodes.

    It follows its interface by name, through a new address and through being plugged in again.
    """

    copies = 1

    def __init__(self, listener: socket.socket, hops: int) -> None:
        self.address, self._listener = Address(*listener.getsockname()), listener
        self.socket, self._to = socket.socket(type=socket.SOCK_DGRAM), _packed(*self.address)
        self.socket.setblocking(False)
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_TTL, hops)
        self._ip = interface_of(listener)
        self._interface = next(iter(interfaces_with([self._ip])), "")
        self._number = 0  # of the interface, which gets a new one when it is plugged in again
        self.failure, self.mtu, self._looked = "", LARGEST_MTU, float("-inf")
        self._send_from(self._ip)
        self.reconnect()

    def send(self, datagram: bytes) -> None:
        """Send a datagram. If the link is slower than our pace, wait briefly for buffer space."""
        if (error := _send(self.socket, datagram, self._to, NO_ROOM)) in NO_ROOM:
            self.failure = "the link cannot take what this node sends. Lower runtime.megabits."
        elif error:
            remedy = f"Check that the interface is up. {USE_UDP}"
            self.failure = f"cannot send to {self.address}: {os.strerror(error)}. {remedy}"

    def reconnect(self) -> None:
        """Look at the interface again: take up its MTU, and rejoin if it has changed."""
        if time.monotonic() < self._looked + LOOK_AT_INTERFACE_EVERY:
            return
        self._looked = time.monotonic()
        with suppress(OSError, KeyError):  # While it is away or has no address, sends fail.
            ips = addresses_by_interface()[self._interface]
            ip = self._ip if self._ip in ips else ips[0]
            number = socket.if_nametoindex(self._interface)
            if ip != self._ip or self._number not in (0, number):
                _leave(self._listener, self._ip, self._number)
                _join(self._listener, ip)
                self._send_from(ip)
            self._ip, self._number, self.mtu = ip, number, smallest_mtu([self._interface])

    def _send_from(self, ip: str) -> None:
        self.socket.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton(ip))

    def close(self) -> None:
        self.socket.close()


class Peers:
    """Sends a copy of each datagram to every other node, whether or not that node listens to us.

    A failed send counts as a lost datagram. Each peer has a socket of its own, since datagrams that
    wait for a dead peer would fill a shared socket's buffer.
    """

    failure = ""

    def __init__(self, others: Iterable[Address]) -> None:
        self._peers = [(Lookup(it.host), it.port, _socket(socket.SO_SNDBUF)) for it in others]
        self.copies, self._looked = len(self._peers), time.monotonic()
        self._known: list[tuple[socket.socket, bytes]] = []
        self._failing: set[socket.socket] = set()  # those whose last send failed
        self.mtu = LARGEST_MTU
        """The smallest MTU of the interfaces that lead to the peers."""
        self.reconnect()

    def send(self, datagram: bytes) -> None:
        """Send the copies. Wait briefly for room in the interface's queue, but for no one peer."""
        for sender, to in self._known:
            retry_on = () if sender in self._failing else (errno.ENOBUFS,)
            if _send(sender, datagram, to, retry_on):
                self._failing.add(sender)
            else:
                self._failing.discard(sender)

    def reconnect(self) -> None:
        """Look up the peers' names again, since a restarted peer may have a new address."""
        if again := time.monotonic() - self._looked > LOOK_UP_EVERY:
            self._looked = time.monotonic()
        for lookup, _, _ in self._peers:
            if again or not lookup.ip:
                lookup.refresh()
        found = [
            (sender, ip, port)
            for lookup, port, sender in self._peers
            if (ip := lookup.ip) and ":" not in ip
        ]
        known = [(sender, _packed(ip, port)) for sender, ip, port in found]
        if again or known != self._known:
            sources = map(source_address, {ip for _, ip, _ in found})
            self.mtu = smallest_mtu(interfaces_with(sources))
        self._known = known

    def close(self) -> None:
        for _, _, sender in self._peers:
            sender.close()
