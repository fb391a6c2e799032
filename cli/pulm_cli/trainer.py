"""Implements `pulm train`: chooses an experiment for data files, and runs this machine's node."""

import json
import logging
import shlex
import time
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from pulm.data.card import mark_unfinished
from pulm.errors import InputError, name_nodes
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.unused import Case, warn_of_unused
from pulm.files import locked, write_text
from pulm.loading.pool import read_sites
from pulm.runs.folder import SUMMARY, RunFolder, fresh_folder
from pulm.runs.summary import summarize
from pulm.tables.schema import Agreement
from pulm.tasks import check_torch
from pulm.tasks.base import Task
from pulm_cli import dry_run, recipe
from pulm_cli.progress import RunProgress
from pulm_node.endpoints import Endpoints, find_endpoints
from pulm_node.schema_exchange import SchemaExchange
from pulm_node.service import run_node
from pulm_node.site import agreeing, pooled, released_experiment
from pulm_node.sync.timetable import Timetable

log = logging.getLogger("pulm")
LOCAL_NODES = 4


def local_experiment(data: Sequence[str], given: Mapping[str, Any]) -> Experiment:
    """Choose the experiment for local data files.

    A single file is split among the nodes. With several files, each node gets one.
    """
    if len(data) == 1:
        given = {"nodes": LOCAL_NODES, "task.data": data[0], **given}
    elif given.get("nodes", len(data)) != len(data):
        raise InputError(f"{len(data)} files are {len(data)} nodes. Leave out --nodes.")
    else:
        given = {"task.files": [*data], **given}
    first = _first_experiment(given)
    return _chosen(Agreement(first, read_sites(first.task, range(first.nodes))), given)


def _first_experiment(given: Mapping[str, Any]) -> Experiment:
    first = load_experiment(None, recipe.first_settings(given))
    if first.averages or first.task.script:
        raise InputError("`pulm train` is for a model and its data. Use `pulm run` for this.")
    check_torch(first.task.model)
    return first


def _chosen(agreement: Agreement, given: Mapping[str, Any]) -> Experiment:
    agreement.on_columns(recipe.guesses_regression(given), as_written=True)
    settings = recipe.recipe(given, agreement, lambda it: Timetable(agreement.experiment, it).pace)
    experiment = load_experiment(None, settings)
    for note in (*agreement.notes, *recipe.announcements(experiment)):
        log.info("%s", note)
    agreement.notes.clear()
    return experiment


def _site_experiment(data: str, given: Mapping[str, Any]) -> Experiment:
    first = _first_experiment({"runtime.sync": "neighbours", **given, "task.data": data})
    if first.runtime.has_coordinator or first.elastic:
        raise InputError(
            "with other machines, `pulm train` needs all nodes and has no coordinator. Leave out "
            "runtime.min_nodes and runtime.sync, or use `pulm node`."
        )
    return first


def preview_here(data: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return what the node that holds the file `data` would say about it."""
    first = _site_experiment(data, given)
    (site,) = read_sites(first.task, [0]).values()
    return dry_run.make_preview(first, site, recipe.guesses_regression(given))


def train_here(
    data: str,
    given: Mapping[str, Any],
    index: int | None,
    peers: str | None,
    keys: Path | None,
    run: str,
    out: Path | None,
) -> tuple[dict[str, Any], Path]:
    """Run the one node that holds the file `data`. Return the summary and the run folder."""
    began, given = time.monotonic(), {"runtime.sync": "neighbours", **given}
    first = _site_experiment(data, given)
    endpoints = find_endpoints(first, index, peers, None, keys)
    node = endpoints.node
    given = {**given, "task.files": [data * (it == node) for it in range(first.nodes)]}
    folder = RunFolder(out or fresh_folder())
    exchange, first = SchemaExchange(node, first.nodes), _first_experiment(given)
    with endpoints.listener, RunProgress() as progress:
        if released := released_experiment(folder.node(node)):
            free = ("runtime.", "steps", "task.files")
            changes = {key: it for key, it in given.items() if key.startswith(free)}
            experiment = load_experiment(released, changes)
        else:
            with agreeing(exchange, first, endpoints, folder.node(node), run) as agreement:
                agreement.experiment = _chosen(agreement, given)
                agreement.on_scales()
            experiment = agreement.experiment

        def on_start(started: RunFolder, task: Task) -> None:
            warn_of_unused(Case(experiment, "node", task.data_kind), given)
            progress.start(started, task)

        summary = _take_part(exchange, experiment, endpoints, folder, run, began, on_start)
    return summary, folder.path


def _take_part(
    exchange: SchemaExchange,
    experiment: Experiment,
    endpoints: Endpoints,
    folder: RunFolder,
    run: str,
    began: float,
    on_start: Callable[[RunFolder, Task], None],
) -> dict[str, Any]:
    borrowed = endpoints.borrowed()
    try:
        with borrowed.listener:
            agent, shares, shortfalls = run_node(
                experiment, borrowed, folder.path, run, None, True, on_start, exchange
            )
    except KeyboardInterrupt:
        out = shlex.quote(str(folder.path))
        log.info("Stopped. To go on, give the command again, with --out %s", out)
        raise
    with locked(folder.path, None):  # Nodes on one machine may share the run folder.
        agent.task.export(agent.x, folder.path)
        mark_unfinished(folder.path, agent.step, False, shortfalls)
    own = agent.task.scores(agent.x)
    scores = own and pooled(exchange, own, experiment, endpoints, folder.node(agent.node), run)
    with locked(folder.path, None):
        summary = summarize(folder, None, time.monotonic() - began)
        summary |= {"node": agent.node, "steps": agent.step, "certificate": agent.certificate()}
        summary |= {"absences": [it for it in summary["absences"] if it["node"] == agent.node]}
        summary |= {"shares": shares, "incomplete": shortfalls}
        if scores:
            scores.save(folder.path)
            summary |= scores.summary()
            summary["unheard"] = sorted({*range(experiment.nodes)} - {*scores.sites})
        write_text(folder.path / SUMMARY, json.dumps(summary, indent=2) + "\n")
    if unheard := summary.get("unheard"):
        log.warning(
            "%s gave no scores at the end, so the figures leave that data out.", name_nodes(unheard)
        )
    return summary
