"""The barrier for nodes that can do without it, under `runtime.sync = "auto"`.

The gate only holds a node back until the other nodes that report to the gate have reached the same
round. The nodes settle among themselves where to begin and when to end, so nothing is lost if the
gate is down or sees only some of the nodes.
"""

from typing import Any

from pulm_coordinator import protocol
from pulm_coordinator.protocol import IN_ROUNDS, Answer, Phase, Report
from pulm_coordinator.roster import Member, Roster
from pulm_coordinator.rounds import Epoch, Position


class Gate(Roster):
    """Holds each node until no other node that reports to this gate is in an earlier round."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._at: dict[Position, set[int]] = {}  # nodes, by the position of their last message
        self._held: dict[Position, set[int]] = {}  # the nodes in `_at` that are not released yet

    def _admit(self, member: Member, now: float) -> None:
        self.members[member.report.node], self.finished = member, False
        self._arrive(member, now, answer=True)

    def _update(self, member: Member, peer: bytes, report: Report, now: float) -> None:
        last = member.report
        if report.node in self.awaited and report != last:
            self._add_held_up({report.node}, now)
        self._forget(last)
        member.peer, member.report, member.seen = peer, report, now
        # A heartbeat repeats the last report. Answering it shows the node that the gate is up.
        self._arrive(member, now, answer=report == last or report.state not in IN_ROUNDS)

    def _remove(self, node: int) -> None:
        self._forget(self.members.pop(node).report)

    def _forget(self, report: Report) -> None:
        position = report.epoch.number, report.round
        for nodes in (self._at, self._held):
            nodes.get(position, set()).discard(report.node)
            if not nodes.get(position, True):
                del nodes[position]

    def _arrive(self, member: Member, now: float, answer: bool) -> None:
        report = member.report
        position = report.epoch.number, report.round
        if report.state in IN_ROUNDS:
            for nodes in (self._at, self._held):
                nodes.setdefault(position, set()).add(report.node)
        self._advance(now)
        if answer and (report.state not in IN_ROUNDS or position in self._held):
            self.send(member.peer, protocol.encode_answer(Answer(Phase.HOLD)))

    def _advance(self, now: float) -> None:
        self.awaited, self.round = set(), max(self._at, default=(0, self.round))[1]
        for epoch, round in list(self._held):
            # Nodes that are n or more rounds behind will jump, so nobody waits for them.
            if behind := [
                it for it in self._at if (epoch, round - self.nodes) < it < (epoch, round)
            ]:
                self.awaited |= self._at[min(behind)]
                continue
            answer = protocol.encode_answer(Answer(Phase.OPEN, Epoch(epoch), round=round + 1))
            for node in self._held.pop((epoch, round)):
                self.send(self.members[node].peer, answer)
        if not 0 < 2 * len(self.awaited) <= len(self.members):
            self._half_arrived = None
        elif self._half_arrived is None:
            self._half_arrived = now
