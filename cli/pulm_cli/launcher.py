"""A whole cluster as local processes, over ZeroMQ on loopback."""

import json
import logging
import secrets
import socket
import sys
import time
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path

from pulm.errors import InputError, RunError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.file import check_continues, fingerprint
from pulm.network import channels
from pulm.rules import check_runs_on_nodes
from pulm.runs import analysis
from pulm.runs.files import cannot_write, locked, write_text
from pulm.runs.folder import RunFolder, save_experiment
from pulm.runs.summary import Result, conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm.threads import node_threads, using_threads
from pulm_cli.children import Child, Children, address_of, thread_environment
from pulm_coordinator.keys import COORDINATOR, Keys
from pulm_coordinator.server import CoordinatorOptions
from pulm_node.resume import rewind

log = logging.getLogger("pulm")
MAX_LOCAL_NODES = 256
LAST_WORK_SECONDS = 120
FATAL = RunError.status, InputError.status


def run(
    experiment: Experiment | None = None,
    out: str | Path | None = None,
    *,
    resume: bool = False,
    metrics: bool = False,
    keys: str | Path | None = None,
    on_start: Callable[[RunFolder, Task], None] | None = None,
) -> Result:
    """Run an experiment on local processes, and write its run folder at `out` or under runs/.

    With `resume`, continue the run at `out`. With `metrics`, every process serves its metrics,
    and targets.json in the run folder lists them for Prometheus. `keys` encrypts the links.
    """
    began = time.monotonic()
    if resume and out is None:
        raise InputError("--resume needs the run to continue: give its folder with --out.")
    earlier = RunFolder(out) if resume and out else None
    task = _checked_task(experiment or (earlier.experiment if earlier else load_experiment()), keys)
    folder = earlier or RunFolder.create(out, task.experiment)
    if earlier:
        check_continues(earlier.experiment, task.experiment, folder.path)
    with locked(folder.path, f"the run in {folder.path} is still going. Stop it first.") as lock:
        if earlier:
            log.info("resuming from step %d", rewind(folder, task))
            save_experiment(folder.path, task.experiment)
            folder = RunFolder(folder.path)
        if on_start:
            on_start(folder, task)
        try:
            with Children([lock]) as children:
                _start(children, folder, metrics, str(keys) if keys else None)
                failures = _supervise(children, folder)
        except OSError as error:
            raise cannot_write(folder.path, error) from None
        with using_threads(node_threads(task.experiment)):
            result = conclude(folder, task, time.monotonic() - began)
    if failures:
        raise RunError("\n".join([*failures, f"The others finished; see {folder.path}."]))
    return result


def _checked_task(experiment: Experiment, keys: str | Path | None) -> Task:
    """Meet every fault of the input before any process starts."""
    check_runs_on_nodes(experiment.algorithm)
    check_fits_one_machine(experiment)
    if keys:
        for name in (COORDINATOR, *(f"node-{node}" for node in range(experiment.nodes))):
            Keys.load(Path(keys), name, experiment.nodes)
    channels(experiment, [])
    return build_task(experiment)


def check_fits_one_machine(experiment: Experiment) -> None:
    if experiment.nodes > MAX_LOCAL_NODES:
        raise InputError(
            f"nodes = {experiment.nodes} is past the limit of {MAX_LOCAL_NODES} local processes. "
            "Use fewer, or `pulm simulate`."
        )


def coordinator_options(
    experiment: Experiment, name: str, keys: str | None = None, metrics: str | None = None
) -> CoordinatorOptions:
    runtime = experiment.runtime
    timeouts = runtime.death_timeout, runtime.start_timeout, runtime.round_trip
    digest = fingerprint(experiment).hex()
    return CoordinatorOptions(experiment.nodes, digest, name, *timeouts, keys, metrics)


def service(module: str, options: object, listener: socket.socket) -> list[str]:
    """The command of a node or coordinator. -P keeps the working directory off its import path."""
    return [sys.executable, "-P", "-m", module, json.dumps(options), str(listener.fileno())]


def _start(children: Children, folder: RunFolder, metrics: bool, keys: str | None) -> None:
    experiment, name = folder.experiment, secrets.token_hex(8)
    barrier, *listeners = (children.listener() for _ in range(experiment.nodes + 1))
    targets = _metrics_addresses(folder, children) if metrics else [None] * (experiment.nodes + 1)
    options = asdict(coordinator_options(experiment, name, keys, targets[0]))
    command = service("pulm_coordinator", options, barrier)
    children.start(Child("the coordinator", command, barrier, folder.path / "coordinator", {}))
    peers = ",".join(map(address_of, listeners))
    environment = thread_environment(node_threads(experiment))
    for node, listener in enumerate(listeners):
        place = {"index": node, "peers": peers, "coordinator": address_of(barrier), "keys": keys}
        options = {"out": str(folder.path), "run": name, "metrics": targets[node + 1]}
        command = service("pulm_node", options | {"place": place}, listener)
        children.start(Child(f"node {node}", command, listener, folder.node(node), environment))


def _metrics_addresses(folder: RunFolder, children: Children) -> Sequence[str | None]:
    """The coordinator's, then the nodes'. They are also written out for Prometheus's file_sd."""
    addresses = [children.reserve() for _ in range(folder.experiment.nodes + 1)]
    groups = [
        {"targets": addresses[:1], "labels": {"job": "coordinator"}},
        {"targets": addresses[1:], "labels": {"job": "node"}},
    ]
    write_text(folder.path / "targets.json", json.dumps(groups, indent=2) + "\n")
    return addresses


def _supervise(children: Children, folder: RunFolder) -> list[str]:
    """Restart what dies, until the run is over. Returns a line for each node given up on."""
    coordinator, *nodes = children.all
    running, failures, limit = dict(enumerate(nodes)), [], None
    while running and (limit is None or time.monotonic() < limit):
        time.sleep(0.05)
        if coordinator.process.poll() is not None and (
            why := revive(children, coordinator, folder.experiment)
        ):
            raise RunError(why)
        for node, child in list(running.items()):
            status = child.process.poll()
            if status == 0 or (limit and status not in (None, *FATAL)):
                del running[node]
                limit = limit or time.monotonic() + LAST_WORK_SECONDS
            elif status is not None and (why := revive(children, child, folder.experiment)):
                del running[node]
                failures.append(why)
                if not running or not folder.stays(node):
                    raise RunError(why)
        if limit:
            # The last barrier is past. Whoever was not at it is frozen or still starting.
            last = analysis.rounds_done(folder) - 1
            for node in list(running):
                if max((stay.end for stay in folder.stays(node)), default=-1) < last:
                    del running[node]
    return failures


def revive(children: Children, child: Child, experiment: Experiment) -> str | None:
    """Start a dead child again, or say why not. Raises where its error ends the whole run."""
    words, status = child.last_words(), child.process.returncode
    if status in FATAL:
        kind = InputError if status == InputError.status else RunError
        raise kind(words if words.startswith(child.name) else f"{child.name}: {words}")
    if child.starts > experiment.runtime.restarts:
        return f"{child.name} failed {child.starts} times and was given up. The last time: {words}"
    log.warning("restarting %s: %s", child.name, words)
    children.start(child)
    return None
