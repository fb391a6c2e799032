"""Rounds by what a node hears. Ours, not the paper's. Nothing is acknowledged. No sockets.

- A round is over once every sender that was heard lately has spoken in it. The node furthest
  behind waits for nobody, so there is no deadlock.
- Beacons repeat how far a node is, which tells a lost message from a slow sender.
- A node jumps to a sender that is far ahead, and less and less often.
- What the barrier decides for all is settled by a `Muster` at the start, and later by a `Poll`.
"""

import logging
from collections.abc import Callable, Sequence

from pulm_coordinator import protocol
from pulm_coordinator.protocol import ARRIVED, DONE, Intent, Report, Turn
from pulm_net import wire
from pulm_node.inbox import NEVER, Inbox, Place, Sender
from pulm_node.sync.base import FOR_MESSAGE, FOR_NOTHING, Arrival, Pacer, Waiting
from pulm_node.sync.beacons import Beacons
from pulm_node.sync.company import Company
from pulm_node.sync.gathering import Gathering
from pulm_node.sync.poll import CLOSED, Poll
from pulm_node.sync.timing import HELLO_EVERY, LONELY_ROUND, Timing
from pulm_node.sync.word import Word
from pulm_node.voice import Voice

log = logging.getLogger("pulm")


class NeighbourPacer(Pacer):
    self_paced = True
    calm_for = HELLO_EVERY
    """How long it need not look around, after a round in which all its senders kept step."""

    def __init__(
        self,
        report: Report,
        nodes: int,
        inbox: Inbox,
        voice: Voice,
        timing: Timing,
        clock: Callable[[], float],
    ) -> None:
        """`report` is the first one."""
        self.report = report._replace(process=0)  # Only the coordinator tells processes apart.
        self.nodes, self.inbox, self.voice = nodes, inbox, voice
        self.timing, self.clock = timing, clock
        self.turn, self.round, self.begun = Turn(), -1, False
        self.released = self._ended = self._beaten = clock()
        self.company, self.beacons = Company(inbox, nodes), Beacons(nodes, inbox, voice, clock)
        self.gathering = Gathering(report, self.company, self.beacons, timing, clock)
        self._thawed = self._jumped = self._calm_until = NEVER
        self._jump_delay = 0.0
        self._began_apart: int | None = None  # the round, if it began without some nodes

    def warm_up(self) -> Waiting[bool]:
        return (yield from self.gathering.warm_up())

    def enter(self, saved: tuple[int, ...]) -> Waiting[None]:
        yield from self._gather(self.report._replace(intent=Intent(saved=saved)))

    def _gather(self, report: Report, past: Place = (0, 0)) -> Waiting[None]:
        self.begun = False
        turn, round, arrival = yield from self.gathering.enter(report, past)
        self.begun, self._ended = True, self.clock()
        self._began_apart = round if self.gathering.apart else None
        self.report = report._replace(state=ARRIVED)
        self.voice.flags = wire.SELF_PACED
        self._move_to(turn, round, arrival)

    def end_round(
        self, turn: Turn, stamp: wire.Stamp, intent: Intent, expected: Sequence[int]
    ) -> Waiting[bool]:
        self.report = Report(ARRIVED, self.report.node, 0, stamp.round, turn, intent)
        here = turn.epoch, stamp.round + 1
        # Only these can make a round void, and the others pass by without a word.
        polls = intent.call or intent.satisfied or not intent.live
        poll = Poll(self.report, self.nodes) if polls else None
        self.beacons.prepare(here, poll.word() if poll else Word(self.report), at_once=bool(poll))
        if not (yield from self._calm_round(here)):
            yield from self._pace(here)
            if not (yield from self._keep_step(here, expected)):
                return False
        if poll and not (yield from self._settle(poll, here, stamp.exchange)):
            return False
        self.round, self._ended = here[1], self.clock()
        return True

    def _calm_round(self, here: Place) -> Waiting[bool]:
        """A short cut: True if all senders have spoken soon, and nothing else has changed."""
        clock, far = self.clock, (here[0], here[1] + self.nodes)
        for sender in self.inbox.senders.values():
            while sender.place < here and clock() < self._calm_until:
                yield FOR_MESSAGE
            if not here <= sender.place < far or sender.flags != wire.SELF_PACED:
                return False
        self.released = clock()
        return self.released < self._calm_until

    def _pace(self, here: Place) -> Waiting[None]:
        if len(self.inbox.current) < len(self.inbox.senders):
            yield FOR_NOTHING
        self._notice_freeze(now := self.clock())
        heard = self.company.heard(now - self.timing.patience)
        lonely = self.nodes > 1 and not heard
        self.voice.flags = self.voice.flags & ~wire.LONELY | lonely * wire.LONELY
        shortest = max(self.timing.pace, lonely * LONELY_ROUND)
        if shortest and not any(sender.place > here for sender in heard.values()):
            while (rest := self._ended + shortest - self.clock()) > 0:
                yield rest

    def _keep_step(self, here: Place, expected: Sequence[int]) -> Waiting[bool]:
        """False if the node has moved elsewhere meanwhile."""
        while (senders := self._look(here)) is not None:
            if all(sender.place >= here for sender in senders.values()):
                self.released = self.clock()
                calm = 0 < len(senders) == len(self.inbox.senders) and not self.timing.pace
                if calm and self.voice.flags == wire.SELF_PACED:
                    self._calm_until = self.released + self.calm_for
                return True
            yield FOR_MESSAGE
            self.beacons.repeat(self.timing.heartbeat, waiting=True)
        return False

    def _settle(self, poll: Poll, here: Place, exchange: bytes) -> Waiting[bool]:
        """True if the round counts."""
        while (senders := self._look(here)) is not None:
            depth, closed = self.nodes, False
            for node, sender in senders.items():
                its_depth = poll.add(self.beacons.word_of(sender))
                if its_depth == CLOSED or here < sender.place < (here[0] + 1, 0):
                    # One that went on at another call does not hear us, and does not speak for us.
                    stamp, _ = self.inbox.current.get(node, (None, None))
                    closed |= not stamp or stamp.exchange == exchange or not poll.intent.call
                elif sender.place <= here and not sender.flags & wire.GATHERING:
                    depth = min(depth, its_depth)
            deeper, poll.depth = depth >= poll.depth, max(poll.depth, depth + 1)
            if closed and not poll.differ:
                break
            if poll.complete and not poll.intent.live:
                log.warning("no node holds the state of round %d", self.round)
                yield from self._gather(self.report, past=here)
                return False
            if poll.complete:
                if turn := poll.turn():
                    self._move_to(turn, turn.round, Arrival.JUMPED)
                    return False
                break
            if deeper:
                self.beacons.prepare(here, poll.word(), at_once=True)
            else:
                yield FOR_MESSAGE
                self.beacons.repeat(self.timing.heartbeat, waiting=True)
        else:
            return False
        self.beacons.prepare(here, poll.word()._replace(number=CLOSED), at_once=True)
        return True

    def _look(self, here: Place) -> dict[int, Sender] | None:
        """The senders to wait for. None if the node has followed one elsewhere."""
        self._notice_freeze(now := self.clock())
        live, patience = self.report.intent.live, self.timing.patience
        for sender in self.inbox.senders.values():  # A farewell may tell of the last turn.
            if sender.place[0] > here[0] and (turn := self._turn_here(sender)):
                self._move_to(turn, turn.round, Arrival.JUMPED)
                return None
        senders = self.company.awaited(here, now, patience, live)
        ahead = [it for it in senders.values() if self.company.is_far_ahead(it.place, here)]
        if ahead and (not live or now - self._jumped >= self._jump_delay):
            for sender in sorted(ahead, key=lambda it: it.place, reverse=True):
                turn = self.turn if sender.place[0] == here[0] else self.beacons.turn_of(sender)
                if turn and sender.place[1] > turn.round:
                    self._jump(turn, sender.place[1] - 1, now)
                    return None
        return senders

    def _turn_here(self, sender: Sender) -> Turn | None:
        """A turn that the sender took in this round, if it can be ours too."""
        word, intent = self.beacons.word_of(sender), self.report.intent
        turn = word.report.turn if word else self.turn
        if (turn.follows, turn.round) != (self.turn.epoch, self.round) or turn.why == protocol.BACK:
            return None
        return turn if turn.why != DONE or (intent.satisfied and turn.call == intent.call) else None

    def _jump(self, turn: Turn, round: int, now: float) -> None:
        """A node that only lacks rounds keeps its state. One that was frozen has a stale one, and
        so has one that began apart, and is further behind than all that it has done since."""
        longest = 8 * self.timing.patience
        again = now - self._jumped < 2 * longest
        self._jump_delay = min(2 * self._jump_delay, longest) if again else 2 * HELLO_EVERY
        self._jumped = now
        stale = not self.report.intent.live or now - self._thawed < 2 * self.timing.patience
        if self._began_apart is not None:
            stale |= round - self.round > self.round - self._began_apart
        self._began_apart = None
        if not stale:
            log.info("jumping from round %d to %d, where a neighbour is", self.round, round)
        self._move_to(turn, round, Arrival.MISSED if stale else Arrival.JUMPED)

    def _move_to(self, turn: Turn, round: int, arrival: Arrival) -> None:
        self.turn, self.round, self.arrival, self.released = turn, round, arrival, self.clock()
        self.report = self.report._replace(round=round, turn=turn)
        self.voice.flags &= ~wire.GATED
        self._calm_until = NEVER
        self.company.start_over()
        self.beacons.prepare((turn.epoch, round), Word(self.report), at_once=True)

    def beat(self) -> None:
        self._notice_freeze(self.clock())
        self.beacons.repeat(self.timing.heartbeat, waiting=not self.begun)

    def _notice_freeze(self, now: float) -> None:
        """Our own stop says nothing about the senders."""
        before, self._beaten, patience = self._beaten, now, self.timing.patience
        if now - before > patience / 2:
            for sender in self.inbox.senders.values():
                if sender.greeted > before - patience:
                    sender.greeted = now
        if now - before > patience:
            self._thawed = now

    def leave(self) -> None:
        self.voice.flags |= wire.ABSENT
        self.report = self.report._replace(state=protocol.FINISHED)
        self.beacons.prepare(self.beacons.place, Word(self.report), at_once=True)
