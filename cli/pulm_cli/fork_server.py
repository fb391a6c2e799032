"""Starting local nodes by forking one process that has loaded their code.

Loading Python, numpy and the settings takes most of a node's start, and torch takes seconds. This
pays for it once. It is only a short cut, taken on Linux: elsewhere, or if the server has died, each
node is an ordinary process. multiprocessing's own fork server would import the caller's program.

Each request is a node's arguments with two descriptors, or else empty. Each reply has the new
process's id, if any, and the statuses of the processes that have ended since the last reply.
"""

import gc
import json
import os
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from pulm_net.process import CRASHED

MOST_BYTES = 2**17
POLL_SECONDS = 0.02


class ForkServer:
    """The launcher's side of the server."""

    def __init__(self, run_folder: str, **options: Any) -> None:
        """Start the server for this run. `options` are Popen's, and hold for every node."""
        self._socket, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        command = [sys.executable, "-P", "-m", __name__, run_folder, str(theirs.fileno())]
        options["pass_fds"] = (*options["pass_fds"], theirs.fileno())
        with theirs:
            options |= {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
            self._process = subprocess.Popen(command, process_group=0, **options)
        self._statuses: dict[int, int] = {}
        self._asked_at = 0.0

    def fork(self, options: str, listener: socket.socket, log: int) -> "Forked | None":
        """Start a node with its options as JSON. None if the server has died."""
        pid = self._ask(options, [listener.fileno(), log])
        return Forked(pid, self) if pid else None

    def status_of(self, pid: int) -> int | None:
        """Return the status of a node that has ended, once, and otherwise None."""
        if time.monotonic() >= self._asked_at + POLL_SECONDS and self._ask("", []) is None:
            import psutil  # With the server gone, nobody can tell how the node ended.

            with suppress(psutil.NoSuchProcess):
                if psutil.Process(pid).status() != psutil.STATUS_ZOMBIE:
                    return None
            return self._statuses.pop(pid, CRASHED)
        return self._statuses.pop(pid, None)

    def _ask(self, options: str, descriptors: Sequence[int]) -> int | None:
        try:
            socket.send_fds(self._socket, [json.dumps(options).encode()], descriptors)
            pid, ended = json.loads(self._socket.recv(MOST_BYTES))
        except (OSError, ValueError):
            return None
        self._statuses.update(ended)
        self._asked_at = time.monotonic()
        return int(pid)

    def close(self) -> None:
        self._socket.close()
        self._process.kill()
        self._process.wait()


class Forked:
    """A node that the server has forked, with the methods of Popen that the launcher uses."""

    def __init__(self, pid: int, server: ForkServer) -> None:
        self.pid, self._server = pid, server
        self.returncode: int | None = None

    def poll(self) -> int | None:
        if self.returncode is None:
            self.returncode = self._server.status_of(self.pid)
        return self.returncode

    def wait(self, timeout: float | None = None) -> int:
        began = time.monotonic()
        while (status := self.poll()) is None:
            if timeout is not None and time.monotonic() > began + timeout:
                raise subprocess.TimeoutExpired("node", timeout)
            time.sleep(POLL_SECONDS)
        return status

    def send_signal(self, number: int) -> None:
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def kill(self) -> None:
        self.send_signal(signal.SIGKILL)


def _serve(launcher: socket.socket) -> list[str]:
    """Answer requests until the launcher has gone. Only a new node returns, with its arguments."""
    while True:
        request, descriptors, *_ = socket.recv_fds(launcher, MOST_BYTES, 2)
        if not request:
            os._exit(0)
        pid, ended = 0, []
        if descriptors and not (pid := os.fork()):
            listener, log = descriptors
            launcher.close()
            os.setpgid(0, 0)
            for stream in (1, 2):
                os.dup2(log, stream)
            os.close(log)
            return [json.loads(request), str(listener)]
        for descriptor in descriptors:
            os.close(descriptor)
        with suppress(ChildProcessError):
            while (found := os.waitpid(-1, os.WNOHANG))[0]:
                ended.append((found[0], os.waitstatus_to_exitcode(found[1])))
        launcher.send(json.dumps([pid, ended]).encode())


if __name__ == "__main__":
    from pulm_node.__main__ import main, preload

    with suppress(Exception):  # Each node will meet the same error, and report it.
        preload(sys.argv[1])
    gc.freeze()  # Or else each node's collector would write to, and so copy, the shared pages.
    sys.argv[1:] = _serve(socket.socket(fileno=int(sys.argv[2])))
    main()
