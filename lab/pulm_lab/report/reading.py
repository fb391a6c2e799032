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
from pulm.runs.history import Entry
from pulm.runs.summary import summarize
from pulm_lab.figures import summary_rows
from pulm_netem.verdicts import timeline
from pulm_netem.verdicts.verdict import Verdict, read_verdict

WINDOWS = 120
MOST_ERRORS = 3
ROUNDING = 1e-28
LOGGED = "logged "  # prefixes the names that a script logs, so that they never clash with ours
# However long a run is, a page holds no more than these.
MOST_MARKS = 20_000
MOST_STEPS = 1_000
MOST_ABSENCES = 200


class Series(NamedTuple):
    """A measure's values against the number of rounds done."""

    rounds: Vector  # how many were done at each value
    values: Vector


class Span(NamedTuple):
    """A fault or a node's absence. A span that never ended reaches to the end of the run."""

    kind: str
    name: str
    rounds: tuple[float, float]
    seconds: tuple[float, float]


@dataclass(frozen=True)
class Run:
    """All that a report shows of one run."""

    name: str
    experiment: Experiment
    rows: list[tuple[str, str]]  # of the summary
    warnings: list[str]
    marks: Vector  # evenly spaced round counts, from 0 to the run's total
    seconds: Vector  # the time from the start to each mark
    sent: Series  # the bytes that a node had broadcast, on average
    curves: dict[str, Series]
    links: dict[tuple[int, int], Delivery]
    faults: list[Span]
    absences: list[Span]
    verdict: Verdict | None

    @property
    def rounds(self) -> int:
        return int(self.marks[-1])

    def seconds_at(self, rounds: Any) -> Vector:
        return np.interp(rounds, self.marks, self.seconds)  # type: ignore[no-any-return]


def read_run(path: Path) -> Run:
    try:
        return _read_run(path)
    except FileNotFoundError:  # A running node has just compacted a file of its record.
        return _read_run(path)


def _read_run(path: Path) -> Run:
    folder = RunFolder(path)
    experiment, rounds = folder.experiment, analysis.rounds_done(folder)
    marks = np.linspace(0, rounds, min(rounds, MOST_MARKS) + 1).round().astype(int)
    times, steps = _times_at(folder, marks), _steps(folder)
    seconds, points = times - times[0], [analysis.point(entries) for entries in steps]
    summary = folder.summary()
    if summary is None or summary.get("rounds") != analysis.rounds_with_averages(folder):
        summary = summarize(folder, None)  # The run was resumed.
    absences, away = [], analysis.absences(folder)
    warnings = _warnings(folder, points, bool(summary.get("stopped"))) + _tally_notes(folder)
    if len(away) > MOST_ABSENCES:
        warnings.append(f"Of {len(away):,} absences, only the last {MOST_ABSENCES} are shown.")
        away = sorted(away, key=lambda it: rounds if it.back is None else it.back)[-MOST_ABSENCES:]
    for node, left, back in away:
        # A run that is still going may have grown since its clock was read.
        span = min(left, rounds), min(rounds if back is None else back, rounds)
        start, end = np.interp(span, marks, seconds)
        absences.append(Span("absent", f"node {node} absent", span, (start, end)))
    return Run(
        name=path.resolve().name,
        experiment=experiment,
        rows=_rows(folder, summary, points),
        warnings=warnings,
        marks=marks,
        seconds=seconds,
        sent=_series("bytes_sent", points),
        curves=_curves(folder, steps, points, rounds),
        links=analysis.delivery(folder, 0, rounds),
        faults=_faults(path, times, rounds),
        absences=absences,
        verdict=read_verdict(path),
    )


def _times_at(folder: RunFolder, marks: Vector) -> Vector:
    """Return the time at each mark. The times never decrease, whatever the hosts' clocks do."""
    starts = (
        interval.began for record in analysis.records(folder) for interval in record.intervals
    )
    ends = analysis.round_times(folder, marks[1:] - 1)
    return np.fmax.accumulate([min(starts, default=0.0), *ends])


def _steps(folder: RunFolder) -> list[list[Entry]]:
    """Return the history entries by step. Like the summary, leave out faulty and ignored nodes."""
    nodes = folder.experiment.honest
    steps, latest = analysis.noted_steps(folder, MOST_STEPS, nodes), analysis.latest(folder, nodes)
    # When a run stops, a few nodes may be one step ahead. Leave that step out.
    if len(steps) > 1 and len(steps[-1]) < len(steps[-2]):
        steps.pop()
    if steps and len(latest) >= len(steps[-1]) and latest[0]["step"] > steps[-1][0]["step"]:
        steps.append(latest)
    return steps


def _tally_notes(folder: RunFolder) -> list[str]:
    tallies = (record.tally for record in analysis.records(folder))
    spans = [
        (
            it.intervals[0].first,
            it.intervals[-1].end,
            max((w.end - w.first for w in it.windows), default=1),
        )
        for it in tallies
        if it.intervals
    ]
    if not spans:
        return []
    firsts, ends, widths = zip(*spans, strict=True)
    note = (
        f"Rounds {min(firsts):,} to {max(ends):,} are recorded only as counts. There, seconds and "
        f"the Delivered curve are evened out over up to {max(widths):,} rounds. "
    )
    if uncounted := analysis.rounds_uncounted(folder):
        return [f"{note}The links and shares lack up to {uncounted:,} rounds of a node."]
    return [f"{note}The links, shares and absences are exact."]


