"""What surrounds a packet's content: who sent it, when, and a seal. This module does no I/O.

    without keys, 16 bytes: mark (1), sender (2), start (3), clock (4), serial (2), CRC-32 (4)
    with keys, 40 bytes:    mark (1), sender (2), start (11), clock (4), serial (6), tag (16)

The mark holds the version, and whether there are keys. `start` is random, and names the sender's
incarnation. The seal comes last, and also covers the ids of the run and the experiment, which are
not sent. With keys, each incarnation derives its own key, and a packet counts only if its serial
is above all that came from that incarnation, so a replay changes nothing.

`clock` is the sender's, in milliseconds. Its setting does not matter: a listener only compares how
far it has moved with how far its own clock has. So it knows how much longer than the quickest
packet this one took, in a modem's queue, behind a cut, or while the listener was frozen.
"""

import struct
from dataclasses import dataclass
from typing import NamedTuple

from pulm_net.datagrams.seals import Seal, seal_of
from pulm_net.frames import PACKET_MARK, Identity, Rejected, is_packet

VERSION = 1
PLAIN, KEYED = struct.Struct("<BH3sI2s"), struct.Struct("<BH11sI6s")
START_BYTES = 11
REMEMBERED = 2**14  # incarnations, of all senders together
DRIFT = 2e-4  # The most by which two clocks' rates differ.
FORGET_DELAY = 60.0
"""A delay that stays cannot be told from a clock that paused, so it fades in so many seconds."""


def incarnations_kept(nodes: int) -> int:
    """Return how many of each node's incarnations a listener remembers."""
    return max(4, REMEMBERED // nodes)


class Opened(NamedTuple):
    """A packet that has passed its checks."""

    sender: int
    content: bytes
    delay: float  # in seconds, beyond that of the sender's quickest packet
    missed: int  # packets of the sender since the last that came


@dataclass(slots=True)
class _Incarnation:
    seal: Seal
    serial: int
    clock: int
    heard: float
    delay: float = 0.0

    def note_time(self, clock: int, now: float) -> None:
        passed = now - self.heard
        longer = _signed(1000 * passed - (clock - self.clock), 2**32) / 1000
        kept = self.delay * (1 - min(passed, 1) / FORGET_DELAY)
        self.delay = max(0.0, kept + longer - DRIFT * passed)
        self.clock, self.heard = clock, now


class Headers:
    """Seals this node's packets, and opens those of the others."""

    def __init__(
        self, node: int, nodes: int, identity: Identity, key: bytes | None, start: bytes
    ) -> None:
        """`start` is `START_BYTES` random bytes."""
        self.node, self._nodes, self._identity, self._key = node, nodes, b"".join(identity), key
        self._header, self._serial_bytes = (KEYED, 6) if key else (PLAIN, 2)
        self._mark = PACKET_MARK | VERSION << 1 | bool(key)
        self._start, self._serial = start if key else start[:3], 0
        self._seal = self._seal_of(self._start)
        self.size = self._header.size + self._seal.size
        self._heard: dict[int, dict[bytes, _Incarnation]] = {}

    def seal(self, content: bytes, now: float) -> bytes:
        self._serial += 1
        serial = self._serial.to_bytes(8, "little")[: self._serial_bytes]
        clock = round(1000 * now) % 2**32
        header = self._header.pack(self._mark, self.node, self._start, clock, serial)
        return self._seal.close(self._identity + header, self._serial, content)[
            len(self._identity) :
        ]

    def open(self, packet: bytes, now: float) -> Opened | None:
        """Return None for an echo of our own packet. Raises Rejected, and then changes nothing."""
        if not is_packet(packet):
            raise Rejected("rounds" if packet.startswith(b"PUL") else "malformed")
        if packet[0] != self._mark:
            reason = "other_keys" if packet[0] == self._mark ^ 1 else "other_version"
            raise Rejected(reason, int.from_bytes(packet[1:3], "little"))
        if len(packet) < self.size:
            raise Rejected("cut_short")
        _, sender, start, clock, counted = self._header.unpack_from(packet)
        if (sender, start) == (self.node, self._start):
            return None
        serial, known = int.from_bytes(counted, "little"), self._heard.get(sender, {}).get(start)
        seal = known.seal if known else self._seal_of(start)
        try:
            content = seal.open(self._identity + packet, serial, sender)
        except Rejected as rejection:
            raise Rejected(rejection.reason, sender) from None
        if sender >= self._nodes:
            raise Rejected("malformed")
        if self._key and known and serial <= known.serial:
            raise Rejected("repeated")
        known = known or _Incarnation(seal, serial - 1, clock, now)
        self._remember(sender, start, known)
        ahead = int(_signed(serial - known.serial, 256**self._serial_bytes))
        known.serial = serial
        known.note_time(clock, now)
        return Opened(sender, content, known.delay, max(0, ahead - 1))

    def _remember(self, sender: int, start: bytes, incarnation: _Incarnation) -> None:
        """Keep the incarnations that were heard last."""
        known = self._heard.setdefault(sender, {})
        known.pop(start, None)
        known[start] = incarnation
        if len(known) > incarnations_kept(self._nodes):
            del known[next(iter(known))]

    def _seal_of(self, start: bytes) -> Seal:
        return seal_of(b"readings" + start, self._key, len(self._identity) + self._header.size)


def _signed(difference: float, modulus: int) -> float:
    """Return the difference of two counters that wrap around."""
    return (difference + modulus // 2) % modulus - modulus // 2
