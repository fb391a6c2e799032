"""The engine on real sockets: feeds it frames while it waits, and keeps the node alive between."""

import math
import os
import threading
import time
from contextlib import closing
from typing import Self, TypeVar

import zmq

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.network import Channel
from pulm_coordinator.client import BarrierClient
from pulm_coordinator.protocol import WARMING_UP, Report, Turn
from pulm_net.frames import Identity
from pulm_net.keys import COORDINATOR, Socket
from pulm_net.sockets import DONTWAIT, end_context
from pulm_node.endpoints import Endpoints
from pulm_node.engine import Engine, Journal
from pulm_node.inbox import Inbox
from pulm_node.sync.base import FOR_ANSWER, FOR_MESSAGE, FOR_NOTHING, Waiting
from pulm_node.sync.choice import make_pacer
from pulm_node.sync.timing import Timing
from pulm_node.transports import make_transport
from pulm_node.voice import Voice

T = TypeVar("T")
TEND_EVERY = 0.1


class Connection:
    def __init__(
        self,
        endpoints: Endpoints,
        identities: tuple[Identity, Identity],
        channel: Channel,
        journal: Journal,
        experiment: Experiment,
        frame_bytes: int,
        largest: int = 0,
    ) -> None:
        """`identities` are for the barrier and for the data.

        Where messages vary in size, `frame_bytes` is a usual one and `largest` the limit.
        """
        node, keys, clock = endpoints.node, endpoints.keys, time.monotonic
        runtime, senders = experiment.runtime, len(channel.senders)
        lead = None if runtime.sync == "barrier" else experiment.nodes
        if lead and lead > 1 and not senders:
            raise InputError(
                f"in this network node {node} hears no other, so it cannot keep step by them. "
                'Set runtime.sync = "barrier", and give it a coordinator.'
            )
        self.context: zmq.Context[Socket] = zmq.Context()
        self.inbox = Inbox(identities[1], channel.senders, lead)
        self.transport = make_transport(
            self.context, endpoints, runtime, self.inbox, frame_bytes, largest
        )
        sending = self.transport.seconds_for(frame_bytes)
        timing = Timing.of(runtime, frame_bytes * senders, endpoints.on_loopback, sending)
        self.barrier = endpoints.coordinator and BarrierClient(
            self.context, endpoints.coordinator, keys, 2 * timing.stuck_after
        )
        process = int.from_bytes(os.urandom(8))
        report = Report(WARMING_UP, node, process, journal.round, Turn(journal.epoch))
        voice = Voice(node, identities[1], self.transport, clock)
        barrier = (identities[0], self.barrier.send) if self.barrier else None
        self.pacer = make_pacer(report, experiment.nodes, self.inbox, voice, timing, barrier)
        self.engine = Engine(channel, voice, self.inbox, self.pacer, journal, experiment.elastic)
        self._mended = 0.0
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep_alive, daemon=True)
        self._keeper.start()

    def drive(self, waiting: Waiting[T], seconds: float = math.inf) -> T:
        """Raises TimeoutError after so many seconds."""
        barrier, frames, clock = self.barrier, self.transport.receive, time.monotonic
        limit = clock() + seconds
        with closing(waiting):
            while True:
                try:
                    wait = next(waiting)
                except StopIteration as stop:
                    return stop.value  # type: ignore[no-any-return]
                if wait is FOR_MESSAGE and (frame := frames(True)) is not None:
                    self.inbox.put(frame, clock())
                elif wait is FOR_ANSWER and barrier and (answer := barrier.receive()) is not None:
                    self.pacer.answer(answer)
                elif wait is FOR_NOTHING:
                    self._drain()
                elif clock() > limit:
                    raise TimeoutError
                else:
                    if not isinstance(wait, str):
                        time.sleep(min(wait, TEND_EVERY))
                    self._tend()
                frame = None  # It may be large.

    def _drain(self) -> None:
        for _ in range(self.transport.capacity):  # A flood must not hold us.
            if (frame := self.transport.receive(False)) is None:
                return
            self.inbox.put(frame, time.monotonic())

    def _tend(self) -> None:
        """Take in what has come, show signs of life, and mend silent connections."""
        self._drain()
        for _ in range(100):
            if not self.barrier or (answer := self.barrier.receive(DONTWAIT)) is None:
                break
            self.pacer.answer(answer)
        self.pacer.beat()
        self.engine.tended = now = time.monotonic()
        timing = self.pacer.timing
        if now - self._mended >= TEND_EVERY:
            self._mended = now
            lost = [COORDINATOR] if now - self.pacer.answered > 3 * timing.heartbeat else []
            oversized = self.transport.reconnect(self.inbox.silent(now - timing.silence))
            self.inbox.rejected["too_large"] += oversized
            if self.barrier:
                self.inbox.rejected["too_large"] += self.barrier.dialer.reconnect(lost)

    def _keep_alive(self) -> None:
        """While the node computes, however long, it is heard from and its queues do not fill."""
        while not self._closing.wait(TEND_EVERY):
            if self.engine.lock.acquire(timeout=TEND_EVERY):
                try:
                    self._tend()
                except InputError:  # The transport raises it again when the node next waits.
                    return
                finally:
                    self.engine.lock.release()

    def close(self) -> None:
        self._closing.set()
        self._keeper.join()
        self.engine.tended = math.inf  # A script may go on alone.
        if self.barrier:
            self.barrier.dialer.close()
        self.transport.close()
        end_context(self.context, self.pacer.timing.stuck_after)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
