"""A round: publish, pass the barrier, wait a little for what is missing. No sockets.

The methods that wait are generators. They yield what they wait for, and whoever drives them feeds
frames to `answer` and to the inbox. So the same code runs on sockets, and on a test's schedule.
"""

import logging
import threading
from bisect import bisect_left
from collections.abc import Callable, Generator, Sequence
from typing import TypeVar

from pulm.arrays import Vector
from pulm.errors import InputError, RunError
from pulm_coordinator import protocol
from pulm_coordinator.protocol import Identity, Rejected, Report
from pulm_coordinator.server import name_nodes
from pulm_node import wire
from pulm_node.inbox import NEVER, Form, Inbox
from pulm_node.timing import LONELY_ROUND, Timing

log = logging.getLogger("pulm")
T = TypeVar("T")
# A wait is one of these, or else the seconds to sleep. Each may end early.
FOR_ANSWER, FOR_MESSAGE, FOR_NOTHING = "answer", "message", "what has come already"
Waiting = Generator[str | float, None, T]
HELLO_EVERY = 0.05
REMINDER = 5.0
FROZEN = 2.0
TAKING_PART = protocol.READY, protocol.ARRIVED


class CoordinatorLost(RunError):
    pass


class Histogram:
    BOUNDS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)

    def __init__(self) -> None:
        self.counts, self.sum = [0] * (len(self.BOUNDS) + 1), 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.BOUNDS, seconds)] += 1
        self.sum += seconds


