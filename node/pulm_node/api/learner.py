"""What the journal and the metrics see of a script."""

from pathlib import Path

import numpy as np

from pulm.experiment import Experiment
from pulm.machine import node_threads
from pulm.pieces import Readable
from pulm.runs.history import Coverage, last_entry
from pulm.sparse.holdings import UpdateCounts
from pulm_node.api.adapter import Slot
from pulm_node.api.calls import State
from pulm_node.api.script import Script
from pulm_node.journal import FolderJournal


class ScriptJournal(FolderJournal):
    """The record and the history of a script. The script keeps its own checkpoints."""

    learner: "ScriptLearner"

    def __init__(self, folder: Path, experiment: Experiment, node: int, senders: list[int]) -> None:
        last = last_entry(folder)
        learner = ScriptLearner(node, last.get("bytes_sent", 0) if last else 0)
        super().__init__(folder, experiment, learner, senders, node_threads(experiment))

    def _coverage(self) -> Coverage:
        assert self.learner.script
        averaging = self.learner.script.averaging
        return Coverage(averaging=[averaging.rounds, averaging.expected, averaging.heard])


class ScriptLearner:
    """A script as a `Learner`. It has no `script` until its node is put together."""

    def __init__(self, node: int, bytes_before: int) -> None:
        self.node, self._bytes_before = node, bytes_before
        self.script: Script | None = None
        self.loss: float | None = None
        self.logged_accuracy: float | None = None
        self.logged: dict[str, float] = {}

    @property
    def _slots(self) -> list[Slot]:
        return self.script.slots if self.script else []

    @property
    def step(self) -> int:
        """The cluster's step count or, if no optimizer is wrapped, its count of collectives."""
        collectives = self.script.recovery.calls if self.script else 0
        return max((it.steps for it in self._slots), default=collectives)

    @property
    def newest_step(self) -> int:
        return max((it.newest_step for it in self._slots), default=self.step)

    @property
    def period_steps(self) -> int:
        return self.script.steps.period if self.script and self.script.slots else 1

    @property
    def local_steps(self) -> int | None:
        return max((slot.own_steps for slot in self._slots if slot.timer), default=None)

    @property
    def bytes_sent(self) -> int:
        return self._bytes_before + (self.script.board.node.outbox.bytes_sent if self.script else 0)

    @property
    def round(self) -> int:
        return self.script.steps.pacer.round + self.script.averaging.rounds if self.script else 0

    @property
    def recovering(self) -> bool:
        return bool(self.script and self.script.recovery.state is State.RECOVERING)

    @property
    def gradient_norm(self) -> float | None:
        return self.script.steps.gradient_norm if self.script else None

    @property
    def x(self) -> Readable:
        return self.script.weights() if self.script else np.empty(0)

    def certificate(self) -> float | None:
        if lacking := [slot.sparse.relay.certificate() for slot in self._slots if slot.sparse]:
            return max(lacking)
        return self.script.steps.certificate if self.script else None

    def update_counts(self) -> UpdateCounts | None:
        return self.script.steps.update_counts() if self.script else None

    def w_error(self) -> float | None:
        return self.script.steps.w_error if self.script else None

    def participants(self) -> list[int] | None:
        return None

    def accuracy(self) -> float | None:
        return self.logged_accuracy
