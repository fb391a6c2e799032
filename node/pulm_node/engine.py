"""The one way through a node: exchange after exchange, on a transport and a pacer. No sockets.

An *exchange* is the rounds that one rule needs for one purpose, such as a step or an average.
Every message says which exchange it is for, so two different ones never mix.
"""

import logging
import threading
import zlib
from abc import ABC, abstractmethod
from collections.abc import Sequence
from enum import Enum, auto
from typing import Protocol

from pulm.arrays import HEADER_BYTES, Shape, Vector
from pulm.network import Channel
from pulm.rules.base import Rule
from pulm_coordinator import protocol
from pulm_coordinator.protocol import Intent, Turn
from pulm_net import wire
from pulm_node.inbox import Inbox
from pulm_node.sync.base import Arrival, Pacer, Waiting
from pulm_node.sync.timing import Histogram, Timing
from pulm_node.voice import Voice

log = logging.getLogger("pulm")
BACKLOG = 0.01


class Outcome(Enum):
    ENDED = auto()  # the exchange has had all its rounds
    SATISFIED = auto()  # no node needs more of them
    SWITCHED = auto()  # it was given up for the call in `Engine.turn`, which all now begin
    MISSED = auto()  # the others went on without this node
    JUMPED = auto()  # this node went on without the others, and has now found them
    WENT_BACK = auto()  # all begin from what they saved


OUTCOMES = {
    Arrival.MISSED: Outcome.MISSED,
    Arrival.JUMPED: Outcome.JUMPED,
    Arrival.RESUMED: Outcome.WENT_BACK,
}


class Exchange(ABC):
    shape: Shape
    tag: bytes
    """Eight bytes that tell its messages from those of any other exchange."""
    channel_round: int
    """The round of the channel model that decides which messages may be heard next."""
    skipped = 0
    """As in `wire.Stamp`."""

    @abstractmethod
    def send(self) -> Vector | None: ...

    @abstractmethod
    def intent(self) -> Intent: ...

    @abstractmethod
    def hear(self, inbox: Sequence[Vector]) -> bool:
        """End a round. True if it was the last."""

    def check(self) -> int:
        """Sixteen bits of what the last round computed, for replay to compare."""
        return 0


def view_of(rule: Rule) -> int:
    """With open seats an average is exact only once all nodes have it of the same ones."""
    who = rule.participants()
    return 0 if who is None else zlib.crc32(str(who).encode()) or 1


class Journal(Protocol):
    """What outlives a node's process."""

    epoch: int
    round: int
    """Where its record ended when this process began."""

    @property
    def saved(self) -> tuple[int, ...]: ...
    def go_back(self, round: int, trust: bool) -> None: ...
    def skip_to(self, epoch: int, round: int, arrival: Arrival) -> None: ...
    def note_round(self, expected: list[int], heard: list[int], check: int) -> None: ...
    def note_step(self) -> None: ...


class Engine:
    def __init__(
        self,
        channel: Channel,
        voice: Voice,
        inbox: Inbox,
        pacer: Pacer,
        journal: Journal,
        open_seats: bool,
    ) -> None:
        self._elastic = open_seats
        self.node, self.channel, self.voice, self.inbox = voice.node, channel, voice, inbox
        self.pacer, self.journal, self.clock = pacer, journal, voice.clock
        self.turn, self.round = Turn(journal.epoch), journal.round
        self.computing, self.at_barrier, self.for_messages = Histogram(), Histogram(), Histogram()
        # Held while a method waits. In between, a thread may feed frames and beat under it.
        self.lock = threading.Lock()
        self._ended = self.tended = self.clock()

    def warm_up(self) -> Waiting[bool]:
        """True if the cluster is under way without this node."""
        with self.lock:
            return (yield from self.pacer.warm_up())

    def enter(self) -> Waiting[Outcome]:
        """Take part from now on. The others wait for this node in every round."""
        with self.lock:
            yield from self.pacer.enter(self.journal.saved)
            self._ended = self.clock()
        return self._catch_up()

    def expect(self, message_bytes: int) -> None:
        """Wait as long as messages of this size need."""
        timing, expected = self.pacer.timing, message_bytes * len(self.channel.senders)
        sending = self.voice.transport.seconds_for(HEADER_BYTES + message_bytes)
        self.pacer.timing = Timing.of(timing.runtime, expected, timing.loopback, sending)

    def run(self, exchange: Exchange) -> Waiting[Outcome]:
        inbox, pacer, clock = self.inbox, self.pacer, self.clock
        while (pacer.turn.epoch, pacer.round) == (self.turn.epoch, self.round):
            message, expected = exchange.send(), self.channel.expected(exchange.channel_round)
            intent = exchange.intent()
            stamp = wire.Stamp(self.turn.epoch, self.round, exchange.tag, exchange.skipped)
            if not intent.live:
                intent = intent._replace(saved=self.journal.saved)
            with self.lock:
                spoke = clock()
                # Even if nobody waits for its messages, a node must not outrun its transport.
                while (rest := self.voice.busy_until - clock()) > BACKLOG:
                    yield rest
                self.voice.say(stamp, message)
                del message  # It may be large.
                counts = yield from pacer.end_round(self.turn, stamp, intent, expected)
                self.computing.add(spoke - self._ended)
                self._ended = clock()
                self.at_barrier.add(pacer.released - spoke)
                self.for_messages.add(self._ended - pacer.released)
                if not counts:
                    if outcome := self._follow_turn(intent.call):
                        return outcome
                    break
                if self._elastic:  # Nothing is due from an empty seat.
                    since = self._ended - pacer.timing.patience
                    expected = [it for it in expected if inbox.senders[it].greeted > since]
                heard, messages = inbox.take(expected, exchange.tag, exchange.shape)
                self.round += 1
                inbox.move_to(self.turn.epoch, self.round)
            last = exchange.hear(messages)
            del messages
            # The record must hold this round before anyone can hear what we made of it.
            self.journal.note_round(expected, heard, exchange.check())
            if last:
                return Outcome.ENDED
        if pacer.round > self.round and pacer.arrival is Arrival.MISSED:
            log.warning("missed rounds %d to %d; catching up", self.round, pacer.round - 1)
        return self._catch_up()

    def _follow_turn(self, call: bytes) -> Outcome | None:
        """The outcome of a turn that was taken in this very round, unless it leads back."""
        turn = self.pacer.turn
        ours = (turn.follows, turn.round, self.pacer.round) == (self.turn.epoch, *[self.round] * 2)
        if (
            not ours
            or turn.why == protocol.BACK
            or (turn.why == protocol.DONE and turn.call != call)
        ):
            return None
        self.turn = turn
        self.inbox.move_to(turn.epoch, self.round)
        return Outcome.SWITCHED if turn.why == protocol.SWITCH else Outcome.SATISFIED

    def _catch_up(self) -> Outcome:
        with self.lock:
            known, self.turn, self.round = self.turn.epoch, self.pacer.turn, self.pacer.round
            self.inbox.move_to(self.turn.epoch, self.round)
        turn, arrival = self.turn, self.pacer.arrival
        if turn.epoch != known and turn.why == protocol.BACK:
            self.journal.go_back(turn.round, trust=known >= turn.follows)
            self.journal.skip_to(turn.epoch, self.round, Arrival.MISSED)
            return Outcome.WENT_BACK if self.round == turn.round else Outcome.MISSED
        self.journal.skip_to(turn.epoch, self.round, arrival)
        return OUTCOMES[arrival]

    def leave(self) -> None:
        with self.lock:
            self.pacer.leave()
