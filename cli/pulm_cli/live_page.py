"""Serving the live page for as long as a command lasts."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from typing import TYPE_CHECKING

from pulm.errors import InputError, PulmError
from pulm_net.process import Stopped

if TYPE_CHECKING:
    from pulm.runs.folder import RunFolder
    from pulm_lab.watch.server import PageServer

ShowPage = Callable[["RunFolder"], str | None]
"""Begins to serve the page of a run, and returns a line with its address."""
LAST_POLL_SECONDS = 3.0


def address_line(server: "PageServer") -> str:
    warning = "" if server.is_local else "\nAnyone who can reach that port can watch."
    return f"Watch it at {server.url}{warning}"


def serve_until_stopped() -> None:
    """Wait for Ctrl-C or SIGTERM, which is no failure here."""
    try:
        while True:
            time.sleep(3600)
    except Stopped as stop:
        stop.was_expected = True


@contextmanager
def page_of_own_run(wanted: bool, address: str | None) -> Iterator[ShowPage]:
    """Serve the page of the run that the block makes, if it is `wanted`, and then its result."""
    if address and not wanted:
        raise InputError("--listen is for the live page. Add --watch.")
    if not wanted:
        yield lambda _: None
        return
    from pulm_lab.watch.server import PageServer
    from pulm_lab.watch.target import FolderTarget
    from pulm_lab.watch.watcher import Watcher

    def show(run: "RunFolder") -> str:
        server.start(Watcher(FolderTarget(run.path), is_own_run=True))
        return address_line(server)

    with closing(server := PageServer(address)):
        try:
            yield show
        except PulmError as error:
            _show_the_end(server, str(error), stay=True)
            raise
        except KeyboardInterrupt:
            _show_the_end(server, "", stay=False, was_stopped=True)
            raise
        _show_the_end(server, "", stay=True)


def _show_the_end(
    server: "PageServer", failure: str, stay: bool, was_stopped: bool = False
) -> None:
    """Keep the page up: at a terminal until Ctrl-C, and else until an open page has the result."""
    if not server.has_started:
        return
    server.watcher.end(failure, was_stopped)
    ended = time.monotonic()
    if stay and sys.stdin and sys.stdin.isatty() and sys.stderr.isatty():
        said = "failed" if failure else "ended"
        print(f"The run has {said}. The page stays up until Ctrl-C.", file=sys.stderr, flush=True)
        serve_until_stopped()
    while server.polled_at < ended and time.monotonic() < server.polled_at + LAST_POLL_SECONDS:
        time.sleep(0.05)
