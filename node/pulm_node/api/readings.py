"""Defines `Readings`, which runs a `ReadingsNode` on two threads: one sends, and one receives."""

import atexit
import logging
import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import Any, Self

import numpy as np

from pulm.errors import InputError, PulmError, RunError
from pulm.experiment import Experiment
from pulm_net.packets.header import START_BYTES
from pulm_net.packets.links import Link, PacketTransport
from pulm_node.api import variables
from pulm_node.api.readings_links import Place, find_place, with_launchers_faults
from pulm_node.api.short_errors import ShortErrors
from pulm_node.readings import format
from pulm_node.readings.latest import Latest
from pulm_node.readings.node import ReadingsNode

log = logging.getLogger("pulm")
Number = int | float | np.floating | np.integer
RECEIVE_SECONDS, TEND_EVERY = 0.05, 0.25
LAST_SECONDS = 2.0  # for this node's last values to leave, and for a transport's call to return
# Values grow old while the machine sleeps, and on Linux only this clock counts that time.
clock: Callable[[], float] = (
    partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)


class Readings:
    """Share live numbers with other nodes, and look up every node's latest ones.

    Each node holds a table of all nodes' values, which two background threads keep up to date by
    gossip. Opening, `publish` and `latest` never wait for another node, and there is no
    coordinator. Any thread may call them, and so may asyncio code. Use a `with` block, or call
    `close`. With no peers, no multicast and no `transport`, the node is alone, and sees only its
    own values.

    Arguments:

    - `experiment`: the settings, which all nodes must share, as the path of a TOML file or as the
      result of `pulm.load_experiment`. `runtime.megabits` limits what this node sends, and a value
      drops out after `runtime.max_age` seconds. Default: `PULM_EXPERIMENT`.
    - `transport`: a link of your own, such as a modem, in place of `runtime.transport`. It is any
      object with the methods of `PacketTransport`, and needs an `index`. You open and close it.
    - `index`, `peers`, `keys`, `run` and `metrics`: as for `join`, with the same defaults from the
      `PULM_` variables.
    - `coordinator` and `out`: accepted as by `join`, but no coordinator is asked, and nothing is
      stored.
    - `max_megabytes`: the memory for the values of all nodes together. Each node may fill an equal
      share of it, and at most a sixteenth.

    Raises `pulm.InputError` if an argument or a setting is wrong. `publish`, `latest` and `names`
    raise `pulm.RunError` after `close`, or once the transport has failed for good.
    """

    def __init__(
        self,
        experiment: Experiment | str | Path | None = None,
        *,
        transport: PacketTransport | None = None,
        index: int | None = None,
        peers: str | None = None,
        coordinator: str | None = None,
        keys: str | Path | None = None,
        run: str | None = None,
        out: str | Path | None = None,
        metrics: str | None = None,
        max_megabytes: float = 2,
    ) -> None:
        self._process, self._lock, self._wake = os.getpid(), threading.Lock(), threading.Event()
        self._closed, self._failure = False, ""
        self._threads: list[threading.Thread] = []
        ShortErrors()
        if not (isinstance(max_megabytes, Number) and 0 < max_megabytes < math.inf):
            raise InputError(f"max_megabytes must be a number above 0, not {max_megabytes!r:.40}.")
        with ExitStack() as stack:
            if worker := variables.worker_index_and_nodes():
                place = Place(Experiment(nodes=worker[1]), worker[0], Link(2**16), None)
            else:
                place = find_place(stack, experiment, transport, index, peers, coordinator, keys)
                place = with_launchers_faults(place)
                variables.tell_workers(place.node, place.experiment.nodes)
            self.index = place.node
            """This node's index, from 0."""
            self.nodes = place.experiment.nodes
            """How many nodes the experiment has. Any number of them may be away."""
            self._link, run = place.link, run or os.environ.get("PULM_RUN", "")
            self._node = ReadingsNode(
                *(place.experiment, place.node, run, place.link, clock, os.urandom(START_BYTES)),
                key=place.key,
                max_bytes=round(max_megabytes * 1e6),
            )
            if not worker and (address := variables.metrics_address(metrics)):
                from pulm_node.readings.metrics import serve_readings_metrics

                ends = lambda: self._closed, lambda: bool(self._failure)
                serve_readings_metrics(address, self._node, self._lock, *ends)
            self._stack = stack.pop_all()
        for work in (self._send_due, self._receive):
            self._threads.append(threading.Thread(target=self._repeat, args=[work], daemon=True))
        self._tend_at = 0.0
        for thread in self._threads:
            thread.start()
        atexit.register(self.close)

    def publish(self, name: str, value: Any, *, step: int | None = None) -> None:
        """Set this node's value under a name. It is sent in the background.

        Arguments:

        - `name`: a text of 1 to 255 bytes.
        - `value`: a finite number, or an array of them with up to four dimensions. It must fit in
          one packet of `runtime.mtu` bytes. Give one name the same shape on all nodes.
        - `step`: a whole number from 0, such as the pass of a control loop. The values of other
          steps then stay, so that `latest(name, step=step)` can compare the nodes at one step.

        Raises `pulm.InputError` if an argument is wrong, or if the value does not fit in a packet
        or in this node's share of `max_megabytes`.
        """
        slot = format.Slot(format.name_bytes(name), format.checked_step(step), self.index)
        encoded = format.encode_value(array := format.as_array(name, value))
        self._check_open()
        self._update(self._node.publish, slot, array, encoded)

    def latest(self, name: str, *, step: int | None = None, max_age: float | None = None) -> Latest:
        """Return the values under a name that this node holds now, its own included, as a `Latest`.

        If it holds none, the result is empty, and its `ok` is false.

        Arguments:

        - `name`: the name that was given to `publish`.
        - `step`: return each node's value for this step, and not its most recent one.
        - `max_age`: leave out values that are older than so many seconds. Every value drops out
          after `runtime.max_age` seconds, whatever is given here.

        Raises `pulm.InputError` if an argument is wrong.
        """
        wanted = format.name_bytes(name), format.checked_step(step)
        if not (max_age is None or (isinstance(max_age, Number) and max_age >= 0)):
            raise InputError(f"max_age must be a number of seconds, not {max_age!r:.40}.")
        self._check_open()
        with self._lock:
            return self._node.latest(*wanted, max_age)

    def names(self) -> list[str]:
        """Return the names under which this node holds a value of any node, in sorted order."""
        self._check_open()
        with self._lock:
            return sorted(name.decode() for name in self._node.topic.tables.names())

    @property
    def backlog(self) -> float:
        """How many seconds values wait to be sent, because of the limit `runtime.megabits`.

        It is near 0 while all values fit. If it grows, publish less, or raise that limit.
        """
        return self._node.topic.backlog

    def close(self) -> None:
        """Send this node's unsent values, for up to two seconds, and stop sharing.

        Other nodes keep its values until those are `runtime.max_age` old. Closing twice does
        nothing, and a program's exit closes too.
        """
        if self._closed or os.getpid() != self._process:
            return
        atexit.unregister(self.close)
        deadline = clock() + LAST_SECONDS
        while self._has_own_news() and not self._failure and clock() < deadline:
            time.sleep(0.005)
        self._closed = True
        self._wake.set()
        for thread in self._threads:
            thread.join(LAST_SECONDS)
        self._stack.close()
        self._log_notices()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, error: BaseException | None, traceback: object) -> None:
        self.close()
        if not isinstance(error, PulmError):
            ShortErrors.remove()

    def _check_open(self) -> None:
        if self._closed or os.getpid() != self._process:
            raise RunError("these readings are closed, or this process did not open them.")
        if self._failure:
            raise RunError(self._failure)

    def _update(self, change: Callable[..., None], *arguments: object) -> None:
        """Change the node, and wake the sending thread if a packet is now due sooner."""
        with self._lock:
            due = self._node.topic.due
            change(*arguments)
            sooner = self._node.topic.due < due
        if sooner:
            self._wake.set()

    def _has_own_news(self) -> bool:
        with self._lock:
            return self._node.topic.schedule.has_own_news()

    def _repeat(self, work: Callable[[], None]) -> None:
        """Do a thread's work until the end. A failure that lasts is raised by the next call.

        An OSError costs only a packet at first, as a modem may be busy for a moment.
        """
        failing_since, failed_at, limit = 0.0, -math.inf, self._node.experiment.runtime.max_age
        while not (self._closed or self._failure):
            try:
                work()
            except Exception as error:
                failing_since = failing_since if clock() - failed_at < limit / 2 else clock()
                failed_at, what = clock(), f"{type(error).__name__}: {error}"
                if not isinstance(error, OSError) or failed_at - failing_since > limit:
                    self._failure = f"the transport of node {self.index} has failed ({what})."
                    log.error("%s", self._failure, exc_info=not isinstance(error, OSError))
                with self._lock:
                    self._node.notices.warn(
                        "transport", f"has trouble with its transport ({what})."
                    )
                time.sleep(RECEIVE_SECONDS)

    def _send_due(self) -> None:
        self._wake.clear()
        with self._lock:
            packets = self._node.due_packets()
        try:
            for packet in packets:
                self._link.send(packet)
        finally:
            with self._lock:
                self._node.note_sent(packets)
                due = self._node.topic.due
        self._log_notices()
        if not self._closed:
            self._wake.wait(min(TEND_EVERY, due - clock()))

    def _receive(self) -> None:
        for packet in self._link.receive(RECEIVE_SECONDS):
            self._update(self._node.receive, packet)
        if clock() >= self._tend_at:
            self._tend_at = clock() + TEND_EVERY
            if trouble := self._link.tend(self._node.silent()):
                with self._lock:
                    self._node.notices.warn("link", f"has trouble with its link: {trouble}")

    def _log_notices(self) -> None:
        with self._lock:
            notices = self._node.notices.take()
        for notice in notices:
            log.warning("%s", notice)
