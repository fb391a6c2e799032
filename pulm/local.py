"""A node's own gradient steps between two averagings. To a rule they look like one gradient.

    y = x, then H steps of the optimizer on y;  g = (x − y) / γ

With `overlap`, y starts from where the node's last steps led, since their average has not arrived
yet. That starting point alone decides the result. Computing the steps on a background thread
during the exchange only saves time.

With `local_seconds`, a `Timer` decides the number of steps, and g is scaled: see `timed.py`. The
agent then counts a whole period as one step, and the node's own count chooses its batches.
"""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import NamedTuple, Protocol

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm.errors import RunError
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules.base import State
from pulm.tasks.base import Task
from pulm.timed import EffortsInMemory, Timer

LAST_SHARE = 0.01  # The decay ends at this share of the step size.
BETA_1, BETA_2, EPSILON = 0.9, 0.999, 1e-8


class Update(NamedTuple):
    """The result of a node's local steps: the g for the rule, and the last step's measurements."""

    g: Vector
    moments: State  # the optimizer's state after the steps
    loss: float
    gradient_norm: float
    steps: int = 1


class Counts(Protocol):
    """The record of how many steps a node took in each timed period, and of their factor."""

    def find(self, round: int, step: int) -> tuple[int, float] | None: ...

    def add(self, round: int, step: int, count: int, scale: float) -> None: ...


class LocalSteps:
    """Runs one node's optimizer steps between averagings, and keeps the optimizer's state."""

    def __init__(self, task: Task, node: int, on_step: Callable[[int, float, float], None]) -> None:
        """`on_step` is called after each gradient with the step, the loss and the gradient norm."""
        self.task, self.node, self.on_step = task, node, on_step
        self.algorithm, self.last_step = task.experiment.algorithm, task.experiment.last_step
        self.state: State = {}
        """The optimizer's moments. With overlap it has the `start` of the next steps too, and with
        a timer the number of steps `taken` so far."""
        timed = self.algorithm.local_seconds
        self.timer = Timer(self.algorithm, EffortsInMemory(node, {})) if timed else None
        self.counts: Counts | None = None
        self.weighs_adam = True
        """False only in the replay of a record before version 4."""
        self._next: State = {}
        self._worker: ThreadPoolExecutor | None = None
        self._ahead: Future[Update] | None = None
        self._ahead_from, self._stopping = 0, False

    def work_ahead(self) -> None:
        """With `overlap`, compute the next steps on a thread during each exchange from now on."""
        self._worker = ThreadPoolExecutor(1) if self.algorithm.overlap else None

    @property
    def taken(self) -> int | None:
        """With `local_seconds`, how many of this node's own steps have been averaged."""
        return _taken(self.state) if self.timer else None

    def take(self, x: Vector, step: int, round: int = 0) -> Update:
        """Return the update of the period that begins at this step and round."""
        recorded = self.counts.find(round, step) if self.timer and self.counts else None
        if recorded:
            self.abandon()
        ahead, self._ahead = self._ahead if step == self._ahead_from else None, None
        start, count = self.state.get("start", x), recorded[0] if recorded else None
        update = ahead.result() if ahead else self._steps(start, self.state, step, count)
        self._next, next_step = update.moments, step + self.algorithm.local_steps
        if self.algorithm.overlap:
            self._next = update.moments | {"start": x - self.algorithm.step_size * update.g}
        trainable = update.g[: len(x) - self.task.statistics]
        if self.algorithm.optimizer == "adam" and self.weighs_adam:
            trainable *= self.task.weight(self.node)  # Adam has divided it out of the gradients.
        if self.timer:
            scale = recorded[1] if recorded else self.timer.scale(update.steps)
            if self.counts and not recorded:
                self.counts.add(round, step, update.steps, scale)
            trainable *= scale
        if self._worker and next_step < self.last_step:
            self._ahead_from = next_step
            self._ahead = self._worker.submit(
                self._steps, self._next["start"], self._next, next_step
            )
        return update

    def commit(self) -> None:
        """Keep the optimizer's state from the last update, now that the update is averaged.

        This waits for the background steps, so no thread uses the task until the next `take`.
        """
        self.state = self._next
        if self._ahead:
            wait([self._ahead])

    def abandon(self) -> None:
        """Stop and discard the steps that are running in the background."""
        if self._ahead:
            self._stopping = True
            wait([self._ahead])
            self._ahead, self._stopping = None, False

    def _steps(self, start: Vector, state: State, first: int, count: int | None = None) -> Update:
        """Take the steps of one period. A timed period has `count` steps, if that is given."""
        algorithm, y = self.algorithm, start
        moments = {name: array for name, array in state.items() if name not in ("start", "taken")}
        if algorithm.takes_plain_steps:
            loss, size, g = self._gradient(start, first, first)
            if algorithm.rule.second_order:
                g = np.concatenate([g, [loss], self.task.hessian(self.node, start).ravel()])
            elif algorithm.rule.takes_loss:
                g = np.append(g, loss)
            return Update(g, moments, loss, size)
        trainable, loss, size, steps = len(start) - self.task.statistics, 0.0, 0.0, 0
        with np.errstate(all="ignore"):
            for step, batch in self._period(first, _taken(state), count):
                if self._stopping:
                    break
                (loss, size, g), steps = self._gradient(y, step, batch), steps + 1
                direction, moments = _direction(algorithm.optimizer, g[:trainable], moments)
                # Running statistics skip the optimizer: subtracting γ g gives their new value.
                y = y - algorithm.step_size * np.append(
                    decay(algorithm, step) * direction, g[trainable:]
                )
            if self.timer:
                moments = moments | {"taken": np.array([_taken(state) + steps])}
            return Update((start - y) / algorithm.step_size, moments, loss, size, steps)

    def _period(self, first: int, taken: int, count: int | None) -> Iterator[tuple[int, int]]:
        """Yield, for each local step, the run's step and the number of the node's batch."""
        if not self.timer:
            steps = range(first, min(first + self.algorithm.local_steps, self.last_step))
            yield from zip(steps, steps, strict=True)
            return
        self.timer.restart()
        for done in itertools.count(1):
            yield first, taken + done - 1
            if self.timer.is_up_after_step() if count is None else done >= count:
                return

    def _gradient(self, x: Vector, step: int, batch: int) -> tuple[float, float, Vector]:
        loss, g = self.task.gradient(self.node, x, batch)
        size = float(np.vdot(g, g)) ** 0.5
        self.on_step(step, loss, size)
        finite_gradient = size < np.inf or is_finite(g)
        if not (finite_gradient and abs(loss) < np.inf):
            what = "loss" if finite_gradient else "gradient"
            raise RunError(
                f"node {self.node} has a {what} that is not finite at step {step}. "
                "Lower algorithm.step_size, or check the node's data and model."
            )
        return loss, size, g


