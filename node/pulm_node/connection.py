"""Rounds on real sockets: feeds them frames while they wait, and keeps the node alive between."""

import os
import threading
import time
from collections.abc import Sequence
from contextlib import closing
from typing import Self, TypeVar

import zmq

from pulm.experiment.settings import RuntimeSettings
from pulm_coordinator import protocol
from pulm_coordinator.client import BarrierClient
from pulm_coordinator.keys import COORDINATOR, Socket
from pulm_coordinator.sockets import DONTWAIT
from pulm_node import wire
from pulm_node.inbox import Inbox
from pulm_node.links import Links
from pulm_node.place import Place
from pulm_node.rounds import FOR_ANSWER, FOR_MESSAGE, FOR_NOTHING, Rounds, Waiting
from pulm_node.timing import Timing

T = TypeVar("T")
TEND_EVERY = 0.1


class Connection:
    def __init__(
        self,
        place: Place,
        identities: tuple[protocol.Identity, protocol.Identity],
        senders: Sequence[int],
        message_bytes: int,
        runtime: RuntimeSettings,
        round: int,
        largest: int = 0,
    ) -> None:
        """`identities` are for the barrier and for the data. `round` is the first we could take.

        Where messages vary in size, `message_bytes` is a usual one and `largest` the limit.
        """
        timing = Timing.of(runtime, message_bytes * len(senders), place.on_loopback)
        self.context: zmq.Context[Socket] = zmq.Context()
        self.barrier = BarrierClient(
            self.context, place.coordinator, place.keys, 2 * timing.patience
        )
        addresses = {f"node-{sender}": place.peers[sender] for sender in senders}
        frame_bytes = wire.HEADER.size + message_bytes
        self.links = Links(
            self.context,
            place.listener,
            addresses,
            place.keys,
            frame_bytes,
            largest,
            timing.patience,
        )
        self.inbox = Inbox(identities[1], senders, round)
        process = int.from_bytes(os.urandom(8))
        self.rounds = Rounds(
            protocol.Report(protocol.WARMING_UP, place.node, process, round, round),
            identities[0],
            self.inbox,
            timing,
            self.links.publish,
            self.barrier.send,
            time.monotonic,
        )
        self._mended = 0.0
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep_alive, daemon=True)
        self._keeper.start()

    def drive(self, waiting: Waiting[T]) -> T:
        answers, frames, clock = self.barrier.receive, self.links.receive, time.monotonic
        with closing(waiting):
            while True:
                try:
                    wait = next(waiting)
                except StopIteration as stop:
                    return stop.value  # type: ignore[no-any-return]
                if wait is FOR_MESSAGE and (frame := frames()) is not None:
                    self.inbox.put(frame, clock())
                elif wait is FOR_ANSWER and (answer := answers()) is not None:
                    self.rounds.answer(answer)
                elif wait is FOR_NOTHING:
                    self._drain()
                else:
                    if not isinstance(wait, str):
                        time.sleep(min(wait, TEND_EVERY))
                    self._tend()
                frame = None  # It may be large.

    def _drain(self) -> None:
        for _ in range(self.links.queue * len(self.inbox.senders)):  # A flood must not hold us.
            if (frame := self.links.receive(DONTWAIT)) is None:
                return
            self.inbox.put(frame, time.monotonic())

    def _tend(self) -> None:
        """Take in what has come, show signs of life, and mend silent connections."""
        self._drain()
        for _ in range(100):
            if (answer := self.barrier.receive(DONTWAIT)) is None:
                break
            self.rounds.answer(answer)
        self.rounds.beat()
        now, timing = time.monotonic(), self.rounds.timing
        if now - self._mended >= TEND_EVERY:
            self._mended = now
            silent = [f"node-{node}" for node in self.inbox.silent(now - timing.silence)]
            lost = [COORDINATOR] if now - self.rounds.answered > 3 * timing.heartbeat else []
            oversized = self.links.dialer.mend(silent) + self.barrier.dialer.mend(lost)
            self.inbox.rejected["too_large"] += oversized

    def _keep_alive(self) -> None:
        """While the node computes, however long, it is heard from and its queues do not fill."""
        while not self._closing.wait(TEND_EVERY):
            if self.rounds.lock.acquire(timeout=TEND_EVERY):
                try:
                    self._tend()
                finally:
                    self.rounds.lock.release()

    def close(self) -> None:
        self._closing.set()
        self._keeper.join()
        self.barrier.dialer.close()
        self.links.close()
        self.context.term()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
