"""A data message: a header of 64 bytes, then one little-endian array. All in one frame.

magic (4), version (1), kind (1), sender (2), experiment (8), run (8),
era (8), round (8), exchange (8), skipped (8), flags (4), numbers (4)
"""

import struct
from typing import Any, NamedTuple

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm_net.frames import Identity, Rejected, why_unreadable

MAGIC = b"PULM"
VERSION = 2
HEADER = struct.Struct("<4sBBH8s8sQQ8sQII")
LAST_ROUND = 2**48

# A message's kind is the bytes in each of its numbers, or else one of the signals.
TYPES: dict[int, np.dtype[Any]] = {1: np.dtype("u1"), 4: np.dtype("<f4"), 8: np.dtype("<f8")}
QUIET = 128  # nothing to say in this round
ALIVE = 129  # still in this round
HELLO = 130  # warming up
BEACON = 131  # it has spoken in the rounds before this one; its bytes are for the pacer

# Flags say how the sender keeps step. None of them depends on who hears it.
SELF_PACED = 1  # by its neighbours, and not by the barrier's turns
LONELY = 2  # it hears nobody
GATED = 4  # the barrier let it into this round
ABSENT = 8  # it is warming up, or has left
GATHERING = 16  # it is ready, and has yet to learn where to begin


class Stamp(NamedTuple):
    """What a frame is for."""

    epoch: int
    round: int
    exchange: bytes = bytes(8)
    skipped: int = 0  # periods that were jumped over, which are no progress
    flags: int = 0


def encode_signal(
    identity: Identity, kind: int, sender: int, stamp: Stamp, word: bytes = b""
) -> bytes:
    return HEADER.pack(MAGIC, VERSION, kind, sender, *identity, *stamp, len(word)) + word


def encode(identity: Identity, sender: int, stamp: Stamp, message: Vector) -> bytes:
    kind = message.itemsize
    header = HEADER.pack(MAGIC, VERSION, kind, sender, *identity, *stamp, len(message))
    return b"".join((header, message.astype(TYPES[kind], "C", copy=False).data))


def decode(identity: Identity, frame: bytes | memoryview) -> tuple[int, int, Stamp, Vector | None]:
    """The kind, sender, stamp and array. The array is a view of the frame: nothing is allocated."""
    if len(frame) < HEADER.size:
        raise why_unreadable(frame, MAGIC, VERSION, HEADER.size)
    fields = HEADER.unpack_from(frame)
    magic, version, kind, sender, experiment, run = fields[:6]
    stamp, numbers = tuple.__new__(Stamp, fields[6:11]), fields[11]  # Quicker than Stamp().
    itemsize = 1 if kind == BEACON else kind
    dtype, size = TYPES.get(itemsize), HEADER.size + itemsize * numbers
    if magic != MAGIC or version != VERSION or len(frame) != size:
        raise why_unreadable(frame, MAGIC, VERSION, size)
    if run != identity.run:
        raise Rejected("other_run", sender)
    if experiment != identity.experiment:
        raise Rejected("other_experiment", sender)
    if stamp.round > LAST_ROUND:
        raise Rejected("future", sender)
    if dtype is None:
        if not QUIET <= kind <= HELLO or numbers:
            raise Rejected("malformed")
        return kind, sender, stamp, None
    message = np.frombuffer(frame, dtype, numbers, HEADER.size)
    if itemsize > 1 and not is_finite(message):
        raise Rejected("not_finite", sender)
    return kind, sender, stamp, message
