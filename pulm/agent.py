"""Takes one node's rule through a task's steps. The simulator, real nodes and replay drive it.

A *period* is `local_steps` gradient steps and the rounds that average them. By default that is
one step, and a period of `local_seconds` counts as one too. Periods and rounds are labels, which a
node may jump over. Only `step` is progress.
"""

import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from pulm.arrays import HEADER_BYTES, Heard, Vector, who_sent
from pulm.errors import RunError
from pulm.experiment.settings import FOREVER
from pulm.local import LocalSteps, with_momentum
from pulm.periods import Periods
from pulm.plateau import Plateau
from pulm.rules import make_rule
from pulm.rules.base import Rule, State
from pulm.rules.faulty import faulty_message
from pulm.rules.sparse import SparseUpdates
from pulm.sparse.holdings import UpdateCounts
from pulm.tasks.base import Task

NO_GRADIENT = np.empty(0)
# What the agent keeps in a snapshot, beside the rule's state.
OWN, LOCAL, PLATEAU = "node.", "node.local.", "node.plateau."


class Snapshot(NamedTuple):
    """The state of an agent between two periods, as a checkpoint holds it."""

    step: int
    round: int
    recovery_rounds: int
    state: State


Mark = tuple[int, int, int, State, State, int, int, Vector | None]
"""References to the arrays of a snapshot. A mark is cheap, so a node takes one in every period."""


def _named_under(prefix: str, state: State) -> State:
    return {name[len(prefix) :]: it for name, it in state.items() if name.startswith(prefix)}


def _ranks(members: Sequence[int]) -> dict[int, int]:
    return {node: rank for rank, node in enumerate(members)}


def _rule_for(task: Task, node: int, ranks: Mapping[int, int]) -> Rule:
    experiment, x = task.experiment, task.start(node)
    if experiment.algorithm.top_k:
        return SparseUpdates(experiment, node, x, task.tensors)
    more = experiment.seed, experiment.elastic, task.tensors
    # A node that all ignore only follows the others, and any index will do for that.
    index, nodes = (ranks.get(node, 0), len(ranks)) if ranks else (node, experiment.nodes)
    return make_rule(experiment.algorithm, index, nodes, x, *more)


