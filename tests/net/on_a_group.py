"""Datagram transports by themselves, with no node around them."""

from pulm_net.datagrams.reader import Reader
from pulm_net.datagrams.sockets import Group, Receiver
from pulm_net.datagrams.transport import Datagrams
from pulm_net.datagrams.writer import Writer
from pulm_net.frames import Identity

GROUP = "239.255.80.77"


def member(listener, node, senders, loss=0.1, megabits=100):
    writer = Writer(node, Identity(b"e" * 8, b"r" * 8), b"k" * 32, 1400, loss)
    return Datagrams(
        Receiver(listener), Group(listener, 1), Reader(writer, senders, 10**7), megabits, print
    )


def frames_until(transport, last):
    """Those that come before this one, which the sender must repeat."""
    frames = []
    while (frame := transport.receive(0.01)) != last:
        frames += [frame] * (frame is not None)
    return frames
