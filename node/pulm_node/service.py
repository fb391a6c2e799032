"""The process of a node that runs a built-in task, from its experiment to its result."""

import logging
import time
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pulm.agent import Agent
from pulm.data.card import mark_unfinished
from pulm.data.samples import Unsettled
from pulm.errors import RunIsOver
from pulm.experiment import Experiment
from pulm.experiment.file import stored_experiment
from pulm.loading.shards import Loader, load_shards
from pulm.machine import node_threads, using_threads
from pulm.network import channels
from pulm.runs.completeness import (
    BLOWN_UP_ON_ONE_NODE,
    Shares,
    blown_up,
    low_share_warnings,
    shortfalls,
)
from pulm.runs.folder import EXPERIMENT, RunFolder
from pulm.runs.gathered import most_have_finished
from pulm.runs.history import first_loss, last_entry
from pulm.runs.resume import read_as_before
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm_net.addresses import Address
from pulm_node.connection import open_node
from pulm_node.endpoints import Endpoints
from pulm_node.journal import AgentJournal, claim_folder
from pulm_node.node import Setup
from pulm_node.schema_exchange import MOST_BYTES, SchemaExchange
from pulm_node.sync.barrier import CoordinatorLost
from pulm_node.training import join, train
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
CHECK_END_EVERY = 1.0  # seconds between two looks at the run's folder


class Finished(NamedTuple):
    """A node that has reached the end of its run, and has saved its result."""

    agent: Agent
    shares: Shares
    shortfalls: list[str]
    """Why that result is incomplete, if it is."""


def run_node(
    experiment: Experiment,
    endpoints: Endpoints,
    out: Path,
    run: str,
    metrics: Address | None,
    export: bool = False,
    on_start: Callable[[RunFolder, Task], None] | None = None,
    exchange: SchemaExchange | None = None,
    load: Loader = load_shards,
) -> Finished:
    """Take part in the run called `run`, from the node's newest checkpoint under `out`.

    With `export`, the node leaves its own model in its folder when it ends or is stopped. A site
    that has agreed on its data already gives that `exchange`, and the node goes on serving it.
    """
    index, folder, as_given = endpoints.node, RunFolder(out).node(endpoints.node), experiment
    if (folder / EXPERIMENT).exists():
        experiment = read_as_before(experiment, stored_experiment(folder / EXPERIMENT))
    try:
        task = build_task(experiment, [index], load)
    except Unsettled:
        if experiment.elastic or not experiment.task.per_node:
            raise
        from pulm_node.site import agreed_experiment

        exchange = SchemaExchange(index, experiment.nodes)
        experiment = agreed_experiment(exchange, experiment, endpoints, folder, run)
        task = build_task(experiment, [index])
    agent, threads = Agent(task, index), node_threads(experiment)
    sizes = agent.frame_bytes, agent.largest_frame
    setup = Setup(experiment, index, run, *sizes, task.signature, as_given)
    if exchange:
        setup = setup._replace(largest_frame=max(MOST_BYTES, *sizes), site_tables=exchange.tables)
    with ExitStack() as stack:
        claim_folder(stack, folder, task.experiment)
        if on_start:
            on_start(RunFolder(out), task)
        stack.enter_context(using_threads(threads))
        stack.enter_context(np.errstate(all="ignore"))
        log.info("node %d of %d keeps its files in %s", index, experiment.nodes, folder)
        if index not in experiment.honest:
            log.warning("node %d is faulty or ignored, so take the result of another node", index)
        journal = AgentJournal(folder, agent, channels(experiment, [index])[0].senders, threads)
        stack.callback(journal.record.close)
        if not journal.has_finished_before:
            connection = stack.enter_context(open_node(endpoints, setup, journal, metrics))
            engine = connection.node.engine
            engine.inbox.one_thread = threads == 1
            agent.local.work_ahead()
            stack.callback(agent.local.abandon)
            try:
                joining = join(journal, connection.node)
                connection.drive(_unless_ended(joining, RunFolder(out), experiment, index))
                connection.drive(train(journal, engine))
            except (KeyboardInterrupt, CoordinatorLost):
                journal.save()
                agent.local.abandon()
                if export and agent.step and not agent.recovering:
                    task.export(agent.x, folder)
                    mark_unfinished(folder, agent.step, True, [])
                raise
        journal.finish()
        finished = _judged(agent, journal.contributions.shares(), folder)
        if export:
            task.export(agent.x, folder)
            mark_unfinished(folder, agent.step, False, finished.shortfalls)
    return finished


def _judged(agent: Agent, shares: Shares, folder: Path) -> Finished:
    """Find what this node's result lacks, and warn if it has a node's data only in part."""
    experiment, node = agent.task.experiment, agent.node
    updates = {node: counts} if (counts := agent.update_counts()) else {}
    found = shortfalls(experiment, agent.certificate(), {node: shares}, updates)
    last = last_entry(folder)
    found += blown_up(first_loss(folder), last["loss"] if last else None, BLOWN_UP_ON_ONE_NODE)
    is_certified = experiment.algorithm.tolerance and not experiment.algorithm.patience
    for line in () if found or is_certified else low_share_warnings(experiment, shares):
        log.warning("%s", line)
    return Finished(agent, shares, found)


def _unless_ended(
    joining: Waiting[None], run: RunFolder, experiment: Experiment, index: int
) -> Waiting[None]:
    """Give up joining if the run's folder shows that the others have finished.

    They send nothing then, so on the network that looks like a cluster that has yet to start.
    """
    due = time.monotonic() + CHECK_END_EVERY
    for wait in joining:
        if time.monotonic() >= due:
            if most_have_finished(run, experiment):
                raise RunIsOver(index)
            due = time.monotonic() + CHECK_END_EVERY
        yield wait
