"""What all trained models share: batches, the weight of a node, and the measures."""

import hashlib
import json
from abc import abstractmethod
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples, listed
from pulm.experiment import Experiment
from pulm.experiment.file import decided
from pulm.files import replacing, write_text
from pulm.loading.shards import MONITORED_SAMPLES, Shards, describe
from pulm.seeds import stream
from pulm.tasks.base import Evaluation, Task, checksum

if TYPE_CHECKING:
    from pulm.scores import Scores


class Training(Task):
    """The base class of tasks that train a model.

    The objective f is the mean of the nodes' weighted losses. A node with no samples has zero loss.
    """

    def __init__(self, experiment: Experiment, shards: Shards, batch_size: int | str) -> None:
        batch_size = experiment.task.batch_size or batch_size
        self.experiment = decided(experiment, shards.settings | {"batch_size": batch_size})
        self.notes, self.data_kind = shards.notes + describe(shards), shards.kind
        self._shards = shards
        self._batch_size = None if isinstance(batch_size, str) else batch_size
        self._orders: dict[int, tuple[int, Vector]] = {}
        inputs = hashlib.sha256(json.dumps(self._inputs()).encode()).hexdigest()[:8]
        self.signature = (
            f"features {listed(shards.names) if shards.names else shards.shape}; "
            f"classes {listed(shards.classes)}; inputs {inputs}"
        )
        if scaling := shards.label_scaling:
            self.signature += f"; label {scaling.mean.item()} ± {scaling.scale.item()}"

    @abstractmethod
    def _on_batch(self, x: Vector, batch: Samples, node: int, step: int) -> tuple[float, Vector]:
        """Return the loss and a newly allocated gradient for one training step."""

    @abstractmethod
    def _on_shard(self, x: Vector, shard: Samples) -> tuple[float, Vector]:
        """Return the shard's loss and a newly allocated gradient of the trainable weights.

        The result is deterministic.
        """

    @abstractmethod
    def _predictions(self, x: Vector, samples: Samples) -> Vector | None:
        """Predict each sample's class index or, in regression, its number.

        Return None if the model's outputs are neither.
        """

    @abstractmethod
    def _safetensors(self, x: Vector) -> bytes:
        """Return the model's state dict in the safetensors format."""

    def samples(self, node: int) -> int:
        return len(self._shards.train[node])

    def weight(self, node: int) -> float:
        if self.experiment.task.weighting == "equal":
            return 1.0
        assert self._shards.total
        return self.experiment.nodes * self.samples(node) / self._shards.total

    def gradient(self, node: int, x: Vector, step: int) -> tuple[float, Vector]:
        if not self.samples(node):
            return 0.0, np.zeros_like(x)
        loss, gradient = self._on_batch(x, self._batch(node, step), node, step)
        if (weight := self.weight(node)) != 1:
            gradient *= weight
        return weight * loss, gradient

    def _batch(self, node: int, step: int) -> Samples:
        """Return the node's batch for this step.

        Batches are cut from shuffled epochs laid end to end, so no batch is a small remainder.
        """
        shard, size = self._shards.train[node], self._batch_size
        if size is None or size >= len(shard):
            return shard
        epoch, start = divmod(step * size, len(shard))
        rows = self._order(node, epoch)[start : start + size]
        if len(rows) < size:
            rows = np.concatenate([rows, self._order(node, epoch + 1)[: size - len(rows)]])
        return shard[rows]

    def _order(self, node: int, epoch: int) -> Vector:
        if node not in self._orders or self._orders[node][0] != epoch:
            draw = stream(self.experiment.seed, "epoch", node, epoch)
            self._orders[node] = epoch, draw.permutation(self.samples(node))
        return self._orders[node][1]

    def digest(self, node: int) -> str:
        return checksum(self._shards.train[node].features, self._shards.train[node].labels)

    def evaluate(self, x: Vector) -> Evaluation:
        loss, gradient = 0.0, None
        for node in range(self.experiment.nodes):
            if self.samples(node):
                share = self.weight(node) / self.experiment.nodes
                own_loss, own = self._on_shard(x, self._shards.train[node])
                own *= share
                loss += share * own_loss
                gradient = own if gradient is None else np.add(gradient, own, out=gradient)
        assert gradient is not None
        return Evaluation(loss, float(np.linalg.norm(gradient)), self.test_accuracy(x))

    def test_accuracy(self, x: Vector) -> float | None:
        """Return the accuracy on all test data or, if there is none, on the training data."""
        test = list(filter(len, self._shards.test.values())) or list(self._shards.train.values())
        return self._accuracy(x, test)

    def accuracy(self, node: int, x: Vector) -> float | None:
        return self._accuracy(x, [self._monitored_samples(node)])

    def held_out_loss(self, node: int, x: Vector) -> float:
        return self._on_shard(x, samples)[0] if (samples := self._monitored_samples(node)) else 0.0

    def _monitored_samples(self, node: int) -> Samples:
        """Return some of the node's test samples or, if it has none, of its training samples."""
        test = self._shards.test.get(node) or self._shards.test.get(None)
        return (test or self._shards.train[node])[:MONITORED_SAMPLES]

    def _accuracy(self, x: Vector, parts: list[Samples]) -> float | None:
        parts = [] if self.experiment.task.regression else [*filter(len, parts)]
        right = 0
        for samples in parts:
            if (predicted := self._predictions(x, samples)) is None:
                return None
            right += int(np.sum(predicted == samples.labels))
        return right / sum(map(len, parts)) if parts else None

    def scores(self, x: Vector) -> "Scores | None":
        from pulm.scores import MAX_POINTS, Counts, Scores

        shards, regression = self._shards, self.experiment.task.regression
        held_out = any(map(len, shards.test.values()))
        if not (shards.classes or regression):
            return None
        sites, points = dict[int, Counts](), list[tuple[float, float]]()
        for node, train in shards.train.items():
            # Test samples that all nodes share are counted once.
            shared = shards.test.get(None, train[:0]) if not sites else train[:0]
            test = shards.test.get(node, shared) if held_out else train
            if (predicted := self._predictions(x, test) if len(test) else np.empty(0)) is None:
                return None
            trained, labels, predicted = map(self._in_units, (train.labels, test.labels, predicted))
            sites[node] = Counts.of(trained, labels, predicted, regression)
            most = regression * MAX_POINTS // max(1, len(shards.test))
            points += zip(labels[:most].tolist(), predicted[:most].tolist(), strict=True)
        if not self.experiment.task.per_node:
            sites = {0: sum(sites.values(), Counts())}
        return Scores(held_out=held_out, sites=sites, points=points[:MAX_POINTS])

    def _in_units(self, labels: Vector) -> Vector:
        scaling = self._shards.label_scaling
        return labels.ravel() * scaling.scale + scaling.mean if scaling else labels.ravel()

    def _inputs(self) -> dict[str, Any]:
        shards, scaling = self._shards, self._shards.scaling
        standardized = scaling if self.experiment.task.standardize else None
        return {
            "shape": shards.shape,
            "features": shards.names and [name.casefold() for name in shards.names],
            "classes": shards.classes,
            "mean": standardized and standardized.mean.tolist(),
            "scale": standardized and standardized.scale.tolist(),
        }

    def export(self, x: Vector, folder: Path) -> None:
        """Write the weights, and model.json: how to prepare inputs and to read outputs."""
        content = {"version": 1, "model": Path(self.experiment.task.model).name} | self._inputs()
        content["features"] = self._shards.names
        if scaling := self._shards.scaling:
            content |= {"mean": scaling.mean.tolist(), "scale": scaling.scale.tolist()}
        if scaling := self._shards.label_scaling:
            content |= {"label_mean": scaling.mean.item(), "label_scale": scaling.scale.item()}
        content |= self._shards.layout
        write_text(folder / "model.json", json.dumps(content, indent=2) + "\n")
        with replacing(folder / "model.safetensors") as partial:
            partial.write_bytes(self._safetensors(x))
