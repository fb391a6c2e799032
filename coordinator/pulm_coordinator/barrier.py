"""The barrier's logic, fed frames and time. It may not know any link, message or loss.

The barrier opens a round once every live node has reported the round before. It keeps nothing
worth saving: after a restart it learns the round from the nodes' reports.

    phase       when                                          then
    any         no node is left                               RENDEZVOUS
    RENDEZVOUS  enough nodes are there, or the time is up     HOLD
    HOLD        all are ready, and one is up to date          OPEN, in the same round
    HOLD        all are ready, and none is up to date         OPEN, after a rollback
    OPEN        all have voted, and none is up to date        RENDEZVOUS, for all checkpoints
    OPEN        all have voted                                OPEN, as `rounds.decide` says
"""

import logging

from pulm.runs.common import common_checkpoint
from pulm_coordinator import protocol
from pulm_coordinator.protocol import IN_ROUNDS, Answer, Phase, Report, State
from pulm_coordinator.roster import Member, Roster
from pulm_coordinator.rounds import Epoch, Outcome, decide
from pulm_net.frames import Rejected

log = logging.getLogger("pulm")


class Barrier(Roster):
    """The barrier under `runtime.sync = "barrier"`, where it decides every round."""

    phase, epoch = Phase.RENDEZVOUS, Epoch()
    _rendezvous_until = float("inf")

    def _remove(self, node: int) -> None:
        del self.members[node]
        self.awaited.discard(node)
        if not self.members:
            self.phase, self._rendezvous_until = Phase.RENDEZVOUS, float("inf")

    def _admit(self, member: Member, now: float) -> None:
        report, self.finished = member.report, False
        if self.phase == Phase.OPEN:
            if report.state == State.STARTING:
                self._answer(member.peer)
                return
            log.info("node %d joins in round %d", report.node, self.round)
        elif any(other.report.vote.up_to_date for other in (member, *self.members.values())):
            # The run is under way, so the nodes that are alive will be here at once.
            self._rendezvous_until = min(self._rendezvous_until, now + self.death_timeout)
        else:
            self._rendezvous_until = now + self.start_timeout
        self.members[report.node] = member
        self.awaited.add(report.node)
        self._take_report(member, now, answer=True)

    def _update(self, member: Member, peer: bytes, report: Report, now: float) -> None:
        last, position = member.report, (report.epoch.number, report.round)
        if voted := report.state in IN_ROUNDS:
            if position > (self.epoch.number, self.round + 1) and self.phase == Phase.OPEN:
                raise Rejected("future", report.node)
            if position < (last.epoch.number, last.round) and last.state in IN_ROUNDS:
                raise Rejected("stale", report.node)
        elif report.state < last.state:
            raise Rejected("stale", report.node)
        member.peer, member.report, member.seen = peer, report, now
        # A heartbeat repeats the last report, and is answered so that the node knows we are here.
        self._take_report(member, now, answer=report == last or not voted)

    def _take_report(self, member: Member, now: float, answer: bool) -> None:
        """Take in a member's new report, and `answer` it unless all members are told anyway."""
        report = member.report
        if not (voted := self._has_voted(report)):
            self._learn_from(report)
            voted = self._has_voted(report)
        if self.phase != Phase.OPEN:
            if report.state != State.STARTING:
                self.awaited.discard(report.node)
        elif voted and report.node in self.awaited:
            self.awaited.remove(report.node)
            if self._half_arrived is not None:
                self.held_up[report.node] += now - self._half_arrived
            elif 2 * len(self.awaited) <= len(self.members):
                self._half_arrived = now
        if not self._advance(now) and (answer or not voted):
            self._answer(member.peer)

    def _has_voted(self, report: Report) -> bool:
        """Whether the report is a vote on the open round."""
        here = report.round == self.round and report.epoch.number == self.epoch.number
        return here and report.state in IN_ROUNDS

    def _learn_from(self, report: Report) -> None:
        """Catch up with a node that got further than we know, under an earlier coordinator."""
        number = report.epoch.number
        if number == self.epoch.number and report.round > self.round:
            self._open(self.epoch, report.round)
        elif number > self.epoch.number and report.state in IN_ROUNDS:
            if self.phase == Phase.OPEN:  # The others never heard of its epoch, and have gone on.
                self._open(Epoch(number + 1, self.round, Outcome.SWITCH, number), self.round)
            else:
                self.epoch, self.round = report.epoch, report.round

    def _advance(self, now: float) -> bool:
        """Make the next transition if nothing holds it up. True if every member was told."""
        if self.phase == Phase.RENDEZVOUS:
            if len(self.members) < self.min_nodes and now < self._rendezvous_until:
                return False
            self.phase = Phase.HOLD
        if self.awaited:
            return False
        outcome, call = decide({member.report.vote for member in self.members.values()})
        if outcome is Outcome.ROLLBACK:
            if self.phase == Phase.HOLD:
                self._roll_back()
                return True
            log.warning("no node holds the state of round %d", self.round)
            self.phase = Phase.RENDEZVOUS
            self._rendezvous_until = now + self.start_timeout * (self._finished_in != self.round)
            return self._advance(now)
        if self.phase == Phase.HOLD:
            self._begin(self.epoch, self.round)
            if self.awaited:
                return True
        if outcome is Outcome.COUNTED:
            self._open(self.epoch, self.round + 1)
        else:
            number = self.epoch.number
            self._open(Epoch(number + 1, self.round, outcome, number, call), self.round)
        return True

    def _roll_back(self) -> None:
        reports = [member.report for member in self.members.values()]
        newest = max(report.epoch.number for report in reports)
        round = common_checkpoint([(it.epoch.number, it.checkpoints) for it in reports])
        if self._finished_in == self.round > round and len(reports) < self.nodes:
            # Going on would compute the end again, without the nodes that have finished.
            for node, member in list(self.members.items()):
                self.send(member.peer, protocol.encode_answer(Answer(Phase.RUN_IS_OVER)))
                self._remove(node)
            self.finished = True
            return
        self._finished_in = None
        number = max(newest, self.epoch.number) + 1
        self._begin(Epoch(number, round, Outcome.ROLLBACK, newest), round)

    def _begin(self, epoch: Epoch, round: int) -> None:
        log.info("%d of %d nodes begin at round %d", len(self.members), self.nodes, round)
        self.phase = Phase.OPEN
        self._open(epoch, round)

    def _open(self, epoch: Epoch, round: int) -> None:
        """Move to this round and, in the phase OPEN, tell every member."""
        self.epoch, self.round, self._half_arrived = epoch, round, None
        if self.phase != Phase.OPEN:
            return
        answer = protocol.encode_answer(Answer(Phase.OPEN, epoch, round=round))
        for node, member in self.members.items():
            self.send(member.peer, answer)
            if not self._has_voted(member.report):
                self.awaited.add(node)

    def _answer(self, peer: bytes) -> None:
        opened = Answer(Phase.OPEN, self.epoch, round=self.round)
        answer = opened if self.phase == Phase.OPEN else Answer(self.phase)
        self.send(peer, protocol.encode_answer(answer))

    def waiting_for(self) -> list[int]:
        if self.phase == Phase.RENDEZVOUS and not self.finished:
            return [node for node in range(self.nodes) if node not in self.members]
        return super().waiting_for()
