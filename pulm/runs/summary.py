"""The figures that a run ends with."""

import json
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from pulm import measures
from pulm.arrays import Vector
from pulm.runs import analysis
from pulm.runs.files import write_text
from pulm.runs.folder import SUMMARY, SUMMARY_VERSION, RunFolder
from pulm.runs.history import finite
from pulm.tasks.base import Evaluation, Task


@dataclass(frozen=True)
class Result:
    """What `simulate` and `run` return."""

    summary: dict[str, Any]
    """The contents of summary.json."""
    parameters: Vector
    """The final parameters, a row for each node that was there at the end."""
    folder: Path


def final_parameters(run: RunFolder) -> Vector:
    found = [run.parameters(node) for node in range(run.experiment.nodes)]
    return np.array([x for x in found if x is not None])


def summarize(run: RunFolder, task: Task | None, seconds: float | None = None) -> dict[str, Any]:
    """The summary of any run. What needs the data or the final parameters is None without them."""
    experiment = run.experiment
    links = analysis.delivery(run).values()
    expected = sum(link.expected for link in links)
    ends = [history[-1] for node in range(experiment.nodes) if (history := run.history(node))]
    steps = max((entry["step"] for entry in ends), default=0)
    certificates = [
        e["certificate"] or 0 for e in ends if e["step"] == steps and e["w_error"] is not None
    ]
    evaluation, consensus_error, average_error = Evaluation(), None, None
    if len(parameters := final_parameters(run)) and not experiment.averages:
        consensus_error = measures.consensus_error(parameters)
        if task:
            evaluation = task.evaluate(mean_of(parameters))
    elif len(parameters) and task:
        inputs = np.array([task.start(node) for node in range(experiment.nodes)])
        average_error = measures.average_error(parameters, inputs)
    return {
        "version": SUMMARY_VERSION,
        "nodes": experiment.nodes,
        "steps": steps,
        "rounds": analysis.rounds_done(run),
        "seconds": seconds,
        "rounds_per_second": analysis.rounds_per_second(run),
        "delivered_share": sum(link.heard for link in links) / expected if expected else None,
        **{name: finite(value) for name, value in asdict(evaluation).items()},
        "consensus_error": finite(consensus_error),
        "average_error": finite(average_error),
        "certificate": max(certificates, default=None),
        "absences": [absence._asdict() for absence in analysis.absences(run)],
    }


def mean_of(parameters: Vector) -> Vector:
    mean: Vector = parameters.mean(axis=0, dtype=float).astype(parameters.dtype)
    return mean


def conclude(run: RunFolder, task: Task, seconds: float) -> Result:
    """Write the summary and the mean model of a run that has ended."""
    summary, parameters = summarize(run, task, seconds), final_parameters(run)
    if len(parameters):
        task.export(mean_of(parameters), run.path)
    write_text(run.path / SUMMARY, json.dumps(summary, indent=2) + "\n")
    return Result(summary, parameters, run.path)
