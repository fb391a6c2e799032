"""Concluding a run that has no launcher: one of containers, or of plain machines."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from pulm.errors import InputError, PulmError, RunError
from pulm.experiment import Experiment
from pulm.experiment.file import fingerprint
from pulm.files import locked
from pulm.runs import analysis
from pulm.runs.checkpoint import task_digest, whole_checkpoints
from pulm.runs.completeness import meets_tolerance
from pulm.runs.folder import EXPERIMENT, PARAMETERS, SUMMARY, RunFolder
from pulm.runs.history import last_entry, steps_due
from pulm.runs.summary import Result, conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task

log = logging.getLogger("pulm")


def conclude_gathered(run: RunFolder, task: Task | None) -> Result:
    """Conclude a run from the nodes' folders that are there. A script's run has no `task`."""
    busy = f"the run in {run.path} is still going. Stop it first."
    with locked(run.path, busy):
        if _is_running(run):
            raise InputError(busy)
        if not analysis.has_begun(run):
            raise InputError(f"{run.path} records no round. Copy each machine's node-I into it.")
        if task:
            _check_is_its_task(run, task)
        earlier, rounds = run.summary() or {}, analysis.rounds_with_averages(run)
        seconds = earlier.get("seconds") if earlier.get("rounds") == rounds else None
        return conclude(run, task, seconds)


def _check_is_its_task(run: RunFolder, task: Task) -> None:
    """Refuse other settings or other data, which would give figures that look right."""
    if fingerprint(task.experiment) != fingerprint(run.experiment):
        raise InputError(
            f"the run in {run.path} had other settings. Use --set only for task.device, and for "
            "the paths of files that have moved."
        )
    nodes = range(run.experiment.nodes)
    # Reading a checkpoint compares the data that it was made with.
    if not sum(any(whole_checkpoints(run.node(node), task_digest(task, node))) for node in nodes):
        raise InputError(
            f"{run.path} has no checkpoint. Copy the nodes' folders whole; a simulated run has "
            "its summary already."
        )


@contextmanager
def last_node_concludes(run: RunFolder, experiment: Experiment) -> Iterator[None]:
    """Conclude the run after the block, if this node is the last to end or to be stopped.

    That needs all nodes to share the run folder. No node's arithmetic depends on it.
    """
    began = time.monotonic()
    try:
        yield
    except KeyboardInterrupt:
        _conclude_if_last(run, experiment, began)
        raise
    except RunError:
        if _count_finished(
            run, experiment
        ):  # This node's failure must not cost the others' result.
            _conclude_if_last(run, experiment, began)
        raise
    _conclude_if_last(run, experiment, began)


def most_have_finished(run: RunFolder, experiment: Experiment) -> bool:
    """Whether at least half of the nodes that keep their files in this folder have finished.

    One node alone may have been cut off, and have finished long before the others.
    """
    here = sum(run.node(node).is_dir() for node in range(experiment.nodes))
    return 2 * _count_finished(run, experiment) >= here


def _count_finished(run: RunFolder, experiment: Experiment) -> int:
    """Count the nodes whose results are in the folder, and need no more steps."""
    folders = (run.node(node) for node in range(experiment.nodes))
    ends = filter(None, (last_entry(it) for it in folders if (it / PARAMETERS).exists()))
    return sum(
        steps_due(end) >= experiment.last_step
        or (meets_tolerance(experiment, end["certificate"]) and not experiment.elastic)
        for end in ends
    )


def _conclude_if_last(run: RunFolder, experiment: Experiment, began: float) -> None:
    folders = map(run.node, range(experiment.nodes))
    if experiment.task.script and not any((it / EXPERIMENT).exists() for it in folders):
        return  # The script only shared readings, which are not recorded.
    wanted = "a summary" if experiment.task.script else "a summary and the mean model"
    by_hand = f"For {wanted}, gather all node-I and use `pulm summarize`."
    here = sum(run.node(node).is_dir() for node in range(experiment.nodes))
    # With elastic membership, a missing folder may be that of a node that never came.
    if here < min(experiment.nodes, max(2, experiment.runtime.min_nodes or experiment.nodes)):
        log.info(by_hand)
        return
    before = _summary_time(run)
    try:
        # Several nodes may find themselves last. They wait in turn, and the first does the work.
        with locked(run.path, None):
            if _summary_time(run) == before and not _is_running(run):
                task = None if experiment.task.script else build_task(experiment)
                conclude(run, task, time.monotonic() - began)
                log.info(
                    "the summary %s in %s", "and the mean model are" if task else "is", run.path
                )
    except PulmError as error:  # The node's own work is done and saved.
        if _summary_time(run) == before:
            log.warning("no summary was written: %s %s", error, by_hand)
        else:
            log.warning("%s", error)


def _summary_time(run: RunFolder) -> int | None:
    with suppress(FileNotFoundError):
        return (run.path / SUMMARY).stat().st_mtime_ns
    return None


def _is_running(run: RunFolder) -> bool:
    """Whether any node is still running, which shows in the lock on its folder."""
    try:
        for node in range(run.experiment.nodes):
            with suppress(FileNotFoundError), locked(run.node(node), ""):
                pass
    except InputError:
        return True
    return False
