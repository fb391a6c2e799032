"""The engine runs one exchange after another, on a transport and a pacer. It has no sockets.

An *exchange* is the rounds that one rule needs for one purpose, such as a step or an average.
Every message says which exchange it is for, so two different ones never mix.
"""

import logging
import zlib
from abc import ABC, abstractmethod
from bisect import bisect_left
from collections.abc import Sequence

from pulm.arrays import HEADER_BYTES, Shape, Vector
from pulm.network import Channel
from pulm.rules.base import Rule
from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Outcome, Vote
from pulm_net import wire
from pulm_node.sync.pacer import Pacer
from pulm_node.sync.states import Event
from pulm_node.sync.timing import Timing
from pulm_node.waits import Waiting, Waits

log = logging.getLogger("pulm")


class Exchange(ABC):
    """What the engine runs. In each round it calls `send` and `vote`, and later `hear`."""

    shape: Shape
    tag: bytes
    """Eight bytes that tell its messages from those of any other exchange."""
    channel_round: int
    """The round of the channel model that decides which messages may be heard next."""
    skipped = 0
    """Periods that were jumped over. By this, two sides that merge agree on a step: see `Agent`."""
    trailer = b""
    """What travels after the message that `send` gave last."""

    @abstractmethod
    def send(self) -> Vector | None:
        """Return this round's message, or None if the node has none."""

    @abstractmethod
    def vote(self) -> Vote: ...

    @abstractmethod
    def hear(self, inbox: Sequence[Vector]) -> bool:
        """End a round that counts, with the messages that were heard. True if it was the last."""

    def while_sending(self) -> None:  # noqa: B027
        """Do what the next round needs and this one cannot change, while the message travels."""

    def check(self) -> int:
        """Return sixteen bits of what the last round computed, for replay to compare."""
        return 0


def view_of(rule: Rule) -> int:
    """Return a checksum of the nodes in the rule's average, for `Vote.view`.

    With elastic membership, an average is exact only once all nodes have it of the same ones.
    """
    participants = rule.participants()
    return 0 if participants is None else zlib.crc32(str(participants).encode()) or 1


