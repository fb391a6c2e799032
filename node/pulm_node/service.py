"""One node's process, from its experiment to its last checkpoint."""

import hashlib
import logging
from collections.abc import Callable
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from pulm.agent import Agent
from pulm.data.samples import Unsettled
from pulm.experiment import Experiment
from pulm.experiment.file import barrier_fingerprint, fingerprint
from pulm.machine import node_threads, using_threads
from pulm.network import channels
from pulm.runs.folder import RunFolder
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm_net.addresses import Address
from pulm_net.frames import Identity
from pulm_node.connection import Connection
from pulm_node.endpoints import Endpoints
from pulm_node.journal import AgentJournal, claim_folder
from pulm_node.sync.barrier import CoordinatorLost
from pulm_node.training import train

log = logging.getLogger("pulm")


def run_node(
    experiment: Experiment,
    endpoints: Endpoints,
    out: Path,
    run: str,
    metrics: Address | None,
    export: bool = False,
    on_start: Callable[[RunFolder, Task], None] | None = None,
) -> Agent:
    """Take part in the run called `run`, from the node's newest checkpoint under `out`.

    With `export`, the node leaves its own model in its folder when it ends or is stopped.
    """
    node, folder = endpoints.node, RunFolder(out).node(endpoints.node)
    # The coordinator has no data, and knows the experiment as it was given.
    for_barrier = Identity.of(barrier_fingerprint(experiment), run)
    try:
        task = build_task(experiment, [node])
    except Unsettled:
        if experiment.elastic or not experiment.task.per_node:
            raise
        from pulm_node.site import settled

        task = build_task(experiment := settled(experiment, endpoints, folder, run), [node])
    agent, (channel,) = Agent(task, node), channels(experiment, [node])
    # Nodes also compare what their data decided.
    shapes = hashlib.sha256(fingerprint(experiment) + task.signature.encode()).digest()[:8]
    identities = for_barrier, Identity.of(shapes, run)
    threads = node_threads(experiment)
    with ExitStack() as stack:
        claim_folder(stack, folder, task.experiment)
        if on_start:
            on_start(RunFolder(out), task)
        stack.enter_context(using_threads(threads))
        stack.enter_context(np.errstate(all="ignore"))
        log.info("node %d of %d keeps its files in %s", node, experiment.nodes, folder)
        journal = AgentJournal(folder, agent, channel.senders, threads)
        stack.callback(journal.record.close)
        if agent.finished:
            journal.finish()
            return agent
        connection = stack.enter_context(
            Connection(endpoints, identities, channel, journal, experiment, agent.frame_bytes)
        )
        if metrics:
            from pulm_node.metrics import serve_node_metrics

            serve_node_metrics(metrics, connection.engine, journal, experiment.nodes)
        agent.local.work_ahead()
        stack.callback(agent.local.abandon)
        try:
            connection.drive(train(agent, connection.engine))
        except (KeyboardInterrupt, CoordinatorLost):
            journal.save()
            agent.local.abandon()
            if export and agent.step and not agent.recovering:
                task.export(agent.x, folder)
            raise
        journal.finish()
        if export:
            task.export(agent.x, folder)
    return agent
