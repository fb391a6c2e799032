"""Running one trial, and taking the measures that need all nodes' parameters at once."""

import json
import math
import shutil
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from pulm.agent import Agent, Snapshot
from pulm.errors import RunError
from pulm.experiment import Experiment
from pulm.files import replacing
from pulm.machine import node_threads, using_threads
from pulm.measures import average_error, consensus_error
from pulm.network import channels
from pulm.replay import Replay
from pulm.rules.guard import NotFinite
from pulm.runs.folder import RunFolder
from pulm.runs.summary import mean_of
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm_lab.paper.curves import VERSION, Curve
from pulm_lab.paper.plan import Trial
from pulm_lab.paper.study import AXES

CHECKPOINT_SECONDS = 60.0
Run = Callable[[Experiment, Path], object]
"""Runs an experiment on local processes, into a run folder."""


class Observer:
    """Measures a trial's honest nodes, and builds its curve.

    The points are evenly spaced over the steps or, if the trial has one, over its budget.
    """

    def __init__(self, trial: Trial, task: Task, agents: Sequence[Agent]) -> None:
        self.trial, self.task, self.agents = trial, task, agents
        steps = trial.experiment.last_step
        period = trial.experiment.algorithm.local_steps
        periods = (math.ceil(steps * k / trial.points / period) for k in range(trial.points + 1))
        self.due = {min(steps, period * number) for number in periods}
        self.honest = [agents[node] for node in trial.experiment.honest]
        self.is_over = False
        self.shards = [task.samples(agent.node) for agent in agents]
        self.curve = Curve(samples=sum(self.shards), notes=task.notes)
        self._batch_losses: list[float] = []

    def see(self, step: int) -> bool:
        """Measure the nodes if this step is due, and return whether it was.

        Call this at the start and after every step.
        """
        self._batch_losses += [agent.loss for agent in self.honest if agent.loss is not None]
        sent = sum(agent.bytes_sent for agent in self.honest) / len(self.honest)
        row = {"step": step, "round": self.agents[0].round, "bytes": sent}
        point = self._point_of(row)
        self.is_over = step == self.trial.experiment.last_step or point >= self.trial.points
        if self.trial.budget and self.curve.rows:
            is_due = self.is_over or point > self._point_of(self.curve.rows[-1])
        else:
            is_due = step in self.due
        if not is_due:
            return False
        parameters = np.stack([agent.rule.x for agent in self.honest])
        averages = self.trial.experiment.averages
        measures = self._averaging(parameters) if averages else self._training(parameters, step)
        measures["consensus_error"] = consensus_error(parameters)
        known = {name: value for name, value in measures.items() if value is not None}
        self.curve.diverged = not all(map(math.isfinite, known.values()))
        if not self.curve.diverged or not step:
            self.curve.rows.append(row | known)
        self._batch_losses = []
        return True

    def _point_of(self, row: Mapping[str, float]) -> int:
        """Return how many points of the budget a run has passed at this row, or 0 without one."""
        budget, x = self.trial.budget, self.trial.x
        return int(row[AXES[x]] * self.trial.points / budget) if budget and x else 0

    def _averaging(self, estimates: np.ndarray) -> dict[str, float | None]:
        if not hasattr(self, "_inputs"):
            self._inputs = np.stack([self.task.start(agent.node) for agent in self.honest])
        rows = [error for agent in self.honest if (error := agent.rule.w_error()) is not None]
        return {
            "average_error": average_error(estimates, self._inputs),
            "w_error": math.hypot(*rows) if rows else None,
        }

    def _training(self, parameters: np.ndarray, step: int) -> dict[str, float | None]:
        mean = mean_of(parameters)
        measures: dict[str, float | None] = {}
        if isinstance(batch := self.task.experiment.task.batch_size, int):
            # The node with the largest shard completes the fewest epochs.
            measures["epoch"] = step * min(1, batch / max(self.shards))
        if not self.trial.exact:
            measures["batch_loss"] = float(np.mean(self._batch_losses)) if step else None
            measures["sample_accuracy"] = self.task.accuracy(0, mean)
        if self.trial.exact or self.is_over:
            measures |= asdict(self.task.evaluate(mean))
        return measures


