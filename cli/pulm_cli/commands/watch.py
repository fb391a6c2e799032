"""The commands `pulm watch` and `pulm status`."""

import sys
from contextlib import closing
from functools import partial
from typing import Annotated

from typer import Argument, Exit, Option

from pulm_cli.commands.options import Json, Listen
from pulm_cli.live_page import invitation, serve_until_stopped

Targets = Annotated[
    list[str] | None,
    Argument(
        metavar="TARGET...",
        help="A run folder; or the HOST[:PORT] of each process's metrics, or of a Prometheus that "
        "scrapes them; or @FILE with such addresses. Default: the newest run under runs/.",
        show_default=False,
    ),
]


def watch(
    targets: Targets = None,
    listen: Listen = None,
    project: Annotated[
        str | None,
        Option("--project", "-p", metavar="NAME", help="Make faults in this compose project."),
    ] = None,
) -> None:
    """Serve a live page of a run, on which you can also break it."""
    from pulm_lab.watch.server import PageServer
    from pulm_lab.watch.target import find_target
    from pulm_lab.watch.watcher import Watcher
    from pulm_net.process import allow_many_connections
    from pulm_netem.docker.remote import ask

    allow_many_connections()
    target = find_target(targets or [], partial(ask, project) if project else None)
    with closing(PageServer(listen)) as server:
        server.start(Watcher(target))
        print(f"Watching {target.name}. Ctrl-C stops only the page.", file=sys.stderr)
        print(invitation(server), flush=True)
        serve_until_stopped()


def status(targets: Targets = None, as_json: Json = False) -> None:
    """Show each node's state, whom it hears and what it waits for.

    The exit status is 0 if the cluster is healthy or has ended well, and otherwise 1."""
    from pulm_lab.watch.target import find_target
    from pulm_lab.watch.watcher import settled_status
    from pulm_net.process import allow_many_connections

    allow_many_connections()
    target = find_target(targets or [])
    if not targets:
        print(f"This is {target.name}.", file=sys.stderr)
    found = settled_status(target)
    print(found.to_json() if as_json else found)
    raise Exit(0 if found.ok else 1)
