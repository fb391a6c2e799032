"""Tasks: a model with the nodes' data."""

from collections.abc import Sequence
from importlib.util import find_spec

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import WITHOUT_TORCH
from pulm.loading.shards import Loader, load_shards
from pulm.tasks.base import Task, Unavailable


def build_task(
    experiment: Experiment, nodes: Sequence[int] | None = None, load: Loader = load_shards
) -> Task:
    """Build the experiment's task, with the shards of `nodes`, or by default of all nodes.

    Everything that can be wrong with the model or the data raises `InputError` here. `load` gives
    the shards of a model that is trained.
    """
    # Each kind imports only what it needs, which keeps a node without torch small.
    task = experiment.task
    if task.script:
        raise InputError(
            f"the script {task.script} does its own computing, so pulm cannot simulate or replay "
            "it. Use `pulm launch` to run it, and `pulm report` to look at a run."
        )
    if task.arguments:
        raise InputError("task.arguments is for a script. Set task.script, or remove it.")
    held = range(experiment.nodes) if nodes is None else nodes
    if task.model in WITHOUT_TORCH and task.device != "cpu":
        raise InputError(f"the model {task.model} runs on the CPU only. Remove task.device.")
    if task.model == "average":
        from pulm.tasks.average import Average

        return Average(experiment, held)
    if task.model == "logistic":
        from pulm.tasks.logistic import Logistic

        return Logistic(experiment, held, load)
    if task.model == "linear":
        from pulm.tasks.linear import Linear

        return Linear(experiment, held, load)
    check_torch(task.model)
    from pulm.tasks.neural import Neural

    return Neural(experiment, held, load)


def check_torch(model: str) -> None:
    if model not in WITHOUT_TORCH and find_spec("torch") is None:
        raise Unavailable(
            f"the model {model} needs torch, which is not installed. "
            "Install it: pip install torch==2.13.0"
        )
