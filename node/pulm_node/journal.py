"""All that a node keeps in its folder: the record, the history, checkpoints and its result."""

import logging
import math
import zlib
from collections import deque
from contextlib import ExitStack
from functools import cache
from pathlib import Path
from time import monotonic

from pulm.agent import Agent, Mark
from pulm.experiment import Experiment
from pulm.experiment.file import stored_experiment
from pulm.files import locked, make_folder
from pulm.machine import cores
from pulm.measures import Projector
from pulm.network import channels
from pulm.runs.checkpoint import checkpoint_paths, save_checkpoint, task_digest, whole_checkpoints
from pulm.runs.folder import EXPERIMENT, PARAMETERS, save_experiment, save_parameters
from pulm.runs.history import Coverage, HistoryWriter, Learner, cut_history, is_due, next_due
from pulm.runs.record import RecordWriter, Segment, cut_record, read_record, record_limit
from pulm.runs.resume import check_continues
from pulm_node.contributions import Contributions
from pulm_node.snapshots import SNAPSHOT_SECONDS, MetricSnapshots

log = logging.getLogger("pulm")
CHECKPOINT_SECONDS = 30.0


def claim_folder(stack: ExitStack, folder: Path, experiment: Experiment) -> Path:
    """Keep a node's folder to this process for as long as the stack lasts."""
    make_folder(folder)
    remedy = "Give each node its own index, and each cluster its own --out or PULM_OUT."
    stack.enter_context(locked(folder, f"a live node uses {folder}. {remedy}"))
    if (folder / EXPERIMENT).exists():
        check_continues(stored_experiment(folder / EXPERIMENT), experiment, folder)
    save_experiment(folder, experiment)
    return folder


