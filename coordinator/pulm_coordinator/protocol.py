"""What nodes and the coordinator say to each other.

A node says where it is. The coordinator answers with a word and a round, and nothing else: there
is no room in an answer for who is there, or for how many.
"""

import hashlib
import struct
from typing import NamedTuple

MAGIC = b"PULB"
VERSION = 1
MAX_BYTES = 4096
LAST_ROUND = 2**62

# A node's state.
WARMING_UP = 0  # its sockets are open, and it is listening for its senders
READY = 1  # it can begin at `round`
ARRIVED = 2  # it has broadcast `round`, and itself needs no round before `until`
FINISHED = 3  # it has left for good

# The coordinator's word.
GATHERING = 0  # not everyone is up yet
HOLD = 1  # everyone is up; do not begin yet
OPEN = 2  # every round before this one is over
REFUSALS = {
    3: "speaks another wire version. Install the same pulm everywhere",
    4: "runs another experiment. Give every machine the same settings",
    5: "belongs to another run. Check --coordinator and --run",
    6: "already has a live node with this index. Give each node its own",
}
OTHER_VERSION, OTHER_EXPERIMENT, OTHER_RUN, REPEATED_INDEX = REFUSALS

# In every version, a report begins with the magic, the version, one more byte and the node.
_PREFIX = struct.Struct("<4sBBH")
_REPORT = struct.Struct("<4sBBH8s8sQQQ")
_ANSWER = struct.Struct("<4sBBQ")


class Rejected(Exception):
    """A frame that is counted by this reason, and otherwise treated as lost."""

    def __init__(self, reason: str, node: int | None = None) -> None:
        self.reason, self.node = reason, node


class Identity(NamedTuple):
    """What the processes of one run have in common: eight opaque bytes each."""

    experiment: bytes
    run: bytes

    @classmethod
    def of(cls, fingerprint: bytes, run: str) -> "Identity":
        return cls(fingerprint, hashlib.sha256(run.encode(errors="replace")).digest()[:8])


class Report(NamedTuple):
    state: int
    node: int
    process: int  # random; tells a restarted node, or a second one, from the first
    round: int
    until: int


def encode_report(identity: Identity, report: Report) -> bytes:
    return _REPORT.pack(MAGIC, VERSION, report.state, report.node, *identity, *report[2:])


def decode_report(identity: Identity, frame: bytes) -> Report:
    if len(frame) != _REPORT.size:
        raise why_unreadable(frame, MAGIC, VERSION, _REPORT.size)
    magic, version, state, node, experiment, run, process, round, until = _REPORT.unpack(frame)
    if magic != MAGIC or version != VERSION or state > FINISHED:
        raise why_unreadable(frame, MAGIC, VERSION, _REPORT.size)
    if run != identity.run:
        raise Rejected("other_run", node)
    if experiment != identity.experiment:
        raise Rejected("other_experiment", node)
    if round > LAST_ROUND or until > LAST_ROUND:
        raise Rejected("future", node)
    return Report(state, node, process, round, until)


def why_unreadable(frame: bytes | memoryview, magic: bytes, version: int, size: int) -> Rejected:
    """The reason for a frame that is not the `size` bytes of this protocol and version."""
    if len(frame) < _PREFIX.size:
        return Rejected("cut_short")
    its_magic, its_version, _, node = _PREFIX.unpack_from(frame)
    if its_magic == magic and its_version != version:
        return Rejected("other_version", node)
    if its_magic != magic or len(frame) == size:
        return Rejected("malformed")
    return Rejected("cut_short" if len(frame) < size else "too_large", node)


def encode_answer(word: int, round: int = 0) -> bytes:
    return _ANSWER.pack(MAGIC, VERSION, word, round)


def decode_answer(frame: bytes) -> tuple[int, int]:
    if len(frame) == _ANSWER.size:
        magic, version, word, round = _ANSWER.unpack(frame)
        if (magic, version) == (MAGIC, VERSION) and word <= REPEATED_INDEX and round <= LAST_ROUND:
            return word, round
    if frame[:4] == MAGIC and frame[4:5] not in (b"", bytes([VERSION])):
        return OTHER_VERSION, 0
    raise why_unreadable(frame, MAGIC, VERSION, _ANSWER.size)
