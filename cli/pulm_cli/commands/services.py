"""The commands for a cluster on machines or containers: `pulm node`, `coordinator` and `keys`."""

import logging
import os
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Context, Exit, Option

from pulm.errors import InputError
from pulm_cli.commands.options import (
    ExperimentFile,
    Index,
    KeyFile,
    RunName,
    Settings,
    typed_flags,
    warn_unused,
)
from pulm_cli.commands.run import check_experiment_file

if TYPE_CHECKING:
    from pulm import Experiment
    from pulm.tasks.base import Task

Metrics = Annotated[
    str | None,
    Option(
        metavar="HOST:PORT",
        envvar="PULM_METRICS",
        help="Serve Prometheus metrics at this address. `pulm watch` and `pulm status` read them.",
    ),
]


def node(
    context: Context,
    peers: Annotated[
        str | None,
        Option(
            metavar="LIST",
            envvar="PULM_PEERS",
            help="Every node's HOST[:PORT], this one's too, in the same order on all machines: a "
            "list with commas, @FILE, or a pattern with {node} (from 0) or {slot} (from 1). The "
            "default port is 5555. Multicast needs no list.",
        ),
    ] = None,
    coordinator: Annotated[
        str | None,
        Option(
            metavar="HOST[:PORT]",
            envvar="PULM_COORDINATOR",
            help="The address of `pulm coordinator`. The default port is 5556. With no "
            "coordinator, the node keeps its rounds in step with the nodes that it hears, or goes "
            'by the clock if runtime.sync is "clock".',
        ),
    ] = None,
    experiment: ExperimentFile = None,
    index: Index = None,
    slot: Annotated[
        int | None,
        Option(
            metavar="S",
            envvar="PULM_SLOT",
            help="In place of --index: the index plus one, as Docker Swarm counts.",
        ),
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
        Option(
            metavar="HOST[:PORT]",
            help="Where the other nodes reach this one. Default: its own port in --peers, on all "
            "of this machine's addresses.",
        ),
    ] = None,
    run: RunName = "",
    keys: KeyFile = None,
    metrics: Metrics = None,
) -> None:
    """Run one node of a cluster on this machine.

    Give every machine the same experiment and the same --peers. A node that is started again with
    the same run folder goes on from its checkpoint, and rejoins the others.
    """
    from pulm.experiment.unused import Case, warn_of_unused
    from pulm.runs.completeness import raise_if_incomplete
    from pulm.runs.folder import RunFolder
    from pulm.runs.gathered import last_node_concludes
    from pulm_net.addresses import METRICS_PORT, Address
    from pulm_net.process import prepare_service
    from pulm_node.endpoints import find_endpoints
    from pulm_node.environment import choose_sync, folder_name
    from pulm_node.service import run_node

    prepare_service()
    chosen, coordinator = choose_sync(service_experiment(experiment, settings), coordinator)
    if not coordinator:
        why = f'with runtime.sync = "{chosen.runtime.sync}", which needs no coordinator.'
        warn_unused(typed_flags(context, "coordinator"), why)
    if index is not None and slot not in (None, index + 1):
        why = f"together with --index or PULM_INDEX, so this is node {index}."
        warn_unused(typed_flags(context, "slot"), why)
    index = slot - 1 if index is None and slot is not None else index
    endpoints = find_endpoints(chosen, index, peers, coordinator, keys, listen)
    folder = out.replace("{experiment}", folder_name(chosen))
    if link := os.environ.get("PULM_LATEST"):  # This symlink gives the run folder a fixed name.
        with suppress(OSError):
            Path(link).unlink(missing_ok=True)
            Path(link).symlink_to(Path(folder).absolute())
    address = Address.parse(metrics, METRICS_PORT) if metrics else None
    with last_node_concludes(RunFolder(folder), chosen):
        if not chosen.task.script:
            on_start = partial(_log_notes, chosen)
            finished = run_node(chosen, endpoints, Path(folder), run, address, True, on_start)
            raise_if_incomplete(finished.shortfalls, RunFolder(folder).node(endpoints.node))
            return
        from pulm_cli.scripts import run_one

        warn_of_unused(Case(chosen, "node"))
        peers = peers or ""
        variables = {
            "PULM_PEERS": f"@{Path(peers[1:]).absolute()}" if peers.startswith("@") else peers,
            "PULM_COORDINATOR": coordinator or "",
            "PULM_METRICS": metrics or "",
            "PULM_SEATED": "1" if index is None else "",
        }
        if status := run_one(chosen, endpoints, Path(folder), run, keys, variables):
            raise Exit(status)


