"""The figures that a run ends with."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pulm import measures
from pulm.arrays import Vector
from pulm.connectivity import disconnection, may_be_disconnected
from pulm.data.card import mark_unfinished
from pulm.errors import RunError, name_nodes
from pulm.experiment import Experiment
from pulm.files import write_text
from pulm.machine import node_threads, using_threads
from pulm.network import Channel
from pulm.runs import analysis
from pulm.runs.completeness import BLOWN_UP, blown_up, meets_tolerance, pooled_shares, shortfalls
from pulm.runs.ending import Ending, find_ending
from pulm.runs.folder import SUMMARY, SUMMARY_VERSION, RunFolder
from pulm.runs.history import Entry, finite, first_loss, steps_due
from pulm.runs.warnings import read_warnings
from pulm.tasks.base import Evaluation, Task

NOT_EVALUATED = "Evaluating the mean model failed, so its loss and gradient norm are missing."


@dataclass(frozen=True)
class Result:
    """The outcome of a run, as `pulm.simulate` and `pulm_cli.run` return it."""

    summary: dict[str, Any]
    """The run's figures, as in its `summary.json`, such as `"steps"`, `"loss"` and `"accuracy"`.

    A figure that does not apply to the run is `None`.
    """
    parameters: Vector
    """The nodes' final parameters or averages, as a numpy array with one flat row for each node.

    The rows are in the order of the nodes. A node that was absent at the end has none, and nor has
    one that the experiment makes faulty or has all others ignore.
    """
    folder: Path
    """The run folder. After training a built-in task, it has the nodes' mean model too."""

    @property
    def ok(self) -> bool:
        """`False` if the run diverged, missed its tolerance, or lacks a node's data or updates.

        `summary["incomplete"]` then has a sentence for each cause.
        """
        return not self.summary.get("incomplete")


def summarize(run: RunFolder, task: Task | None, seconds: float | None = None) -> dict[str, Any]:
    """Return the summary of any run. Figures that need the data are None without the task."""
    ending = find_ending(run, task)
    evaluation = Evaluation()
    if task and ending and not run.experiment.averages:
        evaluation = task.evaluate(mean_of(ending.parameters))
    return _summary(run, task, ending, evaluation, seconds)


def _summary(
    run: RunFolder,
    task: Task | None,
    ending: Ending | None,
    evaluation: Evaluation,
    seconds: float | None,
    network: Sequence[Channel] | None = None,
) -> dict[str, Any]:
    experiment = run.experiment
    links = analysis.delivery(run).values()
    expected = sum(link.expected for link in links)
    possible, sent = analysis.simulated_links(run, network)
    consensus_error = average_error = None
    if experiment.task.script:
        if ending and ending.parameters.size:
            consensus_error = measures.consensus_error(ending.parameters)
    elif ending and not experiment.averages:
        consensus_error = measures.consensus_error(ending.parameters)
    elif ending and task:
        inputs = np.array([task.start(node) for node in ending.participants or experiment.honest])
        average_error = measures.average_error(ending.parameters, inputs)
    steps, certificate = (ending.step, ending.certificate) if ending else (0, None)
    if not ending and not task:
        steps, certificate = _newest_step_and_certificate(run)
    stopped = steps < experiment.last_step and not meets_tolerance(experiment, certificate)
    finished = ending and not stopped and not experiment.task.script
    ends = _entries_at(run, steps) if finished else {}
    measured = {node: end["shares"] for node, end in ends.items() if "shares" in end}
    counts = [end["contributions"] for end in ends.values() if "contributions" in end]
    updates = (
        {j: it["updates"] for j, it in _entries_at(run, steps).items() if "updates" in it}
        if experiment.algorithm.top_k
        else {}
    )
    skipped_steps = ending.skipped_steps if ending else 0
    apart = _disconnection(run)
    incomplete = None
    if finished:
        incomplete = shortfalls(experiment, certificate, measured, updates)
        if not (measured or experiment.elastic):
            incomplete += apart  # Simulated nodes measure no shares, which would show this.
        firsts = filter(None, (first_loss(run.node(node)) for node in experiment.honest))
        incomplete += blown_up(max(firsts, default=None), evaluation.loss, BLOWN_UP)
    warnings = [*_faulty_senders(experiment), *apart, *read_warnings(run, range(experiment.nodes))]
    summary = {
        "version": SUMMARY_VERSION,
        "nodes": experiment.nodes,
        "nodes_at_end": len(ending.parameters) if ending else None,
        "participants": len(ending.participants) or None if ending else None,
        "steps": steps - skipped_steps,
        "skipped_steps": skipped_steps or None,
        "stopped": stopped if ending or task else None,
        "rounds": analysis.rounds_with_averages(run),
        "rounds_uncounted": analysis.rounds_uncounted(run) or None,
        "bytes_sent": _bytes_sent(run, ending),
        "seconds": seconds,
        "rounds_per_second": analysis.rounds_per_second(run),
        "links_down_share": 1 - sent / possible if possible else None,
        "dropped_share": max(0, sent - expected) / sent if sent else None,
        "delivered_share": sum(link.heard for link in links) / expected if expected else None,
        **{name: finite(value) for name, value in asdict(evaluation).items()},
        "consensus_error": finite(consensus_error),
        "average_error": finite(average_error),
        "certificate": certificate,
        "tolerance": None if experiment.task.script else experiment.algorithm.tolerance,
        "absences": [absence._asdict() for absence in analysis.absences(run)],
        "shares": pooled_shares(experiment.nodes, measured) if measured else None,
        "incomplete": incomplete,
        "contributions": np.max(counts, axis=0).tolist() if counts else None,
        "warnings": warnings or None,
    }
    if len(experiment.honest) < experiment.nodes:
        summary["left_out"] = sorted({*range(experiment.nodes)} - {*experiment.honest})
    if updates:
        summary |= {
            "updates": max(it["known"] for it in updates.values()),
            "updates_lacking": max(it["lacking"] for it in updates.values()),
            "updates_lost": max(it["lost"] for it in updates.values()),
        }
    if not experiment.task.script:
        return summary
    # A script's averages have rounds of their own, which are in no record.
    ends = _entries_at(run, steps)
    _, due, heard = zip(
        [0, 0, 0], *(it["averaging"] for it in ends.values() if "averaging" in it), strict=True
    )
    heard_in_all, expected = sum(heard) + sum(link.heard for link in links), expected + sum(due)
    summary["delivered_share"] = heard_in_all / expected if expected else None
    return summary | _script_figures(run, steps, ending)


