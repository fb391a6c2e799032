"""Child processes that cannot outlive their launcher."""

import os
import shutil
import signal
import socket
import subprocess
import sys
import time
from collections.abc import Mapping, Sequence
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from pathlib import Path
from typing import Self

from pulm_coordinator.addresses import Address, listen
from pulm_coordinator.lifetime import allow_many_connections

STOP_SECONDS = 20


@dataclass
class Child:
    name: str
    command: Sequence[str]
    listener: socket.socket
    folder: Path | None  # for its log and its pid; without one, it writes to our own streams
    environment: Mapping[str, str]
    starts: int = 0
    process: subprocess.Popen[bytes] = field(init=False)
    log_offset: int = 0

    def last_words(self) -> str:
        """The error that it ended with."""
        text = ""
        if self.folder:
            with (self.folder / "log.txt").open("rb") as log:
                log.seek(max(self.log_offset, log.seek(0, os.SEEK_END) - 4000))
                text = log.read().decode(errors="replace").strip()
        status = self.process.returncode
        if status < 0:
            return f"it was ended by {signal.Signals(-status).name}"
        _, marked, error = f"\n{text}".rpartition("\nerror: ")
        if self.folder and not marked and shutil.disk_usage(self.folder).free < 2**20:
            return f"cannot write in {self.folder}: No space left. Make room, and resume the run."
        return error if marked else text.rpartition("\n")[2] or f"it ended with status {status}"


class Children:
    """Each child has a listening socket that we made, so a restart keeps its port, and the
    reading end of a pipe, whose closing tells it that we are gone."""

    def __init__(self, inherited: Sequence[int] = ()) -> None:
        self.all: list[Child] = []
        self._stack = ExitStack()
        self.lifeline, writing = os.pipe()
        self._stack.callback(os.close, self.lifeline)
        self._stack.callback(os.close, writing)
        self._inherited = (*inherited, self.lifeline)
        allow_many_connections()

    def listener(self) -> socket.socket:
        return self._stack.enter_context(listen(Address("127.0.0.1", 0)))

    def reserve(self) -> str:
        """A free address for a child to listen on. Linux lets us hold it meanwhile."""
        holder = self._stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind(("127.0.0.1", 0))
        address = address_of(holder)
        if sys.platform != "linux":
            holder.close()
        return address

    def start(self, child: Child) -> Child:
        with ExitStack() as stack:
            log = None
            if child.folder:
                child.folder.mkdir(exist_ok=True)
                log = stack.enter_context((child.folder / "log.txt").open("ab"))
                child.log_offset = log.tell()
            # In a group of its own, Ctrl-C reaches it only through us. If we die while it is
            # frozen, the kernel wakes the orphaned group with SIGHUP.
            child.process = subprocess.Popen(
                child.command,
                stdin=self.lifeline,
                stdout=log,
                stderr=log,
                env={**os.environ, **child.environment},
                pass_fds=(child.listener.fileno(), *self._inherited),
                process_group=0,
            )
        if not child.starts:
            self.all.append(child)
        child.starts += 1
        if child.folder:
            (child.folder / "pid").write_text(f"{child.process.pid}\n")
        return child

    def stop(self) -> None:
        """Ask all to save and stop, and end those that do not."""
        for number in (signal.SIGTERM, signal.SIGCONT):
            for child in self.all:
                child.process.send_signal(number)
        limit = time.monotonic() + STOP_SECONDS
        try:
            for child in self.all:
                with suppress(subprocess.TimeoutExpired):
                    child.process.wait(max(0, limit - time.monotonic()))
        finally:
            for child in self.all:
                child.process.kill()
                child.process.wait()
                if child.folder:
                    (child.folder / "pid").unlink(missing_ok=True)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._stack:
            self.stop()


def address_of(listener: socket.socket) -> str:
    return str(Address(*listener.getsockname()))


def thread_environment(threads: int) -> dict[str, str]:
    """So that no child starts a thread pool for the whole machine. The user's own settings win."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return {name: os.environ.get(name, str(threads)) for name in names}
