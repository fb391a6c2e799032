"""What the frames of every protocol have in common: whose they are, and why one is refused."""

import hashlib
import struct
from typing import NamedTuple

from pulm.errors import Rejected as Rejected

# In every version, a frame from a node begins with the magic, the version, a byte and the node.
PREFIX = struct.Struct("<4sBBH")
UNKNOWN_EXPERIMENT = b"talk\0\0\0\0"
"""Stands for the experiment of sites, which is not known until they have agreed on their data."""
PACKET_MARK = 0xA0
"""The upper four bits of the first byte in a packet of readings. All else begins with a P."""


class Identity(NamedTuple):
    """What the processes of one run have in common: eight opaque bytes each."""

    experiment: bytes
    run: bytes

    @classmethod
    def of(cls, fingerprint: bytes, run: str) -> "Identity":
        return cls(fingerprint, hashlib.sha256(run.encode(errors="replace")).digest()[:8])


def why_unreadable(frame: bytes | memoryview, magic: bytes, version: int, size: int) -> Rejected:
    """Say why a frame is not the `size` bytes of this protocol and version."""
    if len(frame) < PREFIX.size:
        return Rejected("cut_short")
    its_magic, its_version, _, node = PREFIX.unpack_from(frame)
    if its_magic == magic and its_version != version:
        return Rejected("other_version", node)
    if its_magic != magic or len(frame) == size:
        return Rejected("malformed")
    return Rejected("cut_short" if len(frame) < size else "too_large", node)


def is_packet(data: bytes) -> bool:
    """Return whether this begins like a packet of readings, of any version."""
    return bool(data) and data[0] & 0xF0 == PACKET_MARK


def sender_of(data: bytes | memoryview) -> int:
    """Return the node that a frame, a datagram or a packet of readings names as its sender."""
    return int.from_bytes(data[1:3] if is_packet(bytes(data[:1])) else data[6:8], "little")
