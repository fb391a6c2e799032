"""What nodes and the coordinator send each other.

A node reports where it is. The coordinator answers with its phase, the open round and the current
epoch, and nothing else: an answer has no room for who is there, or for how many.

Both frames end with the round. What comes before it rarely changes, so its coding is cached.
"""

import struct
from enum import IntEnum
from functools import lru_cache
from typing import NamedTuple

from pulm_coordinator.rounds import Epoch, Outcome, Vote
from pulm_net.frames import Identity, Rejected, why_unreadable

MAGIC = b"PULB"
VERSION = 3
MAX_BYTES = 2**15
LAST_ROUND = 2**62
MOST_CHECKPOINTS = 3


class State(IntEnum):
    """A node's membership state. `pulm_node.sync.states` has the transitions."""

    STARTING = 0
    READY = 1
    RECOVERING = 2
    UP_TO_DATE = 3
    FINISHED = 4


IN_ROUNDS = frozenset({State.RECOVERING, State.UP_TO_DATE})


class Phase(IntEnum):
    """What the coordinator answers: one of its three phases, or why it refuses the node."""

    RENDEZVOUS = 0  # not enough nodes are there yet
    HOLD = 1  # enough are there, but the round is not open yet
    OPEN = 2  # every round before the one in the answer is over
    OTHER_VERSION = 3
    OTHER_EXPERIMENT = 4
    OTHER_RUN = 5
    REPEATED_INDEX = 6
    RUN_IS_OVER = 7


class Report(NamedTuple):
    """What a node tells the coordinator, once in each round and again as its heartbeat."""

    state: State
    node: int
    incarnation: int
    """A random number that tells a restarted node, or a second one, from the first."""
    epoch: Epoch = Epoch()
    """The newest epoch that the node knows. A restarted coordinator learns it from here."""
    vote: Vote = Vote()
    checkpoints: tuple[int, ...] = ()
    """The rounds that the node could go back to. It names them only while not up to date."""
    round: int = 0
    """The round that it has sent its message for. Before its first, where its record ends."""


class Answer(NamedTuple):
    """What the coordinator tells a node."""

    phase: Phase
    epoch: Epoch = Epoch()
    settings: bytes = b""
    """With OTHER_EXPERIMENT, the opaque checksums of the coordinator's settings."""
    round: int = 0


_REPORT = struct.Struct(f"<4sBBH8s8sQ{MOST_CHECKPOINTS}qH")
_ANSWER = struct.Struct("<4sBBH")
_VOTE = struct.Struct("<??QI")
_EPOCH = struct.Struct("<QQBQH")
_ROUND = struct.Struct("<Q")


def encode_report(identity: Identity, report: Report) -> bytes:
    return _encode_report(identity, report[:-1]) + _ROUND.pack(report.round)


def decode_report(identity: Identity, frame: bytes) -> Report:
    if len(frame) < (shortest := _REPORT.size + _VOTE.size + _EPOCH.size + _ROUND.size):
        raise why_unreadable(frame, MAGIC, VERSION, shortest)
    report = Report._make((*_decode_report(identity, frame[:-8]), *_ROUND.unpack(frame[-8:])))
    if report.round > LAST_ROUND:
        raise Rejected("future", report.node)
    return report


@lru_cache(16)
def _encode_report(
    identity: Identity, fields: tuple[State, int, int, Epoch, Vote, tuple[int, ...]]
) -> bytes:
    state, node, incarnation, epoch, vote, checkpoints = fields
    padded = (*checkpoints, *[-1] * MOST_CHECKPOINTS)[:MOST_CHECKPOINTS]
    voted = encode_vote(vote)
    head = _REPORT.pack(MAGIC, VERSION, state, node, *identity, incarnation, *padded, len(voted))
    return head + voted + encode_epoch(epoch)


@lru_cache(1024)
def _decode_report(
    identity: Identity, body: bytes
) -> tuple[State, int, int, Epoch, Vote, tuple[int, ...]]:
    magic, version, state, node, experiment, run, incarnation, *padded, size = _REPORT.unpack_from(
        body
    )
    if magic != MAGIC or version != VERSION or state > State.FINISHED:
        raise why_unreadable(body, MAGIC, VERSION, len(body))
    if run != identity.run:
        raise Rejected("other_run", node)
    if experiment != identity.experiment:
        raise Rejected("other_experiment", node)
    if max(padded) > LAST_ROUND:
        raise Rejected("future", node)
    end, checkpoints = _REPORT.size + size, tuple(round for round in padded if round >= 0)
    vote, epoch = decode_vote(body[_REPORT.size : end]), decode_epoch(body[end:])
    return State(state), node, incarnation, epoch, vote, checkpoints


def encode_answer(answer: Answer) -> bytes:
    phase, epoch, settings, round = answer
    head = _ANSWER.pack(MAGIC, VERSION, phase, len(settings))
    return head + settings + encode_epoch(epoch) + _ROUND.pack(round)


def decode_answer(frame: bytes) -> Answer:
    if frame[:4] == MAGIC and frame[4:5] not in (b"", bytes([VERSION])):
        return Answer(Phase.OTHER_VERSION)
    if len(frame) < _ANSWER.size + _ROUND.size:
        raise Rejected("cut_short")
    (magic, _, phase, size), (round,) = _ANSWER.unpack_from(frame), _ROUND.unpack(frame[-8:])
    if magic != MAGIC or phase > Phase.RUN_IS_OVER or round > LAST_ROUND:
        raise Rejected("malformed")
    end = _ANSWER.size + size
    return Answer(Phase(phase), decode_epoch(frame[end:-8]), frame[_ANSWER.size : end], round)


def with_round(frame: bytes, round: int) -> bytes:
    """Return the same report or answer, for another round."""
    return frame[:-8] + _ROUND.pack(round)


def encode_vote(vote: Vote) -> bytes:
    return _VOTE.pack(vote.up_to_date, vote.satisfied, vote.rank, vote.view) + vote.call


def decode_vote(encoded: bytes) -> Vote:
    if len(encoded) < _VOTE.size:
        raise Rejected("cut_short")
    up_to_date, satisfied, rank, view = _VOTE.unpack_from(encoded)
    return Vote(up_to_date, satisfied, rank, encoded[_VOTE.size :], view)


def encode_epoch(epoch: Epoch) -> bytes:
    return _EPOCH.pack(*epoch[:4], len(epoch.call)) + epoch.call


@lru_cache(16)
def decode_epoch(encoded: bytes) -> Epoch:
    if len(encoded) < _EPOCH.size:
        raise Rejected("cut_short")
    number, first_round, cause, previous, size = _EPOCH.unpack_from(encoded)
    if len(call := encoded[_EPOCH.size :]) != size:
        raise Rejected("cut_short" if len(call) < size else "too_large")
    known = Outcome.ROLLBACK <= cause <= Outcome.DONE
    if not known or max(number, first_round, previous) > LAST_ROUND:
        raise Rejected("malformed")
    return Epoch(number, first_round, Outcome(cause), previous, call)
