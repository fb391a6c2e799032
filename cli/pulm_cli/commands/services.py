"""pulm node, pulm coordinator and pulm keys: a cluster on machines or containers."""

import os
import sys
from pathlib import Path, PureWindowsPath
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from pulm.errors import InputError
from pulm_cli.commands.options import ExperimentFile, KeyFile, Settings
from pulm_cli.commands.run import read_experiment

if TYPE_CHECKING:
    from pulm import Experiment

RunName = Annotated[
    str,
    Option("--run", metavar="NAME", envvar="PULM_RUN", help="Tells this run from others like it."),
]
Metrics = Annotated[
    str | None,
    Option(metavar="HOST:PORT", envvar="PULM_METRICS", help="Serve Prometheus metrics here."),
]
METRICS_PORT = 8000


def node(
    peers: Annotated[
        str,
        Option(
            metavar="LIST",
            envvar="PULM_PEERS",
            help="Every node's HOST[:PORT], in order: a list with commas, @FILE, or a pattern "
            "with {node} (from 0) or {slot} (from 1). The default port is 5555.",
        ),
    ],
    coordinator: Annotated[
        str,
        Option(metavar="HOST[:PORT]", envvar="PULM_COORDINATOR", help="The default port is 5556."),
    ],
    experiment: ExperimentFile = None,
    index: Annotated[
        int | None,
        Option(
            metavar="I", envvar="PULM_INDEX", help="From 0. Default: the peer that is this host."
        ),
    ] = None,
    slot: Annotated[
        int | None,
        Option(metavar="S", envvar="PULM_SLOT", help="The index plus one, as Swarm counts."),
    ] = None,
    settings: Settings = None,
    out: Annotated[
        str,
        Option(
            metavar="DIR",
            envvar="PULM_OUT",
            help="The run folder. {experiment} stands for a name made from the settings.",
        ),
    ] = "runs/{experiment}",
    listen: Annotated[
        str | None,
        Option(metavar="HOST[:PORT]", help="Default: the port of its own peer, on all addresses."),
    ] = None,
    run: RunName = "",
    keys: KeyFile = None,
    metrics: Metrics = None,
) -> None:
    """Be one node of a cluster."""
    from pulm.experiment.file import run_name
    from pulm_coordinator.addresses import Address
    from pulm_coordinator.lifetime import prepare_service
    from pulm_node.place import find_place
    from pulm_node.service import run_node

    prepare_service()
    chosen = service_experiment(experiment, settings)
    index = slot - 1 if index is None and slot is not None else index
    place = find_place(chosen.nodes, index, peers, coordinator, keys, listen)
    folder = out.replace("{experiment}", run_name(chosen))
    address = Address.parse(metrics, METRICS_PORT) if metrics else None
    run_node(chosen, place, Path(folder), run, address, export=True)


def coordinator(
    experiment: ExperimentFile = None,
    settings: Settings = None,
    listen: Annotated[
        str | None, Option(metavar="HOST[:PORT]", help="Default: port 5556, on all addresses.")
    ] = None,
    run: RunName = "",
    keys: KeyFile = None,
    metrics: Metrics = None,
) -> None:
    """Be the barrier that keeps a cluster's rounds in step."""
    from pulm_cli.launcher import coordinator_options
    from pulm_coordinator import addresses
    from pulm_coordinator.lifetime import prepare_service
    from pulm_coordinator.server import run_coordinator

    prepare_service()
    metrics = metrics and str(addresses.Address.parse(metrics, METRICS_PORT))
    chosen = service_experiment(experiment, settings)
    options = coordinator_options(chosen, run, str(keys) if keys else None, metrics)
    address = addresses.Address.parse(listen or addresses.everywhere(), addresses.BARRIER_PORT)
    run_coordinator(options, addresses.listen(address))


def keys(
    folder: Annotated[Path, Argument(metavar="FOLDER", help="Where to write.")] = Path("keys"),
    nodes: Annotated[int, Option(metavar="N", min=1, max=10_000, help="How many nodes.")] = 10,
) -> None:
    """Make the keys that encrypt a cluster and keep strangers out.

    Give each machine its own file with --keys. Swarm takes cluster.key, which holds them all.
    """
    from pulm_coordinator.keys import write_keys

    write_keys(folder, nodes)
    print(f"Wrote coordinator.key, node-0.key to node-{nodes - 1}.key and cluster.key in {folder}.")


def service_experiment(path: Path | None, settings: list[str] | None) -> "Experiment":
    """The experiment of a service. In a container it comes from the environment.

    There PULM_EXPERIMENT is the file's path on the host, and one of the folders above it is
    mounted at PULM_MOUNT.
    """
    from pulm.experiment.toml import read_toml
    from pulm.rules import check_runs_on_nodes

    on_host, mount = os.environ.get("PULM_EXPERIMENT"), os.environ.get("PULM_MOUNT")
    if path is None and on_host and mount:
        parts = [part for part in PureWindowsPath(on_host).parts if part.strip("\\.")]
        inside = [Path(mount, *parts[first:]) for first in range(len(parts))]
        path = next((file for file in inside if os.path.isfile(file)), None)
        if path is None:
            raise InputError(f"PULM_EXPERIMENT names {on_host}, which is missing or not readable.")
    elif path is None and on_host:
        path = Path(on_host)
    count = [f"nodes={os.environ['PULM_NODES']}"] if os.environ.get("PULM_NODES") else []
    experiment = read_experiment(path, [*count, *(settings or [])])
    if (
        path
        and (written := read_toml(path).get("nodes", experiment.nodes)) != experiment.nodes
        and count
    ):
        print(
            f"PULM_NODES makes this {experiment.nodes} nodes; {path.name} says {written}.",
            file=sys.stderr,
        )
    check_runs_on_nodes(experiment.algorithm)
    return experiment