class Rounds:
    def __init__(
        self,
        report: Report,
        identity: Identity,
        inbox: Inbox,
        timing: Timing,
        publish: Callable[[bytes], None],
        tell: Callable[[bytes], None],
        clock: Callable[[], float],
    ) -> None:
        """`report` is the first one. `publish` broadcasts; `tell` sends to the barrier."""
        self.report, self.identity, self.inbox, self.timing = report, identity, inbox, timing
        self.publish, self.tell, self.clock = publish, tell, clock
        self.open = -1  # every round before this one is over
        self.word: int | None = None
        self.answered = self._ended = clock()
        self.bytes_sent = 0
        self.computing, self.at_barrier, self.for_messages = Histogram(), Histogram(), Histogram()
        # Held while a method waits. In between, a thread may call `answer` and `beat` under it.
        self.lock = threading.Lock()
        self._told = self._published = self._reminded = NEVER
        self._lonely = False

    def answer(self, frame: bytes) -> None:
        try:
            word, round = protocol.decode_answer(frame)
        except Rejected as rejection:
            self.inbox.reject(rejection)
            return
        self.word, self.answered = word, self.clock()
        if word == protocol.OPEN and round > self.open:
            self.open = round

    def beat(self) -> None:
        """Show the coordinator, and whoever listens, that this node is alive. Call it often."""
        now, begun = self.clock(), self.open >= 0 and self.report.state in TAKING_PART
        if now - self._told > FROZEN:
            self.answered = now  # We were frozen, which says nothing about the coordinator.
        if now - self._told >= (self.timing.heartbeat if begun else HELLO_EVERY):
            self._tell(self.report, now)
        if now - self._published >= (self.timing.silence / 3 if begun else HELLO_EVERY):
            kind, round = wire.ALIVE if begun else wire.HELLO, self.inbox.round
            self._publish(
                wire.encode_signal(self.inbox.identity, kind, self.report.node, round), now
            )

    def join(self) -> Waiting[int]:
        """Warm up, since a message sent right after a connect is lost. Returns the first round."""
        with self.lock:
            since, self._reminded = None, self.clock() - REMINDER + 1
            while silent := self.inbox.silent(since=NEVER):
                now = self.clock()
                if self.word in (protocol.HOLD, protocol.OPEN):
                    since = now if since is None else since
                    limit = self.timing.warm_up if self.open < 0 else self.timing.rejoin
                    if now - since > limit:
                        log.warning("starting without having heard %s", name_nodes(silent))
                        break
                self._check(self.timing.start_timeout, f"{name_nodes(silent)} to start")
                yield 0.01
            self.open = -1  # What was said while we warmed up did not admit us.
            self._tell(self.report._replace(state=protocol.READY), self.clock())
            while self.open < self.report.round:
                self._check(self.timing.start_timeout, "the other nodes to start")
                yield 0.01
            self._ended = self.clock()
            self.inbox.joined = True
            self.inbox.move_to(self.open)
            for sender in self.inbox.senders.values():
                sender.alive = sender.greeted
            return self.open

    def exchange(
        self, round: int, message: Vector | None, expected: Sequence[int], form: Form, until: int
    ) -> Waiting[tuple[list[int], list[Vector]]]:
        """Broadcast the message, if any. Returns who was heard, and their messages.

        `until` is the next round that this node needs for itself.
        """
        with self.lock:
            inbox, clock, node = self.inbox, self.clock, self.report.node
            inbox.move_to(round)
            inbox.until = until
            published = clock()
            if message is None:
                self._publish(
                    wire.encode_signal(inbox.identity, wire.QUIET, node, round), published
                )
            else:
                self._publish(wire.encode(inbox.identity, node, round, message), published)
            if shortest := self.timing.pace or self._lonely * LONELY_ROUND:
                while (rest := self._ended + shortest - clock()) > 0:
                    yield rest
            self._tell(Report(protocol.ARRIVED, node, self.report.process, round, until), published)
            while True:
                if self.open <= round:
                    yield FOR_ANSWER
                if self.open > round:
                    break
                self._check(self.timing.coordinator_timeout, None)
            released = clock()
            # If the others are further on, there is nothing to wait for.
            for sender in expected if self.open == round + 1 else ():
                while sender not in inbox.current:
                    alive = inbox.senders[sender].alive
                    if clock() > min(released + self.timing.grace, alive + self.timing.silence):
                        break
                    yield FOR_MESSAGE
            if len(inbox.current) < len(inbox.senders):
                yield FOR_NOTHING
            heard, messages = inbox.take(expected, form)
            now = clock()
            self._lonely = not heard and self._hears_nobody(now)
            self.computing.add(published - self._ended)
            self.at_barrier.add(released - published)
            self.for_messages.add(now - released)
            self._ended = now
            inbox.move_to(self.open)
            return heard, messages

    def leave(self) -> None:
        """So that the barrier does not take this node's end for a death."""
        with self.lock:
            self._tell(self.report._replace(state=protocol.FINISHED), self.clock())

    def _hears_nobody(self, now: float) -> bool:
        return 0 < len(self.inbox.senders) == len(self.inbox.silent(now - self.timing.silence))

    def _check(self, limit: float, awaited: str | None) -> None:
        """Stop if the coordinator refuses us or stays away, and log what we wait for."""
        if self.word in protocol.REFUSALS:
            refusal = protocol.REFUSALS[self.word]
            raise InputError(f"node {self.report.node} was refused: the coordinator {refusal}.")
        now = self.clock()
        unanswered = now - max(self.answered, self._ended)
        if unanswered > limit and now - self._told <= FROZEN:
            raise CoordinatorLost(
                f"node {self.report.node} has had no answer from the coordinator for {limit:g} s. "
                "Check its address and keys, then start both again: the run goes on from here."
            )
        if self.word is None or unanswered > 2:
            awaited = "the coordinator"
        if awaited and now - self._reminded > REMINDER:
            self._reminded = now
            log.info("waiting for %s", awaited)

    def _tell(self, report: Report, now: float) -> None:
        self.report, self._told = report, now
        self.tell(protocol.encode_report(self.identity, report))

    def _publish(self, frame: bytes, now: float) -> None:
        self.bytes_sent += len(frame)
        self._published = now
        self.publish(frame)