def observe(
    trial: Trial,
    folder: Path,
    on_step: Callable[[int], None] = lambda step: None,
    run: Run | None = None,
) -> Curve:
    """Run a trial and return its curve. `folder` holds its checkpoint, or its run on sockets."""
    began = time.process_time()
    task = build_task(trial.experiment)
    if trial.sockets:
        assert run, "a trial on sockets needs a way to run"
        agents, steps = _on_sockets(task, folder / "run", run)
    else:
        agents, steps = _simulated(task)
    observer, checkpoint = Observer(trial, task, agents), folder / "checkpoint.npz"
    resumable = not trial.sockets and not trial.experiment.algorithm.rule.needs_out_degree
    with using_threads(node_threads(trial.experiment)), np.errstate(all="ignore"):
        if not (resumable and _restore(checkpoint, observer)):
            observer.see(0)
        curve, saved = observer.curve, time.monotonic()
        began -= curve.cpu_seconds
        for step in _until_divergence(steps, observer):
            measured = observer.see(step)
            if curve.diverged or (trial.budget and observer.is_over):
                break
            if resumable and measured and time.monotonic() - saved >= CHECKPOINT_SECONDS:
                curve.cpu_seconds, saved = time.process_time() - began, time.monotonic()
                _save(checkpoint, observer)
            on_step(step)
    curve.cpu_seconds = time.process_time() - began
    checkpoint.unlink(missing_ok=True)
    return curve


def _simulated(task: Task) -> tuple[Sequence[Agent], Iterator[int]]:
    network = channels(task.experiment, range(task.experiment.nodes))
    agents = make_agents(task, network)
    return agents, simulated_steps(agents, network)


def _on_sockets(task: Task, out: Path, run: Run) -> tuple[Sequence[Agent], Iterator[int]]:
    """Run the trial on sockets, and return the agents and the steps of its replay.

    No node may see the others' parameters, so they come from a replay that is checked bit for bit.
    """
    shutil.rmtree(out, ignore_errors=True)
    whole = task.experiment.runtime.model_copy(update={"record_megabytes": "all"})
    run(task.experiment.model_copy(update={"runtime": whole}), out)
    replay = Replay(RunFolder(out), task)
    return replay.agents, replay.steps()


def _until_divergence(steps: Iterator[int], observer: Observer) -> Iterator[int]:
    """Yield the steps until the method diverges.

    Divergence is recorded as a result, and any other error is raised.
    """
    try:
        yield from steps
    except NotFinite:
        observer.curve.diverged = True
    except RunError:
        if all(math.isfinite((a.loss or 0) + (a.gradient_norm or 0)) for a in observer.agents):
            raise
        observer.curve.diverged = True


def _save(path: Path, observer: Observer) -> None:
    snapshots = [agent.snapshot() for agent in observer.agents]
    header = [VERSION, snapshots[0].step, snapshots[0].round, asdict(observer.curve)]
    arrays = {
        f"{node}.{name}": array
        for node, snapshot in enumerate(snapshots)
        for name, array in snapshot.state.items()
    }
    path.parent.mkdir(exist_ok=True)
    with replacing(path) as partial:
        np.savez(partial, allow_pickle=False, header=json.dumps(header), **arrays)


def _restore(path: Path, observer: Observer) -> bool:
    try:
        with np.load(path) as stored:
            arrays = dict(stored)
        version, step, round, curve = json.loads(str(arrays.pop("header")))
    except (OSError, ValueError, KeyError, EOFError, BadZipFile):
        return False
    if version != VERSION:
        return False
    for agent in observer.agents:
        own = f"{agent.node}."
        state = {key.removeprefix(own): a for key, a in arrays.items() if key.startswith(own)}
        agent.restore(Snapshot(step, round, 0, state))
    observer.curve = Curve(**curve)
    return True
