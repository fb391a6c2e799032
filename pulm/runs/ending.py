"""The nodes' parameters at one common step: a finished run's last, or where a run was stopped."""

from itertools import islice
from typing import NamedTuple

import numpy as np

from pulm.agent import Agent
from pulm.arrays import Vector
from pulm.runs.checkpoint import checkpoint_paths, task_digest, whole_checkpoints
from pulm.runs.common import common_checkpoint
from pulm.runs.folder import RunFolder
from pulm.runs.history import last_entry, steps_due
from pulm.tasks.base import Task


class Ending(NamedTuple):
    """The parameters and final measurements of the nodes that reached a run's last common step."""

    step: int
    skipped_steps: int  # under the clock, the most steps before `step` that a node's result lacks
    parameters: Vector  # a row for each node that holds this step
    certificate: float | None  # the largest of those nodes' certificates
    bytes_sent: int | None  # the mean over those nodes
    participants: list[int]  # the nodes in an average with elastic membership; otherwise empty


class _NodeResult(NamedTuple):
    """One node's parameters and measurements, from its final files or from a checkpoint."""

    step: int
    x: Vector
    certificate: float | None
    bytes_sent: int | None = None
    participants: list[int] | None = None
    round: int = 0
    skipped_steps: int = 0

    def certificate_among(self, nodes: int) -> float | None:
        """Return the certificate against the mean of `nodes` participants.

        This node's average may include only some of them, which widens the bound.
        """
        unmet = 1 - len(self.participants) / nodes if self.participants else 0
        return None if self.certificate is None else self.certificate + 2 * unmet


def find_ending(run: RunFolder, task: Task | None) -> Ending | None:
    """Return where the run's honest nodes ended, or None if none of them saved anything.

    Checkpoints are read only if `task` is given.
    """
    nodes = run.experiment.honest
    saved = {node: max(checkpoint_paths(run.node(node)), default=0) for node in nodes}
    held = [final for node in nodes if (final := _final(run, node, saved[node]))]
    # A node that was away when its run was given more steps still has its former result.
    step = max((it.step for it in held), default=-1)
    if run.experiment.task.script:
        return _scripts_ending(run, [it for it in held if it.step == step])
    if task and step < max(saved.values()):
        held = [it for node in nodes for it in _from_last_two_checkpoints(run, task, node)]
        # Compare rounds: after partitions merge, a dead node may have a higher step than the rest.
        round = common_checkpoint([(0, {it.round} - {0}) for it in held])
        return _combined([it for it in held if it.round == round])
    return _combined([it for it in held if it.step == step])


def _combined(results: list[_NodeResult]) -> Ending | None:
    if not results:
        return None
    took_part = sorted({node for it in results for node in it.participants or ()})
    certificates = (it.certificate_among(len(took_part)) for it in results)
    certificate = max((it for it in certificates if it is not None), default=None)
    sent = [it.bytes_sent for it in results if it.bytes_sent is not None]
    bytes_sent = round(sum(sent) / len(sent)) if sent else None
    parameters = np.array([it.x for it in results])
    skipped_steps = max(it.skipped_steps for it in results)
    return Ending(results[0].step, skipped_steps, parameters, certificate, bytes_sent, took_part)


def _scripts_ending(run: RunFolder, results: list[_NodeResult]) -> Ending | None:
    """Return a script run's ending, ignoring nodes that exited while the others went on."""
    last = max((entry["step"] for entry in run.last_entries().values()), default=0)
    size = max((len(it.x) for it in results), default=0)
    return _combined([it for it in results if it.step >= last and len(it.x) == size])


def _final(run: RunFolder, node: int, saved: int) -> _NodeResult | None:
    """Return the node's final parameters with their step, or None if it saved none.

    A node that finishes saves a checkpoint, then its parameters, then a line of history. If that
    line is missing, the step is `saved`, that of the newest checkpoint.
    """
    if (x := run.parameters(node)) is None:
        return None
    if (entry := last_entry(run.node(node))) and entry["step"] >= saved:
        more = entry.get("bytes_sent"), entry.get("participants")
        skipped = entry.get("skipped_steps", 0)
        return _NodeResult(steps_due(entry), x, entry["certificate"], *more, skipped_steps=skipped)
    return _NodeResult(saved, x, None)


def _from_last_two_checkpoints(run: RunFolder, task: Task, node: int) -> list[_NodeResult]:
    found = []
    for snapshot in islice(whole_checkpoints(run.node(node), task_digest(task, node)), 2):
        agent = Agent(task, node)
        agent.restore(snapshot)
        if not agent.recovering:  # A recovering node counts steps that it did not take.
            more = agent.bytes_sent, agent.participants(), agent.round
            found.append(_NodeResult(agent.step, agent.x, agent.certificate(), *more))
    return found
