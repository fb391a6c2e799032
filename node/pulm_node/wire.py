"""A data message: a header of 40 bytes, then one little-endian array. All in one frame.

magic (4), version (1), kind (1), sender (2), experiment (8), run (8), round (8), numbers (8)
"""

import struct
from typing import Any

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm_coordinator.protocol import Identity, Rejected, why_unreadable

MAGIC = b"PULM"
VERSION = 1
HEADER = struct.Struct("<4sBBH8s8sQQ")

HELLO = 0  # warming up
ALIVE = 1  # still in this round
QUIET = 2  # nothing to say in this round
# The other kinds are the bytes in each number.
TYPES: dict[int, np.dtype[Any]] = {4: np.dtype("<f4"), 8: np.dtype("<f8")}


def encode_signal(identity: Identity, kind: int, sender: int, round: int) -> bytes:
    return HEADER.pack(MAGIC, VERSION, kind, sender, *identity, round, 0)


def encode(identity: Identity, sender: int, round: int, message: Vector) -> bytes:
    kind = message.itemsize
    header = HEADER.pack(MAGIC, VERSION, kind, sender, *identity, round, len(message))
    return b"".join((header, message.astype(TYPES[kind], "C", copy=False).data))


def decode(identity: Identity, frame: bytes | memoryview) -> tuple[int, int, int, Vector | None]:
    """The kind, sender, round and array. The array is a view of the frame: nothing is allocated."""
    if len(frame) < HEADER.size:
        raise why_unreadable(frame, MAGIC, VERSION, HEADER.size)
    magic, version, kind, sender, experiment, run, round, numbers = HEADER.unpack_from(frame)
    dtype = TYPES.get(kind)
    size = HEADER.size + kind * numbers
    if magic != MAGIC or version != VERSION or len(frame) != size:
        raise why_unreadable(frame, MAGIC, VERSION, size)
    if run != identity.run:
        raise Rejected("other_run", sender)
    if experiment != identity.experiment:
        raise Rejected("other_experiment", sender)
    if dtype is None:
        if kind > QUIET or numbers:
            raise Rejected("malformed")
        return kind, sender, round, None
    message = np.frombuffer(frame, dtype, numbers, HEADER.size)
    if not is_finite(message):
        raise Rejected("not_finite", sender)
    return kind, sender, round, message
