"""Sorting the frames that reach a node: kept for their round, or counted and treated as lost."""

import logging
from collections import Counter, deque
from collections.abc import Sequence

from pulm.arrays import Vector
from pulm_coordinator.protocol import Identity, Rejected
from pulm_node import wire

log = logging.getLogger("pulm")
MISTAKES = {
    "other_version": "speaks another wire version. Install the same pulm everywhere",
    "other_experiment": "runs another experiment, or its data has other columns or classes",
    "other_run": "belongs to another run. Check --peers and --run",
    "unknown_sender": "is at an address that the peers give to another node. Check --peers",
}
REASONS = ("malformed", "cut_short", "too_large", "not_finite", "stale", "repeated", "future")
NEVER = float("-inf")
Form = tuple[int, int]
"""How many numbers a message must have, and how many bytes each."""


class Sender:
    """What a node knows of one node that it could hear."""

    __slots__ = ("alive", "greeted", "heard", "late", "missed", "missed_rounds", "newest")

    def __init__(self) -> None:
        self.greeted = NEVER  # when anything last came from it
        self.alive = NEVER  # when it last showed that it keeps up with the rounds
        self.newest = -1  # the round of its last message
        self.heard = self.missed = self.late = 0
        self.missed_rounds: deque[int] = deque(maxlen=64)


class Inbox:
    """Holds at most one message a sender, for this round and for the next."""

    def __init__(self, identity: Identity, senders: Sequence[int], round: int) -> None:
        self.identity, self.joined = identity, False
        self.senders = {sender: Sender() for sender in senders}
        self.rejected = Counter(dict.fromkeys([*REASONS, *MISTAKES], 0))
        self.bytes = 0
        self.round, self.until = round, round + 1
        self.current: dict[int, Vector | None] = {}
        self._early: dict[int, dict[int, Vector | None]] = {}
        self._named: set[tuple[str, int | None]] = set()

    def put(self, frame: bytes | memoryview, now: float) -> None:
        self.bytes += len(frame)
        try:
            kind, node, round, message = wire.decode(self.identity, frame)
            sender = self.senders.get(node)
            if sender is None:
                raise Rejected("unknown_sender", node)
            if kind > wire.ALIVE:
                self._file(node, sender, round, message)
        except Rejected as rejection:
            self.reject(rejection)
            return
        sender.greeted = now
        if kind != wire.HELLO and round >= self.round - 1:
            sender.alive = now

    def _file(self, node: int, sender: Sender, round: int, message: Vector | None) -> None:
        if round <= sender.newest:
            raise Rejected("repeated" if round == sender.newest else "stale")
        if round == self.round:
            self.current[node] = message
        elif round in (self.round + 1, self.until):
            self._early.setdefault(round, {})[node] = message
        elif round > self.round:
            if self.joined:
                raise Rejected("future")
            return  # The run has gone on without us, and we have yet to learn how far.
        elif round in sender.missed_rounds:
            sender.late += 1
        elif round < self.round - 2:
            raise Rejected("stale")
        # Otherwise the channel model dropped it, and the round did not wait for it.
        sender.newest = round

    def reject(self, rejection: Rejected) -> None:
        reason, node = rejection.reason, rejection.node
        self.rejected[reason] += 1
        if reason in MISTAKES and (reason, node) not in self._named and len(self._named) < 100:
            self._named.add((reason, node))
            log.error("node %s %s. Its messages count as lost.", node, MISTAKES[reason])

    def take(self, expected: Sequence[int], form: Form) -> tuple[list[int], list[Vector]]:
        """Close the round: who of the expected was heard, and their messages, in order."""
        heard, messages = [], []
        for node in expected:
            message, sender = self.current.get(node), self.senders[node]
            if message is not None and (len(message), message.itemsize) == form:
                heard.append(node)
                messages.append(message)
                sender.heard += 1
                continue
            sender.missed += 1
            sender.missed_rounds.append(self.round)
            if message is not None:
                short = message.nbytes < form[0] * form[1]
                self.reject(Rejected("cut_short" if short else "too_large"))
        return heard, messages

    def move_to(self, round: int) -> None:
        if round != self.round:
            self.round, self.current = round, self._early.pop(round, {})
            if self._early:
                self._early = {r: kept for r, kept in self._early.items() if r == round + 1}

    def silent(self, since: float) -> list[int]:
        return [node for node, sender in self.senders.items() if sender.greeted <= since]
