"""What a run folder tells an observer: its nodes' latest figures, its past, and its result."""

import json
import math
import time
from collections import defaultdict
from typing import Any

from pulm.errors import InputError, name_nodes
from pulm.files import is_locked
from pulm.runs import analysis, history
from pulm.runs.folder import PARAMETERS, TARGETS, RunFolder
from pulm.runs.record import newest_round
from pulm.runs.warnings import read_warnings
from pulm_lab.figures import summary_rows
from pulm_lab.watch.history import Point, Span, fault_label
from pulm_lab.watch.samples import NodeSample, Samples
from pulm_lab.watch.scraper import parse_address
from pulm_net.addresses import Address
from pulm_net.metrics import FINISHED, RUNNING
from pulm_netem.verdicts.timeline import read_timeline
from pulm_netem.verdicts.verdict import read_verdict
from pulm_node.status import STALLED_SECONDS, Notice

FRESH_SECONDS = 3.0
"""A node whose folder is not locked, as in the simulator, is up if it has written this recently."""
UNKNOWN_WAIT = "something that only its log names"
MOST_STEPS = 400


def metrics_addresses(run: RunFolder) -> list[Address]:
    """Return where the run's processes serve metrics, if it was started with them."""
    path = run.path / TARGETS
    try:
        return [
            parse_address(it) for group in json.loads(path.read_bytes()) for it in group["targets"]
        ]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, KeyError, TypeError, AttributeError, InputError):
        raise InputError(f"{path} is damaged. Delete it, or start the run again.") from None


def read_samples(run: RunFolder, with_dead: bool = False) -> Samples:
    """Read from the nodes' files what their metrics would say."""
    found, now = Samples(), time.time()
    messages: dict[int, dict[int, tuple[float, float]]] = defaultdict(dict)
    for (sender, node), link in analysis.delivery(run).items():
        messages[node][sender] = link.heard, link.expected - link.heard
    for node in range(run.experiment.nodes):
        folder = run.node(node)
        finished = (folder / PARAMETERS).exists()
        entries = [] if finished else [*history.entries(folder / history.LATEST)]
        if not (entries := entries or [*filter(None, [history.last_entry(folder)])]):
            continue
        last, idle = entries[-1], now - _last_written(run, node)
        if not (finished or with_dead or idle < FRESH_SECONDS or is_locked(folder)):
            continue
        figures = {
            "state": FINISHED if finished else RUNNING,
            "min_nodes": run.experiment.runtime.min_nodes,
            "step": last["step"],
            "round": max(last["round"], newest_round(folder)),
            "loss": last["loss"],
            "accuracy": last["accuracy"],
            "updates_lacking": last["certificate"] if "updates" in last else None,
        }
        found.nodes[node] = NodeSample(
            now,
            {name: value for name, value in figures.items() if value is not None},
            messages[node],
            snapshots={entry["step"]: entry["projections"] for entry in entries},
            logged={name: it for name, it in last.get("logged", {}).items() if it is not None},
            wait=(UNKNOWN_WAIT, idle) if idle > STALLED_SECONDS and not finished else None,
            warnings=read_warnings(run, range(node, node + 1)),
        )
    return found


def _last_written(run: RunFolder, node: int) -> float:
    try:
        return max(path.stat().st_mtime for path in (run.node(node), *run.node(node).iterdir()))
    except OSError:  # A file was replaced this instant.
        return time.time()


def past_points(run: RunFolder) -> list[Point]:
    """Return the curves so far, from the steps that the nodes' histories keep."""
    points: list[Point] = []
    earlier = None
    for step in map(analysis.point, analysis.noted_steps(run, MOST_STEPS)):
        if earlier and step.time <= earlier.time:
            continue
        values = {
            "loss": step.loss,
            "accuracy": step.accuracy,
            "updates_lacking": step.updates_lacking,
            "consensus_error": step.consensus_error if step.step else None,
            **{f"logged:{name}": value for name, value in step.logged.items()},
        }
        if earlier and earlier.step:
            values["rounds_per_second"] = max(0, step.round - earlier.round) / (
                step.time - earlier.time
            )
        known = {key: it for key, it in values.items() if it is not None and math.isfinite(it)}
        points.append(Point(step.time, known))
        earlier = step
    return points


def fault_spans(run: RunFolder) -> list[Span]:
    return [
        Span(it.start_time, it.end_time, fault_label(it.fault or it.kind, it.target))
        for it in read_timeline(run.path)
    ]


def result_of(
    run: RunFolder, summary: dict[str, Any]
) -> tuple[list[tuple[str, str]], list[Notice]]:
    """Return the rows of a run's result, and what is wrong with it."""
    rows = summary_rows({**summary, "incomplete": None, "warnings": None})
    notices = [Notice.of_line(cause, True) for cause in summary.get("incomplete") or ()]
    # A script's summary is never incomplete.
    if run.experiment.task.script and not (run.experiment.elastic or summary.get("stopped")):
        everyone = range(run.experiment.nodes)
        if failed_copies := [it for it in everyone if not (run.node(it) / PARAMETERS).exists()]:
            notices.append(Notice(f"The script did not end on {name_nodes(failed_copies)}.", True))
    if verdict := read_verdict(run.path):
        rows.append((f"scenario {verdict.scenario}", "passed" if verdict.passed else "failed"))
        failed = (check for check in verdict.checks if check.passed is False)
        notices += [Notice(f"A check failed: {it.name}: {it.figure}.", True) for it in failed]
    return rows, notices + [Notice.of_line(line) for line in summary.get("warnings") or ()]
