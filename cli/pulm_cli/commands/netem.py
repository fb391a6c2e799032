"""pulm netem: the service, and faults by hand against a running cluster."""

import json
import time
from contextlib import closing
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Context, Option, Typer

from pulm.errors import InputError
from pulm_cli.commands.options import Json
from pulm_cli.commands.services import Metrics, service_experiment
from pulm_cli.table import print_table

app = Typer(rich_markup_mode=None)
DEFAULT_PROJECT = "pulm"
Project = Annotated[
    str | None,
    Option(
        "--project",
        "-p",
        metavar="NAME",
        envvar="COMPOSE_PROJECT_NAME",
        help="The compose project or Swarm stack. Default: pulm.",
    ),
]
LocalRun = Annotated[
    Path | None,
    Option(
        "--run",
        metavar="DIR",
        help="A local run's folder. Default: with no containers, the one going on in runs/.",
    ),
]
Sender = Annotated[str, Argument(metavar="FROM", help="A node's index, or `all`.")]
Receiver = Annotated[
    str | None, Argument(metavar="TO", help="Likewise. Without it: FROM's links, in and out.")
]
Both = Annotated[bool, Option("--both", help="The reverse link too.")]
Containers = Annotated[list[str], Argument(metavar="NODE", help="Indices, or `coordinator`.")]
Share = Annotated[str | None, Option(metavar="SHARE", help="Of packets, as in 10%.")]


@app.callback(invoke_without_command=True)
def netem(
    context: Context,
    strength: Annotated[
        float,
        Option(
            metavar="X", envvar="PULM_NETEM_STRENGTH", help="Of background faults: 0 (off) to 10."
        ),
    ] = 1.0,
    seed: Annotated[
        int | None,
        Option(metavar="N", min=0, envvar="PULM_NETEM_SEED", help="Default: the experiment's."),
    ] = None,
    backend: Annotated[
        str, Option(metavar="NAME", envvar="PULM_NETEM_BACKEND", help="auto, netem or nftables.")
    ] = "auto",
    peers: Annotated[
        str | None,
        Option(metavar="LIST", envvar="PULM_PEERS", help="As for `pulm node`. Swarm needs it."),
    ] = None,
    metrics: Metrics = None,
    pods: Annotated[
        str | None,
        Option(metavar="HOST", hidden=True, help="On Kubernetes: the coordinator's name."),
    ] = None,
    plan: Annotated[Path | None, Option(hidden=True, help="Given by `pulm chaos`.")] = None,
) -> None:
    """Break a running cluster by hand. With no command, be its fault injector."""
    if context.invoked_subcommand:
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
        hosts = hosts if swarm else []
        run_service(containers, experiment, hosts, seed, strength, address, listener, plan)


@app.command()
def cut(
    sender: Sender,
    receiver: Receiver = None,
    both: Both = False,
    flap: Annotated[
        str | None, Option(metavar="PERIOD", help="Down and up in turns, as in 4s.")
    ] = None,
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Drop all that FROM sends to TO."""
    fault = {"kind": "flap", "period": flap} if flap else {"kind": "cut"}
    _tell(project, run, add=[fault | _where(sender, receiver, both)])


@app.command()
def move(
    down: Annotated[str, Option(metavar="SHARE", help="Of the links, at any time.")] = "65%",
    every: Annotated[str, Option(metavar="PERIOD", help="Between two draws.")] = "1s",
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Draw anew, again and again, which links between nodes are down."""
    _tell(project, run, add=[{"kind": "move", "links": "all", "amount": down, "period": every}])


@app.command()
def impair(
    sender: Sender,
    receiver: Receiver = None,
    both: Both = False,
    loss: Share = None,
    burst: Annotated[
        float | None, Option(metavar="N", help="Lose this many in a row, on average.")
    ] = None,
    delay: Annotated[str | None, Option(metavar="TIME", help="As in 20ms.")] = None,
    jitter: Annotated[str | None, Option(metavar="TIME", help="Of the delay.")] = None,
    reorder: Share = None,
    duplicate: Share = None,
    corrupt: Share = None,
    rate: Annotated[str | None, Option("--rate", metavar="RATE", help="As in 1mbit.")] = None,
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Lose, delay or mangle the packets that FROM sends to TO."""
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
        Argument(metavar="GROUP", help="As in 0,1,2 or 0-2,coordinator. The rest make one more."),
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
def kill(nodes: Containers, project: Project = None, run: LocalRun = None) -> None:
    """Kill nodes. Healing starts them again."""
    _tell(project, run, add=[{"kind": "kill", "nodes": nodes}])


@app.command()
def pause(nodes: Containers, project: Project = None, run: LocalRun = None) -> None:
    """Freeze nodes until they are healed."""
    _tell(project, run, add=[{"kind": "pause", "nodes": nodes}])


@app.command()
def restart(nodes: Containers, project: Project = None, run: LocalRun = None) -> None:
    """Kill nodes and start them again at once."""
    _tell(project, run, add=[{"kind": "restart", "nodes": nodes}])


@app.command()
def weather(
    strength: Annotated[float, Argument(metavar="STRENGTH", help="0 is off, 1 mild, 10 the most.")],
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Change the random faults in the background."""
    _tell(project, run, strength=strength)
    print(
        f"Background faults have strength {strength:g}."
        if strength
        else "Background faults are off."
    )


@app.command("list")
def list_faults(as_json: Json = False, project: Project = None, run: LocalRun = None) -> None:
    """Show the faults in force."""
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
        list[int] | None, Argument(metavar="NUMBER", help="From `list`. Default: all.")
    ] = None,
    project: Project = None,
    run: LocalRun = None,
) -> None:
    """Undo faults made by hand.

    Also undo what a killed service or `pulm chaos` left."""
    from pulm_netem.docker import remote

    if (run := _local_run(project, run)) or numbers:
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
    if run := _local_run(project, run):
        from pulm_netem.local import remote

        return remote.ask(run, request)
    from pulm_netem.docker.remote import ask

    return ask(project or DEFAULT_PROJECT, request)


def _tell(project: str | None, run: Path | None, **request: Any) -> None:
    for note in _ask(project, run, request)["notes"]:
        print(note)