class Engine:
    """Runs rounds: send, wait for the pacer, mix, and record."""

    def __init__(self, channel: Channel, pacer: Pacer, waits: Waits, elastic: bool) -> None:
        self.channel, self.pacer, self.waits, self._elastic = channel, pacer, waits, elastic
        self.inbox, self.outbox, self.journal = pacer.inbox, pacer.outbox, pacer.parts.journal
        self.times = RoundTimes(pacer.clock())
        self.channel_round = 0
        """For observers: the round of the channel model in which the node last listened."""

    def warm_up(self) -> Waiting[bool]:
        """Wait until the senders can be heard. True if the cluster is under way without us."""
        self.waits.begin()
        under_way = yield from self.pacer.warm_up()
        self.waits.end()
        return under_way

    def enter(self) -> Waiting[Outcome]:
        """Take part from now on. The others wait for this node in every round."""
        epoch = self.pacer.epoch.number
        self.waits.begin()
        outcome = yield from self.pacer.enter()
        self.times.restart(self.pacer.clock())
        return self._follow(outcome, epoch)

    def expect(self, message_bytes: int) -> None:
        """From now on, wait as long as messages of this size need."""
        timing, expected = self.pacer.timing, message_bytes * len(self.channel.senders)
        sending = self.outbox.transport.seconds_for(HEADER_BYTES + message_bytes)
        self.pacer.timing = Timing.of(timing.runtime, expected, timing.loopback, sending)

    def link_seconds(self, message_bytes: int) -> float:
        """Return how long a message takes on the link, by its stated or its measured rate."""
        sending = self.outbox.transport.seconds_for(HEADER_BYTES + message_bytes)
        return max(sending, message_bytes / self.inbox.link_rate)

    def run(self, exchange: Exchange) -> Waiting[Outcome]:
        """Run the exchange's rounds, until its last has counted or one has another outcome."""
        inbox, outbox, pacer, waits = self.inbox, self.outbox, self.pacer, self.waits
        while True:
            epoch, round = pacer.epoch.number, pacer.round
            if pacer.is_overtaken():
                waits.begin()
                return self._follow(pacer.catch_up(), epoch, round)
            message, vote = exchange.send(), exchange.vote()
            self.channel_round, tag = exchange.channel_round, exchange.tag
            expected = self.channel.expected(self.channel_round)

            began = waits.begin()
            if vote.up_to_date != (outbox.state is State.UP_TO_DATE):
                pacer.membership.on(Event.CAUGHT_UP if vote.up_to_date else Event.FELL_BEHIND)
            if (yield from pacer.begin_round(began, message is not None)):
                stamp = wire.Stamp(epoch, round, tag, exchange.skipped, outbox.state, outbox.flags)
                frame = outbox.frame_for(stamp, message, exchange.trailer)
                if message is not None:
                    inbox.expect_like(frame, stamp, message)
                pacer.send(frame, vote)
                del frame  # It may be large, and so may the message.
                exchange.while_sending()
            del message
            outcome = yield from pacer.end_round(vote, tag, expected)
            self.times.pending.append((began, pacer.released_at, ended := pacer.clock()))
            if outcome is not Outcome.COUNTED:
                return self._follow(outcome, epoch, round)
            if self._elastic:  # Nothing is due from a node that is not there.
                since = ended - pacer.timing.timeout
                expected = [it for it in expected if inbox.peers[it].heard_at > since]
            set_aside: Sequence[int] = ()
            if ignored := pacer.ignored:
                set_aside = inbox.set_aside(ignored, expected)
                expected = [it for it in expected if it not in ignored]
            heard, messages = inbox.take(expected, tag, exchange.shape)
            inbox.move_to((epoch, round + 1))
            waits.end()

            last = exchange.hear(messages)
            del messages
            # The record must hold this round before anyone can hear what we made of it.
            self.journal.record.add(expected, heard, exchange.check(), set_aside, inbox.lags)
            if last:
                return outcome

    def _follow(self, outcome: Outcome, left_epoch: int, left_round: int | None = None) -> Outcome:
        """End the wait, and bring the inbox and the journal to the pacer's new position."""
        epoch, round = self.pacer.epoch, self.pacer.round
        self.inbox.move_to((epoch.number, round))
        self.waits.end()
        if outcome is Outcome.MISSED and left_round is not None and round > left_round:
            log.warning("missed rounds %d to %d; catching up", left_round, round - 1)
        if epoch.cause is Outcome.ROLLBACK and epoch.number != left_epoch:
            self.journal.roll_back(epoch.first_round, trust=left_epoch >= epoch.previous)
        if outcome not in (Outcome.SWITCH, Outcome.DONE):
            keeps_state = outcome in (Outcome.JUMPED, Outcome.RESUMED)
            self.journal.skip_to(epoch.number, round, keeps_state)
        return outcome

    def leave(self) -> None:
        with self.waits.lock:
            self.pacer.leave()


class Histogram:
    """Durations in seconds, counted in the buckets of a Prometheus histogram."""

    BOUNDS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)

    def __init__(self) -> None:
        self.counts, self.sum = [0] * (len(self.BOUNDS) + 1), 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.BOUNDS, seconds)] += 1
        self.sum += seconds


class RoundTimes:
    """Where the time of the rounds went. A round only notes three times, and `fold` sorts them."""

    def __init__(self, now: float) -> None:
        self.computing, self.at_barrier, self.for_messages = Histogram(), Histogram(), Histogram()
        self.pending: list[tuple[float, float, float]] = []
        """For each round: when the node sent, when it was released, and when the round ended."""
        self._ended = now

    def restart(self, now: float) -> None:
        self._ended = now

    def fold(self) -> None:
        for sent, released, ended in self.pending:
            self.computing.add(sent - self._ended)
            self.at_barrier.add(released - sent)
            self.for_messages.add(ended - released)
            self._ended = ended
        self.pending.clear()
