"""Defines `join`, which builds a `Cluster` from its arguments and the PULM_ variables."""

import logging
import multiprocessing
import os
import socket
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from pulm.errors import InputError, PulmError
from pulm.experiment import Experiment
from pulm.experiment.file import run_name, with_script
from pulm.runs.folder import RunFolder
from pulm_net.addresses import METRICS_PORT, Address
from pulm_net.process import follow_launcher
from pulm_node.api.cluster import Cluster
from pulm_node.api.script import check_suits_a_script
from pulm_node.api.session import Session, ShortErrors
from pulm_node.endpoints import find_endpoints
from pulm_node.environment import keeping_step, service_experiment, whole_number
from pulm_node.journal import claim_folder

log = logging.getLogger("pulm")
DEFAULT_OUT = "runs/{experiment}"
IMAGES_COORDINATOR = "coordinator"  # Our image always sets this name, so it implies no cluster.
JOINED = "PULM_JOINED"  # The index and the number of nodes, for the workers of a script.
_latest: list[Cluster] = []
_inherited: list[socket.socket] = []  # The launcher's socket, which serves every `join`.


def join(
    experiment: Experiment | str | Path | None = None,
    *,
    index: int | None = None,
    peers: str | None = None,
    coordinator: str | None = None,
    keys: str | Path | None = None,
    run: str | None = None,
    out: str | Path | None = None,
    metrics: str | None = None,
    max_megabytes: float = 512,
) -> Cluster:
    """Join the cluster, and return once its other nodes are there.

    Arguments mean what they do for `pulm node`, and default to the same PULM_ variables, which
    `pulm launch` sets. If none of them implies other nodes, the cluster is this one node.
    A process is in one cluster at a time, so a second `join` closes the first.
    """
    environment = os.environ
    # While a spawned worker imports the script again, it only learns which node it works for.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        own, nodes = map(int, environment.get(JOINED, "0 1").split())
        return Cluster(own, nodes, None)
    while _latest:
        _latest.pop().close()
    if index is None and (index := whole_number("PULM_INDEX")) is None:
        index = None if (slot := whole_number("PULM_SLOT")) is None else slot - 1
    peers = peers or environment.get("PULM_PEERS")
    loaded = _loaded(experiment) if peers else _if_multicast(experiment, index)
    if loaded is None:
        _check_alone(index, coordinator)
        return Cluster(0, 1, None)
    ShortErrors()
    experiment, coordinator = keeping_step(
        loaded, coordinator or environment.get("PULM_COORDINATOR")
    )
    check_suits_a_script(experiment)
    if not experiment.task.script:  # The script's arguments may hold secrets, so are not stored.
        main = getattr(sys.modules["__main__"], "__file__", None)
        experiment = with_script(experiment, Path(main or "interactive"))
    if "PULM_LAUNCHED" in environment:
        _inherited.append(socket.socket(fileno=int(environment.pop("PULM_LAUNCHED"))))
        follow_launcher(0)
    listener = _inherited[0].dup() if _inherited else None
    keys, run = keys or environment.get("PULM_KEYS"), run or environment.get("PULM_RUN", "")
    claimed = bool(environment.get("PULM_SEATED"))  # by the `pulm node` that started this script
    endpoints = find_endpoints(experiment, index, peers, coordinator, keys, listener, claimed)
    metrics = metrics or environment.get("PULM_METRICS")
    address = Address.parse(metrics, METRICS_PORT) if metrics else None
    with ExitStack() as stack:
        folder = _folder(stack, experiment, endpoints.node, out or environment.get("PULM_OUT"))
        largest = round(max_megabytes * 1e6)
        session = Session(stack, experiment, endpoints, folder, run, address, largest)
    environment[JOINED] = f"{endpoints.node} {experiment.nodes}"
    _latest.append(Cluster(endpoints.node, experiment.nodes, session))
    return _latest[0]


def _loaded(experiment: Experiment | str | Path | None) -> Experiment:
    if isinstance(experiment, Experiment):
        return experiment
    return service_experiment(Path(experiment) if experiment else None, {})


def _if_multicast(given: Experiment | str | Path | None, index: int | None) -> Experiment | None:
    """Return the experiment if it uses multicast, which implies other nodes without any peers.

    Otherwise return None. An unreadable experiment is an error only if `index` is given, since a
    node that is alone does not need the file.
    """
    if not (given or os.environ.get("PULM_EXPERIMENT")):
        return None
    try:
        experiment = _loaded(given)
    except InputError:
        if index is None:
            return None
        raise
    return experiment if experiment.runtime.transport == "multicast" else None


def _check_alone(index: int | None, coordinator: str | None) -> None:
    named = os.environ.get("PULM_COORDINATOR", "") not in ("", IMAGES_COORDINATOR)
    for what, given in (
        (f"the index {index}", index),
        ("a coordinator", coordinator or named),
        ("PULM_NODES", (whole_number("PULM_NODES") or 1) > 1),
    ):
        if given:
            raise InputError(
                f"join has {what} but no peers, and would train alone. "
                "List every node's address in peers= or PULM_PEERS."
            )


def _folder(stack: ExitStack, experiment: Experiment, node: int, out: str | Path | None) -> Path:
    """Claim this node's folder in the run folder, and return its path.

    If the script named no folder and the default cannot be claimed, return a temporary folder.
    """
    name = str(out or DEFAULT_OUT).replace("{experiment}", run_name(experiment))
    try:
        return claim_folder(stack, RunFolder(name).node(node), experiment)
    except PulmError as error:
        if out:
            raise
        log.warning("node %d keeps no run folder: %s", node, error)
        return Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pulm-")))
