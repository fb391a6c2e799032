"""Continuing a stopped run: checking that its settings still fit, and rewinding its files."""

from pathlib import Path

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.file import START_AFRESH, decided, essentials
from pulm.runs.checkpoint import checkpoint_paths, task_digest, whole_checkpoints
from pulm.runs.common import common_checkpoint
from pulm.runs.folder import PARAMETERS, SUMMARY, RunFolder
from pulm.runs.history import cut_history
from pulm.runs.record import cut_record
from pulm.tasks.base import Task


def rewind(run: RunFolder, task: Task) -> int:
    """Take the run back to the newest step that its nodes have saved, and return that step."""
    nodes = range(task.experiment.nodes)
    saved = [
        {
            it.round: it.step
            for it in whole_checkpoints(run.node(node), task_digest(task, node))
            if task.experiment.goes_on_from(it.step)
        }
        for node in nodes
    ]
    intervals = [run.record(node).intervals for node in nodes]
    if any(intervals) and not any(saved):
        raise InputError(
            f"{run.path} has no checkpoint to go on from; `pulm simulate` writes none. "
            "Start a new run."
        )
    epochs = [own[-1].epoch if own else 0 for own in intervals]
    round = common_checkpoint(list(zip(epochs, saved, strict=True)))
    step = next((own[round] for own in saved if round in own), 0)
    (run.path / SUMMARY).unlink(missing_ok=True)
    for node in nodes:
        folder = run.node(node)
        folder.mkdir(exist_ok=True)
        (folder / PARAMETERS).unlink(missing_ok=True)
        # Partitioned nodes may have reached the same step in different rounds.
        given_up = {its_step for at, its_step in saved[node].items() if at > round}
        for later, path in checkpoint_paths(folder).items():
            if later > step or later in given_up:
                path.unlink()
        cut_record(folder, round)
        cut_history(folder, "round", round)
    return step


def read_as_before(now: Experiment, earlier: Experiment) -> Experiment:
    """Return the experiment with the rules for tables by which the earlier run began."""
    return decided(now, {"reading": earlier.task.reading})


def check_continues(earlier: Experiment, now: Experiment, folder: Path) -> None:
    """Refuse to continue the run in `folder` as another experiment."""
    before, after = essentials(earlier), essentials(now)
    for key in after | before:
        # A script that is started again may be told where its checkpoint is.
        if after.get(key) == before.get(key) or key == "task.arguments":
            continue
        if key == "algorithm.checksum":
            raise InputError(
                f"the file of {now.algorithm.name} has changed since the run in {folder} began. "
                f"Put it back, or {START_AFRESH}."
            )
        raise InputError(
            f"{key} is {after.get(key)!r}, but the run in {folder} has {before.get(key)!r}. "
            f"Only `steps` and [runtime] may change: put it back, or {START_AFRESH}."
        )
    if now.last_step < earlier.last_step and now.last_step < (done := _steps_saved(folder)):
        raise InputError(
            f"steps is {now.steps}, but the run in {folder} has done {done} already. Give it "
            f"at least that many, or {START_AFRESH}."
        )


def _steps_saved(folder: Path) -> int:
    """Return the step of the newest checkpoint in a run's folder, or in one node's folder."""
    folders = folder, *folder.glob("node-*")
    return max((step for each in folders for step in checkpoint_paths(each)), default=0)
