"""What a beacon says beside its round: the node's last turn, and what it has heard of all nodes.

Sets of nodes are integers, with a bit for each seat. They say who is there, and never who hears
whom. All who hear a beacon get the same one.
"""

import struct
import zlib
from typing import NamedTuple

from pulm_coordinator import protocol
from pulm_coordinator.protocol import Report, Turn
from pulm_net.frames import Identity, Rejected

_FIXED = struct.Struct("<HI?B")
_COUNT_BITS = 24


class Word(NamedTuple):
    report: Report
    number: int = 0  # a poll's depth, or a muster's attempt
    differ: bool = False
    seats: tuple[int, ...] = ()


def encode_word(identity: Identity, nodes: int, word: Word) -> bytes:
    report = protocol.encode_report(identity, word.report)
    fixed = _FIXED.pack(len(report), word.number, word.differ, len(word.seats))
    return b"".join([fixed, report, *(it.to_bytes(-(-nodes // 8)) for it in word.seats)])


def decode_word(identity: Identity, nodes: int, encoded: bytes) -> Word:
    if len(encoded) < _FIXED.size:
        raise Rejected("malformed")
    length, number, differ, sets = _FIXED.unpack_from(encoded)
    first, size = _FIXED.size + length, -(-nodes // 8)
    seats = [int.from_bytes(encoded[at : at + size]) for at in range(first, len(encoded), size)]
    if len(encoded) != first + sets * size or any(it >> nodes for it in seats) or number > 2**31:
        raise Rejected("malformed")
    report = protocol.decode_report(identity, encoded[_FIXED.size : first])
    return Word(report, number, differ, tuple(seats))


def new_turn(follows: int, round: int, why: int, call: bytes = b"") -> Turn:
    """Nodes that decide alike get the same era, and those that do not, different ones."""
    mark = zlib.crc32(b"%d %d %d " % (follows, round, why) + call) % 2**_COUNT_BITS
    return Turn(((follows >> _COUNT_BITS) + 1) << _COUNT_BITS | mark, round, why, follows, call)
