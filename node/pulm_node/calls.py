"""The rounds behind each call that a user's own loop makes.

A call owns a fixed span of rounds, whether it uses all of them or not. So nodes that make the same
calls in the same order agree on what each round is for, even after one of them was away.
"""

from collections.abc import Sequence

from pulm.agent import PATIENCE
from pulm.arrays import Vector
from pulm.experiment import Experiment
from pulm.network import channels
from pulm.rules.base import Rule
from pulm_coordinator.protocol import Identity
from pulm_node.connection import Connection
from pulm_node.place import Place
from pulm_node.timing import Timing

USUAL_BYTES = 2**18


class Calls:
    def __init__(
        self, experiment: Experiment, place: Place, identity: Identity, largest: int
    ) -> None:
        self.runtime, self.loopback, self.largest = experiment.runtime, place.on_loopback, largest
        (self.channel,) = channels(experiment, [place.node])
        self.connection = Connection(
            place, (identity, identity), self.channel.senders, USUAL_BYTES, self.runtime, 0, largest
        )
        self.rounds = self.connection.rounds
        self._claimed = self._patience = 0
        try:
            self.connection.drive(self.rounds.join())
        except BaseException:
            self.connection.close()
            raise

    def converge(self, rule: Rule, length: int, tolerance: float) -> int:
        """Mix until every node's certificate meets the tolerance. Returns the rounds taken."""
        end, taken = self._claim(rule, length + 1), 0
        while (round := max(self.rounds.open, end - length - 1)) < end:
            certificate = rule.certificate()
            satisfied = round == end - 1 or (certificate is not None and certificate <= tolerance)
            inbox = self._exchange(rule, round, rule.message, end if satisfied else round + 1)
            if self.rounds.open < end:
                rule.hear(inbox)
                taken += 1
        rule.end()
        return taken

    def step(self, rule: Rule, length: int) -> None:
        """Mix for `length` rounds. A node that missed some listens instead, as an Agent does."""
        end = self._claim(rule, length)
        round, listening = end - length, self._patience > 0
        while round < end:
            if self.rounds.open > round:
                round, listening, self._patience = self.rounds.open, True, PATIENCE
                continue
            inbox = self._exchange(rule, round, None if listening else rule.message, round + 1)
            if not listening:
                rule.hear(inbox)
            elif inbox:
                rule.adopt(inbox)
            self._patience = 0 if inbox else max(0, self._patience - 1)
            round += 1
        if not listening:
            rule.end()

    def close(self) -> None:
        self.rounds.leave()
        self.connection.close()

    def _claim(self, rule: Rule, length: int) -> int:
        expected = rule.message.nbytes * len(self.channel.senders)
        self.rounds.timing = Timing.of(self.runtime, expected, self.loopback)
        self._claimed += length
        return self._claimed

    def _exchange(
        self, rule: Rule, round: int, message: Vector | None, until: int
    ) -> Sequence[Vector]:
        form, expected = (rule.message_size, rule.x.itemsize), self.channel.expected(round)
        return self.connection.drive(self.rounds.exchange(round, message, expected, form, until))[1]
