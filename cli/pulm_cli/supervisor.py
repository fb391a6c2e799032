"""The one supervisor of a local cluster, for `pulm run` and `pulm launch` alike.

It starts the coordinator, gives each node an address, restarts what dies, and says when the run is
over. Once a node has finished, it does not wait for those that can no longer take part. Its
loop also runs the netem service, which makes faults by hand or by a scenario.
"""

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
from pulm.experiment.checksums import SettingChecksums
from pulm.experiment.file import barrier_fingerprint
from pulm.files import write_text
from pulm.runs.analysis import has_begun
from pulm.runs.folder import TARGETS, RunFolder
from pulm_cli.children import Child, Children, address_of
from pulm_cli.members import Members
from pulm_coordinator.server import CoordinatorOptions
from pulm_netem.local.service import LocalService
from pulm_netem.plans.faults import COORDINATOR
from pulm_netem.plans.scenario import Scenario

log = logging.getLogger("pulm")
MAX_LOCAL_NODES = 256
# A process that has been in new rounds for this long has all its restarts back.
STEADY_SECONDS = 10.0
LATE_SECONDS = 10.0
"""How long a restarted process gets to end by itself, once all nodes in the run have finished."""
LAST_WORK_SECONDS = 120.0
"""How long built-in nodes may go without a round, once one has finished."""
CHECK_SECONDS = 0.5
FATAL = RunError.status, InputError.status
"""The exit statuses after which a restart would fail alike."""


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
    return CoordinatorOptions(
        nodes=experiment.nodes,
        fingerprint=barrier_fingerprint(experiment).hex(),
        run=name,
        death_timeout=runtime.death_timeout,
        start_timeout=runtime.start_timeout,
        round_trip=runtime.round_trip,
        keys=keys,
        metrics=metrics,
        min_nodes=runtime.min_nodes,
        optional=runtime.sync == "auto",
        setting_checksums=SettingChecksums.for_barrier(experiment).encoded.hex(),
    )


def service_command(module: str, options: object, listener: socket.socket) -> list[str]:
    """Return the command of a node or coordinator. -P ignores the working directory."""
    return [sys.executable, "-P", "-m", module, json.dumps(options), str(listener.fileno())]


def raise_if_fatal(child: Child) -> None:
    """Raise the error of one of our services, if its status says that a retry would end alike."""
    if (status := child.process.returncode) in FATAL:
        words = child.last_error()
        kind = InputError if status == InputError.status else RunError
        raise kind(words if words.startswith(child.name) else f"{child.name}: {words}")


