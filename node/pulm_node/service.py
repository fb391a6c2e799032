"""One node's process, from its experiment to its last checkpoint."""

import hashlib
import logging
from contextlib import ExitStack
from pathlib import Path

import numpy as np

from pulm.agent import Agent
from pulm.errors import InputError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.file import check_continues, fingerprint
from pulm.network import channels
from pulm.runs.files import locked
from pulm.runs.folder import EXPERIMENT, RunFolder, save_experiment
from pulm.tasks import build_task
from pulm.threads import node_threads, using_threads
from pulm_coordinator.addresses import Address
from pulm_coordinator.protocol import Identity
from pulm_node.connection import Connection
from pulm_node.journal import FolderJournal
from pulm_node.loop import take_part
from pulm_node.place import Place
from pulm_node.rounds import CoordinatorLost

log = logging.getLogger("pulm")


def run_node(
    experiment: Experiment,
    place: Place,
    out: Path,
    run: str,
    metrics: Address | None,
    export: bool = False,
) -> None:
    """Take part in the run called `run`, from the node's newest checkpoint under `out`.

    With `export`, the node leaves its own model in its folder when it ends or is stopped.
    """
    node, folder = place.node, RunFolder(out).node(place.node)
    task = build_task(experiment, [node])
    agent, (channel,) = Agent(task, node), channels(experiment, [node])
    # The coordinator has no data. Nodes also compare what their data decided.
    shapes = hashlib.sha256(fingerprint(experiment) + task.signature.encode()).digest()[:8]
    identities = Identity.of(fingerprint(experiment), run), Identity.of(shapes, run)
    threads = node_threads(experiment)
    with ExitStack() as stack:
        _claim_folder(stack, folder, task.experiment)
        stack.enter_context(using_threads(threads))
        stack.enter_context(np.errstate(all="ignore"))
        log.info("node %d of %d keeps its files in %s", node, experiment.nodes, folder)
        journal = FolderJournal(folder, agent, channel.senders, threads)
        stack.callback(journal.record.close)
        if agent.finished:
            journal.finish()
            return
        message_bytes = agent.rule.message_size * agent.rule.x.itemsize
        connection = stack.enter_context(
            Connection(
                place,
                identities,
                channel.senders,
                message_bytes,
                experiment.runtime,
                journal.first_round,
            )
        )
        if metrics:
            from pulm_coordinator.metrics import serve_metrics
            from pulm_node.metrics import NodeCollector

            serve_metrics(metrics, NodeCollector(connection.rounds, journal))
        try:
            connection.drive(take_part(agent, channel, connection.rounds, journal))
        except (KeyboardInterrupt, CoordinatorLost):
            journal.save()
            if export:
                task.export(agent.rule.x, folder)
            raise
        journal.finish()
        if export:
            task.export(agent.rule.x, folder)


def _claim_folder(stack: ExitStack, folder: Path, experiment: Experiment) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}. Choose another --out.") from None
    stack.enter_context(locked(folder, f"a live node uses {folder}. Give each its own index."))
    if (folder / EXPERIMENT).exists():
        check_continues(load_experiment(folder / EXPERIMENT), experiment, folder)
    save_experiment(folder, experiment)
