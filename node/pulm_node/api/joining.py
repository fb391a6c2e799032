"""Defines `join`, which builds a `Cluster` from its arguments and the PULM_ variables."""

import logging
import os
import sys
import tempfile
from contextlib import ExitStack
from pathlib import Path

from pulm.errors import InputError, PulmError
from pulm.experiment import Experiment
from pulm.experiment.file import run_name, with_script
from pulm.runs.folder import RunFolder
from pulm_node.api import variables
from pulm_node.api.cluster import Cluster
from pulm_node.api.script import check_suits_a_script
from pulm_node.api.session import Session
from pulm_node.api.short_errors import ShortErrors
from pulm_node.endpoints import find_endpoints
from pulm_node.environment import choose_sync
from pulm_node.journal import claim_folder

log = logging.getLogger("pulm")
DEFAULT_OUT = "runs/{experiment}"
_latest: list[Cluster] = []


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
    """Make this process a node of a cluster, and return its `Cluster`.

    The call waits for the other nodes to start, for up to `runtime.start_timeout` seconds. Every
    argument but `max_megabytes` defaults to an environment variable. `pulm launch` sets those, so
    a launched script needs no arguments. With no peers and no multicast, the cluster is this one
    node: the experiment is not used, and the script trains as plain torch does. A process is in
    one cluster at a time, so a second `join` closes the first.

    Arguments:

    - `experiment`: the settings, which all nodes must share, as the path of a TOML file or as the
      result of `pulm.load_experiment`. Default: `PULM_EXPERIMENT`, or else the default settings,
      which simulate a lossy network. Under `pulm launch`, give it to the launcher instead.
    - `index`: this node's index, from 0. Default: `PULM_INDEX`, or else the position of the peer
      whose address is this machine's.
    - `peers`: the addresses of all nodes in the order of their indexes, this node's included.
      Write `"host-a,host-b:5600"`, a pattern such as `"node-{node}"`, or `"@FILE"` for a file that
      lists them. Multicast needs none. Default: `PULM_PEERS`.
    - `coordinator`: the address of `pulm coordinator`, as `"HOST[:PORT]"`. With none, the nodes
      keep their rounds in step among themselves. Default: `PULM_COORDINATOR`.
    - `keys`: the path of this node's key file from `pulm keys`, or of the folder that holds it.
      With none, anyone on the network can read and forge messages. Default: `PULM_KEYS`.
    - `run`: a name that all nodes of this run share. Messages under another name are ignored.
      Default: `PULM_RUN`.
    - `out`: the run folder, in which the node keeps its record and history. Default: `PULM_OUT`,
      or else a folder under `runs/` that is named after the settings.
    - `metrics`: the address at which to serve Prometheus metrics, as `"HOST[:PORT]"`. Default:
      `PULM_METRICS`, or else none are served.
    - `max_megabytes`: the size of the largest message that this node sends or accepts.

    Raises `pulm.InputError` if an argument or a setting is wrong, or if the coordinator has other
    settings. Raises `pulm.RunError` if the coordinator does not answer in time or, where there is
    none, if no other node is heard.
    """
    environment = os.environ
    if worker := variables.worker_index_and_nodes():
        return Cluster(*worker, None)
    while _latest:
        _latest.pop().close()
    index, peers = variables.own_index(index), peers or environment.get("PULM_PEERS")
    loaded = variables.load(experiment) if peers else _if_multicast(experiment, index)
    if loaded is None:
        variables.check_alone("join", index, coordinator)
        return Cluster(0, 1, None)
    ShortErrors()
    is_own = experiment is not None
    experiment, coordinator = choose_sync(
        variables.on_launchers_link(loaded), coordinator or environment.get("PULM_COORDINATOR")
    )
    check_suits_a_script(experiment)
    variables.warn_of_unused_settings(experiment, is_own)
    if not experiment.task.script:  # The script's arguments may hold secrets, so are not stored.
        main = getattr(sys.modules["__main__"], "__file__", None)
        experiment = with_script(experiment, Path(main or "interactive"))
    keys, run = keys or environment.get("PULM_KEYS"), run or environment.get("PULM_RUN", "")
    address, claimed = variables.metrics_address(metrics), variables.is_index_claimed()
    with ExitStack() as stack:
        listener = stack.enter_context(variables.borrowed_socket("join"))
        endpoints = find_endpoints(experiment, index, peers, coordinator, keys, listener, claimed)
        folder = _folder(stack, experiment, endpoints.node, out or environment.get("PULM_OUT"))
        largest = round(max_megabytes * 1e6)
        session = Session(stack, experiment, endpoints, folder, run, address, largest)
    variables.tell_workers(endpoints.node, experiment.nodes)
    _latest.append(Cluster(endpoints.node, experiment.nodes, session))
    return _latest[0]


def _if_multicast(given: Experiment | str | Path | None, index: int | None) -> Experiment | None:
    """Return the experiment if it uses multicast, which implies other nodes without any peers.

    Otherwise return None. An unreadable experiment is an error only if `index` is given, since a
    node that is alone does not need the file.
    """
    if not (given or os.environ.get("PULM_EXPERIMENT")):
        return None
    try:
        experiment = variables.load(given)
    except InputError:
        if index is None:
            return None
        raise
    return experiment if experiment.runtime.transport == "multicast" else None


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
