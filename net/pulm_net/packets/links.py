"""What carries small packets: datagrams, ZeroMQ, or a transport of the user's own."""

import inspect
import socket
import time
from collections.abc import Iterable
from typing import Protocol

from pulm.errors import InputError
from pulm_net.datagrams.format import IP_AND_UDP
from pulm_net.datagrams.sockets import Group, Peers, Receiver
from pulm_net.sockets import end_context
from pulm_net.zeromq import ZeroMQ

ETHERNET = 14
TCP_AND_CURVE = 94  # IP, TCP with its timestamps, ZeroMQ's framing, and its encryption
POLL_SECONDS = 0.005


class PacketTransport(Protocol):
    """A transport of your own, such as a modem. Each method is called from a thread of its own."""

    def send(self, packet: bytes, /) -> object:
        """Broadcast one packet. It may be lost, damaged, repeated or late."""

    def receive(self, timeout: float, /) -> bytes | None:
        """Return one whole packet, or None if none comes within so many seconds."""


class Link:
    """The link of a node that is alone, and what all links have.

    One thread calls `send`, and another `receive` and `tend`.
    """

    overhead = 0
    """The bytes that the network adds to a packet."""
    copies = 1
    """How often a packet is sent: once, or once for each other node, whether that one listens."""

    def __init__(self, mtu: int) -> None:
        self.largest = mtu
        """The most bytes in a packet."""

    def cost(self, packet_bytes: int) -> int:
        """Return the bytes that leave the machine for such a packet."""
        return (packet_bytes + self.overhead) * self.copies

    def send(self, packet: bytes) -> None:
        pass

    def receive(self, seconds: float) -> Iterable[bytes]:
        """Return the packets that have come, and wait for one for up to so many seconds."""
        time.sleep(seconds)
        return ()

    def tend(self, silent: Iterable[int]) -> str:
        """Keep the link working, and return what has gone wrong with it lately, if anything."""
        return ""

    def close(self) -> None:
        pass


class DatagramLink(Link):
    """One UDP datagram for each packet, to a group or to every peer."""

    overhead = IP_AND_UDP + ETHERNET

    def __init__(self, mtu: int, listener: socket.socket, outlet: Group | Peers) -> None:
        self._mtu, self._ear, self._outlet = mtu, Receiver(listener), outlet
        self.copies = max(1, outlet.copies)
        self.tend(())

    def send(self, packet: bytes) -> None:
        self._outlet.send(packet)

    def receive(self, seconds: float) -> Iterable[bytes]:
        self._ear.wait(seconds)
        return self._ear.datagrams(most=256)

    def tend(self, silent: Iterable[int]) -> str:
        self._outlet.reconnect()
        self.largest = min(self._mtu, self._outlet.mtu) - IP_AND_UDP
        failure, self._outlet.failure = self._outlet.failure, ""
        return failure

    def close(self) -> None:
        self._outlet.close()
        self._ear.listener.close()


class ZeroMQLink(Link):
    """One ZeroMQ frame for each packet. The budget takes it that all other nodes subscribe."""

    overhead = TCP_AND_CURVE + ETHERNET

    def __init__(self, mtu: int, transport: ZeroMQ, nodes: int) -> None:
        self.largest, self.copies, self._transport = mtu, max(1, nodes - 1), transport

    def send(self, packet: bytes) -> None:
        self._transport.broadcast(packet)

    def receive(self, seconds: float) -> Iterable[bytes]:
        frame = self._transport.receive(seconds)
        return () if frame is None else [bytes(frame)]

    def tend(self, silent: Iterable[int]) -> str:
        oversized = self._transport.reconnect(silent)
        return "a peer sends frames that are too large to be readings." if oversized else ""

    def close(self) -> None:
        self._transport.close()
        end_context(self._transport.pub.context)


class OwnLink(Link):
    """A user's transport. The user opens it and closes it."""

    def __init__(self, mtu: int, transport: PacketTransport) -> None:
        for name in ("send", "receive"):
            if not _takes_one_argument(getattr(transport, name, None)):
                raise InputError(
                    f"{type(transport).__name__} is no transport: it needs the methods "
                    "send(packet) and receive(timeout). For a built-in one, set runtime.transport."
                )
        self.largest, self._transport = mtu, transport

    def send(self, packet: bytes) -> None:
        self._transport.send(packet)

    def receive(self, seconds: float) -> Iterable[bytes]:
        if packet := self._transport.receive(seconds):
            return [memoryview(packet).tobytes()]
        time.sleep(POLL_SECONDS)  # It may not have waited.
        return ()


def _takes_one_argument(method: object) -> bool:
    if not callable(method):
        return False
    try:
        inspect.signature(method).bind(None)
    except TypeError:
        return False
    except ValueError:  # A compiled method may have no signature.
        pass
    return True
