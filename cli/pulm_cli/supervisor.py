"""The processes of a local cluster, for `pulm run` and `pulm launch` alike: a coordinator, an
address for each node, and restarts for those that die."""

import json
import logging
import math
import secrets
import socket
import sys
import time
from collections import Counter
from dataclasses import asdict

from pulm.errors import InputError, RunError
from pulm.experiment import Experiment
from pulm.experiment.file import barrier_fingerprint
from pulm.files import write_text
from pulm.runs.folder import RunFolder
from pulm_cli.children import Child, Children, address_of
from pulm_coordinator.server import CoordinatorOptions

log = logging.getLogger("pulm")
MAX_LOCAL_NODES = 256
# A process that has been in new rounds for this long has all its restarts back.
STEADY_SECONDS = 10.0
FATAL = RunError.status, InputError.status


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
    digest = barrier_fingerprint(experiment).hex()
    seats = runtime.min_nodes, runtime.sync == "auto"
    return CoordinatorOptions(experiment.nodes, digest, name, *timeouts, keys, metrics, *seats)


def service(module: str, options: object, listener: socket.socket) -> list[str]:
    """The command of a node or coordinator. -P keeps the working directory off its import path."""
    return [sys.executable, "-P", "-m", module, json.dumps(options), str(listener.fileno())]


def raise_if_fatal(child: Child) -> None:
    """For our own services, whose status tells that another try would end alike."""
    if (status := child.process.returncode) in FATAL:
        words = child.last_words()
        kind = InputError if status == InputError.status else RunError
        raise kind(words if words.startswith(child.name) else f"{child.name}: {words}")


class Supervisor:
    """Starts the coordinator, if any, and keeps it going. The caller starts the nodes and, as
    `ended` names them, says which to `revive`."""

    def __init__(
        self, children: Children, run: RunFolder, metrics: bool, keys: str | None = None
    ) -> None:
        self.children, self.run, self.name = children, run, secrets.token_hex(8)
        self.running: dict[int, Child] = {}
        """The nodes that are waited for."""
        self._deaths: Counter[str] = Counter()
        self._furthest: Counter[str] = Counter()
        experiment, self.coordinator, self._barrier = run.experiment, "", None
        barrier = None if experiment.runtime.sync == "neighbours" else children.listener()
        self.listeners = children.listeners(experiment.nodes, experiment.runtime)
        on_a_group = experiment.runtime.transport == "multicast"
        self.peers = "" if on_a_group else ",".join(map(address_of, self.listeners))
        own, *self.metrics = self._targets() if metrics else [""] * (experiment.nodes + 1)
        if barrier:
            self.coordinator = address_of(barrier)
            options = asdict(coordinator_options(experiment, self.name, keys, own or None))
            command = service("pulm_coordinator", options, barrier)
            child = Child("the coordinator", command, barrier, run.path / "coordinator", {})
            self._barrier = children.start(child)

    def _targets(self) -> list[str]:
        """Addresses for metrics: the coordinator's, then the nodes'. For Prometheus's file_sd."""
        addresses = [self.children.reserve() for _ in range(self.run.experiment.nodes + 1)]
        groups = [
            {"targets": addresses[:1], "labels": {"job": "coordinator"}},
            {"targets": addresses[1:], "labels": {"job": "node"}},
        ][self.run.experiment.runtime.sync == "neighbours" :]
        write_text(self.run.path / "targets.json", json.dumps(groups, indent=2) + "\n")
        return addresses

    def start(self, node: int, child: Child) -> None:
        self.running[node] = self.children.start(child)

    def ended(self) -> dict[int, Child]:
        """After a moment's wait, the nodes whose processes have ended. They leave `running`."""
        time.sleep(0.05)
        for child in self.children.all:
            child.trim_log()
        if self._barrier and self._barrier.process.poll() is not None:
            raise_if_fatal(self._barrier)
            nodes, restarts = self.run.experiment.nodes, self.run.experiment.runtime.restarts
            if why := self._restart(self._barrier, range(nodes), restarts):
                if self.run.experiment.runtime.sync == "barrier":
                    raise RunError(why)
                log.warning("%s. The nodes go on without it.", why)
                self._barrier = None
        over = [node for node, child in self.running.items() if child.process.poll() is not None]
        return {node: self.running.pop(node) for node in over}

    def revive(self, node: int, child: Child, restarts: int) -> str | None:
        """Start a dead node again, unless it has used `restarts` in a row. Then say so."""
        if not (why := self._restart(child, range(node, node + 1), restarts)):
            self.running[node] = child
        return why

    def _restart(self, child: Child, witnesses: range, restarts: int) -> str | None:
        """The records of `witnesses` show how far the child got.

        Age alone would not do: a process may take minutes to reach the same crash every time.
        """
        name, words = child.name, child.last_words()
        intervals = [interval for node in witnesses for interval in self.run.record(node).intervals]
        new = [it for it in intervals if it.end > max(it.first, self._furthest[name])]
        since = max(child.started, min((it.began for it in new), default=math.inf))
        if time.time() - since >= STEADY_SECONDS:
            self._deaths[name] = 0
        self._furthest[name] = max((it.end for it in new), default=self._furthest[name])
        self._deaths[name] += 1
        if (deaths := self._deaths[name]) > restarts:
            return f"{name} failed {deaths} times and was given up. The last time: {words}"
        log.warning("restarting %s: %s", name, words)
        self.children.start(child)
        return None
