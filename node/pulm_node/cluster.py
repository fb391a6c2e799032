"""A cluster as a user's own loop sees it."""

import atexit
import logging
import os
import socket
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Self, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from pulm.agent import NO_GRADIENT, PATIENCE
from pulm.arrays import Vector, is_finite
from pulm.errors import InputError, RunError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.file import fingerprint
from pulm.rules import make_rule
from pulm.rules.base import Rule
from pulm.rules.lowest import Lowest
from pulm_coordinator.lifetime import follow_launcher
from pulm_coordinator.protocol import Identity
from pulm_node.calls import Calls
from pulm_node.place import find_place

if TYPE_CHECKING:
    import torch

log = logging.getLogger("pulm")
Optimizer = TypeVar("Optimizer", bound="torch.optim.Optimizer")


@dataclass(frozen=True)
class Average:
    value: Vector
    """The mean over all nodes, in float64 and in the shape that was given."""
    certificate: float
    """The error is at most this times the largest norm of any node's array, plus rounding."""
    rounds: int


class Cluster:
    """Made by `join`. All nodes must make the same calls, in the same order."""

    def __init__(self, experiment: Experiment, index: int, calls: Calls | None) -> None:
        self.index = index
        """This node's index, from 0."""
        self.nodes = experiment.nodes
        """How many nodes there are."""
        self._algorithm, self._calls = experiment.algorithm, calls

    def average(self, array: ArrayLike, tolerance: float = 1e-9, rounds: int = 10_000) -> Average:
        """The mean of all nodes' arrays.

        It returns once every node's certificate is at most `tolerance`, or after `rounds`.
        """
        x = np.array(array, np.float64)
        if not is_finite(x):
            raise InputError(f"node {self.index} cannot average numbers that are not finite.")
        if rounds < 1 or not tolerance >= 0:
            raise InputError("average needs rounds of at least 1, and a tolerance of at least 0.")
        if self.nodes == 1:
            return Average(x, 0.0, 0)
        rule = self._rule(x.ravel(), name="pulm")
        taken = self._open(rule).converge(rule, rounds, tolerance)
        certificate = rule.certificate() or 0.0
        if certificate > tolerance > 0:
            log.warning(
                "node %d: after %d rounds the average's certificate is still %.1e. "
                "Is a node dead, or averaging another shape?",
                *(self.index, taken, certificate),
            )
        return Average(np.array(rule.x).reshape(x.shape), certificate, taken)

    def wrap(self, optimizer: Optimizer, model: "torch.nn.Module | None" = None) -> Optimizer:
        """Make the optimizer's steps those of the whole cluster, and return it.

        Every node first takes node 0's weights. Give the `model` too where it has buffers or
        weights that the optimizer does not hold.
        """
        from pulm_node.optimizers import hook

        if self.nodes > 1:
            hook(optimizer, model, self._share, self._step)
        return optimizer

    def close(self) -> None:
        """Leave the cluster. It happens by itself when the program ends."""
        if self._calls:
            self._calls.close()
            self._calls = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _share(self, x: Vector) -> Vector:
        rule = Lowest(self.index, self.nodes, x)
        rule.begin(0, NO_GRADIENT)
        self._open(rule).converge(rule, PATIENCE * self.nodes, tolerance=0)
        if rule.certificate():
            log.warning(
                "node %d could not get node 0's weights. Is it dead, or is its model another?",
                self.index,
            )
        return rule.x

    def _step(self, step: int, x: Vector, g: Vector) -> Vector:
        """One step of PULM-DGD with γ = 1."""
        if not (is_finite(x) and is_finite(g)):
            raise RunError(f"node {self.index} has a gradient that is not finite at step {step}.")
        rule = self._rule(x, name="pulm-dgd", step_size=1.0)
        rule.begin(step, g)
        length = self._algorithm.model_copy(update={"name": "pulm-dgd"}).rounds_in(step)
        self._open(rule).step(rule, length)
        return rule.x

    def _rule(self, x: Vector, **changes: object) -> Rule:
        return make_rule(self._algorithm.model_copy(update=changes), self.index, self.nodes, x)

    def _open(self, rule: Rule) -> Calls:
        if self._calls is None:
            raise RunError("this node has left the cluster.")
        if rule.message.nbytes > self._calls.largest:
            needed = rule.message.nbytes // 10**6 + 1
            raise InputError(f"a message is too large. Use join(max_megabytes={needed}).")
        return self._calls


def join(
    experiment: Experiment | str | Path | None = None,
    *,
    index: int | None = None,
    peers: str | None = None,
    coordinator: str | None = None,
    keys: str | Path | None = None,
    run: str | None = None,
    max_megabytes: float = 512,
) -> Cluster:
    """Join the cluster, and return once its other nodes are there.

    Arguments mean what they do for `pulm node`, and default to the same PULM_ variables, which
    `pulm launch` sets. With no peers at all, the cluster is this one node.
    """
    environment = os.environ
    peers = peers or environment.get("PULM_PEERS")
    coordinator = coordinator or environment.get("PULM_COORDINATOR")
    if not peers:
        return Cluster(load_experiment(None, {"nodes": 1}), 0, None)
    if not coordinator:
        raise InputError("join has peers but no coordinator. Set PULM_COORDINATOR.")
    if not isinstance(experiment, Experiment):
        count = {"nodes": _number("PULM_NODES")} if environment.get("PULM_NODES") else {}
        experiment = load_experiment(experiment or environment.get("PULM_EXPERIMENT"), count)
    if experiment.algorithm.name not in ("pulm", "pulm-dgd"):
        raise InputError(
            "an own loop averages by pulm and trains by pulm-dgd. Remove algorithm.name."
        )
    if index is None and environment.get("PULM_INDEX"):
        index = _number("PULM_INDEX")
    listener = None
    if "PULM_LAUNCHED" in environment:
        listener = socket.socket(fileno=int(environment.pop("PULM_LAUNCHED")))
        follow_launcher(0)
    keys = keys or environment.get("PULM_KEYS")
    place = find_place(experiment.nodes, index, peers, coordinator, keys, listener)
    identity = Identity.of(fingerprint(experiment), run or environment.get("PULM_RUN", ""))
    calls = Calls(experiment, place, identity, round(max_megabytes * 1e6))
    cluster = Cluster(experiment, place.node, calls)
    atexit.register(cluster.close)
    return cluster


def _number(variable: str) -> int:
    if not os.environ[variable].strip().isdecimal():
        raise InputError(f"{variable} is {os.environ[variable]!r}. It must be a whole number.")
    return int(os.environ[variable])
