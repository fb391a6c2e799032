"""What nodes and the coordinator say to each other.

A node says where it is. The coordinator answers with a phase, a round and its last turn, and
nothing else: there is no room in an answer for who is there, or for how many.
"""

import struct
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from pulm_net.frames import Identity, Rejected, why_unreadable

MAGIC = b"PULB"
VERSION = 2
MAX_BYTES = 2**15
LAST_ROUND = 2**62
SAVED = 3  # how many of its checkpoints a node names

# A node's state.
WARMING_UP = 0  # its sockets are open, and it is listening for its senders
READY = 1  # it can begin, and has recorded the rounds before `round`
ARRIVED = 2  # it has broadcast `round`
FINISHED = 3  # it has left for good

# The coordinator's phase.
GATHERING = 0  # not everyone is up yet
HOLD = 1  # everyone is up; do not begin yet
OPEN = 2  # every round before this one is over
REFUSALS = {
    3: "speaks another wire version. Install the same pulm everywhere",
    4: "runs another experiment. Give every machine the same settings",
    5: "belongs to another run. Check --coordinator and --run",
    6: "already has a live node with this index. Give each node its own",
    7: "says that the run has ended",
}
OTHER_VERSION, OTHER_EXPERIMENT, OTHER_RUN, REPEATED_INDEX, RUN_IS_OVER = REFUSALS

# Why a round did not count.
BACK = 0  # nobody held the live state, as at the start: go back to what was saved at `round`
SWITCH = 1  # the nodes were at different calls: all begin `call` afresh
DONE = 2  # every node was satisfied: `call` is over

_REPORT = struct.Struct("<4sBBH8s8sQQ")
_INTENT = struct.Struct(f"<??QI{SAVED}qH")
_ANSWER = struct.Struct("<4sBBQ")
_TURN = struct.Struct("<QQBQ")
_SHORTEST = _REPORT.size + _INTENT.size + _TURN.size


class Turn(NamedTuple):
    """A round did not count, and the cluster goes on from `round` in a new era.

    So a round may be run more than once, but never twice in one era.
    """

    epoch: int = 0
    round: int = 0
    why: int = BACK
    follows: int = 0  # the era before it; after BACK, the one whose checkpoints hold
    call: bytes = b""


class Intent(NamedTuple):
    """What a node does in a round."""

    live: bool = False  # it holds the cluster's state, and not an older one
    satisfied: bool = False  # it needs no more rounds of this call
    rank: int = 0  # of different calls, the one with the lowest rank goes first
    call: bytes = b""  # opaque to the barrier
    saved: tuple[int, ...] = ()  # the rounds that it could go back to
    view: int = 0  # whose inputs satisfy it, as a checksum that all must share; 0 for any


class Report(NamedTuple):
    state: int
    node: int
    process: int  # random; tells a restarted node, or a second one, from the first
    round: int
    turn: Turn = Turn()  # the last that it knows of, from which a restarted barrier learns it
    intent: Intent = Intent()


def all_satisfied(intents: Sequence[Intent]) -> bool:
    return all(it.satisfied for it in intents) and len({it.view for it in intents} - {0}) <= 1


def encode_report(identity: Identity, report: Report) -> bytes:
    state, node, process, round, turn, intent = report
    head = _REPORT.pack(MAGIC, VERSION, state, node, *identity, process, round)
    return head + _encode_rest(turn, intent)


def decode_report(identity: Identity, frame: bytes) -> Report:
    if len(frame) < _SHORTEST:
        raise why_unreadable(frame, MAGIC, VERSION, _SHORTEST)
    magic, version, state, node, experiment, run, process, round = _REPORT.unpack_from(frame)
    if magic != MAGIC or version != VERSION or state > FINISHED:
        raise why_unreadable(frame, MAGIC, VERSION, len(frame))
    if run != identity.run:
        raise Rejected("other_run", node)
    if experiment != identity.experiment:
        raise Rejected("other_experiment", node)
    if round > LAST_ROUND:
        raise Rejected("future", node)
    return Report(state, node, process, round, *_decode_rest(frame[_REPORT.size :]))


def encode_answer(phase: int, round: int = 0, turn: Turn = Turn()) -> bytes:  # noqa: B008
    return _ANSWER.pack(MAGIC, VERSION, phase, round) + _encode_turn(turn)


def decode_answer(frame: bytes) -> tuple[int, int, Turn]:
    if frame[:4] == MAGIC and frame[4:5] not in (b"", bytes([VERSION])):
        return OTHER_VERSION, 0, Turn()
    if len(frame) >= _ANSWER.size:
        magic, _, phase, round = _ANSWER.unpack_from(frame)
        if magic == MAGIC and phase <= RUN_IS_OVER and round <= LAST_ROUND:
            return phase, round, _decode_turn(frame[_ANSWER.size :])
    raise why_unreadable(frame, MAGIC, VERSION, max(len(frame), _ANSWER.size))


# What follows a frame's round is mostly the same as in the round before.
@lru_cache(16)
def _encode_rest(turn: Turn, intent: Intent) -> bytes:
    live, satisfied, rank, call, saved, view = intent
    padded = (*saved, *[-1] * SAVED)[:SAVED]
    return _INTENT.pack(live, satisfied, rank, view, *padded, len(call)) + call + _encode_turn(turn)


@lru_cache(16)
def _decode_rest(rest: bytes) -> tuple[Turn, Intent]:
    live, satisfied, rank, view, *saved, length = _INTENT.unpack_from(rest)
    if max(saved) > LAST_ROUND:
        raise Rejected("future")
    end = _INTENT.size + length
    rounds = () if live else tuple(each for each in saved if each >= 0)
    intent = Intent(live, satisfied, rank, rest[_INTENT.size : end], rounds, view)
    return _decode_turn(rest[end:]), intent


def _encode_turn(turn: Turn) -> bytes:
    return _TURN.pack(*turn[:4]) + len(turn.call).to_bytes(2, "little") + turn.call


@lru_cache(16)
def _decode_turn(encoded: bytes) -> Turn:
    start = _TURN.size + 2
    size = start + int.from_bytes(encoded[start - 2 : start], "little")
    if len(encoded) != size:
        raise Rejected("cut_short" if len(encoded) < size else "too_large")
    epoch, round, why, follows = _TURN.unpack_from(encoded)
    if why > DONE or max(epoch, round, follows) > LAST_ROUND:
        raise Rejected("malformed")
    return Turn(epoch, round, why, follows, encoded[start:])