def _faulty_senders(experiment: Experiment) -> list[str]:
    """Return a warning if the experiment has faulty nodes that some node listens to."""
    if not (heard := sorted({*experiment.members} - {*experiment.honest})):
        return []
    return [
        f"The faulty messages of {name_nodes(heard)} were not ignored by all nodes, so a "
        f"certificate says nothing of this result. Set network.ignore = {heard}."
    ]


def _disconnection(run: RunFolder) -> list[str]:
    """Return a sentence if the experiment's own links do not connect all nodes."""
    records = [*analysis.records(run)] if may_be_disconnected(run.experiment) else []
    if not (records and all(record.intervals for record in records)):
        return []
    return disconnection(run.experiment, [*map(analysis.senders_in, records)])


def _entries_at(run: RunFolder, step: int) -> dict[int, Entry]:
    """Return the last history entry of each honest node that finished at this step."""
    ends = run.last_entries(run.experiment.honest)
    return {node: end for node, end in ends.items() if steps_due(end) == step}


def _bytes_sent(run: RunFolder, ending: Ending | None) -> int | None:
    """Return the mean bytes sent by the nodes at the end, or else by all last entries."""
    if ending and ending.bytes_sent is not None:
        return ending.bytes_sent
    sent = [entry["bytes_sent"] for entry in run.last_entries().values() if "bytes_sent" in entry]
    return round(sum(sent) / len(sent)) if sent else None


def _script_figures(run: RunFolder, step: int, ending: Ending | None) -> dict[str, Any]:
    """Return the means of what the nodes at the end logged last. Only a script knows its goal."""
    ends = run.last_entries().values()
    # When a run is stopped, some nodes have noted one step more than others.
    there = [entry for entry in ends if entry["step"] >= step - (0 if ending else 1)]
    there = there or analysis.latest(run)
    last = analysis.point(there) if there else None
    return {
        "script": Path(run.experiment.task.script or "").name,
        "stopped": False if ending else None,
        "loss": last and finite(last.loss),
        "accuracy": last and finite(last.accuracy),
        "logged": {name: finite(value) for name, value in last.logged.items()} if last else {},
    }


def _newest_step_and_certificate(run: RunFolder) -> tuple[int, float | None]:
    """Return the newest step and its certificate in the histories of an unfinished run."""
    ends = [*run.last_entries().values(), *analysis.latest(run)]
    step = analysis.newest_step(run, ends)
    certificates = [entry["certificate"] for entry in ends if entry["step"] == step]
    return step, max((it for it in certificates if it is not None), default=None)


def mean_of(parameters: Vector) -> Vector:
    """Return the mean of the nodes' rows, summed in float64 and then given their own type."""
    mean: Vector = parameters.mean(axis=0, dtype=float).astype(parameters.dtype)
    return mean


def conclude(
    run: RunFolder,
    task: Task | None,
    seconds: float | None,
    network: Sequence[Channel] | None = None,
) -> Result:
    """Write the mean model and the summary of a run that has finished or was stopped.

    The model is saved before it is evaluated. If that evaluation fails, the summary is written
    without its figures, and then `RunError` is raised.

    A script's run has no `task`, and gets no model. `network` saves drawing all nodes' channels
    again.
    """
    evaluation, scores, failure = Evaluation(), None, None
    with using_threads(node_threads((task or run).experiment)):
        ending = find_ending(run, task)
        if task and ending and not run.experiment.averages:
            from pulm.scores import SCORES  # A node that only averages never needs this module.

            (run.path / SCORES).unlink(missing_ok=True)  # A resumed run has an earlier model's.
            task.export(mean := mean_of(ending.parameters), run.path)
            try:
                if scores := task.scores(mean):
                    scores.save(run.path)
                evaluation = task.evaluate(mean)
            except RunError as error:
                failure = error
        summary = _summary(run, task, ending, evaluation, seconds, network)
    if not task:
        summary["stopped"] = not ending
    if scores:
        summary |= scores.summary()
    if failure:
        summary["warnings"] = [NOT_EVALUATED, *(summary["warnings"] or ())]
    if task and ending:
        mark_unfinished(run.path, summary["steps"], summary["stopped"], summary["incomplete"] or [])
    write_text(run.path / SUMMARY, json.dumps(summary, indent=2) + "\n")
    if failure:
        saved = f"The model is saved in {run.path}, and its summary lacks only the evaluation."
        raise RunError("\n".join([str(failure), saved, *(summary["incomplete"] or ())]))
    return Result(summary, ending.parameters if ending else np.array([]), run.path)
