"""All that a report shows of one run, from its folder alone: no data, no model, no network."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.runs import analysis
from pulm.runs.analysis import Delivery, Point
from pulm.runs.folder import PARAMETERS, SUMMARY, RunFolder
from pulm.runs.summary import summarize
from pulm_cli.figures import summary_rows
from pulm_netem import timeline
from pulm_netem.verdict import Verdict, read_verdict

WINDOWS = 120
MOST_ERRORS = 3


class Series(NamedTuple):
    rounds: Vector  # how many were done at each value
    values: Vector


class Span(NamedTuple):
    """A fault or an absence. One that never ended reaches to the end of the run."""

    kind: str
    name: str
    rounds: tuple[float, float]
    seconds: tuple[float, float]


@dataclass(frozen=True)
class Run:
    name: str
    experiment: Experiment
    rows: list[tuple[str, str]]  # of the summary
    warnings: list[str]
    seconds: Vector  # from the start until each number of rounds was done
    curves: dict[str, Series]
    links: dict[tuple[int, int], Delivery]
    faults: list[Span]
    absences: list[Span]
    verdict: Verdict | None

    @property
    def rounds(self) -> int:
        return len(self.seconds) - 1

    def seconds_at(self, rounds: Any) -> Vector:
        return np.interp(rounds, np.arange(len(self.seconds)), self.seconds)  # type: ignore[no-any-return]


def read_run(path: Path) -> Run:
    folder = RunFolder(path)
    experiment, times = folder.experiment, _clock(folder)
    seconds, rounds = times - times[0], len(times) - 1
    summary, points = folder.summary(), _points(folder)
    if summary is None or summary.get("rounds") != rounds:  # It was resumed, and goes on.
        summary = summarize(folder, None)
    absences = []
    for node, left, back in analysis.absences(folder):
        # A run that is still going may have grown since its clock was read.
        first, end = min(left, rounds), min(rounds if back is None else back, rounds)
        span = (first, end), (seconds[first], seconds[end])
        absences.append(Span("absent", f"node {node} absent", *span))
    return Run(
        name=path.resolve().name,
        experiment=experiment,
        rows=_rows(folder, summary, points),
        warnings=_warnings(folder, rounds, points),
        seconds=seconds,
        curves=_curves(folder, points, rounds),
        links=analysis.delivery(folder, 0, rounds),
        faults=_faults(path, times),
        absences=absences,
        verdict=read_verdict(path),
    )


def _clock(folder: RunFolder) -> Vector:
    """The time at the start and after each round. It never runs back, whatever hosts' clocks do."""
    ends = analysis.round_times(folder)
    stays = [stay for node in range(folder.experiment.nodes) for stay in folder.stays(node)]
    return np.fmax.accumulate([min((stay.began for stay in stays), default=0.0), *ends])


def _points(folder: RunFolder) -> list[Point]:
    points = analysis.curve(folder)
    # When a run stops, a few nodes may be one step ahead. They do not speak for the cluster.
    if len(points) > 1 and points[-1].nodes < points[-2].nodes:
        points.pop()
    return points


def _rows(folder: RunFolder, summary: dict[str, Any], points: list[Point]) -> list[tuple[str, str]]:
    """The summary. What it lacks, the curves' last values stand in for, under other names."""
    try:
        rows = summary_rows(summary)
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{folder.path / SUMMARY} is damaged. Restore it, or delete it.") from None
    for key, name in (
        ("loss", "nodes' own loss"),
        ("accuracy", "nodes' own accuracy"),
        ("consensus_error", "estimated consensus error"),
    ):
        known = [value for point in points[1:] if (value := getattr(point, key)) is not None]
        if known and summary.get(key) is None and summary.get("average_error") is None:
            rows += [(name, figure) for _, figure in summary_rows({key: known[-1]})]
    return rows


