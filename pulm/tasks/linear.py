"""Linear regression in numpy alone: x is the weights and then the bias."""

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples
from pulm.tasks.logistic import Logistic


class Linear(Logistic):
    """Linear regression. The loss is half the squared error, without the paper's regulariser."""

    @property
    def _regularization(self) -> float:
        return 0.0

    def _loss_and_slopes(self, scores: Vector, labels: Vector) -> tuple[float, Vector]:
        errors = scores - labels[:, 0]
        return float(errors @ errors) / 2, errors

    def _curvatures(self, scores: Vector) -> Vector:
        return np.ones(len(scores))

    def _predictions(self, x: Vector, samples: Samples) -> Vector:
        return self._scores(x, samples)
