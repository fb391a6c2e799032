"""Taking a stopped run back to a step at which all its nodes have a checkpoint."""

from pulm.errors import InputError
from pulm.runs.folder import PARAMETERS, SUMMARY, RunFolder
from pulm.runs.history import cut_history
from pulm.tasks.base import Task
from pulm_node.checkpoint import checkpoint_paths, task_digest, whole_checkpoints


def rewind(run: RunFolder, task: Task) -> int:
    """Forget everything after that step, which the nodes will compute again, and return it."""
    nodes = range(task.experiment.nodes)
    held = [
        {
            saved.step: saved.round
            for saved in whole_checkpoints(run.node(node), task_digest(task, node))
        }
        for node in nodes
    ]
    stays = [run.stays(node) for node in nodes]
    if any(stays) and not any(held):
        raise InputError(
            f"{run.path} has no checkpoint to go on from; `pulm simulate` writes none. "
            "Start a new run."
        )
    rounds = {step: round for steps in held for step, round in steps.items()} or {0: 0}

    def lacking(step: int) -> int:
        """How many nodes were in the run at this step, or just short of it, and lack it."""
        return sum(
            step not in held[node]
            and any(stay.first < rounds[step] <= stay.end + 2 for stay in stays[node])
            for node in nodes
        )

    step = min(rounds, key=lambda step: (lacking(step), -step))
    (run.path / SUMMARY).unlink(missing_ok=True)
    for node in nodes:
        folder = run.node(node)
        folder.mkdir(exist_ok=True)
        (folder / PARAMETERS).unlink(missing_ok=True)
        for later, path in checkpoint_paths(folder).items():
            if later > step:
                path.unlink()
        for stay in reversed(stays[node]):
            stay.cut(rounds[step])
        cut_history(folder, step)
    return step
