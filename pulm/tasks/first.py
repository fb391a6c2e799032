"""Averaging and logistic regression on synthetic data and plain tables."""

import hashlib
from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.seeds import stream
from pulm.tasks.base import Evaluation, Task


def _read(path: str) -> Vector:
    try:
        return np.loadtxt(path, delimiter=",", ndmin=2)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot read {path}: {error}") from None


class Average(Task):
    def __init__(self, experiment: Experiment, nodes: Sequence[int]) -> None:
        self.experiment, self.notes, task = experiment, [], experiment.task
        self._vectors = {
            node: stream(experiment.seed, "vector", node).standard_normal(task.dimension or 1024)
            if task.data == "synthetic"
            else _read(task.data)[node]
            for node in nodes
        }
        self.signature = f"{self._vectors[nodes[0]].size} numbers"

    def start(self, node: int) -> Vector:
        return self._vectors[node].copy()

    def gradient(self, node: int, x: Vector, step: int) -> tuple[float, Vector]:
        raise NotImplementedError("averaging has no gradient")

    def digest(self, node: int) -> str:
        return hashlib.sha256(self._vectors[node].tobytes()).hexdigest()[:16]

    def evaluate(self, x: Vector) -> Evaluation:
        return Evaluation()


class Logistic(Task):
    def __init__(self, experiment: Experiment, nodes: Sequence[int]) -> None:
        self.experiment, self.notes = experiment, []
        self._shards = {node: self._shard(node) for node in nodes}
        self._size = self._shards[nodes[0]].shape[1]
        self.signature = f"{self._size} weights"

    def _shard(self, node: int) -> Vector:
        task, seed = self.experiment.task, self.experiment.seed
        if task.data == "synthetic":
            size, draw = task.dimension or 30, stream(seed, "synthetic", node)
            own = stream(seed, "truth").standard_normal(size + 1)
            own += 0.1 * draw.standard_normal(size + 1)
            a = draw.standard_normal((1000, size))
            y = np.where(draw.logistic(size=1000) < (a * own[:-1]).sum(axis=1) + own[-1], 1, -1)
        else:
            rows = _read(task.data.replace("{node}", str(node)))
            rows = rows if "{node}" in task.data else rows[node :: self.experiment.nodes]
            a, y = rows[:, :-1], np.where(rows[:, -1] > 0, 1, -1)
        return np.column_stack([a * y[:, None], y])

    def start(self, node: int) -> Vector:
        return np.zeros(self._size)

    def gradient(self, node: int, x: Vector, step: int) -> tuple[float, Vector]:
        rows = self._shards[node]
        margins = rows @ x
        losses = np.logaddexp(0, -margins)
        slope = -np.exp(-margins - losses) @ rows / len(rows)
        penalty = 0.1 * (x**2 / (1 + x**2)).sum()
        return float(losses.mean() + penalty), slope + 0.2 * x / (1 + x**2) ** 2

    def digest(self, node: int) -> str:
        return hashlib.sha256(self._shards[node].tobytes()).hexdigest()[:16]

    def evaluate(self, x: Vector) -> Evaluation:
        losses, slopes = zip(*(self.gradient(node, x, 0) for node in self._shards), strict=True)
        right = np.mean(np.concatenate([rows @ x > 0 for rows in self._shards.values()]))
        norm = np.linalg.norm(np.mean(slopes, axis=0))
        return Evaluation(float(np.mean(losses)), float(norm), float(right))