def _taken(state: State) -> int:
    return int(state["taken"][0]) if "taken" in state else 0


def decay(algorithm: AlgorithmSettings, step: int) -> float:
    """Return the factor by which the decay schedule multiplies the step size at this step."""
    if algorithm.decay == "none":
        return 1.0
    assert algorithm.decay_steps
    done = min(1.0, step / algorithm.decay_steps)
    left = 1 - done if algorithm.decay == "linear" else (1 + math.cos(math.pi * done)) / 2
    return LAST_SHARE + (1 - LAST_SHARE) * left


def _direction(optimizer: str, g: Vector, moments: State) -> tuple[Vector, State]:
    """Return the update direction and the new moments, as torch's optimizers compute them.

    These are SGD, SGD with a momentum of 0.9, and Adam. Each is a pure function of the moments,
    which checkpoints and steps that are computed ahead rely on.
    """
    if optimizer == "sgd":
        return g, moments
    first = moments.get("first", 0.0)
    if optimizer == "sgd-momentum":
        first = BETA_1 * first + g
        return first, {"first": first}
    count = moments.get("count", np.zeros(1, np.int64)) + 1
    first = BETA_1 * first + (1 - BETA_1) * g
    second = BETA_2 * moments.get("second", 0.0) + (1 - BETA_2) * g * g
    scale = np.sqrt(second / (1 - BETA_2 ** count.item())) + EPSILON
    direction = first / (1 - BETA_1 ** count.item()) / scale
    return direction, {"first": first, "second": second, "count": count}


def with_momentum(
    x: Vector, average: Vector, m: Vector | None, momentum: float, trainable: int
) -> tuple[Vector, Vector]:
    """Apply momentum to the averaged update a, as in SlowMo and DiLoCo, and return x and m.

        m = μ m + (a − x);  x = a + μ m

    Running statistics lie after the `trainable` numbers. They are measured and not learned, so
    they take the average as it is.
    """
    update = average[:trainable] - x[:trainable]
    m = update if m is None or len(m) != trainable else momentum * m + update
    moved = average.copy()
    moved[:trainable] += momentum * m
    return moved, m
