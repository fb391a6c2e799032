"""All that a node keeps in its folder: the record, the history, checkpoints and its result."""

import logging
from collections import deque
from contextlib import ExitStack
from pathlib import Path

from pulm.agent import Agent, Snapshot
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.file import stored_experiment
from pulm.files import locked
from pulm.machine import cores
from pulm.measures import Projector
from pulm.network import channels
from pulm.runs.checkpoint import checkpoint_paths, save_checkpoint, task_digest, whole_checkpoints
from pulm.runs.folder import EXPERIMENT, PARAMETERS, save_experiment, save_parameters
from pulm.runs.history import HistoryWriter, Learner, cut_history, is_due
from pulm.runs.record import RecordWriter, cut_record, read_record, record_limit
from pulm.runs.resume import check_continues
from pulm_node.snapshots import MetricSnapshots
from pulm_node.sync.base import Arrival

log = logging.getLogger("pulm")


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}. Choose another --out.") from None


def claim_folder(stack: ExitStack, folder: Path, experiment: Experiment) -> Path:
    """Keep a node's folder to this process for as long as the stack lasts."""
    make_folder(folder)
    stack.enter_context(locked(folder, f"a live node uses {folder}. Give each its own index."))
    if (folder / EXPERIMENT).exists():
        check_continues(stored_experiment(folder / EXPERIMENT), experiment, folder)
    save_experiment(folder, experiment)
    return folder


class FolderJournal:
    """For any learner. It saves no state: a script keeps its own checkpoints."""

    def __init__(
        self,
        folder: Path,
        experiment: Experiment,
        learner: Learner,
        senders: list[int],
        threads: int,
    ) -> None:
        self.folder, self.learner = folder, learner
        intervals = read_record(folder).intervals
        self.restarts = sum(interval.restored is not None for interval in intervals)
        self.epoch, self.round = (intervals[-1].epoch, intervals[-1].end) if intervals else (0, 0)
        limit = record_limit(experiment, channels(experiment, [learner.node])[0])
        self.record = RecordWriter(folder, senders, threads, durable=True, limit=limit)
        projector, nodes_a_core = Projector(experiment.seed), max(1, experiment.nodes // cores())
        self.history = HistoryWriter(folder, learner, projector, nodes_a_core)
        self.snapshots = MetricSnapshots(learner, projector)
        self._history_every = experiment.runtime.history_every
        self._restored: int | None = 0
        self.finished = False

    @property
    def saved(self) -> tuple[int, ...]:
        """The rounds that the node could go back to."""
        return (self.round,)

    def go_back(self, round: int, trust: bool) -> None:
        """Forget this round and all later ones. Without `trust`, earlier state is unsafe too."""
        self._cut_record(round)

    def skip_to(self, epoch: int, round: int, arrival: Arrival) -> None:
        self._cut_record(round)
        (self.folder / PARAMETERS).unlink(missing_ok=True)
        self.record.begin(round, self._restored, self.learner.recovering, epoch)
        self._restored = None

    def _cut_record(self, round: int) -> None:
        self.record.close()
        cut_record(self.folder, round)

    def note_round(self, expected: list[int], heard: list[int], check: int) -> None:
        self.record.add(expected, heard, check)

    def note_step(self) -> None:
        if self.learner.recovering:
            return
        if is_due(self.learner.step, self._history_every, self.learner.period_steps):
            self.history.add()
        if self.snapshots.note_step():
            self.history.measure_accuracy()
            self.history.note_latest()

    def finish(self) -> None:
        learner = self.learner
        save_parameters(self.folder, learner.node, learner.step, learner.x)
        self.history.add(last=True)
        self.finished = True
        log.info("finished at step %d", learner.step)


class AgentJournal(FolderJournal):
    """With checkpoints. It brings the agent back to its newest."""

    def __init__(self, folder: Path, agent: Agent, senders: list[int], threads: int) -> None:
        self.experiment = experiment = agent.task.experiment
        super().__init__(folder, experiment, agent, senders, threads)
        self.agent, self._data = agent, task_digest(agent.task, agent.node)
        self._restore(before=None)
        self.round = max(self.round, agent.round)
        quick = not agent.algorithm.rule.several_rounds and agent.x.itemsize == 8
        self._checkpoint_every = experiment.runtime.checkpoint_every or (2000 if quick else 50)

    def _restore(self, before: int | None) -> None:
        """Load the newest checkpoint from before that round, and delete those after it."""
        newest, self._rounds = None, {}
        for snapshot in whole_checkpoints(self.folder, self._data):
            usable = not snapshot.recovery_rounds and self.experiment.goes_on_from(snapshot.step)
            if usable and (before is None or snapshot.round < before):
                newest, self._rounds[snapshot.step] = newest or snapshot, snapshot.round
        for step, path in checkpoint_paths(self.folder).items():
            if step not in self._rounds:
                path.unlink()  # Damaged or given up, it would push the others out.
        if newest:
            self.agent.restore(newest)
            log.info("loaded the checkpoint of step %d", newest.step)
        elif self.agent.round:
            self.agent.restore(Agent(self.agent.task, self.agent.node).snapshot())
        self._restored = self.agent.step
        # When a cluster is stopped its nodes may be a step apart, and these give a common one.
        self._recent = deque([self.agent.snapshot()], maxlen=2)
        self._save(self._recent[0])

    @property
    def saved(self) -> tuple[int, ...]:
        return tuple(self._rounds.values())

    def go_back(self, round: int, trust: bool) -> None:
        super().go_back(round, trust)
        if not trust or self.agent.round > round or self.agent.recovering:
            self._restore(before=round + 1 if trust else 1)
        cut_history(self.folder, "round", round)
        if not round:
            self.history.add()

    def skip_to(self, epoch: int, round: int, arrival: Arrival) -> None:
        if arrival is Arrival.MISSED:
            self.agent.skip_to(round)
        else:
            if self.agent.recovering:
                self._restore(before=None)
            self.agent.jump_to(round)
        if not self.agent.finished or self.experiment.runtime.sync != "barrier":
            super().skip_to(epoch, round, arrival)

    def note_step(self) -> None:
        if not self.agent.recovering:
            if self.agent.step <= self._recent[-1].step:
                self._count_back()
            self._recent.append(self.agent.snapshot())
            if is_due(self.agent.step, self._checkpoint_every, self.agent.period_steps):
                self._save(self._recent[-1])
        super().note_step()

    def _count_back(self) -> None:
        """It has merged with nodes that took fewer steps, and its later ones will come again."""
        snapshot = self.agent.snapshot()
        self._rounds = {step: it for step, it in self._rounds.items() if step < snapshot.step}
        self.record.flush()
        for step, path in checkpoint_paths(self.folder).items():
            if step > snapshot.step:
                path.unlink()
        self._save(snapshot)
        self._recent.clear()
        cut_history(self.folder, "step", snapshot.step - 1)

    def _save(self, snapshot: Snapshot) -> None:
        if snapshot.step not in self._rounds:
            self.record.flush()
            save_checkpoint(self.folder, snapshot, self._data)
            rounds = self._rounds | {snapshot.step: snapshot.round}
            self._rounds = {step: rounds[step] for step in checkpoint_paths(self.folder)}

    def save(self) -> None:
        for snapshot in self._recent:
            self._save(snapshot)
        log.info("saved step %d", max(self._rounds))

    def finish(self) -> None:
        # If the last period was cut short, a longer run goes on from the one before.
        for snapshot in list(self._recent)[
            -2 if self.agent.step % self.agent.period_steps else -1 :
        ]:
            self._save(snapshot)
        super().finish()
