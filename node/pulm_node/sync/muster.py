"""Where to begin, settled with no barrier: nodes pass on who is there and what they have saved."""

from pulm.runs.common import common_checkpoint
from pulm_coordinator.protocol import BACK, READY, Intent, Report, Turn
from pulm_node.sync.word import Word, new_turn


class Muster:
    """It is begun anew from time to time, so that it forgets nodes that have died meanwhile."""

    def __init__(self, own: Report, nodes: int, attempt: int, now: float) -> None:
        self.own, self.nodes, self.attempt, self.began = own, nodes, attempt, now
        self.up, self.ready = 1 << own.node, (own.state == READY) << own.node
        self.epoch, self.end = own.turn.epoch, own.round  # the furthest record
        self.held = dict.fromkeys(sorted(own.intent.saved)[-2:], self.up)
        """The two newest checkpoints of that era, by round, and who holds them."""

    def word(self) -> Word:
        saved = Intent(saved=tuple(self.held))
        report = Report(self.own.state, self.own.node, 0, self.end, Turn(self.epoch), saved)
        return Word(report, self.attempt, seats=(self.up, self.ready, *self.held.values()))

    def add(self, word: Word) -> None:
        report = word.report
        if word.number != self.attempt or len(word.seats) != 2 + len(report.intent.saved):
            return
        up, ready, *holders = word.seats
        self.up, self.ready = self.up | up, self.ready | ready
        if report.turn.epoch > self.epoch:
            self.epoch, self.end, self.held = report.turn.epoch, report.round, {}
        if report.turn.epoch == self.epoch:
            self.end = max(self.end, report.round)
            for round, seats in zip(report.intent.saved, holders, strict=True):
                self.held[round] = self.held.get(round, 0) | seats
            self.held = dict(sorted(self.held.items())[-2:])

    def going_back(self) -> Turn:
        """As the barrier would. Only for all nodes together, or before any has run a round: a
        part of them must not undo what the others may be doing out of its hearing."""
        held = [
            (0, [round for round, seats in self.held.items() if seats >> node & 1])
            for node in range(self.nodes)
        ]
        return new_turn(self.epoch, common_checkpoint(held), BACK)

    def going_on(self) -> Turn | None:
        """For a part of them: in the same era, past all records. None unless this node holds the
        newest checkpoint; the others will adopt from one that does."""
        if not self.held or not self.held[max(self.held)] >> self.own.node & 1:
            return None
        return Turn(self.epoch, self.end + 1, BACK, self.epoch)
