"""Logistic regression with the paper's non-convex regulariser, in numpy alone.

With two classes, x is the weights and then the bias. With more, it is one row of weights for each
class and then their biases, and the loss is the cross-entropy of the softmax.
"""

import math
from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples, check_size
from pulm.data.shards import load_shards
from pulm.experiment import Experiment
from pulm.tasks.training import Training


class Logistic(Training):
    def __init__(self, experiment: Experiment, nodes: Sequence[int]) -> None:
        shards = load_shards(experiment, nodes)
        super().__init__(experiment, shards, "full")
        self._features = math.prod(shards.shape)
        self._outputs = len(shards.classes) if len(shards.classes) > 2 else 1
        self._strength = experiment.task.regularization
        check_size(self._outputs * self._features, "the model", "Use fewer features or classes.")
        shards.train = {node: self._flat(shards.train.pop(node)) for node in list(shards.train)}
        shards.test = {node: self._flat(samples) for node, samples in shards.test.items()}

    def _flat(self, samples: Samples) -> Samples:
        scaling = self._shards.scaling
        features = scaling.apply(samples.features, float) if scaling else samples.features
        flat = np.ascontiguousarray(features, float).reshape(len(samples), self._features)
        return Samples(flat, samples.labels)

    def start(self, node: int) -> Vector:
        return np.zeros(self._outputs * (self._features + 1))

    def _scores(self, x: Vector, samples: Samples) -> Vector:
        weights, bias = x[: -self._outputs], x[-self._outputs :]
        if self._outputs > 1:
            weights = weights.reshape(self._outputs, -1).T
        return np.asarray(samples.features @ weights + bias)

    def _on_batch(self, x: Vector, batch: Samples, node: int, step: int) -> tuple[float, Vector]:
        return self._on_shard(x, batch)

    def _on_shard(self, x: Vector, shard: Samples) -> tuple[float, Vector]:
        # A run that diverges is stopped for its numbers, so warnings would only repeat that.
        with np.errstate(all="ignore"):
            measure = _two_classes if self._outputs == 1 else _softmax
            loss, slopes = measure(self._scores(x, shard), shard.labels)
            gradient = np.append(slopes.T @ shard.features, slopes.sum(axis=0))
            gradient /= len(shard)
            damping = 1 / (1 + x * x)
            gradient += 2 * self._strength * x * damping * damping
            return float(loss / len(shard) + self._strength * (x * x * damping).sum()), gradient

    def _correct(self, x: Vector, samples: Samples) -> int:
        scores = self._scores(x, samples)
        guesses = scores > 0 if self._outputs == 1 else scores.argmax(axis=1)
        return int(np.sum(guesses == samples.labels))

    def _safetensors(self, x: Vector) -> bytes:
        from safetensors.numpy import save

        weights = x[: -self._outputs].reshape(self._outputs, -1)
        return save({"weight": weights.copy(), "bias": x[-self._outputs :].copy()})


def _two_classes(scores: Vector, labels: Vector) -> tuple[float, Vector]:
    """The summed loss, and its derivative by each score."""
    signs = 1.0 - 2.0 * labels
    against = signs * scores
    small = np.exp(-np.abs(scores))
    loss = np.maximum(against, 0).sum() + np.log1p(small).sum()
    return float(loss), signs * np.where(against > 0, 1, small) / (1 + small)


def _softmax(scores: Vector, labels: Vector) -> tuple[float, Vector]:
    own = np.arange(len(labels)), labels
    scores = scores - scores.max(axis=1, keepdims=True)
    shares = np.exp(scores)
    sums = shares.sum(axis=1, keepdims=True)
    shares /= sums
    shares[own] -= 1
    return float(np.log(sums).sum() - scores[own].sum()), shares
