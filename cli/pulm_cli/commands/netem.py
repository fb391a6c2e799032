"""The command `pulm netem`: the fault injector, and faults by hand on a running cluster."""

import json
import os
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

from pulm.errors import InputError
from pulm_cli.commands.options import Json, typed_flags, warn_unused
from pulm_cli.commands.services import Metrics, service_experiment
from pulm_cli.table import print_table

app = Typer(rich_markup_mode=None)
DEFAULT_PROJECT, PROJECT_VARIABLE = "pulm", "COMPOSE_PROJECT_NAME"
Project = Annotated[
    str | None,
    Option(
        "--project",
        "-p",
        metavar="NAME",
        envvar=PROJECT_VARIABLE,
        help="The Compose project or Swarm stack to act on. Default: pulm.",
    ),
]
LocalRun = Annotated[
    Path | None,
    Option(
        "--run",
        metavar="DIR",
        help="The folder of a `pulm run` or `pulm launch` to act on. Default: if no containers are "
        "running, the run that is going on under runs/.",
    ),
]
Sender = Annotated[str, Argument(metavar="FROM", help="The sender's index, or `all`.")]
Receiver = Annotated[
    str | None,
    Argument(
        metavar="TO",
        help="The receiver's index, or `all`. Without it, all links of FROM, in and out.",
    ),
]
Both = Annotated[bool, Option("--both", help="Also act on the link from TO to FROM.")]
Nodes = Annotated[list[str], Argument(metavar="NODE", help="Node indexes, or `coordinator`.")]


@app.callback(invoke_without_command=True)
def netem(
    context: Context,
    strength: Annotated[
        float,
        Option(
            metavar="X",
            envvar="PULM_NETEM_STRENGTH",
            help="The strength of the random background faults, from 0 (off) to 10.",
        ),
    ] = 1.0,
    seed: Annotated[
        int | None,
        Option(
            metavar="N",
            min=0,
            envvar="PULM_NETEM_SEED",
            help="The seed of the background faults. Default: the experiment's.",
        ),
    ] = None,
    backend: Annotated[
        str,
        Option(
            metavar="NAME",
            envvar="PULM_NETEM_BACKEND",
            help="What makes the faults in the kernel: netem, nftables, or auto to choose.",
        ),
    ] = "auto",
    peers: Annotated[
        str | None,
        Option(
            metavar="LIST",
            envvar="PULM_PEERS",
            help="Every node's address, as for `pulm node`. Only a Swarm needs it.",
        ),
    ] = None,
    metrics: Metrics = None,
    pods: Annotated[
        str | None,
        Option(metavar="HOST", hidden=True, help="On Kubernetes: the coordinator's name."),
    ] = None,
    plan: Annotated[Path | None, Option(hidden=True, help="Given by `pulm chaos`.")] = None,
) -> None:
    """Break and heal a running cluster by hand.

    The commands act on the cluster of `docker compose up` or, if that is not running, on the local
    run that is going on under runs/. A fault lasts until `pulm netem heal`.

    With no command, this is the service that makes the faults inside a cluster of containers. The
    options below are only for that service.
    """
    if command := context.invoked_subcommand:
        warn_unused(typed_flags(context), f"on `pulm netem {command}`, only on the service.")
        return
    from pulm_net.addresses import METRICS_PORT, Address, everywhere
    from pulm_net.process import prepare_service
    from pulm_netem.service.main import run_service
    from pulm_node.endpoints import parse_peers

    prepare_service()
    experiment = service_experiment(None, None)
    hosts = [peer.host for peer in parse_peers(peers, experiment.nodes)] if peers else []
    address = Address.parse(metrics, METRICS_PORT) if metrics else None
    seed = experiment.seed if seed is None else seed
    if pods:
        from pulm_netem.kubernetes.pods import Pods
        from pulm_netem.service.control import Listener

        with closing(Listener()) as listener:
            sidecars = Pods(everywhere(), pods, backend, experiment.runtime.transport)
            run_service(sidecars, experiment, (), seed, strength, address, listener)
        return
    from pulm_netem.docker.containers import own_project

    with own_project(backend, experiment.runtime.transport) as (containers, listener, swarm):
        if not swarm:
            hosts = []
            warn_unused(typed_flags(context, "peers"), "outside a Swarm. Leave it out.")
        run_service(containers, experiment, hosts, seed, strength, address, listener, plan)


