"""Tasks: a model with the nodes' data."""

from collections.abc import Sequence

from pulm.experiment import Experiment
from pulm.tasks.base import Evaluation, Task

__all__ = ["Evaluation", "Task", "build_task"]


def build_task(experiment: Experiment, nodes: Sequence[int] | None = None) -> Task:
    """The experiment's task, with the shards of `nodes`, or of all nodes."""
    from pulm.tasks.first import Average, Logistic

    held = range(experiment.nodes) if nodes is None else nodes
    return (Average if experiment.task.model == "average" else Logistic)(experiment, held)
