"""Starting with no barrier: join a sender that is under way, or else begin with the others."""

import logging
from collections.abc import Callable

from pulm.errors import RunError, name_nodes
from pulm_coordinator.protocol import ARRIVED, BACK, FINISHED, READY, Report, Turn
from pulm_net import wire
from pulm_node.inbox import NEVER, Place, Sender
from pulm_node.sync.base import REMINDER, Arrival, RunIsOver, Waiting, when_unheard
from pulm_node.sync.beacons import Beacons
from pulm_node.sync.company import Company
from pulm_node.sync.muster import Muster
from pulm_node.sync.timing import Timing

log = logging.getLogger("pulm")
LOOK_EVERY = 0.01
Beginning = tuple[Turn, int, Arrival]


class Gathering:
    def __init__(
        self,
        report: Report,
        company: Company,
        beacons: Beacons,
        timing: Timing,
        clock: Callable[[], float],
    ) -> None:
        self.company, self.beacons, self.timing, self.clock = company, beacons, timing, clock
        self.inbox, self.nodes = company.inbox, company.nodes
        self.enough = timing.runtime.min_nodes or self.nodes
        self.muster = Muster(report, self.nodes, 0, clock())
        self._began, self._reminded, self._late = clock(), clock() - REMINDER + 1, False
        self._advised = self.apart = False
        """Whether it began without having had word of all nodes."""
        self._speak(wire.ABSENT)

    def warm_up(self) -> Waiting[bool]:
        """A message sent right after a connect is lost, so the nodes first hear beacons."""
        limit = self._began + self.timing.start_timeout
        while (silent := self.inbox.silent(since=NEVER)) and (now := self.clock()) < limit:
            self._listen(now)
            if self._under_way((0, 0)):
                limit = min(limit, now + self.timing.rejoin)
            elif self.muster.up.bit_count() >= self.enough:
                limit = min(limit, now + self.timing.warm_up)
            elif self._heard_the_end():
                raise RunIsOver(self.muster.own.node)
            yield LOOK_EVERY
        if silent and self.enough == self.nodes:
            log.warning("starting without having heard %s", name_nodes(silent))
        self._late = bool(self._under_way((0, 0)))
        return self._late

    def enter(self, report: Report, past: Place) -> Waiting[Beginning]:
        """Senders that are not live and have not come `past` this place are at a dead end too."""
        if past != (0, 0) or self._late:
            self._began = self.clock()
        own = report._replace(state=READY)
        # With seats to spare, those that are warming up get a moment, and then nobody waits.
        limit = self._began + self.timing.start_timeout
        self.muster = Muster(own, self.nodes, self.muster.attempt, self.muster.began)
        self._speak(wire.GATHERING)
        while True:
            self._listen(now := self.clock())
            if beginning := self._follow(own, past) or self._decide(own, now >= limit):
                self._late, self.apart = True, self.muster.ready.bit_count() < self.nodes
                return beginning
            if self._heard_the_end():
                raise RunIsOver(own.node)
            if self.muster.ready.bit_count() >= self.enough:
                limit = min(limit, now + self.timing.rejoin)
            yield LOOK_EVERY

    def _follow(self, own: Report, past: Place) -> Beginning | None:
        if not (under_way := self._under_way(past)):
            return None
        place, turn = max(under_way)
        # Those that have just begun with us cannot be far ahead, and we have kept their messages.
        just_begun = turn.why == BACK and not self.company.is_far_ahead(place, turn[:2])
        if just_begun and turn.epoch > own.turn.epoch and not self._late:
            return turn, turn.round, Arrival.MISSED
        # Others may have heard us up to our record's end, and an era has no round twice.
        earliest = own.round if turn.epoch == own.turn.epoch else 0
        return turn, max(place[1] - 1, turn.round, earliest), Arrival.MISSED

    def _decide(self, own: Report, is_time: bool) -> Beginning | None:
        muster, ready = self.muster, self.muster.ready.bit_count()
        if ready < self.nodes and not is_time:
            return None
        if ready == 1 < self.enough:
            if self.clock() < self._began + self.timing.start_timeout:
                return None
            raise RunError(
                f"node {own.node} has heard no other for {self.timing.start_timeout:g} s. "
                f"{when_unheard(self.timing.runtime)} They may also have finished. To let a node "
                "begin alone, set runtime.min_nodes = 1."
            )
        if ready == self.nodes or not (muster.end or muster.epoch):
            turn, arrival = muster.going_back(), Arrival.MISSED
        elif going_on := muster.going_on():
            turn, arrival = going_on, Arrival.RESUMED
        else:
            return None
        log.info("%d of %d nodes begin at round %d", ready, self.nodes, turn.round)
        return turn, turn.round, arrival

    def _under_way(self, past: Place) -> list[tuple[Place, Turn]]:
        return [
            (sender.place, turn)
            for sender in self.company.heard(self.clock() - self.timing.patience).values()
            if (turn := self.beacons.turn_of(sender))
            and (sender.place > past or self._live(sender))
        ]

    def _live(self, sender: Sender) -> bool:
        return bool((word := self.beacons.word_of(sender)) and word.report.intent.live)

    def _heard_the_end(self) -> bool:
        words = filter(None, map(self.beacons.word_of, self.inbox.senders.values()))
        states = {word.report.state for word in words}
        return FINISHED in states and not self.company.heard(self.clock() - self.timing.patience)

    def _listen(self, now: float) -> None:
        muster, before = self.muster, self.muster.word()
        since = now - self.timing.patience
        heard = (
            self.beacons.word_of(it) for it in self.inbox.senders.values() if it.greeted > since
        )
        words = [word for word in heard if word and word.report.state < ARRIVED]
        # Word must have the time to travel round a ring.
        over = now - muster.began > max(self.timing.patience, self.nodes * self.timing.hop)
        attempt = max([muster.attempt + over, *(word.number for word in words)])
        if attempt > muster.attempt:
            if now - self._reminded > REMINDER:
                self._reminded = now
                missing = [node for node in range(self.nodes) if not muster.ready >> node & 1]
                down = [node for node in missing if not muster.up >> node & 1]
                log.info("waiting for %s to start", name_nodes(down or missing))
                self._advise(now)
            self.muster = muster = Muster(muster.own, self.nodes, attempt, now)
        for word in words:
            muster.add(word)
        if muster.word() != before:
            self.beacons.prepare((0, 0), muster.word(), at_once=True)

    def _advise(self, now: float) -> None:
        """Once, and long before the error."""
        deaf = len(self.inbox.silent(since=NEVER)) == len(self.inbox.senders)
        if deaf and now - self._began > 2 * REMINDER and not self._advised:
            self._advised = True
            log.info("no other node has been heard. %s", when_unheard(self.timing.runtime))

    def _speak(self, flag: int) -> None:
        self.beacons.voice.flags = wire.SELF_PACED | flag
        self.beacons.prepare((0, 0), self.muster.word(), at_once=True)