@app.command()
def cut(
    sender: Sender,
    receiver: Receiver = None,
    both: Both = False,
    flap: Annotated[
        str | None,
        Option(
            metavar="PERIOD",
            help="Take the link down and up in turns, with this period, as in 4s.",
        ),
    ] = None,
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Drop all that FROM sends to TO."""
    fault = {"kind": "flap", "period": flap} if flap else {"kind": "cut"}
    _tell(project, run, add=[fault | _where(sender, receiver, both)])


@app.command()
def move(
    down: Annotated[
        str, Option(metavar="SHARE", help="The share of the links that are down at any time.")
    ] = "65%",
    every: Annotated[
        str, Option(metavar="PERIOD", help="How often the links that are down are chosen anew.")
    ] = "1s",
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Keep changing which links are down, as if the nodes moved."""
    _tell(project, run, add=[{"kind": "move", "links": "all", "amount": down, "period": every}])


@app.command()
def impair(
    sender: Sender,
    receiver: Receiver = None,
    both: Both = False,
    loss: Annotated[
        str | None, Option(metavar="SHARE", help="Lose this share of the packets, as in 10%.")
    ] = None,
    burst: Annotated[
        float | None, Option(metavar="N", help="With --loss: lose N packets in a row, on average.")
    ] = None,
    delay: Annotated[
        str | None, Option(metavar="TIME", help="Delay each packet by this time, as in 20ms.")
    ] = None,
    jitter: Annotated[
        str | None, Option(metavar="TIME", help="With --delay: vary the delay by up to this time.")
    ] = None,
    reorder: Annotated[
        str | None, Option(metavar="SHARE", help="Deliver this share of the packets out of order.")
    ] = None,
    duplicate: Annotated[
        str | None, Option(metavar="SHARE", help="Deliver this share of the packets twice.")
    ] = None,
    corrupt: Annotated[
        str | None, Option(metavar="SHARE", help="Damage this share of the packets.")
    ] = None,
    rate: Annotated[
        str | None, Option("--rate", metavar="RATE", help="Limit the bandwidth, as in 1mbit.")
    ] = None,
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Lose, delay or damage the packets that FROM sends to TO."""
    asked: dict[str, dict[str, object]] = {
        "loss": {"amount": loss, "burst": burst},
        "delay": {"amount": delay, "jitter": jitter},
        "reorder": {"amount": reorder},
        "duplicate": {"amount": duplicate},
        "corrupt": {"amount": corrupt},
        "rate": {"amount": rate},
    }
    faults = [
        {"kind": kind, **given, **_where(sender, receiver, both)}
        for kind, settings in asked.items()
        if (given := {key: value for key, value in settings.items() if value is not None})
    ]
    if not faults:
        raise InputError("say what to do to the packets, as in --loss 10% or --delay 20ms.")
    _tell(project, run, add=faults)


@app.command()
def partition(
    groups: Annotated[
        list[str],
        Argument(
            metavar="GROUP",
            help="The nodes of one group, as in 0,1,2 or 0-2,coordinator. The nodes that are in "
            "no group form one more.",
        ),
    ],
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Cut all links between groups of nodes."""
    from pulm_netem.plans.targets import parse_group

    _tell(
        project, run, add=[{"kind": "partition", "groups": [parse_group(text) for text in groups]}]
    )


@app.command()
def kill(nodes: Nodes, project: Project = None, run: LocalRun = None) -> None:
    """Kill nodes, and keep them down until they are healed."""
    _tell(project, run, add=[{"kind": "kill", "nodes": nodes}])


@app.command()
def pause(nodes: Nodes, project: Project = None, run: LocalRun = None) -> None:
    """Freeze nodes until they are healed."""
    _tell(project, run, add=[{"kind": "pause", "nodes": nodes}])


@app.command()
def restart(nodes: Nodes, project: Project = None, run: LocalRun = None) -> None:
    """Kill nodes and start them again at once."""
    _tell(project, run, add=[{"kind": "restart", "nodes": nodes}])


@app.command()
def weather(
    strength: Annotated[
        float, Argument(metavar="STRENGTH", help="From 0 (off) through 1 (mild) to 10.")
    ],
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Set the strength of the random background faults."""
    _tell(project, run, strength=strength)
    print(
        f"Background faults have strength {strength:g}."
        if strength
        else "Background faults are off."
    )


@app.command("list")
def list_faults(as_json: Json = False, project: Project = None, run: LocalRun = None) -> None:
    """List the faults in force, with their numbers."""
    answer = _ask(project, run, {})
    del answer["notes"]
    if as_json:
        print(json.dumps(answer, indent=2))
        return
    rows = [
        (it["number"] or "", it["fault"], it["target"], it["origin"], _age(it["start_time"]))
        for it in sorted(answer["faults"], key=lambda it: it["origin"] == "background")
    ]
    print(f"Back end: {answer['backend']}. Background faults: strength {answer['strength']:g}.")
    if rows:
        print_table([("number", "fault", "target", "origin", "for"), *rows])
    else:
        print("No fault is in force.")


@app.command()
def heal(
    numbers: Annotated[
        list[int] | None,
        Argument(
            metavar="NUMBER", help="The faults' numbers, from `pulm netem list`. Default: all."
        ),
    ] = None,
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Undo faults made by hand.

    On containers, and with no NUMBER, this also removes the faults that a killed fault injector or
    `pulm chaos` has left behind.
    """
    from pulm_netem.docker import remote

    if numbers or run or _local_run(project, run):
        _tell(project, run, heal=numbers or [])
    else:
        print(*remote.heal_all(project or DEFAULT_PROJECT), sep="\n")


@app.command(hidden=True)
def relay(request: str) -> None:
    """Pass a request from a command on the host to the service in this container."""
    from pulm_netem.service.control import exchange

    print(exchange(request))


def _where(sender: str, receiver: str | None, both: bool) -> dict[str, Any]:
    if receiver is not None:
        return {"links": f"{sender}{'<->' if both else '->'}{receiver}"}
    return {"nodes": sender} if sender.isdecimal() else {"links": sender}


def _age(since: float) -> str:
    return f"{max(0, time.time() - since):.0f} s"


def _local_run(project: str | None, run: Path | None) -> Path | None:
    """Return the local run that a command is for, if any. Running containers come first."""
    from pulm_netem.docker.remote import is_running
    from pulm_netem.local import remote

    if run or project:
        return run
    going = [folder for folder in remote.runs_here() if remote.takes_faults(folder)]
    if not going or is_running(DEFAULT_PROJECT):
        return None
    if going[1:]:
        raise InputError(f"{len(going)} local runs are going on. Name one, as in --run {going[0]}.")
    return going[0]


def _ask(project: str | None, run: Path | None, request: dict[str, Any]) -> Any:
    """Send a request to the cluster's fault injector, and return its answer."""
    if run and project and project != os.environ.get(PROJECT_VARIABLE):
        warn_unused(["--project"], "together with --run. Give only one of them.")
    if run := _local_run(project, run):
        from pulm_netem.local import remote

        return remote.ask(run, request)
    from pulm_netem.docker.remote import ask

    return ask(project or DEFAULT_PROJECT, request)


def _tell(project: str | None, run: Path | None, **request: Any) -> None:
    for note in _ask(project, run, request)["notes"]:
        print(note)