def _log_notes(chosen: "Experiment", _: object, task: "Task") -> None:
    """Log which of the chosen settings have no effect, and how the user's own data was read."""
    from pulm.experiment.unused import Case, warn_of_unused

    warn_of_unused(Case(chosen, "node", task.data_kind))
    settings = task.experiment.task
    for note in task.notes if settings.data != "synthetic" or ":" in settings.model else ():
        logging.getLogger("pulm").info("%s", note)


def coordinator(
    experiment: ExperimentFile = None,
    settings: Settings = None,
    listen: Annotated[
        str | None,
        Option(
            metavar="HOST[:PORT]",
            help="Where the nodes reach the coordinator. Default: port 5556, on all of this "
            "machine's addresses.",
        ),
    ] = None,
    run: RunName = "",
    keys: KeyFile = None,
    metrics: Metrics = None,
) -> None:
    """Run the barrier that keeps a cluster's rounds in step.

    It is optional, and sees no data and no model. Give it the same experiment as the nodes, and
    give them its address with --coordinator.
    """
    from pulm_cli.supervisor import coordinator_options
    from pulm_coordinator.server import run_coordinator
    from pulm_net import addresses
    from pulm_net.process import prepare_service

    prepare_service()
    metrics = metrics and str(addresses.Address.parse(metrics, addresses.METRICS_PORT))
    chosen = service_experiment(experiment, settings)
    if not chosen.runtime.has_coordinator:
        sync = chosen.runtime.sync
        print(f'With runtime.sync = "{sync}" the nodes need no coordinator, so this one ends.')
        return
    options = coordinator_options(chosen, run, str(keys) if keys else None, metrics)
    address = addresses.Address.parse(listen or addresses.everywhere(), addresses.BARRIER_PORT)
    run_coordinator(options, addresses.listen(address))


def check() -> None:
    """Read the experiment that the PULM_ variables name, and look for its files."""
    from pulm.connectivity import check_network
    from pulm.experiment.task import NAMED_DATA

    experiment = service_experiment(None, None)
    task, everyone = experiment.task, range(experiment.nodes)
    check_network(experiment)
    files = [task.script or task.model.rpartition(":")[0]]
    if task.data not in NAMED_DATA:
        files += [str(task.file_of(node)) for node in everyone]
    for file in filter(None, files):
        if not os.path.exists(file):
            raise InputError(
                f"{file} does not exist. Give code with --set-file model=FILE or script=FILE, and "
                "data on a volume, which is mounted as data/."
            )


def keys(
    folder: Annotated[
        Path, Argument(metavar="FOLDER", help="The folder to write the keys in.")
    ] = Path("keys"),
    nodes: Annotated[
        int, Option(metavar="N", min=1, max=10_000, help="How many nodes the cluster has.")
    ] = 10,
) -> None:
    """Make the keys that encrypt a cluster and keep strangers out.

    It writes node-N.key for each node, and coordinator.key. Copy each file to its machine, and name
    it there with --keys. Docker Swarm takes cluster.key, which holds them all.
    """
    from pulm_net.keys import write_keys

    write_keys(folder, nodes)
    print(f"Wrote coordinator.key, node-0.key to node-{nodes - 1}.key and cluster.key in {folder}.")


def service_experiment(path: Path | None, settings: list[str] | None) -> "Experiment":
    from pulm.experiment.file import parse_settings
    from pulm_node import environment

    check_experiment_file(path)
    return environment.service_experiment(path, parse_settings(settings or []))
