"""All that a node keeps in its folder: the record, the history, checkpoints and its result."""

import logging
import time
from collections import deque
from pathlib import Path
from typing import NamedTuple

from pulm.agent import Agent, Snapshot
from pulm.measures import Projector
from pulm.runs.folder import PARAMETERS, save_parameters
from pulm.runs.history import HistoryWriter, is_due
from pulm.runs.record import RecordWriter, read_stays
from pulm.threads import cores
from pulm_node.checkpoint import checkpoint_paths, save_checkpoint, task_digest, whole_checkpoints

log = logging.getLogger("pulm")
LATCH_SECONDS = 1.0


class Latch(NamedTuple):
    """What observers compare across nodes, held still at one step."""

    step: int
    projections: list[float]
    w_error: float | None


class FolderJournal:
    def __init__(self, folder: Path, agent: Agent, senders: list[int], threads: int) -> None:
        """Also brings the agent back to its newest checkpoint."""
        self.folder, self.agent = folder, agent
        experiment = agent.task.experiment
        self._data = task_digest(agent.task, agent.node)
        self._saved = -1
        if snapshot := next(whole_checkpoints(folder, self._data), None):
            agent.restore(snapshot)
            self._saved = agent.step
            log.info("loaded the checkpoint of step %d", agent.step)
        for step, path in checkpoint_paths(folder).items():
            if step > self._saved:
                path.unlink()  # It is damaged, and would push whole ones out.
        stays = read_stays(folder)
        self.restarts = sum(stay.restored is not None for stay in stays)
        # Others may have heard us up to the record's end, so no round is ever taken twice.
        self.first_round = max([agent.round, *(stay.end for stay in stays)])
        self._restored: int | None = agent.step
        self.record = RecordWriter(folder, senders, threads, durable=True)
        self.projector = Projector(experiment.seed, len(agent.rule.x))
        nodes_a_core = max(1, experiment.nodes // cores())
        self.history = HistoryWriter(folder, agent, self.projector, nodes_a_core)
        if not self.first_round:
            self.history.add()
        quick = agent.algorithm.name != "pulm-dgd" and agent.rule.x.itemsize == 8
        self._checkpoint_every = experiment.runtime.checkpoint_every or (2000 if quick else 50)
        self._history_every = experiment.runtime.history_every
        # When a cluster is stopped its nodes may be a step apart, and these give a common one.
        self._recent = deque([agent.snapshot()], maxlen=2)
        self.latches: tuple[Latch, ...] = ()
        self._latch_every, self._latched = 1, time.monotonic()
        self._save(self._recent[0])

    def begin_stay(self) -> None:
        (self.folder / PARAMETERS).unlink(missing_ok=True)
        self.record.begin(self.agent.round, self._restored, self.agent.listening)
        self._restored = None

    def note_round(self, expected: list[int], heard: list[int]) -> None:
        self.record.add(expected, heard, self.agent.check())

    def note_step(self) -> None:
        step = self.agent.step
        self._recent.append(self.agent.snapshot())
        if step % self._checkpoint_every == 0:
            self._save(self._recent[-1])
        if self.agent.listening:
            return
        if is_due(step, self._history_every):
            self.history.add()
        waited = time.monotonic() - self._latched
        if step % self._latch_every == 0:
            self._latch(waited)
        elif waited > 3 * LATCH_SECONDS:
            # The rounds have slowed down.
            steps_a_latch = (step % self._latch_every) * LATCH_SECONDS / waited
            self._latch_every = 1 << max(0, int(steps_a_latch).bit_length() - 1)

    def _latch(self, waited: float) -> None:
        """Latch about once a second, at multiples of a power of two.

        Nodes are scraped at different instants and may choose neighbouring powers, but among
        their last four latches they then share one.
        """
        agent, self._latched = self.agent, time.monotonic()
        latch = Latch(agent.step, self.projector(agent.rule.x), agent.rule.w_error())
        self.latches = (*self.latches[-3:], latch)
        self.history.measure_accuracy()
        if waited < 0.7 * LATCH_SECONDS and agent.step % (2 * self._latch_every) == 0:
            self._latch_every *= 2
        elif waited > 2 * LATCH_SECONDS:
            self._latch_every = max(1, self._latch_every // 2)

    def _save(self, snapshot: Snapshot) -> None:
        if snapshot.step > self._saved:
            self.record.flush()
            save_checkpoint(self.folder, snapshot, self._data)
            self._saved = snapshot.step

    def save(self) -> None:
        for snapshot in self._recent:
            self._save(snapshot)
        log.info("saved step %d", self._saved)

    def finish(self) -> None:
        self._save(self._recent[-1])
        agent = self.agent
        if agent.listening:
            log.warning("the run ended before this node was back in it")
        else:
            save_parameters(self.folder, agent.node, agent.step, agent.rule.x)
            self.history.add(last=True)
            log.info("finished at step %d", agent.step)
