"""Whether a round counts, settled with no barrier: each node passes on what it knows of all."""

from pulm_coordinator import protocol
from pulm_coordinator.protocol import Intent, Report, Turn
from pulm_node.sync.word import Word, new_turn

CLOSED = 2**31  # the depth of one that has found that the round counts


class Poll:
    def __init__(self, report: Report, nodes: int) -> None:
        self.report, self.nodes = report, nodes
        self.intent = report.intent
        """Of all in `seats`: whether any is live, whether all are satisfied, and the first call."""
        self.seats, self.differ = 1 << report.node, False
        self.depth = 0
        """It has word of all nodes up to so many hops away."""

    def word(self) -> Word:
        report = self.report._replace(intent=self.intent)
        return Word(report, self.depth, self.differ, (self.seats,))

    def add(self, word: Word | None) -> int:
        """Returns the sender's depth, or -1 if it is not at this poll."""
        if not word or len(word.seats) != 1:
            return -1
        report, ours = word.report, self.intent
        if (report.turn.epoch, report.round) != (self.report.turn.epoch, self.report.round):
            return -1
        its = report.intent
        self.seats |= word.seats[0]
        self.differ |= word.differ or its.call != ours.call
        self.intent = Intent(
            ours.live or its.live,
            protocol.all_satisfied([ours, its]),
            *min((ours.rank, ours.call), (its.rank, its.call)),
            view=ours.view or its.view,
        )
        return word.number

    @property
    def complete(self) -> bool:
        """Once a further hop has brought nobody new, none will. So empty seats cost nothing."""
        return self.seats.bit_count() in range(self.depth + 1) or self.seats + 1 == 1 << self.nodes

    def turn(self) -> Turn | None:
        """As the barrier would decide. None if the round counts."""
        if not (self.differ or self.intent.satisfied):
            return None
        why = protocol.SWITCH if self.differ else protocol.DONE
        return new_turn(self.report.turn.epoch, self.report.round, why, self.intent.call)
