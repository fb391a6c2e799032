"""The commands `pulm watch` and `pulm status`."""

import sys
from contextlib import closing
from functools import partial
from typing import Annotated

from typer import Argument, Exit, Option

from pulm_cli.commands.options import Json, Listen, warn_unused
from pulm_cli.live_page import address_line, serve_until_stopped

Targets = Annotated[
    list[str] | None,
    Argument(
        metavar="TARGET",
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
        Option(
            "--project",
            "-p",
            metavar="NAME",
            help="The Compose project in which the page makes its faults. TARGET must then be the "
            "address of that cluster's metrics.",
        ),
    ] = None,
) -> None:
    """Serve a live web page of a run, where you can also break it.

    The page shows who hears whom, the curves and any warnings. Open the whole address that is
    printed: the token at its end allows faults. Ctrl-C stops the page, and leaves the run alone.
    """
    from pulm_lab.watch.server import PageServer
    from pulm_lab.watch.target import find_target
    from pulm_lab.watch.watcher import Watcher
    from pulm_net.process import allow_many_connections
    from pulm_netem.docker.remote import ask

    if project and not targets:
        example = f"pulm watch 127.0.0.1:9090 --project {project}"
        warn_unused(["--project"], f"without the address of that cluster's metrics: `{example}`.")
    allow_many_connections()
    target = find_target(targets or [], partial(ask, project) if project else None)
    with closing(PageServer(listen)) as server:
        server.start(Watcher(target))
        print(f"Watching {target.name}. Ctrl-C stops only the page.", file=sys.stderr)
        print(address_line(server), flush=True)
        serve_until_stopped()


def status(targets: Targets = None, as_json: Json = False) -> None:
    """Show each node's state, whom it hears and what it waits for.

    The exit status is 0 if the run is healthy or has ended with a complete result, 1 if it is
    still starting or has a problem, and 2 if the target is wrong.
    """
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
