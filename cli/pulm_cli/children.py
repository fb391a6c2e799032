"""Child processes that cannot outlive their launcher."""

import math
import os
import shutil
import signal
import socket
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field
from itertools import product
from pathlib import Path
from typing import Self

from pulm.experiment.settings import RuntimeSettings
from pulm_cli.fork_server import Forked, ForkServer
from pulm_cli.relay import Relay
from pulm_net.addresses import Address, listen
from pulm_net.datagrams.sockets import join_group, listen_at
from pulm_net.process import STOP_SIGNALS, Stopped, allow_many_connections, stop_on_signals

LOOPBACK = "127.0.0.1"
STOP_SECONDS, HINT_SECONDS = 20, 5
MOST_LOG_BYTES = 1_000_000


@dataclass
class Child:
    """A node, coordinator or worker: how to start it, and its newest process."""

    name: str
    command: Sequence[str]
    listener: socket.socket
    folder: Path | None  # for its log and its pid; without one, it writes to our own streams
    environment: Mapping[str, str]
    relay: Relay | None = None  # marks its lines on their way to our streams
    stdout: int = 1  # our descriptor to which the relay copies its standard output
    directory: Path | None = None  # its working directory, if not ours
    forks: ForkServer | None = None  # forks a built-in node, on a system that allows that
    is_script: bool = False  # Ctrl-C reaches a user's script as it does under `python`
    started: float = 0.0  # when its newest process started, in seconds since 1970
    process: subprocess.Popen[bytes] | Forked = field(init=False)
    log_offset: int = 0  # where the newest process's lines begin in the log

    def trim_log(self) -> None:
        """Drop the older half of a full log. The child appends, so it goes on at the new end."""
        if not self.folder:
            return
        path = self.folder / "log.txt"
        with suppress(OSError):  # No run should end over its log.
            if path.stat().st_size > MOST_LOG_BYTES:
                with self._paused(), path.open("a+b") as log:
                    log.seek(-MOST_LOG_BYTES // 2, os.SEEK_END)
                    log.readline()
                    dropped, kept = log.tell(), log.read()
                    log.truncate(0)
                    log.write(kept)
                self.log_offset = max(0, self.log_offset - dropped)

    @contextmanager
    def _paused(self) -> Iterator[None]:
        """Hold the process still, so that it writes nothing. One that is frozen stays frozen."""
        import psutil

        still = psutil.STATUS_STOPPED, psutil.STATUS_ZOMBIE
        with ExitStack() as stack:
            with suppress(psutil.Error):
                running = self.process.poll() is None
                if running and (process := psutil.Process(self.process.pid)).status() not in still:
                    stack.callback(self.process.send_signal, signal.SIGCONT)
                    self.process.send_signal(signal.SIGSTOP)
                    limit = time.monotonic() + 1
                    while process.status() not in still and time.monotonic() < limit:
                        time.sleep(0.001)
            yield

    def is_frozen(self) -> bool:
        import psutil

        with suppress(psutil.Error):
            return psutil.Process(self.process.pid).status() == psutil.STATUS_STOPPED
        return False

    def last_error(self) -> str:
        """Return the error that the process ended with."""
        text = ""
        if self.folder:
            with (self.folder / "log.txt").open("rb") as log:
                log.seek(max(self.log_offset, log.seek(0, os.SEEK_END) - 4000))
                text = log.read().decode(errors="replace").strip()
        status = self.process.returncode or 0
        if status < 0:
            return f"it was ended by {signal.Signals(-status).name}"
        _, marked, error = f"\n{text}".rpartition("\nerror: ")
        if self.folder and not marked and shutil.disk_usage(self.folder).free < 2**20:
            return f"cannot write in {self.folder}: No space left. Make room, and resume the run."
        return error if marked else text.rpartition("\n")[2] or f"it ended with status {status}"


class Children:
    """Starts processes, and stops them all at the end.

    Each child gets a listening socket that we made, so a restart keeps its port. It also gets the
    reading end of a pipe, whose closing tells it that we are gone.
    """

    def __init__(self, inherited: Sequence[int] = ()) -> None:
        self.all: list[Child] = []
        self._stack = ExitStack()
        self.lifeline, writing = os.pipe()
        self._stack.callback(os.close, self.lifeline)
        self._stack.callback(os.close, writing)
        self._inherited = (*inherited, self.lifeline)
        allow_many_connections()

    def after_stopping(self, callback: Callable[[], None]) -> None:
        self._stack.callback(callback)

    def listener(self) -> socket.socket:
        return self._stack.enter_context(listen(Address(LOOPBACK, 0)))

    def listeners(self, nodes: int, runtime: RuntimeSettings) -> list[socket.socket]:
        """Return a listening socket for each node, all on loopback."""
        if runtime.transport == "zmq":
            return [self.listener() for _ in range(nodes)]
        hold = self._stack.enter_context
        if runtime.transport == "udp":
            return [hold(listen_at(Address(LOOPBACK, 0))) for _ in range(nodes)]
        first = hold(join_group(Address(runtime.group, runtime.port or 0), LOOPBACK))
        group = Address(*first.getsockname())
        return [first, *(hold(join_group(group, LOOPBACK)) for _ in range(nodes - 1))]

    def reserve(self) -> str:
        """Return a free address for a child to listen on. Linux lets us hold it meanwhile."""
        holder = self._stack.enter_context(socket.socket())
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        address = address_of(holder)
        if sys.platform != "linux":
            holder.close()
        return address

    def fork_server(self, run_folder: Path, environment: Mapping[str, str]) -> ForkServer | None:
        """Start the server that forks a run's nodes, on the one system where forking is safe."""
        if sys.platform != "linux":
            return None
        options = {"stdin": self.lifeline, "pass_fds": self._inherited}
        server = ForkServer(str(run_folder), env={**os.environ, **environment}, **options)
        return self._stack.enter_context(closing(server))

    def start(self, child: Child) -> Child:
        started = time.time()
        with ExitStack() as stack:
            log: int | None = subprocess.PIPE if child.relay else None
            if child.folder:
                child.folder.mkdir(exist_ok=True)
                file = stack.enter_context((child.folder / "log.txt").open("ab"))
                log, child.log_offset = file.fileno(), file.tell()
            forked = (
                child.forks and log and child.forks.fork(child.command[-2], child.listener, log)
            )
            child.process = forked or self._spawn(child, log)
        if not child.started:
            self.all.append(child)
        child.started = started
        if child.folder:
            (child.folder / "pid").write_text(f"{child.process.pid}\n")
        return child

    def _spawn(self, child: Child, log: int | None) -> subprocess.Popen[bytes]:
        # In a group of its own, Ctrl-C reaches it only through us. If we die while it is
        # frozen, the kernel wakes the orphaned group with SIGHUP.
        process = subprocess.Popen(
            child.command,
            stdin=self.lifeline,
            stdout=log,
            stderr=log,
            cwd=child.directory,
            env={**os.environ, **child.environment},
            pass_fds=(child.listener.fileno(), *self._inherited),
            process_group=0,
        )
        if child.relay and process.stdout and process.stderr:
            child.relay.follow(process.stdout, child.name, child.stdout)
            child.relay.follow(process.stderr, child.name, 2)
        return process

    def interrupt_scripts(self) -> None:
        """Pass Ctrl-C on to the scripts and their workers, and wait for them or a second Ctrl-C."""
        scripts = [it.process for it in self.all if it.is_script and it.process.poll() is None]
        with ExitStack() as stack, suppress(KeyboardInterrupt):
            if scripts and threading.current_thread() is threading.main_thread():
                for number in STOP_SIGNALS:
                    stack.callback(signal.signal, number, signal.getsignal(number))
                stop_on_signals()
            for process, number in product(scripts, (signal.SIGINT, signal.SIGCONT)):
                with suppress(ProcessLookupError):
                    os.killpg(process.pid, number)
            limit = time.monotonic() + HINT_SECONDS
            while any(process.poll() is None for process in scripts):
                time.sleep(0.05)
                if time.monotonic() > limit:
                    print("Waiting for the script to end. Ctrl-C again stops it.", file=sys.stderr)
                    limit = math.inf

    def stop(self) -> None:
        """Ask all children to save and stop, and kill those that do not."""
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

    def __exit__(self, kind: object, error: BaseException | None, *_: object) -> None:
        by_another_signal = isinstance(error, Stopped) and error.status != 128 + signal.SIGINT
        with self._stack:
            if isinstance(error, KeyboardInterrupt) and not by_another_signal:
                self.interrupt_scripts()
            self.stop()


def address_of(listener: socket.socket) -> str:
    return str(Address(*listener.getsockname()))


def thread_environment(threads: int) -> dict[str, str]:
    """Return the variables that limit a child's thread pools. The user's own settings win."""
    names = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS")
    return {name: os.environ.get(name, str(threads)) for name in names}
