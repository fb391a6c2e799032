"""What the simulator and a node need from a model and its data."""

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from pulm.arrays import Vector, parts_of_matrix
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.unused import DataKind

if TYPE_CHECKING:
    from pulm.scores import Scores


class Unavailable(InputError):
    """This machine lacks torch, or the task's device. The task's files are not at fault."""


@dataclass(frozen=True)
class Evaluation:
    """A model's global loss, gradient norm and accuracy, each None where it does not apply."""

    loss: float | None = None
    gradient_norm: float | None = None
    accuracy: float | None = None


class Task(ABC):
    """A model with the shards of some or all nodes. Parameters are one flat vector.

    No method changes a vector that it is given, or one that it returned earlier.
    """

    experiment: Experiment
    """The experiment with everything filled in that the data decided, such as the classes."""
    signature: str
    """The columns, classes and shapes on which all nodes must agree."""
    notes: list[str]
    """What was read and decided, in a few lines for the user."""
    data_kind: DataKind | None = None
    """The format of the data, if the task has read it and that decides which settings apply."""
    statistics = 0
    """How many of the last parameters are running statistics, which are measured, not learned."""
    tensors: list[int] | None = None
    """In a torch model, the sizes of the trainable tensors, in their order in the vector."""

    @abstractmethod
    def start(self, node: int) -> Vector:
        """Return the initial parameters, the same on all nodes, or the node's vector to average."""

    @abstractmethod
    def gradient(self, node: int, x: Vector, step: int) -> tuple[float, Vector]:
        """Return the loss and gradient on the node's batch. They depend only on the arguments."""

    @abstractmethod
    def digest(self, node: int) -> str:
        """Return a checksum of the node's shard, to detect data that changes during a run."""

    @abstractmethod
    def evaluate(self, x: Vector) -> Evaluation:
        """Compute f, ‖∇f‖ and the test accuracy at x. This needs the shards of all nodes."""

    def hessian(self, node: int, x: Vector) -> Vector:
        """Return the Hessian of the node's loss on its whole shard."""
        raise NotImplementedError

    def scores(self, x: Vector) -> "Scores | None":
        """Score x on the test data of the nodes that this task holds.

        Return None if the model predicts neither a class nor a number.
        """
        return None

    def samples(self, node: int) -> int:
        """Return the node's number of training samples. A step uses at most `batch_size`."""
        return 0

    def weight(self, node: int) -> float:
        """Return the factor by which the node's loss and gradient are scaled. Its mean is 1."""
        return 1.0

    def accuracy(self, node: int, x: Vector) -> float | None:
        """Estimate the accuracy for monitoring, on a bounded sample of the node's test data."""
        return None

    def held_out_loss(self, node: int, x: Vector) -> float:
        """Return the loss on the samples that `accuracy` uses."""
        raise NotImplementedError

    def export(self, x: Vector, folder: Path) -> None:  # noqa: B027
        """Write the model with parameters `x` in the form that its users load."""


def checksum(*arrays: Vector) -> str:
    digest = hashlib.sha256()
    for array in arrays:
        digest.update(f"{array.shape}{array.dtype}".encode())
        for part in parts_of_matrix(array):
            digest.update(np.ascontiguousarray(part).data)
    return digest.hexdigest()[:16]