def _warnings(folder: RunFolder, rounds: int, points: list[Point]) -> list[str]:
    experiment = folder.experiment
    nodes = [folder.node(node) for node in range(experiment.nodes)]
    warnings = []
    if not rounds:
        warnings.append("This run records no round: it is still starting, or it failed to.")
    elif not any((node / PARAMETERS).exists() for node in nodes):
        goal = "" if experiment.steps == "forever" else f" of {experiment.steps:,}"
        warnings.append(
            "This run has not finished: it was stopped, it crashed, or it is still going. "
            f"The curves reach step {points[-1].step if points else 0:,}{goal}."
        )
    if rounds and (missing := sum(not node.is_dir() for node in nodes)):
        warnings.append(f"The folders of {missing} of {len(nodes)} nodes are missing here.")
    errors = [f"{node.name}/log.txt ends: {line}" for node in nodes if (line := _last_error(node))]
    return warnings + errors[:MOST_ERRORS]


def _last_error(node: Path) -> str | None:
    log = node / "log.txt"
    lines = log.read_bytes()[-2000:].decode(errors="replace").splitlines() if log.exists() else []
    return lines[-1] if lines and lines[-1].startswith("error: ") else None


def _curves(folder: RunFolder, points: list[Point], rounds: int) -> dict[str, Series]:
    def series(key: str, among: list[Point]) -> Series:
        pairs = [(p.round, value) for p in among if (value := getattr(p, key)) is not None]
        return Series(*np.array(pairs, float).reshape(-1, 2).T)

    compared = [point for point in points if point.nodes > 1]
    if folder.experiment.averages:
        curves = {"average_error": _average_error(folder), "w_error": series("w_error", compared)}
    else:
        curves = {key: series(key, points) for key in ("loss", "accuracy")}
        compared = [point for point in compared if point.step]  # All start from the same model.
    curves["consensus_error"] = series("consensus_error", compared)
    return curves | {"delivered": _delivered(folder, rounds)}


def _average_error(folder: RunFolder) -> Series:
    """‖Z − x̄‖ / ‖X − x̄‖ from the projections. They are linear, so those of step 0 give x̄'s."""
    by_round: dict[int, list[list[float]]] = {}
    for node in range(folder.experiment.nodes):
        for entry in folder.history(node):
            by_round.setdefault(entry["round"], []).append(entry["projections"])
    if len(by_round.get(0, [])) < folder.experiment.nodes:
        return Series(np.empty(0), np.empty(0))
    true, rounds = np.mean(by_round[0], axis=0), sorted(by_round)
    errors = np.sqrt([np.square(np.array(by_round[round]) - true).mean() for round in rounds])
    return Series(np.array(rounds), errors / (errors[0] or 1))


def _delivered(folder: RunFolder, rounds: int) -> Series:
    """The share of expected messages that were heard, in windows of rounds."""
    counts = np.zeros((2, rounds))
    for node in range(folder.experiment.nodes):
        for stay in folder.stays(node):
            part = counts[:, stay.first : stay.end]
            part += [bits[: part.shape[1]].sum(axis=1) for bits in stay.messages()]
    if not rounds:
        return Series(np.empty(0), np.empty(0))
    edges = np.linspace(0, rounds, min(rounds, WINDOWS) + 1).astype(int)
    expected, heard = np.add.reduceat(counts, edges[:-1], axis=1)
    return Series((edges[:-1] + edges[1:]) / 2, heard / np.where(expected, expected, np.nan))


def _faults(path: Path, times: Vector) -> list[Span]:
    spans = []
    for fault in timeline.read_timeline(path):
        bounds = fault.start_round, fault.start_time, fault.end_round or 0, fault.end_time or 0
        if not all(isinstance(bound, int | float) and 0 <= bound < 2**53 for bound in bounds):
            raise InputError(f"{path / timeline.NAME} is damaged. Restore it, or delete it.")
        end_round = len(times) - 1 if fault.end_round is None else fault.end_round
        end_time = times[-1] if fault.end_time is None else fault.end_time
        seconds = fault.start_time - times[0], max(fault.start_time, end_time) - times[0]
        name = f"{fault.fault or fault.kind}: {fault.target}"
        spans.append(Span(str(fault.kind), name, (fault.start_round, end_round), seconds))
    return spans
