"""Requests to the service, over a socket that only its own container or user can reach."""

import contextlib
import json
import select
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pulm.errors import InputError, PulmError, RunError

SOCKET = Path("/run/pulm-netem.sock")
LONGEST_ANSWER = 300.0  # An engine may have hundreds of containers to start.
Request = dict[str, Any]


class Listener:
    """The service's end of the control socket. It refuses to start beside a running service."""

    def __init__(self, path: Path = SOCKET) -> None:
        if is_served(path):
            raise InputError("the service runs here already. See `pulm netem --help`.")
        path.unlink(missing_ok=True)
        self._path, self._socket = path, socket.create_server(str(path), family=socket.AF_UNIX)

    def serve(self, answer: Callable[[Request], Any], wait: float) -> None:
        """Answer one request, if one comes within `wait` seconds."""
        if not select.select([self._socket], [], [], wait)[0]:
            return
        with self._socket.accept()[0] as asker, asker.makefile("rb") as reader:
            try:
                asker.settimeout(5)
                request = json.loads(reader.readline())
            except (OSError, ValueError):
                return
            try:
                reply = {"answer": answer(request)}
            except PulmError as error:
                reply = {"error": str(error), "status": error.status}
            with contextlib.suppress(OSError):
                asker.sendall(json.dumps(reply).encode())

    def close(self) -> None:
        self._socket.close()
        self._path.unlink(missing_ok=True)


def is_served(path: Path) -> bool:
    with contextlib.suppress(OSError), socket.socket(socket.AF_UNIX) as probe:
        probe.settimeout(1)
        return probe.connect_ex(str(path)) == 0
    return False


def exchange(request: str, path: Path = SOCKET) -> str:
    """Send a request to the service on this machine. Return its reply, or "" on failure."""
    with socket.socket(socket.AF_UNIX) as service:
        try:
            service.settimeout(LONGEST_ANSWER)
            service.connect(str(path))
            service.sendall(request.encode() + b"\n")
            return service.makefile().read()
        except OSError:
            return ""


def unpack(reply: str) -> Any:
    try:
        found = json.loads(reply)
    except ValueError:
        raise RunError(
            "the netem service does not answer. If it has just started, try again; "
            "otherwise see its log, as with `docker compose logs netem`."
        ) from None
    if "error" in found:
        raise (InputError if found["status"] == InputError.status else RunError)(found["error"])
    return found["answer"]
