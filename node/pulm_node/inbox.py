"""Sorting the frames that reach a node: kept for their round, or counted and treated as lost."""

import logging
from collections import Counter, deque
from collections.abc import Sequence

from pulm.arrays import Shape, Vector
from pulm_net import wire
from pulm_net.frames import Identity, Rejected

log = logging.getLogger("pulm")
MISTAKES = {
    "other_version": "speaks another wire version. Install the same pulm everywhere",
    "other_experiment": "runs another experiment, or its data has other columns or classes",
    "other_run": "belongs to another run. Check --peers and --run",
    "unknown_sender": "is at an address that the peers give to another node. Check --peers",
    "other_sync": "keeps step in another way. Give all nodes one runtime.sync and --coordinator",
    "other_keys": "has other keys or none, or a datagram was damaged. Use one set of keys for all",
    "twin": "is this node's index, and another was started with it. Check --index and --run",
}
REASONS = (
    *("malformed", "cut_short", "too_large", "damaged", "not_finite", "bad_scale"),
    *("stale", "repeated", "future", "other_exchange"),
)
NEVER = float("-inf")
EARLY_BYTES = 2**28  # for messages beyond each sender's next
Place = tuple[int, int]  # an era and a round
Heard = tuple[wire.Stamp, Vector | None]


class Sender:
    """What a node knows of one node that it could hear."""

    def __init__(self) -> None:
        self.greeted = NEVER  # when anything last came from it
        self.alive = NEVER  # when it last showed that it keeps up with the rounds
        self.newest = 0, -1  # the era and round of its last message
        self.place: Place = 0, 0  # it has spoken in the rounds before this one
        self.flags = 0
        self.unread: bytes | None = None  # its last beacon's word
        self.early: deque[Heard] = deque()
        self.heard = self.missed = self.late = 0
        self.missed_rounds: deque[int] = deque(maxlen=64)


class Inbox:
    """Holds at most one message a sender for this round, and a few for later ones."""

    def __init__(self, identity: Identity, senders: Sequence[int], lead: int | None = None) -> None:
        """With no barrier, `lead` is how many rounds ahead a sender's messages are kept."""
        self.lead = lead
        self.identity = identity
        self.senders = {sender: Sender() for sender in senders}
        self.rejected = Counter(dict.fromkeys([*REASONS, *MISTAKES], 0))
        self.bytes = 0
        # Scripts often have nothing to say, which is no loss. Replay would look for a message.
        self.hears_quiet = False
        self.epoch, self.round, self.joined = 0, 0, False
        self.current: dict[int, Heard] = {}
        self.skipped = 0
        """The most that any message of the last round said."""
        self._named: set[tuple[str, int | None]] = set()

    def put(self, frame: bytes | memoryview, now: float) -> None:
        self.bytes += len(frame)
        try:
            kind, node, stamp, message = wire.decode(self.identity, frame)
            sender = self.senders.get(node)
            if sender is None:
                raise Rejected("unknown_sender", node)
            if bool(stamp.flags & wire.SELF_PACED) != bool(self.lead):
                raise Rejected("other_sync", node)
            if kind <= wire.QUIET:
                self._file(node, sender, stamp, message)
        except Rejected as rejection:
            self.reject(rejection)
            return
        sender.greeted, sender.flags = now, stamp.flags
        sender.place = stamp.epoch, stamp.round + (kind <= wire.QUIET)
        if kind == wire.BEACON and message is not None:
            sender.unread = message.tobytes()
        if kind != wire.HELLO and stamp[:2] >= (self.epoch, self.round - 1):
            sender.alive = now

    def _file(self, node: int, sender: Sender, stamp: wire.Stamp, message: Vector | None) -> None:
        if not self.joined:  # We have yet to learn which round it is.
            self._keep(sender, stamp, message)
            return
        epoch, round = when = stamp[:2]
        if when <= sender.newest:
            raise Rejected("repeated" if when == sender.newest else "stale")
        if epoch != self.epoch:
            if abs(epoch - self.epoch) > 1 and not self.lead:
                raise Rejected("future" if epoch > self.epoch else "stale")
            if epoch > self.epoch:
                self._keep(sender, stamp, message)
            return
        if round == self.round:
            self.current[node] = stamp, message
        elif round == self.round + 1 or (round > self.round and self.lead):
            self._keep(sender, stamp, message)
        elif round > self.round:
            raise Rejected("future")
        elif round in sender.missed_rounds:
            sender.late += 1
        elif round < self.round - 2 and not self.lead:
            raise Rejected("stale")
        # Otherwise the channel model dropped it, and the round did not wait for it.
        sender.newest = when

    def _keep(self, sender: Sender, stamp: wire.Stamp, message: Vector | None) -> None:
        """The newest, which are those that a jump would need."""
        size = 1 if message is None else message.nbytes + 1
        most = max(1, min(self.lead or 1, EARLY_BYTES // (size * len(self.senders))))
        sender.early.append((stamp, message))
        while len(sender.early) > most:
            sender.early.popleft()

    def reject(self, rejection: Rejected) -> None:
        reason, node = rejection.reason, rejection.node
        self.rejected[reason] += 1
        if reason in MISTAKES and (reason, node) not in self._named and len(self._named) < 100:
            self._named.add((reason, node))
            log.error("node %s %s. Its messages count as lost.", node, MISTAKES[reason])

    def take(
        self, expected: Sequence[int], exchange: bytes, shape: Shape
    ) -> tuple[list[int], list[Vector]]:
        """Close the round: who of the expected was heard, and their messages, in order."""
        heard, messages, self.skipped = [], [], 0
        for node in expected:
            sender = self.senders[node]
            stamp, message = self.current.get(node, (None, None))
            if stamp and message is None and self.hears_quiet:
                heard.append(node)
                sender.heard += 1
                continue
            if stamp and message is not None:
                numbers = len(message) if shape.numbers is None else shape.numbers
                if stamp.exchange != exchange:
                    self.reject(Rejected("other_exchange"))
                elif (len(message), message.itemsize) != (numbers, shape.itemsize):
                    short = message.nbytes < numbers * shape.itemsize
                    self.reject(Rejected("cut_short" if short else "too_large"))
                elif shape.fault and (reason := shape.fault(message)):
                    self.reject(Rejected(reason))
                else:
                    heard.append(node)
                    messages.append(message)
                    self.skipped = max(self.skipped, stamp.skipped)
                    sender.heard += 1
                    continue
            sender.missed += 1
            sender.missed_rounds.append(self.round)
        return heard, messages

    def move_to(self, epoch: int, round: int) -> None:
        if (epoch, round) != (self.epoch, self.round) or not self.joined:
            self.epoch, self.round, self.joined = epoch, round, True
            self.current = {}
            for node, sender in self.senders.items():
                while sender.early and sender.early[0][0][:2] <= (epoch, round):
                    if (kept := sender.early.popleft())[0][:2] == (epoch, round):
                        self.current[node] = kept

    def silent(self, since: float) -> list[int]:
        return [node for node, sender in self.senders.items() if sender.greeted <= since]