class FolderJournal:
    """The record and the history of any learner. A script keeps its own checkpoints."""

    reports_shares = False
    """Whether the node's result says whose data it holds."""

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
        """Where the record ended when this process began."""
        limit = record_limit(experiment, channels(experiment, [learner.node])[0])
        self._by_clock = experiment.runtime.sync == "clock"
        self.record = RecordWriter(folder, senders, threads, True, limit, has_lags=self._by_clock)
        projector, nodes_a_core = Projector(experiment.seed), max(1, experiment.nodes // cores())
        self.history = HistoryWriter(folder, learner, projector, nodes_a_core)
        self.snapshots = MetricSnapshots(learner)
        self._history_every = experiment.runtime.history_every
        self._nothing_due = 0, 0, 0.0  # between these two steps, and until this time
        self._restored: int | None = 0
        self._origin: tuple[int, int | None, bool] = 0, 0, False
        """How the current membership interval began: its round, `restored` and `begun`."""
        self.finished = False

    @property
    def checkpoints(self) -> tuple[int, ...]:
        """The rounds that the node could go back to."""
        return (self.round,)

    def roll_back(self, round: int, trust: bool) -> None:
        """Forget this round and all later ones.

        A node that was away through an earlier rollback gets no `trust`: even its earlier
        checkpoints may hold rounds that the cluster gave up then, so it drops those too.
        """
        self._cut_record(round)

    def skip_to(self, epoch: int, round: int, keeps_state: bool) -> None:
        """Begin a new membership interval there. Unless it `keeps_state`, the node recovers."""
        self._begin_interval(epoch, round)

    def _begin_interval(self, epoch: int, round: int, begun: bool = False) -> None:
        self._cut_record(round)
        (self.folder / PARAMETERS).unlink(missing_ok=True)
        # An interval that has had no round is replaced, so the new one says how that one began.
        if self._restored is not None or round != self._origin[0]:
            self._origin, self._restored = (round, self._restored, begun), None
        _, restored, begun = self._origin
        self.record.begin(round, restored, self.learner.recovering, epoch, begun)

    def _cut_record(self, round: int) -> None:
        self.record.close()
        cut_record(self.folder, round)

    def note_step(self) -> None:
        """Note the step that has just ended, in the history and the metrics if it is due there."""
        step, (first, end, until) = self.learner.step, self._nothing_due
        if (first < step < end and monotonic() < until) or self.learner.recovering:
            return
        every, period_steps = self._history_every, self.learner.period_steps
        sketch = cache(self.history.sketch)  # It reads the whole model.
        if is_due(step, every, period_steps):
            self.history.add(sketch=sketch())
        if self.snapshots.note_step(lambda: sketch().projections):
            self.history.measure_accuracy()
            self.history.note_latest(sketch())
        end = min(next_due(step, every, period_steps), self.snapshots.next_due())
        self._nothing_due = step, end, monotonic() + SNAPSHOT_SECONDS

    def finish(self) -> None:
        """Save the final parameters, and the last entry of the history."""
        learner = self.learner
        save_parameters(self.folder, learner.node, learner.step, learner.x)
        self.history.add(last=True, coverage=self._coverage())
        self.finished = True
        log.info("finished at step %d", learner.step)

    def _coverage(self) -> Coverage:
        return {}


class AgentJournal(FolderJournal):
    """The journal of a built-in task, with checkpoints. It restores the agent from the newest."""

    reports_shares = True

    def __init__(self, folder: Path, agent: Agent, senders: list[int], threads: int) -> None:
        self.experiment = experiment = agent.task.experiment
        super().__init__(folder, experiment, agent, senders, threads)
        self.agent, self._data = agent, task_digest(agent.task, agent.node)
        agent.local.counts = self.record.step_counts
        self.contributions = Contributions(agent, senders)
        self.process = 0
        """A number that no earlier process of this node had."""
        self._interrupted: Segment | None = None
        """The record's last segment, if that ends at the checkpoint, so that no round is lost."""
        self._restore(before=None)
        if agent.sparse and self.round == agent.round:
            self._interrupted = next(reversed(read_record(folder).segments), None)
        self.round = max(self.round, agent.round)
        quick = not agent.algorithm.rule.several_rounds and agent.x.itemsize == 8
        usual = 2000 if quick else 50
        if seconds := agent.algorithm.local_seconds:
            usual = min(usual, math.ceil(CHECKPOINT_SECONDS / seconds))
        self._checkpoint_every = experiment.runtime.checkpoint_every or usual

    @property
    def has_finished_before(self) -> bool:
        """Whether an earlier process reached the last step, or ended at the tolerance."""
        ended = (self.folder / PARAMETERS).exists() and not self.experiment.elastic
        out_of_time = self._by_clock and self._steps_due() == self.agent.last_step
        return self.agent.finished or out_of_time or (ended and self.agent.satisfied)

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
        self.contributions.restore(newest.state if newest else {})
        self._restored = self._step = self.agent.step
        self._interrupted = None
        # When a cluster is stopped its nodes may be a step apart, and these give a common one.
        self._recent = deque([self.agent.mark()], maxlen=2)
        self._save(self._recent[0])

    @property
    def checkpoints(self) -> tuple[int, ...]:
        return tuple(self._rounds.values())

    def roll_back(self, round: int, trust: bool) -> None:
        super().roll_back(round, trust)
        if not trust or self.agent.round > round or self.agent.recovering:
            self._restore(before=round + 1 if trust else 1)
        cut_history(self.folder, "round", round)
        if not round:
            self.history.add()

    def skip_to(self, epoch: int, round: int, keeps_state: bool) -> None:
        agent = self.agent
        if keeps_state and agent.recovering:
            self._restore(before=None)
        begun = agent.begun
        if keeps_state:
            agent.jump_to(round)
        else:
            agent.skip_to(round)
        if agent.sparse and self._restored is not None:
            self.record.incarnation = self._incarnation(epoch, round)
            agent.sparse.incarnate(self.record.incarnation)
        if not agent.finished or self.experiment.runtime.sync != "barrier":
            self._begin_interval(epoch, round, begun)

    def _incarnation(self, epoch: int, round: int) -> int:
        """Return the incarnation of a node that goes on from a checkpoint, for sparse updates.

        It is a new one, since others may hold updates that came after the checkpoint. But a node
        that goes on just where it was makes the very update that it may have sent already.
        """
        if self._interrupted and self._interrupted.end == round:
            return self._interrupted.incarnation
        return zlib.crc32(repr((self.process, epoch, round)).encode())

    def note_step(self) -> None:
        agent = self.agent
        if agent.recovering:
            return
        if agent.step <= self._step:
            self._forget_later_steps()
        self._step = agent.step
        self._recent.append(agent.mark())
        if agent.step % self._checkpoint_every < agent.period_steps:
            self._save(self._recent[-1])
        super().note_step()

    def _forget_later_steps(self) -> None:
        """Forget later steps: the node has merged with others that took fewer."""
        now = self.agent.step
        self._rounds = {step: round for step, round in self._rounds.items() if step < now}
        self.record.flush()
        for step, path in checkpoint_paths(self.folder).items():
            if step > now:
                path.unlink()
        self.contributions.forget_later_steps()
        self._save(self.agent.mark())
        self._recent.clear()
        cut_history(self.folder, "step", now - 1)

    def _save(self, mark: Mark) -> None:
        snapshot = self.agent.snapshot(mark)
        if snapshot.step not in self._rounds:
            self.record.flush()
            state = snapshot.state | self.contributions.state()
            save_checkpoint(self.folder, snapshot._replace(state=state), self._data)
            rounds = self._rounds | {snapshot.step: snapshot.round}
            self._rounds = {step: rounds[step] for step in checkpoint_paths(self.folder)}

    def save(self) -> None:
        """Save the last two steps, for a node that is being stopped."""
        for mark in self._recent:
            self._save(mark)
        log.info("saved step %d", max(self._rounds))

    def finish(self) -> None:
        # If the last period was cut short, a longer run goes on from the one before.
        cut_short = self.agent.step % self.agent.period_steps
        for mark in list(self._recent)[-2 if cut_short else -1 :]:
            self._save(mark)
        super().finish()
        if self._by_clock:
            own = self.contributions.counts()[self.agent.node]
            log.info("contributed to %d of %d exchanges", own, self.agent.period)

    def _coverage(self) -> Coverage:
        agent, coverage = self.agent, Coverage(shares=[*self.contributions.shares()])
        if self._by_clock:
            coverage["contributions"] = self.contributions.counts()
            coverage["skipped_steps"] = self._steps_due() - agent.step
        return coverage

    def _steps_due(self) -> int:
        """Return the steps that the clock's timetable has had time for so far."""
        return min(self.agent.period * self.agent.period_steps, self.agent.last_step)
