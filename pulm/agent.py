"""One node's way through steps and rounds. The simulator, the real node and replay all drive it."""

import zlib
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm.errors import RunError
from pulm.rules import make_rule
from pulm.rules.base import Rule, State
from pulm.tasks.base import Task

# A node that is back listens for this many rounds before it falls back on its own parameters.
PATIENCE = 50
NO_GRADIENT = np.empty(0)


class Snapshot(NamedTuple):
    """An agent between two steps."""

    step: int
    round: int
    patience: int
    state: State


class Agent:
    """In each round: `speak`, then `hear`.

    An agent that missed rounds is *listening*: it says nothing, so that its old parameters drag
    nobody back, adopts what it hears, and joins at the next step.
    """

    def __init__(self, task: Task, node: int, rule: Rule | None = None) -> None:
        experiment = task.experiment
        self.task, self.node, self.algorithm = task, node, experiment.algorithm
        self.rule = rule or make_rule(self.algorithm, node, experiment.nodes, task.start(node))
        self.trains, self.last_step = not experiment.averages, experiment.last_step
        self.loss: float | None = None
        self.gradient_norm: float | None = None
        self.round = self.patience = 0
        self.listening = False
        self._stride = self.rule.message_size // 32 + 1
        self._open(0, 0)

    def _open(self, step: int, first_round: int) -> None:
        self.step, self._begun = step, False
        self.next_step_round = first_round + self.algorithm.rounds_in(step)

    @property
    def finished(self) -> bool:
        return self.step >= self.last_step

    @property
    def satisfied(self) -> bool:
        """Whether the average is as exact as was asked for."""
        tolerance = self.algorithm.tolerance
        if tolerance is None or self.listening:
            return False
        certificate = self.rule.certificate()
        return certificate is not None and certificate <= tolerance

    def speak(self) -> Vector | None:
        """This round's message, or None while listening."""
        if self.listening:
            return None
        if not self._begun:
            self.rule.begin(self.step, self._gradient() if self.trains else NO_GRADIENT)
            self._begun = True
        return self.rule.message

    def _gradient(self) -> Vector:
        self.loss, g = self.task.gradient(self.node, self.rule.x, self.step)
        self.gradient_norm = float(np.vdot(g, g)) ** 0.5
        finite_gradient = self.gradient_norm < np.inf or is_finite(g)
        if not (finite_gradient and abs(self.loss) < np.inf):
            what = "loss" if finite_gradient else "gradient"
            raise RunError(
                f"node {self.node} has a {what} that is not finite at step {self.step}. "
                "Lower algorithm.step_size, or check the node's data and model."
            )
        return g

    def hear(self, inbox: Sequence[Vector]) -> bool:
        """End the round. True if that also ended a step."""
        if not self.listening:
            self.rule.hear(inbox)
        elif inbox:
            self.rule.adopt(inbox)
            self.patience = 0
        else:
            self.patience = max(0, self.patience - 1)
        self._newest = self.rule.x if self.listening else self.rule.message
        self.round += 1
        if self.round < self.next_step_round:
            return False
        if not self.listening:
            self.rule.end()
        self.listening = self.patience > 0
        self._open(self.step + 1, self.round)
        return True

    def check(self) -> int:
        """Sixteen bits of what the last round computed, for replay to compare."""
        return zlib.crc32(self._newest[:: self._stride].tobytes()) & 0xFFFF

    def skip_to(self, round: int) -> None:
        """Learn that the others are at this round."""
        if round <= self.round:
            return
        self.round, self.listening, self.patience = round, True, PATIENCE
        self.loss = self.gradient_norm = None
        length = self.algorithm.rounds_in(0)
        if self.algorithm.schedule == "constant" or not self.trains:
            step = min(round // length, self.last_step)
            self._open(step, step * length)
        while self.next_step_round <= round and not self.finished:
            self._open(self.step + 1, self.next_step_round)

    def snapshot(self) -> Snapshot:
        """Only between steps."""
        return Snapshot(self.step, self.round, self.patience, self.rule.state())

    def restore(self, snapshot: Snapshot) -> None:
        self.rule.restore(snapshot.state)
        self.round, self.patience = snapshot.round, snapshot.patience
        self.listening = self.patience > 0
        self._open(snapshot.step, snapshot.round)
