"""The simulator, with its record and history, against a numpy loop of A @ Z."""

import time

import numpy as np

from benchmarks.common import compare, measure
from pulm.machine import using_threads

NODES, DIMENSION, ROUNDS = 20, 1024, 10_000


def matrix_rate() -> float:
    rng = np.random.default_rng(0)
    a, z = rng.random((NODES, NODES)), rng.normal(size=(NODES, DIMENSION))
    a /= a.sum(axis=1, keepdims=True)
    with using_threads(1):
        began = time.perf_counter()
        for _ in range(ROUNDS):
            z = a @ z
        return ROUNDS / (time.perf_counter() - began)


def simulator_rate() -> float:
    settings = {
        "nodes": NODES,
        "steps": ROUNDS,
        "task.model": "average",
        "task.dimension": DIMENSION,
    }
    return float(measure("simulate", settings).summary["rounds_per_second"])


def main() -> None:
    compare("Rounds a second", {"A @ Z": matrix_rate, "pulm simulate": simulator_rate})


if __name__ == "__main__":
    main()
