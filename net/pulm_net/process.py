"""How a service process starts and ends."""

import logging
import os
import signal
import sys
import threading
import traceback
from collections.abc import Callable
from contextlib import suppress
from types import FrameType

from pulm.errors import PulmError

CRASHED = 70
"""The status after an unforeseen error. Unlike 1 and 2, it makes the launcher try again."""
STOP_SIGNALS = [
    getattr(signal, it) for it in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, it)
]


class Stopped(KeyboardInterrupt):
    """Raised in the main thread by a signal that asks the process to stop."""

    def __init__(self, number: int) -> None:
        self.status = 128 + number
        self.was_expected = False
        """Set where a signal is the usual way to end, so that the exit status stays the work's."""


def stop_on_signals() -> list[Stopped]:
    """Make the first Ctrl-C or SIGTERM raise Stopped, and put that in the list that is returned.

    Later signals are ignored, so that they do not interrupt the clean-up.
    """
    stops = []

    def stop(number: int, _: FrameType | None) -> None:
        for each in STOP_SIGNALS:
            signal.signal(each, lambda *_: None)
        stops.append(Stopped(number))
        raise stops[0]

    for number in STOP_SIGNALS:
        if number.name != "SIGHUP" or signal.getsignal(number) != signal.SIG_IGN:  # nohup
            signal.signal(number, stop)
    return stops


def allow_many_connections() -> None:
    import resource  # Windows has none.

    with suppress(ValueError, OSError):
        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 10_240 if hard == resource.RLIM_INFINITY else min(hard, 32_768)  # macOS's most
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


def prepare_service() -> None:
    allow_many_connections()
    logging.basicConfig(format="%(asctime)s %(message)s", datefmt="%H:%M:%S")
    logging.getLogger("pulm").setLevel(logging.INFO)


def follow_launcher(pipe: int) -> None:
    """Stop when the pipe from the launcher closes, as it does however the launcher ends."""

    def watch() -> None:
        os.read(pipe, 1)
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait(20)
        os._exit(CRASHED)

    threading.Thread(target=watch, daemon=True).start()


def run_as_child(serve: Callable[[], None]) -> None:
    """Run `serve` as a launcher's child, and exit. Standard input is the pipe from the launcher."""
    status = 0
    try:
        stop_on_signals()
        prepare_service()
        follow_launcher(0)
        serve()
    except Stopped as stop:
        status = stop.status
    except PulmError as error:
        print(f"error: {error}", file=sys.stderr)
        status = error.status
    except Exception:
        traceback.print_exc()
        status = CRASHED
    sys.exit(status)
