"""A frame between nodes: a header of 64 bytes, one little-endian array, and perhaps a trailer.

    magic (4), version (1), kind (1), sender (2), experiment (8), run (8),
    epoch (8), round (8), exchange (8), skipped (8), state (1), flags (1),
    the numbers in the trailer (2), and those in the array (4)

Nodes that are in step send the same header, apart from its first eight bytes. So a receiver
compares a header with its own first, and decodes only those that differ.
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm_net.frames import PREFIX as PREFIX
from pulm_net.frames import Identity, Rejected, why_unreadable

MAGIC = b"PULM"
SITE_MAGIC = b"PULS"
"""Begins gossip about the sites' data, which counts whatever experiment its sender has."""
VERSION = 3
HEADER = struct.Struct("<4sBBH8s8sQQ8sQBBHI")
SMALL = 4096  # Below so many numbers, a second copy costs less than making a view.
LAST_ROUND = 2**48
TRAILER_TYPE = np.dtype("<u8")

# The kind of a round's message is the bytes in each of its numbers.
TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("u1"), 4: np.dtype("<f4"), 8: np.dtype("<f8")}
# The other kinds carry plain bytes in place of the array.
NO_MESSAGE = 128  # the sender is in this round, and has nothing to mix
HEARTBEAT = 129  # the sender is alive, and has sent for all rounds before this one
GOSSIP = 130  # as a heartbeat, with a packet of the table that `exchange` names

# Flags say how the sender keeps step. None of them depends on who hears it.
SELF_PACED = 1  # the nodes decide their rounds among themselves
ISOLATED = 2  # it hears nobody
GATED = 4  # the optional barrier let it into this round


class Stamp(NamedTuple):
    """The part of a header that says what the frame is for, and its sender's state."""

    epoch: int
    round: int
    exchange: bytes = bytes(8)
    skipped: int = 0  # periods that were jumped over, which are no progress
    state: int = 0  # the sender's membership state
    flags: int = 0


class Frame(NamedTuple):
    """A decoded frame. Its arrays are views of the bytes that came."""

    kind: int
    sender: int
    stamp: Stamp
    array: Vector
    trailer: Vector | None


def encode(
    identity: Identity, sender: int, stamp: Stamp, message: Vector, trailer: bytes = b""
) -> bytes:
    """Return the frame of a round's message."""
    kind, trailing = message.itemsize, len(trailer) // 8
    header = HEADER.pack(MAGIC, VERSION, kind, sender, *identity, *stamp, trailing, len(message))
    if message.dtype is TYPES[kind] and len(message) < SMALL:
        return header + message.tobytes() + trailer
    return b"".join((header, message.astype(TYPES[kind], "C", copy=False).data, trailer))


def encode_bytes(
    identity: Identity,
    kind: int,
    sender: int,
    stamp: Stamp,
    *content: bytes | memoryview,
    magic: bytes = MAGIC,
) -> bytes:
    """Return a frame of one of the kinds that carry plain bytes, given in parts."""
    size = sum(memoryview(part).nbytes for part in content)
    header = HEADER.pack(magic, VERSION, kind, sender, *identity, *stamp, 0, size)
    return b"".join((header, *content))


def decode(identity: Identity, frame: bytes | memoryview) -> Frame:
    """Decode a frame. Raises Rejected unless it is whole, and of this run and experiment."""
    magic = SITE_MAGIC if frame[:4] == SITE_MAGIC else MAGIC
    if len(frame) < HEADER.size:
        raise why_unreadable(frame, magic, VERSION, HEADER.size)
    fields = HEADER.unpack_from(frame)
    its_magic, version, kind, sender, experiment, run = fields[:6]
    stamp, (trailing, numbers) = Stamp._make(fields[6:12]), fields[12:]
    itemsize = 1 if kind >= NO_MESSAGE else kind
    end = HEADER.size + itemsize * numbers
    size = end + trailing * TRAILER_TYPE.itemsize
    if its_magic != magic or version != VERSION or len(frame) != size:
        raise why_unreadable(frame, magic, VERSION, size)
    if run != identity.run:
        raise Rejected("other_run", sender)
    if experiment != identity.experiment and magic == MAGIC:
        raise Rejected("other_experiment", sender, bytes(frame) if kind == HEARTBEAT else b"")
    if stamp.round > LAST_ROUND:
        raise Rejected("future", sender)
    if itemsize not in TYPES or kind > GOSSIP or (magic == SITE_MAGIC and kind != GOSSIP):
        raise Rejected("malformed")
    array = np.frombuffer(frame, TYPES[itemsize], numbers, HEADER.size)
    trailer = np.frombuffer(frame, TRAILER_TYPE, trailing, end) if trailing else None
    return Frame(kind, sender, stamp, array, trailer)


def heartbeat_content(settings: bytes, epoch: bytes) -> bytes:
    """Join the checksums of the sender's settings and its coded epoch. Either may be empty."""
    return len(settings).to_bytes(2, "little") + settings + epoch if settings or epoch else b""


def split_heartbeat(content: bytes) -> tuple[bytes, bytes]:
    """Undo `heartbeat_content`."""
    end = 2 + int.from_bytes(content[:2], "little")
    return content[2:end], content[end:]


def settings_in(frame: bytes) -> bytes:
    """Return the checksums of settings in the start of a heartbeat, if it holds them all."""
    content = frame[HEADER.size :]
    settings = split_heartbeat(content)[0]
    whole = content[:2] == len(settings).to_bytes(2, "little")
    return settings if whole and frame[:6] == MAGIC + bytes([VERSION, HEARTBEAT]) else b""
