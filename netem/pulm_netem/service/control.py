"""Requests to the service, over a socket that only its own container can reach."""

import contextlib
import json
import select
import socket
from collections.abc import Callable
from pathlib import Path
from typing import Any

from pulm.errors import InputError, PulmError, RunError

SOCKET = Path("/run/pulm-netem.sock")
Request = dict[str, Any]


class Listener:
    """The service's end of the control socket. It refuses to start beside a running service."""

    def __init__(self) -> None:
        with socket.socket(socket.AF_UNIX) as probe:
            if probe.connect_ex(str(SOCKET)) == 0:
                raise InputError("the service runs here already. See `pulm netem --help`.")
        SOCKET.unlink(missing_ok=True)
        self._socket = socket.create_server(str(SOCKET), family=socket.AF_UNIX)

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
        SOCKET.unlink(missing_ok=True)


def exchange(request: str) -> str:
    """Send a request to the service in this container. Return its reply, or "" on failure."""
    with socket.socket(socket.AF_UNIX) as service:
        try:
            service.connect(str(SOCKET))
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
