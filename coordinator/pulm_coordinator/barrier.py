"""The barrier's logic, fed frames and time. It may not know any link, message or loss.

It keeps nothing worth saving: after a restart it learns the round from the nodes.
"""

import logging
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from pulm_coordinator import protocol
from pulm_coordinator.protocol import ARRIVED, WARMING_UP, Identity, Rejected, Report

log = logging.getLogger("pulm")
REFUSED = {
    "other_version": protocol.OTHER_VERSION,
    "other_experiment": protocol.OTHER_EXPERIMENT,
    "other_run": protocol.OTHER_RUN,
    "repeated_index": protocol.REPEATED_INDEX,
}
REASONS = ("malformed", "cut_short", "too_large", "unknown_node", "stale", "future", *REFUSED)


@dataclass
class Member:
    peer: bytes
    report: Report
    since: float
    seen: float


class Barrier:
    def __init__(
        self,
        nodes: int,
        identity: Identity,
        death_timeout: float,
        start_timeout: float,
        send: Callable[[bytes, bytes], None],
    ) -> None:
        self.nodes, self.identity, self.send = nodes, identity, send
        self.death_timeout, self.start_timeout = death_timeout, start_timeout
        self.round, self.finished = 0, False
        self.word = protocol.GATHERING
        self.members: dict[int, Member] = {}
        self.awaited: set[int] = set()
        self.rejected = Counter(dict.fromkeys(REASONS, 0))
        # A second process with a live node's index: its successor, or a mistake.
        self._claimants: dict[int, Member] = {}
        self._gather_until = self._ticked = float("inf")
        self._named: set[tuple[str, int | None]] = set()

    def receive(self, peer: bytes, frame: bytes, now: float) -> None:
        try:
            report = protocol.decode_report(self.identity, frame)
            if report.node >= self.nodes:
                raise Rejected("unknown_node")
            member = self.members.get(report.node)
            if report.state == protocol.FINISHED:
                if member and member.report.process == report.process:
                    self._leave(report.node, now)
            elif member is None:
                self._admit(Member(peer, report, now, now), now)
            elif member.report.process == report.process:
                self._update(member, peer, report, now)
            else:
                self._claim(member, Member(peer, report, now, now))
        except Rejected as rejection:
            self._reject(peer, rejection)

    def tick(self, now: float) -> None:
        """Go on without the nodes that fell silent. Call it many times a second."""
        if now - self._ticked > self.death_timeout / 2:
            # It was we who were frozen, so the silence says nothing about the nodes.
            for member in self.members.values():
                member.seen = now
            self._claimants.clear()
        self._ticked = now
        limit = now - self.death_timeout
        self._claimants = {i: c for i, c in self._claimants.items() if c.seen > limit}
        dead = [node for node, member in self.members.items() if member.seen <= limit]
        for node in dead:
            log.warning("node %d fell silent in round %d; the others go on", node, self.round)
            self._remove(node)
        for node in dead:
            if node in self._claimants:
                self._admit(self._claimants.pop(node), now)
        self._advance(now)

    def _leave(self, node: int, now: float) -> None:
        self._remove(node)
        self._advance(now)
        if not self.members:
            self.finished = True
            log.info("the nodes have finished, at round %d; this can be stopped", self.round)

    def _remove(self, node: int) -> None:
        del self.members[node]
        self.awaited.discard(node)
        if not self.members:
            self.word, self._gather_until = protocol.GATHERING, float("inf")

    def _admit(self, member: Member, now: float) -> None:
        report, self.finished = member.report, False
        if self.word == protocol.OPEN:
            if report.state == WARMING_UP:
                self._answer(member.peer)
                return
            log.info("node %d joins in round %d", report.node, self.round)
        elif any(other.report.state == ARRIVED for other in (member, *self.members.values())):
            # The run is under way, so those who are alive will be here at once.
            self._gather_until = min(self._gather_until, now + self.death_timeout)
        else:
            self._gather_until = now + self.start_timeout
        self.members[report.node] = member
        self.awaited.add(report.node)
        self._note(member, now, answer=True)

    def _update(self, member: Member, peer: bytes, report: Report, now: float) -> None:
        last = member.report
        if self.word == protocol.OPEN and report.round > self.round + 1:
            raise Rejected("future", report.node)
        if report.round < last.round or report.state < last.state:
            raise Rejected("stale", report.node)
        member.peer, member.report, member.seen = peer, report, now
        # A heartbeat repeats the last report, and is answered so that the node knows we are here.
        self._note(member, now, answer=report == last or report.state != ARRIVED)

    def _note(self, member: Member, now: float, answer: bool) -> None:
        report = member.report
        if report.round > self.round:
            self._move_to(report.round)
        if self.word != protocol.OPEN:
            if report.state != WARMING_UP:
                self.awaited.discard(report.node)
        elif report.round == self.round and report.state == ARRIVED:
            self.awaited.discard(report.node)
        if not self._advance(now) and (answer or report.round < self.round):
            self._answer(member.peer)

    def _claim(self, member: Member, new: Member) -> None:
        node = new.report.node
        if (earlier := self._claimants.get(node)) and earlier.report.process == new.report.process:
            new.since = earlier.since
        if member.seen > new.since + self.death_timeout:
            raise Rejected("repeated_index", node)
        self._claimants[node] = new
        self.send(new.peer, protocol.encode_answer(protocol.HOLD))

    def _advance(self, now: float) -> bool:
        """Take the next step if nothing holds it up. True if every member was told."""
        if self.word == protocol.GATHERING:
            if len(self.members) < self.nodes and now < self._gather_until:
                return False
            self.word = protocol.HOLD
        if self.awaited or not self.members:
            return False
        if self.word == protocol.HOLD:
            reports = [member.report for member in self.members.values()]
            fresh = sum(not it.round and it.state != ARRIVED for it in reports)
            if fresh == self.nodes and self.round > 1:
                # A new run: of the earlier one, some node would have recorded a round.
                self.round = 0
            log.info("%d of %d nodes begin at round %d", len(self.members), self.nodes, self.round)
            self.word = protocol.OPEN
            self._move_to(self.round)
            if self.awaited:
                return True
        self._move_to(max(self.round + 1, min(m.report.until for m in self.members.values())))
        return True

    def _move_to(self, round: int) -> None:
        self.round = round
        if self.word != protocol.OPEN:
            return
        answer = protocol.encode_answer(protocol.OPEN, round)
        for node, member in self.members.items():
            self.send(member.peer, answer)
            if member.report.round < round or member.report.state != ARRIVED:
                self.awaited.add(node)

    def _answer(self, peer: bytes) -> None:
        round = self.round if self.word == protocol.OPEN else 0
        self.send(peer, protocol.encode_answer(self.word, round))

    def _reject(self, peer: bytes, rejection: Rejected) -> None:
        reason, node = rejection.reason, rejection.node
        self.rejected[reason] += 1
        if reason in REFUSED:
            self.send(peer, protocol.encode_answer(REFUSED[reason]))
            if (reason, node) not in self._named and len(self._named) < 100:
                self._named.add((reason, node))
                log.error("refused a process that calls itself node %s: %s", node, reason)

    def waiting_for(self) -> list[int]:
        """For the log and the metrics. It never reaches a node."""
        if self.word == protocol.GATHERING and not self.finished:
            return [node for node in range(self.nodes) if node not in self.members]
        return sorted(self.awaited)
