"""The barrier's logic, fed frames and time. It may not know any link, message or loss.

It keeps nothing worth saving: after a restart it learns the round from the nodes. Its transitions
are these, and `_advance` makes all but the first:

    phase      when                                          then
    any        no node is left                               GATHERING
    GATHERING  enough are up, or the time is                 HOLD
    HOLD       all are warm, and one holds the live state    OPEN, in the same round
    HOLD       all are warm, and none does                   OPEN, after a turn BACK
    OPEN       all have arrived, and none holds it           GATHERING, for everyone's checkpoints
    OPEN       all have arrived, at different calls          a turn to SWITCH to one of them
    OPEN       all have arrived, and are satisfied           a turn that says DONE
    OPEN       all have arrived                              the next round
"""

import logging

from pulm.runs.common import common_checkpoint
from pulm_coordinator import protocol
from pulm_coordinator.protocol import ARRIVED, GATHERING, HOLD, OPEN, WARMING_UP, Report, Turn
from pulm_coordinator.roster import Member, Roster
from pulm_net.frames import Rejected

log = logging.getLogger("pulm")


class Barrier(Roster):
    phase, turn = GATHERING, Turn()
    _gather_until = float("inf")

    def _remove(self, node: int) -> None:
        del self.members[node]
        self.awaited.discard(node)
        if not self.members:
            self.phase, self._gather_until = GATHERING, float("inf")

    def _admit(self, member: Member, now: float) -> None:
        report, self.finished = member.report, False
        if self.phase == OPEN:
            if report.state == WARMING_UP:
                self._answer(member.peer)
                return
            log.info("node %d joins in round %d", report.node, self.round)
        elif any(other.report.intent.live for other in (member, *self.members.values())):
            # The run is under way, so those who are alive will be here at once.
            self._gather_until = min(self._gather_until, now + self.death_timeout)
        else:
            self._gather_until = now + self.start_timeout
        self.members[report.node] = member
        self.awaited.add(report.node)
        self._note(member, now, answer=True)

    def _update(self, member: Member, peer: bytes, report: Report, now: float) -> None:
        last, epoch = member.report, report.turn.epoch
        arrived = report.state == ARRIVED
        if (
            self.phase == OPEN
            and arrived
            and (epoch, report.round) > (self.turn.epoch, self.round + 1)
        ):
            raise Rejected("future", report.node)
        if report.state < last.state or (
            last.state == ARRIVED and (epoch, report.round) < (last.turn.epoch, last.round)
        ):
            raise Rejected("stale", report.node)
        member.peer, member.report, member.seen = peer, report, now
        # A heartbeat repeats the last report, and is answered so that the node knows we are here.
        self._note(member, now, answer=report == last or not arrived)

    def _note(self, member: Member, now: float, answer: bool) -> None:
        report = member.report
        self._learn(report)
        here = self._is_here(report)
        if self.phase != OPEN:
            if report.state != WARMING_UP:
                self.awaited.discard(report.node)
        elif here:
            self._charge(self.awaited & {report.node}, now)
            self.awaited.discard(report.node)
            if self._half_arrived is None and 2 * len(self.awaited) <= len(self.members):
                self._half_arrived = now
        if not self._advance(now) and (answer or not here):
            self._answer(member.peer)

    def _is_here(self, report: Report) -> bool:
        here = report.round == self.round and report.turn.epoch == self.turn.epoch
        return here and report.state == ARRIVED

    def _learn(self, report: Report) -> None:
        """From a node that got further than we know, under an earlier coordinator."""
        if report.turn.epoch == self.turn.epoch and report.round > self.round:
            self._move_to(report.round)
        elif report.turn.epoch > self.turn.epoch and report.state == ARRIVED:
            if self.phase == OPEN:  # The others never heard of its era, and have gone on.
                self._take(
                    Turn(report.turn.epoch + 1, self.round, protocol.SWITCH, report.turn.epoch)
                )
            else:
                self.turn, self.round = report.turn, report.round

    def _advance(self, now: float) -> bool:
        """Take the next step if nothing holds it up. True if every member was told."""
        if self.phase == GATHERING:
            if len(self.members) < self.min_nodes and now < self._gather_until:
                return False
            self.phase = HOLD
        if self.awaited:
            return False
        reports = [member.report for member in self.members.values()]
        intents = [report.intent for report in reports]
        if not any(intent.live for intent in intents):
            if self.phase == HOLD:
                return self._go_back(reports)
            log.warning("no node holds the state of round %d", self.round)
            self.phase = GATHERING
            self._gather_until = now + self.start_timeout * (self._left_in != self.round)
            return self._advance(now)
        if self.phase == HOLD:
            self._open(self.turn, self.round)
            if self.awaited:
                return True
        epoch, call = self.turn.epoch, intents[0].call
        if any(intent.call != call for intent in intents):
            call = min((intent.rank, intent.call) for intent in intents)[1]
            self._take(Turn(epoch + 1, self.round, protocol.SWITCH, epoch, call))
        elif protocol.all_satisfied(intents):
            self._take(Turn(epoch + 1, self.round, protocol.DONE, epoch, call))
        else:
            self._move_to(self.round + 1)
        return True

    def _go_back(self, reports: list[Report]) -> bool:
        newest = max(report.turn.epoch for report in reports)
        round = common_checkpoint([(report.turn.epoch, report.intent.saved) for report in reports])
        if self._left_in == self.round > round and len(reports) < self.nodes:
            # Going on would compute the end again, without the nodes that have finished.
            for node, member in list(self.members.items()):
                self.send(member.peer, protocol.encode_answer(protocol.RUN_IS_OVER))
                self._remove(node)
            self.finished = True
            return True
        self._left_in = None
        self._open(Turn(max(newest, self.turn.epoch) + 1, round, protocol.BACK, newest), round)
        return True

    def _open(self, turn: Turn, round: int) -> None:
        log.info("%d of %d nodes begin at round %d", len(self.members), self.nodes, round)
        self.phase, self.turn = OPEN, turn
        self._move_to(round)

    def _take(self, turn: Turn) -> None:
        self.turn = turn
        self._move_to(turn.round)

    def _move_to(self, round: int) -> None:
        self.round, self._half_arrived = round, None
        if self.phase != OPEN:
            return
        answer = protocol.encode_answer(OPEN, round, self.turn)
        for node, member in self.members.items():
            self.send(member.peer, answer)
            if not self._is_here(member.report):
                self.awaited.add(node)

    def _answer(self, peer: bytes) -> None:
        if self.phase == OPEN:
            self.send(peer, protocol.encode_answer(OPEN, self.round, self.turn))
        else:
            self.send(peer, protocol.encode_answer(self.phase))

    def waiting_for(self) -> list[int]:
        if self.phase == GATHERING and not self.finished:
            return [node for node in range(self.nodes) if node not in self.members]
        return super().waiting_for()
