"""Averaging: each node has one vector, and there is nothing to train."""

from collections.abc import Sequence

from pulm.arrays import Vector
from pulm.data.samples import check_size
from pulm.data.synthetic import ENTRIES, synthetic_vector
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.file import decided
from pulm.tasks.base import Evaluation, Task, checksum


class Average(Task):
    """The task of averaging one vector per node, either synthetic or read from files."""

    def __init__(self, experiment: Experiment, nodes: Sequence[int]) -> None:
        task = experiment.task
        if task.weighting != "equal":
            raise InputError("averaging weighs all nodes equally. Remove task.weighting.")
        self._vectors: dict[int, Vector] = {}
        if task.data == "synthetic":
            dimension, dtype = task.dimension or ENTRIES, "float64"
            check_size(len(nodes) * dimension, "the vectors", "Lower task.dimension or nodes.")
            self.notes = [f"Synthetic vectors of {dimension:,} numbers."]
        else:
            from pulm.loading.vectors import read_vectors

            self._vectors, self.notes, self.data_kind = read_vectors(experiment, nodes)
            dimension, dtype = self._vectors[nodes[0]].size, self._vectors[nodes[0]].dtype.name
            if task.dimension not in (None, dimension):
                raise InputError(
                    f"{task.file_of(nodes[0])} has vectors of {dimension} numbers, but "
                    f"task.dimension is {task.dimension}. Correct the file, or remove the setting."
                )
        self.experiment = decided(experiment, {"dimension": dimension})
        self.signature = f"vectors of {dimension} {dtype}"

    def start(self, node: int) -> Vector:
        if self._vectors:
            return self._vectors[node].copy()
        return synthetic_vector(self.experiment, node)

    def gradient(self, node: int, x: Vector, step: int) -> tuple[float, Vector]:
        raise NotImplementedError("averaging has no gradient")

    def digest(self, node: int) -> str:
        return checksum(self.start(node))

    def evaluate(self, x: Vector) -> Evaluation:
        return Evaluation()