class Supervisor:
    """Starts the coordinator, if any. The caller then starts the nodes, and calls `supervise`."""

    def __init__(
        self,
        children: Children,
        run: RunFolder,
        metrics: bool,
        keys: str | None = None,
        scenario: Scenario | None = None,
    ) -> None:
        self.children, self.run, self.name = children, run, secrets.token_hex(8)
        self.running: dict[int, Child] = {}
        """The nodes that are waited for."""
        self._script = bool(run.experiment.task.script)
        self._any_finished = False
        self._reached: tuple[list[int], float] = [], 0.0  # the records' ends, and since when
        self._lost_since: dict[int, float] = {}
        self._deaths: Counter[str] = Counter()
        self._furthest: Counter[str] = Counter()
        self.members = Members(children)
        self.faults = LocalService(run, self.members, scenario)
        children.after_stopping(self.faults.finish)
        experiment, self.coordinator, self._barrier = run.experiment, "", None
        barrier = children.listener() if experiment.runtime.has_coordinator else None
        self.listeners = children.listeners(experiment.nodes, experiment.runtime)
        on_a_group = experiment.runtime.transport == "multicast"
        self.peers = "" if on_a_group else ",".join(map(address_of, self.listeners))
        (run.path / TARGETS).unlink(missing_ok=True)  # Those of the run that is being resumed.
        own, *self.metrics = self._targets() if metrics else [""] * (experiment.nodes + 1)
        if barrier:
            self.coordinator = address_of(barrier)
            options = asdict(coordinator_options(experiment, self.name, keys, own or None))
            command = service_command("pulm_coordinator", options, barrier)
            child = Child("the coordinator", command, barrier, run.path / "coordinator", {})
            self._barrier = children.start(child)
            self.members.add(COORDINATOR, child, own)

    def _targets(self) -> list[str]:
        """Return the coordinator's and the nodes' metrics addresses, and list them in a file."""
        addresses = [self.children.reserve() for _ in range(self.run.experiment.nodes + 1)]
        groups = [
            {"targets": addresses[:1], "labels": {"job": "coordinator"}},
            {"targets": addresses[1:], "labels": {"job": "node"}},
        ][not self.run.experiment.runtime.has_coordinator :]
        write_text(self.run.path / TARGETS, json.dumps(groups, indent=2) + "\n")
        return addresses

    def start(self, node: int, child: Child) -> None:
        self.running[node] = self.children.start(child)
        self.members.add(node, child, self.metrics[node])

    def supervise(self, restarts: int) -> list[str]:
        """Restart what dies, until the run is over. Returns a line for each node given up on.

        The other nodes of a built-in task go on without such a node. A script's copies need each
        other, so there the first failure past its `restarts` is raised.
        """
        failures, next_check = list[str](), 0.0
        while self.running and not self.faults.has_given_up:
            ended = self.ended()
            self._any_finished |= any(child.process.returncode == 0 for child in ended.values())
            for node, child in ended.items():
                if child.process.returncode and (why := self._after_failure(node, child, restarts)):
                    failures.append(why)
                    hopeless = len(failures) == len(self.listeners) or not self.run.segments(node)
                    if self._script or (hopeless and not self._any_finished):
                        raise RunError(why)
            if self._any_finished and time.monotonic() >= next_check:
                next_check = time.monotonic() + CHECK_SECONDS
                self._give_up_stragglers()
        return failures

    def _after_failure(self, node: int, child: Child, restarts: int) -> str | None:
        """Restart a node whose process has failed, or return why it is given up."""
        if self._script:
            if not restarts:
                return f"{child.name} failed: {child.last_error()}."
            return (why := self.revive(node, child, restarts)) and f"{why}."
        if self._any_finished and child.process.returncode in FATAL:
            # Nothing may cost the others their result. A node that came too late is only absent.
            return f"{child.name}: {child.last_error()}" if self._has_joined(node, child) else None
        raise_if_fatal(child)
        return self.revive(node, child, restarts)

    def _give_up_stragglers(self) -> None:
        """Stop waiting for the nodes that can no longer take part, now that one has finished."""
        now, experiment = time.monotonic(), self.run.experiment
        records = map(self.run.record, range(experiment.nodes))
        reached = [max((it.end for it in own.intervals), default=-1) for own in records]
        if reached != self._reached[0]:
            self._reached = reached, now
        joined = {node for node, child in self.running.items() if self._has_joined(node, child)}
        for node, child in [*self.running.items()]:
            if node in self.members.killed:
                del self.running[node]
                continue
            if self._script:  # It may have work of its own after the rounds, or have none at all.
                restarted = self._deaths[child.name] or node in self.members.restarted
                late = restarted and not joined and has_begun(self.run)
                if self._has_lasted(node, bool(late), LATE_SECONDS):
                    raise RunError(
                        f"{child.name} failed, and was restarted only after the others had "
                        "finished. Their results are saved."
                    )
                continue
            # The barrier has let the last round end. Self-paced nodes may end far apart.
            behind = experiment.runtime.sync == "barrier" and reached[node] < max(reached) - 1
            frozen = child.is_frozen()
            limit = experiment.runtime.death_timeout if frozen else LATE_SECONDS
            idle = now > self._reached[1] + LAST_WORK_SECONDS
            if self._has_lasted(node, frozen or not joined, limit) or behind or idle:
                del self.running[node]

    def _has_lasted(self, node: int, is_lost: bool, seconds: float) -> bool:
        """Whether the node has seemed lost at every check for so many seconds."""
        if not is_lost:
            self._lost_since.pop(node, None)
            return False
        return time.monotonic() >= self._lost_since.setdefault(node, time.monotonic()) + seconds

    def _has_joined(self, node: int, child: Child) -> bool:
        """Whether the node's newest process has begun a round."""
        return any(it.began >= child.started for it in self.run.record(node).intervals)

    def ended(self) -> dict[int, Child]:
        """Wait a moment, and return the nodes whose processes have ended. They leave `running`."""
        self.faults.serve(0.05)
        killed = self.members.killed
        for child in self.children.all:
            child.trim_log()
        if self._barrier and COORDINATOR not in killed and self._barrier.process.poll() is not None:
            raise_if_fatal(self._barrier)
            nodes, restarts = self.run.experiment.nodes, self.run.experiment.runtime.restarts
            if why := self._restart(self._barrier, range(nodes), restarts):
                if self.run.experiment.runtime.sync == "barrier":
                    raise RunError(why)
                log.warning("%s. The nodes go on without it.", why)
                self._barrier = None
        over = [node for node, child in self.running.items() if child.process.poll() is not None]
        return {node: self.running.pop(node) for node in over if node not in killed}

    def revive(self, node: int, child: Child, restarts: int) -> str | None:
        """Start a dead node again and return None or, after `restarts` in a row, return why not."""
        if not (why := self._restart(child, range(node, node + 1), restarts)):
            self.running[node] = child
        return why

    def _restart(self, child: Child, nodes: range, restarts: int) -> str | None:
        """Start a dead child again and return None, or else say why it was given up.

        Steady progress refills its budget, and the records of `nodes` show that. Age alone
        would not do: a process may take minutes to reach the same crash every time.
        """
        name, words = child.name, child.last_error()
        intervals = [interval for node in nodes for interval in self.run.record(node).intervals]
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
