"""Logistic regression with the paper's non-convex regulariser, in numpy alone.

With two classes, x is the weights and then the bias. With more, it is one row of weights for each
class and then their biases, and the loss is the cross-entropy of the softmax.
"""

import math
from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector, dense
from pulm.data.samples import Samples, check_size
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import MOST_FOR_NEWTON
from pulm.loading.shards import Loader
from pulm.rules.lbfgs import PAIRS
from pulm.tasks.training import Training


class Logistic(Training):
    """The task of training a binary or multinomial logistic regression."""

    def __init__(self, experiment: Experiment, nodes: Sequence[int], load: Loader) -> None:
        shards = load(experiment, nodes)
        super().__init__(experiment, shards, "full")
        self._features = math.prod(shards.shape)
        self._outputs = len(shards.classes) if len(shards.classes) > 2 else 1
        self._ridge = experiment.task.ridge / (shards.total or 1)
        check_size(self._outputs * self._features, "the model", "Use fewer features or classes.")
        size, name = self._outputs * (self._features + 1), experiment.algorithm.name
        if size > MOST_FOR_NEWTON and experiment.algorithm.rule.second_order:
            raise InputError(
                f"the model has {size:,} parameters, and {name} takes {MOST_FOR_NEWTON:,} at most. "
                'Set algorithm.name = "pulm-lbfgs".'
            )
        if experiment.algorithm.rule.takes_loss:
            what = f"{name}'s memory of a model with {size:,} parameters"
            remedy = 'Leave out a column with many values, or set algorithm.name = "pulm-dgd".'
            check_size(2 * PAIRS * size * len(nodes), what, remedy)
        shards.train = {node: self._flat(shards.train.pop(node)) for node in list(shards.train)}
        shards.test = {node: self._flat(samples) for node, samples in shards.test.items()}

    @property
    def _regularization(self) -> float:
        return self.experiment.task.regularization

    def _flat(self, samples: Samples) -> Samples:
        scaling = self._shards.scaling
        features = scaling.apply(samples.features, float) if scaling else samples.features
        if isinstance(features, np.ndarray):  # A sparse matrix is flat already.
            features = np.ascontiguousarray(features, float).reshape(len(samples), self._features)
        return Samples(features, samples.labels)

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
        # Non-finite numbers stop the run with an error, so numpy's warnings would add nothing.
        with np.errstate(all="ignore"):
            loss, slopes = self._loss_and_slopes(self._scores(x, shard), shard.labels)
            gradient = np.append(slopes.T @ shard.features, slopes.sum(axis=0))
            gradient /= len(shard)
            damping = 1 / (1 + x * x)
            gradient += 2 * self._regularization * x * damping * damping
            loss = float(loss / len(shard) + self._regularization * (x * x * damping).sum())
            if self._ridge:
                weights = x[: -self._outputs]
                gradient[: -self._outputs] += self._ridge * weights
                loss += self._ridge * float(weights @ weights) / 2
            return loss, gradient

    def _loss_and_slopes(self, scores: Vector, labels: Vector) -> tuple[float, Vector]:
        return (_binary_loss if self._outputs == 1 else _softmax_loss)(scores, labels)

    def _curvatures(self, scores: Vector) -> Vector:
        """Return the loss's second derivative with respect to each score, for a single output."""
        small = np.exp(-np.abs(scores))
        return np.asarray(small / (1 + small) ** 2)

    def hessian(self, node: int, x: Vector) -> Vector:
        """Return the Hessian of the node's loss on its whole shard.

        The paper's regulariser is not convex, so its curvature is replaced by that of a parabola
        above it, which is positive.
        """
        shard, total = self._shards.train[node], np.zeros((len(x), len(x)))
        # While summing, each output's bias follows its weights. `order` then restores x's layout.
        places = np.arange(len(x)).reshape(self._outputs, -1)
        for start in range(0, len(shard), rows := 2**19 // len(x)):
            chunk = shard[start : start + rows]
            inputs, scores = (
                np.c_[dense(chunk.features), np.ones(len(chunk))],
                self._scores(x, chunk),
            )
            if self._outputs == 1:
                total += (inputs.T * self._curvatures(scores)) @ inputs
                continue
            weighed = probabilities(scores)[:, :, None] * inputs[:, None, :]
            total -= (flat := weighed.reshape(len(chunk), -1)).T @ flat
            for output, own in enumerate(places):
                total[np.ix_(own, own)] += weighed[:, output].T @ inputs
        order = np.append(places[:, :-1], places[:, -1])
        penalty = 2 * self._regularization / (1 + x * x) ** 2
        penalty[: -self._outputs] += self._ridge
        hessian = total[np.ix_(order, order)] / max(1, len(shard)) + np.diag(penalty)
        return np.asarray(self.weight(node) * bool(len(shard)) * hessian)

    def _predictions(self, x: Vector, samples: Samples) -> Vector:
        return class_of(self._scores(x, samples).reshape(len(samples), -1))

    def _safetensors(self, x: Vector) -> bytes:
        from safetensors.numpy import save

        weights = x[: -self._outputs].reshape(self._outputs, -1)
        return save({"weight": weights.copy(), "bias": x[-self._outputs :].copy()})


def class_of(scores: Vector) -> Vector:
    """Return each sample's predicted class index.

    `scores` has a row for each sample: a score for each class, or one for the second of two.
    """
    return np.asarray(scores.argmax(axis=1) if scores.shape[1] > 1 else scores[:, 0] > 0, np.int64)


def probabilities(scores: Vector) -> Vector:
    """Return each sample's probability of each class, from `scores` as `class_of` takes them."""
    scores = scores if scores.shape[1] > 1 else np.c_[np.zeros(len(scores)), scores]
    shares = np.exp(scores - scores.max(axis=1, keepdims=True))
    return np.asarray(shares / shares.sum(axis=1, keepdims=True))


def _binary_loss(scores: Vector, labels: Vector) -> tuple[float, Vector]:
    """Return the summed logistic loss, and its derivative with respect to each score."""
    signs = 1.0 - 2.0 * labels
    against = signs * scores
    small = np.exp(-np.abs(scores))
    loss = np.maximum(against, 0).sum() + np.log1p(small).sum()
    return float(loss), signs * np.where(against > 0, 1, small) / (1 + small)


def _softmax_loss(scores: Vector, labels: Vector) -> tuple[float, Vector]:
    own = np.arange(len(labels)), labels
    scores = scores - scores.max(axis=1, keepdims=True)
    shares = np.exp(scores)
    sums = shares.sum(axis=1, keepdims=True)
    shares /= sums
    shares[own] -= 1
    return float(np.log(sums).sum() - scores[own].sum()), shares