def _rows(folder: RunFolder, summary: dict[str, Any], points: list[Point]) -> list[tuple[str, str]]:
    """Return the summary's rows. The curves' last values fill its gaps, under other names."""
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


def _warnings(folder: RunFolder, points: list[Point], stopped: bool) -> list[str]:
    experiment = folder.experiment
    nodes = [folder.node(node) for node in range(experiment.nodes)]
    warnings, has_begun = [], analysis.has_begun(folder)
    if not has_begun:
        warnings.append("This run records no round: it is still starting, or it failed to.")
    elif stopped or not any((node / PARAMETERS).exists() for node in nodes):
        endless = experiment.steps == "forever" or experiment.task.script
        goal = "" if endless else f" of {experiment.steps:,}"
        warnings.append(
            "This run has not finished: it was stopped, it crashed, or it is still going. "
            f"The curves reach step {points[-1].step if points else 0:,}{goal}."
        )
    missing = 0 if experiment.elastic else sum(not node.is_dir() for node in nodes)
    if has_begun and missing:
        warnings.append(f"The folders of {missing} of {len(nodes)} nodes are missing here.")
    errors = [f"{node.name}/log.txt ends: {line}" for node in nodes if (line := _last_error(node))]
    return warnings + errors[:MOST_ERRORS]


def _last_error(node: Path) -> str | None:
    log = node / "log.txt"
    lines = log.read_bytes()[-2000:].decode(errors="replace").splitlines() if log.exists() else []
    return lines[-1] if lines and lines[-1].startswith("error: ") else None


def _series(key: str, points: list[Point]) -> Series:
    pairs = [(point.round, value) for point in points if (value := getattr(point, key)) is not None]
    return Series(*np.array(pairs, float).reshape(-1, 2).T)


def _curves(
    folder: RunFolder, steps: list[list[Entry]], points: list[Point], rounds: int
) -> dict[str, Series]:
    compared = [point for point in points if point.nodes > 1]
    if folder.experiment.task.script:
        curves = {LOGGED + key: _series(key, points) for key in ("loss", "accuracy")}
        for name in dict.fromkeys(name for point in points for name in point.logged):
            pairs = [(p.round, p.logged[name]) for p in points if name in p.logged]
            curves[LOGGED + name] = Series(*np.array(pairs, float).T)
        # After `wrap` and `agree` only rounding is left, which would flatten the rest.
        compared = [point for point in compared if point.consensus_error > ROUNDING]
    elif folder.experiment.averages:
        curves = {
            "average_error": _average_error(steps, _nodes_averaged(folder)),
            "w_error": _series("w_error", compared),
        }
    else:
        curves = {key: _series(key, points) for key in ("loss", "accuracy")}
        compared = [point for point in compared if point.step]  # All start from the same model.
    if folder.experiment.algorithm.top_k:  # Only rounding is left while all hold the same updates.
        compared = [point for point in compared if point.consensus_error > ROUNDING]
    curves["consensus_error"] = _series("consensus_error", compared)
    curves["updates_lacking"] = _series("updates_lacking", points)
    return curves | {"delivered": _delivered(folder, rounds)}


def _nodes_averaged(folder: RunFolder) -> int:
    return (folder.summary() or {}).get("participants") or len(folder.experiment.honest)


def _average_error(steps: list[list[Entry]], nodes: int) -> Series:
    """Estimate ‖Z − x̄‖ / ‖X − x̄‖ from the projections.

    Projections are linear, so their mean at step 0 is the projection of x̄.
    """
    by_round = {own[0]["round"]: [entry["projections"] for entry in own] for own in steps}
    if len(by_round.get(0, [])) != nodes:
        return Series(np.empty(0), np.empty(0))
    true, rounds = np.mean(by_round[0], axis=0), sorted(by_round)
    errors = np.sqrt([np.square(np.array(by_round[round]) - true).mean() for round in rounds])
    return Series(np.array(rounds), errors / (errors[0] or 1))


def _delivered(folder: RunFolder, rounds: int) -> Series:
    """Return the share of expected messages that were heard, in windows of rounds."""
    if not rounds:
        return Series(np.empty(0), np.empty(0))
    edges = np.linspace(0, rounds, min(rounds, WINDOWS) + 1).astype(int)
    expected, heard = analysis.messages_between(folder, edges)
    return Series((edges[:-1] + edges[1:]) / 2, heard / np.where(expected, expected, np.nan))


def _faults(path: Path, times: Vector, rounds: int) -> list[Span]:
    spans = []
    for fault in timeline.read_timeline(path):
        bounds = fault.start_round, fault.start_time, fault.end_round or 0, fault.end_time or 0
        if not all(isinstance(bound, int | float) and 0 <= bound < 2**53 for bound in bounds):
            raise InputError(f"{path / timeline.NAME} is damaged. Restore it, or delete it.")
        end_round = rounds if fault.end_round is None else fault.end_round
        end_time = times[-1] if fault.end_time is None else fault.end_time
        seconds = fault.start_time - times[0], max(fault.start_time, end_time) - times[0]
        name = f"{fault.fault or fault.kind}: {fault.target}"
        spans.append(Span(str(fault.kind), name, (fault.start_round, end_round), seconds))
    return spans
