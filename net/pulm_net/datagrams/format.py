"""A datagram: a header of 62 bytes, one piece of a frame, and a tag or checksum over both.

magic (4), version (1), sealed (1), sender (2), run (4), experiment (4), incarnation (16),
sent (8), serial (8), index (4), the frame's length (4), k (2), parity (2), escape (2)

An incarnation is one process of a sender. It numbers all its datagrams by `serial`, and the
datagrams of each frame by `index`. Piece `index` belongs to block `index % blocks`, so a burst of
loss is shared among the blocks.
"""

import os
import struct
import time
from typing import NamedTuple

from pulm_net.datagrams.erasure import MOST_PIECES, PRIME, parity_for
from pulm_net.frames import Identity

MAGIC = b"PULD"
VERSION = 1
HEADER = struct.Struct("<4sB?H8s16sQQIIHHH")
IP_AND_UDP = 28
SMALLEST_PIECE = 64  # in bytes, for a frame that has several pieces


def short_identity(identity: Identity) -> bytes:
    """Return the first halves of the run's and the experiment's ids, for a datagram's header.

    Halves are enough, because the frame inside has both ids whole.
    """
    return identity.run[:4] + identity.experiment[:4]


def milliseconds() -> int:
    return max(0, time.time_ns() // 10**6)


def new_incarnation_id() -> bytes:
    """Return the time in milliseconds, followed by random bytes."""
    return milliseconds().to_bytes(6) + os.urandom(10)


def began(incarnation_id: bytes) -> int:
    """Return when an incarnation began, in milliseconds by the sender's clock, as `sent` is."""
    return int.from_bytes(incarnation_id[:6])


class Layout(NamedTuple):
    """How a frame is cut: into blocks of k data pieces, each block with its parity pieces."""

    length: int
    k: int
    parity: int
    size: int  # of each piece

    @classmethod
    def of(cls, length: int, room: int, loss: float) -> "Layout":
        pieces = -(-length // (room // 2 * 2))
        blocks = -(-pieces // MOST_PIECES)
        k = -(-pieces // blocks)
        return cls(length, k, parity_for(k, blocks, loss), -(-length // (2 * k * blocks)) * 2)

    @property
    def blocks(self) -> int:
        return -(-self.length // (self.k * self.size))

    @property
    def datagrams(self) -> int:
        return self.blocks * (self.k + self.parity)

    def is_possible(self) -> bool:
        """Return whether the pieces can be decoded, with memory in proportion to the frame."""
        return (
            0 < self.k <= min(MOST_PIECES, PRIME - self.parity)
            and self.size % 2 == 0
            and 0 < min(self.length, SMALLEST_PIECE) <= self.size
            and self.k * self.size <= 2 * self.length
        )