class Agent:
    """One node's rule and task. In each round, its driver calls `send` and then `hear`.

    An agent that missed rounds is *recovering*: it sends nothing, so that its old parameters drag
    nobody back. It adopts what it hears, and takes part again from the next period.
    `recovery_rounds` is how many more rounds it will wait to hear someone. With sparse updates
    there is nothing to adopt: it says which updates it holds, and the others send what it lacks.
    """

    begun: bool
    """Whether the rule has been given this period's gradient."""

    def __init__(self, task: Task, node: int, rule: Rule | None = None) -> None:
        experiment = task.experiment
        self.task, self.node, self.algorithm = task, node, experiment.algorithm
        network = experiment.network
        self.ranks = {} if rule or not network.ignore else _ranks(experiment.members)
        """If senders are ignored, the rule runs among the members alone. These are its indexes."""
        self._faulty_value = network.faulty_value if node in (network.faulty or ()) else None
        self.rule = rule or _rule_for(task, node, self.ranks)
        self.sparse = self.rule if isinstance(self.rule, SparseUpdates) else None
        self.trains, self.last_step = not experiment.averages, experiment.last_step
        self.period_steps = self.algorithm.local_steps
        self.local = LocalSteps(task, node, self._note_local_step)
        self.plateau = Plateau(task, node) if self.algorithm.patience else None
        self.loss: float | None = None
        self.gradient_norm: float | None = None
        self.logged: dict[str, float] = {}
        self.round = self.recovery_rounds = self.bytes_sent = self._moved_to = 0
        self.skipped = 0
        """Periods that this node, or one whose parameters went into its own, jumped over."""
        self._skipped_heard = 0
        """The largest `skipped` in the messages of this period."""
        self.relays_skipped = True
        """False only in the replay of a record before version 3."""
        self.recovering = False
        self._momentum: Vector | None = None
        self._check_stride = self.rule.message_size // 32 + 1
        self.use(self.rule)
        self._periods = Periods(self.algorithm)
        self._period_rounds = self.algorithm.rounds_in(0) if self._periods.are_equal else None
        self._open(0, 0)

    def use(self, rule: Rule) -> None:
        """Set the rule. Replay changes it where an earlier release's run was resumed."""
        numbers, itemsize, _, most = self.shape = rule.shape
        usual, largest = self.sparse.sizes if self.sparse else [(numbers or most) * itemsize] * 2
        self.rule = rule
        self.frame_bytes, self.largest_frame = HEADER_BYTES + usual, HEADER_BYTES + largest

    def _open(self, period: int, first_round: int) -> None:
        """Enter a period. The rule gets its gradient only with the next `send`."""
        self.period, self.begun = period, False
        self.next_period_round = first_round + (
            self._period_rounds or self.algorithm.rounds_in(period)
        )
        self._count_steps(self.skipped)

    def _count_steps(self, skipped: int) -> None:
        """Set `step` and `finished` from the period, less the periods that were `skipped`."""
        self.skipped = skipped and min(skipped, self.period)
        steps = (self.period - self.skipped) * self.period_steps
        self.finished = steps >= self.last_step
        self.step = self.newest_step = self.last_step if self.finished else steps

    def _note_local_step(self, step: int, loss: float, gradient_norm: float) -> None:
        """Note a local step, so that observers see a long period move."""
        self.newest_step, self.loss, self.gradient_norm = step, loss, gradient_norm

    @property
    def x(self) -> Vector:
        return self.rule.x

    @property
    def local_steps(self) -> int | None:
        return self.local.taken

    def certificate(self) -> float | None:
        return self.plateau.least_fall if self.plateau else self.rule.certificate()

    def w_error(self) -> float | None:
        return self.rule.w_error()

    def weights(self) -> Vector | None:
        """Return n·w by node index, which is 1 where an input counts in full. None without a w."""
        if (w := self.rule.w) is None:
            return None
        shares = np.zeros(self.task.experiment.nodes)
        shares[[*self.ranks] or slice(None)] = len(w) * w.astype(float)
        return shares

    def participants(self) -> list[int] | None:
        return self.rule.participants()

    def update_counts(self) -> UpdateCounts | None:
        return self.sparse.relay.counts() if self.sparse else None

    def accuracy(self) -> float | None:
        return self.task.accuracy(self.node, self.rule.x)

    @property
    def satisfied(self) -> bool:
        """Whether the result is as exact as was asked for."""
        tolerance = self.algorithm.tolerance
        if tolerance is None or self.recovering or (certificate := self.certificate()) is None:
            return False
        # The certificate is that of the last period, so a run may end only between two.
        midway = self.next_period_round - self.round < self.algorithm.rounds_in(self.period)
        return certificate <= tolerance and not midway

    def send(self) -> Vector | None:
        """Return this round's message, or None if the agent has none."""
        if self.recovering or self.finished:
            return self.sparse.speak() if self.sparse and self._reports_holdings else None
        if not self.begun:
            self._x_before, self._g = (
                self.x if self.algorithm.momentum else NO_GRADIENT,
                NO_GRADIENT,
            )
            if self.trains:
                start = self.sparse.start() if self.sparse else self.x
                update = self.local.take(start, self.step, self.round)
                self._g, self._loss_and_norm = update.g, (update.loss, update.gradient_norm)
            self.rule.begin(self.period, self._g)
            self.begun = True
        if self._faulty_value is None:
            return self.rule.speak()
        return faulty_message(self.rule, self.rule.speak(), self._faulty_value)

    @property
    def _reports_holdings(self) -> bool:
        """Whether a recovering agent with sparse updates sends a message in this round.

        It sends none in the round that it has moved to, since its former process may have sent one
        there, and a record cannot tell the two apart.
        """
        return self.recovering and self.round > self._moved_to

    @property
    def skipped_in_message(self) -> int:
        """The `skipped` to send in this round. It covers what the period has mixed in so far."""
        if self.recovery_rounds:
            return 0
        return (
            self._skipped_heard
            if self._skipped_heard > self.skipped and self.relays_skipped
            else self.skipped
        )

    def hear(self, inbox: Sequence[Vector], skipped: int = 0) -> bool:
        """End the round, and return whether that ended a period too.

        `skipped` is the largest count of skipped periods in the inbox's messages.
        """
        takes_part = not (self.recovering or self.finished)
        if takes_part or (self.sparse and self._reports_holdings):
            varies = self.shape.numbers is None
            self.bytes_sent += HEADER_BYTES + len(self.rule.speak()) if varies else self.frame_bytes
        if self.ranks:
            inbox = Heard(inbox, [self.ranks[sender] for sender in who_sent(inbox)])
        if takes_part:
            self.rule.hear(inbox)
        elif self.recovering and self.sparse:
            self.sparse.adopt(inbox)
            if self.recovery_rounds and not self.sparse.relay.recovering:
                self._count_steps(skipped)
                self.recovery_rounds = 0
        elif self.recovering and inbox:
            self.rule.adopt(inbox)
            self._count_steps(skipped)
            self.recovery_rounds = 0
        else:
            self.recovery_rounds = max(0, self.recovery_rounds - 1)
        self._last_computed = self.rule.message if takes_part else self.rule.x
        if skipped > self._skipped_heard:
            self._skipped_heard = skipped
        self.round += 1
        if self.round < self.next_period_round:
            return False
        if takes_part:
            self._end_period()
        self.recovering = self.recovery_rounds > 0
        # When two partitions merge, the result has the steps of the one that took fewer.
        if self._skipped_heard:
            self.skipped, self._skipped_heard = max(self.skipped, self._skipped_heard), 0
        self._open(self.period + 1, self.round)
        return True

    def _end_period(self) -> None:
        self.rule.end()
        self._g = NO_GRADIENT  # It is as large as the model.
        if self.trains:
            self.local.commit()
            self.loss, self.gradient_norm = self._loss_and_norm
        # Sparse updates have had their momentum before they were sent.
        if (momentum := self.algorithm.momentum) and not self.sparse:
            trainable = len(self.x) - self.task.statistics
            x, self._momentum = with_momentum(
                self._x_before, self.x, self._momentum, momentum, trainable
            )
            self.rule.restore(self.rule.state() | {"x": x})
        if self.plateau and self.rule.w is not None:
            self.plateau.note(self.period, self.x, self.rule.w)
        # Once rounding is most of the certificate, more rounds only add to it.
        tolerance = self.algorithm.tolerance
        if tolerance and self.rule.allowance > max(tolerance, (self.certificate() or 0) / 2):
            raise RunError(
                f"after {self.round} rounds at {self.algorithm.bits} bits, node {self.node} must "
                f"allow {self.rule.allowance:.2g} for rounding, and cannot meet the tolerance. "
                'Raise it, use more bits, or set algorithm.mixing = "least-squares".'
            )

    def check(self) -> int:
        """Return sixteen bits of what the last round computed, for replay to compare."""
        return zlib.crc32(self._last_computed[:: self._check_stride].tobytes()) & 0xFFFF

    def skip_to(self, round: int, recovery_rounds: int = FOREVER) -> None:
        """Move to a later round and recover there. Only old records limit `recovery_rounds`."""
        if round <= self.round:
            return
        self.local.abandon()
        self.local.state = {k: array for k, array in self.local.state.items() if k != "start"}
        self.recovering, self.recovery_rounds, self._moved_to = True, recovery_rounds, round
        self.loss = self.gradient_norm = self._momentum = None
        if self.sparse:
            self.sparse.fall_behind()
        self._move_to(round)

    def jump_to(self, round: int) -> None:
        """Move to a later round, keeping this node's parameters and its count of steps."""
        if self.recovering or round <= self.round:
            self.skip_to(round)
            return
        sent, period, skipped = self.send() is not None, self.period, self.skipped
        skipped_heard = self._skipped_heard
        self._move_to(round)
        # Within one period, the message still holds the parameters that were mixed into it.
        if self.period == period and self.relays_skipped:
            self._skipped_heard = skipped_heard
        self._count_steps(skipped + self.period - period)
        if sent and self.period != period:
            self.rule.begin(self.period, self._g)
        self.begun = sent

    def _move_to(self, round: int) -> None:
        self.round, self._skipped_heard = round, 0
        period = self._periods.period_of(round)
        self._open(period, self._periods.first_round(period))

    def _period_of(self, step: int) -> int:
        return -(-step // self.period_steps)

    def mark(self) -> Mark:
        """Return a `Mark` from which `snapshot` can build this state. Call it between periods."""
        own = self.local.state, self.bytes_sent, self.skipped, self._momentum
        state = self.rule.state()
        if self.plateau:
            state = state | {PLATEAU + name: it for name, it in self.plateau.state().items()}
        return self.step, self.round, self.recovery_rounds, state, *own

    def snapshot(self, mark: Mark | None = None) -> Snapshot:
        """Return the state at an earlier mark or, between two periods, the present state."""
        step, round, recovery_rounds, rule, local, bytes_sent, skipped, m = mark or self.mark()
        own = {LOCAL + name: array for name, array in local.items()}
        own[OWN + "bytes"] = np.array([bytes_sent])
        if skipped:
            own[OWN + "skipped"] = np.array([skipped])
        if m is not None:
            own[OWN + "m"] = m
        return Snapshot(step, round, recovery_rounds, rule | own)

    def restore(self, snapshot: Snapshot) -> None:
        self.local.abandon()
        state = snapshot.state
        self.rule.restore({name: it for name, it in state.items() if not name.startswith(OWN)})
        self.local.state = _named_under(LOCAL, state)
        if self.plateau:
            self.plateau.restore(_named_under(PLATEAU, state))
        self.bytes_sent = int(state.get(OWN + "bytes", [snapshot.round * self.frame_bytes])[0])
        self._momentum = state.get(OWN + "m")
        self.round, self.recovery_rounds = snapshot.round, snapshot.recovery_rounds
        self.recovering = self.recovery_rounds > 0
        self.skipped, self._skipped_heard = int(state.get(OWN + "skipped", [0])[0]), 0
        self._open(self._period_of(snapshot.step) + self.skipped, snapshot.round)
        self.step = self.newest_step = snapshot.step
        self.finished = self.step >= self.last_step
