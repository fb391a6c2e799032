"""A shell with NET_ADMIN in another container's network namespace.

The other container therefore needs no capability. When the shell's standard input closes, as it
does even if we are killed, the shell removes our rules and the helper container removes itself.
"""

import contextlib
import secrets
import select
import socket
import struct

from pulm.errors import RunError
from pulm_netem.docker.engine import HELPER_OF, PROJECT, SERVICE, Engine, remove
from pulm_netem.rules import CLEAR

TIMEOUT = 60
DONE = b"@done "


class Helper:
    """A helper container whose shell runs our commands in a node's network namespace."""

    def __init__(self, engine: Engine, project: str, image: str, beside: str | None) -> None:
        """Start in the namespace of the container `beside`, or in an empty one if that is None."""
        self.engine = engine
        self.id = engine.create_container(
            image,
            entrypoint=["sh", "-c", f"sh; {CLEAR}"],
            name=f"{project}-helper-{secrets.token_hex(4)}",
            user="root",
            stdin_open=True,  # With this and not `detach`, the SDK asks for StdinOnce.
            labels={HELPER_OF: project, PROJECT: "", SERVICE: ""},
            healthcheck={"Test": ["NONE"]},
            stop_signal="SIGKILL",
            host_config=engine.create_host_config(
                network_mode=f"container:{beside}" if beside else "none",
                cap_drop=["ALL"],
                cap_add=["NET_ADMIN"],
                security_opt=["no-new-privileges:true"],
                auto_remove=True,
                log_config={"Type": "none"},
            ),
        )["Id"]
        try:
            self._attached = engine.attach_socket(self.id, {"stdin": 1, "stdout": 1, "stream": 1})
            self._socket = getattr(self._attached, "_sock", self._attached)
            self._socket.settimeout(TIMEOUT)
            engine.start(self.id)
        except BaseException:
            remove(engine, self.id)
            raise

    def run(self, commands: str) -> str:
        output = b""
        try:
            script = f"(set -e\n{commands}\n) </dev/null 2>&1; echo {DONE.decode()}$?\n"
            self._socket.sendall(script.encode())
            while DONE not in output or not output.endswith(b"\n"):
                (size,) = struct.unpack(">4xI", self._read(8))
                output += self._read(size)
        except OSError:
            raise RunError("its helper container has gone") from None
        said, _, status = output.rpartition(DONE)
        if int(status):
            raise RunError(" ".join(said.decode(errors="replace").split()))
        return said.decode(errors="replace")

    def _read(self, size: int) -> bytes:
        data = b""
        while len(data) < size:
            if not (more := self._socket.recv(size - len(data))):
                raise ConnectionError
            data += more
        return data

    @property
    def alive(self) -> bool:
        """Return whether the shell still runs.

        An idle shell prints nothing, so a readable socket means that it has ended.
        """
        return not select.select([self._socket], [], [], 0)[0]

    def close(self) -> None:
        with contextlib.suppress(RunError):
            self.run(CLEAR)
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._attached.close()
        remove(self.engine, self.id)
