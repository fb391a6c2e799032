"""How many threads a node computes with. The last bits of a sum depend on it."""

import os
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from threadpoolctl import threadpool_limits

from pulm.experiment import Experiment


def cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def node_threads(experiment: Experiment) -> int:
    """The user's own choice, or else an equal share of this machine's cores."""
    chosen = os.environ.get("OMP_NUM_THREADS", "")
    own = experiment.runtime.threads or (int(chosen) if chosen.isdecimal() else 0)
    return own or max(1, cores() // experiment.nodes)


@contextmanager
def using_threads(count: int) -> Iterator[None]:
    """Limit numpy, and torch if the task has imported it."""
    torch = sys.modules.get("torch")
    before = torch.get_num_threads() if torch else 0
    with threadpool_limits(count):
        if torch:
            torch.set_num_threads(count)
        try:
            yield
        finally:
            if torch:
                torch.set_num_threads(before)
