"""The paper's synthetic data. Each node's part is drawn from a random stream of its own."""

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples
from pulm.experiment import Experiment
from pulm.seeds import stream

FEATURES = 30
ENTRIES = 1024


def synthetic_samples(experiment: Experiment, node: int) -> Samples:
    """Draw Gaussian features, labelled by a logistic model that varies a little between nodes."""
    task, draw = experiment.task, stream(experiment.seed, "synthetic", node)
    dimension = task.dimension or FEATURES
    truth = stream(experiment.seed, "truth").standard_normal(dimension + 1)
    truth += task.heterogeneity * draw.standard_normal(dimension + 1)
    features = draw.standard_normal((task.samples, dimension))
    # Avoid a matrix product, whose last bits depend on the number of threads.
    scores = (features * truth[:-1]).sum(axis=1) + truth[-1]
    return Samples(features, (draw.logistic(size=task.samples) < scores).astype(np.int64))


def synthetic_vector(experiment: Experiment, node: int) -> Vector:
    task = experiment.task
    vector = stream(experiment.seed, "vector", node).standard_normal(task.dimension or ENTRIES)
    return vector + task.outlier if node == 0 else vector
