"""The coordinator: a ROUTER socket around the barrier."""

import logging
import socket
import time
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

import zmq

from pulm.errors import name_nodes
from pulm_coordinator import protocol
from pulm_coordinator.barrier import Barrier
from pulm_coordinator.gate import Gate
from pulm_coordinator.protocol import Phase
from pulm_coordinator.roster import Roster
from pulm_net.addresses import Address
from pulm_net.frames import Identity
from pulm_net.keys import COORDINATOR, Keys, Socket
from pulm_net.sockets import SNDMORE, end_context, make_socket, send, serve_on

log = logging.getLogger("pulm")
TICK = 0.05
REMINDER = 5.0


@dataclass(frozen=True)
class CoordinatorOptions:
    """All that the coordinator knows of the experiment. Both checksums are opaque to it."""

    nodes: int
    fingerprint: str
    run: str
    death_timeout: float
    start_timeout: float
    round_trip: float
    keys: str | None = None
    metrics: str | None = None
    min_nodes: int | None = None
    optional: bool = False  # the nodes can do without it
    setting_checksums: str = ""


def run_coordinator(options: CoordinatorOptions, listener: socket.socket) -> None:
    """Serve until the process is stopped."""
    keys = Keys.load(Path(options.keys), COORDINATOR, options.nodes) if options.keys else None
    identity = Identity.of(bytes.fromhex(options.fingerprint), options.run)
    with ExitStack() as stack:
        context: zmq.Context[Socket] = zmq.Context()
        stack.callback(end_context, context)
        stuck_after = options.death_timeout + 5 * options.round_trip
        router = stack.enter_context(
            make_socket(context, zmq.ROUTER, protocol.MAX_BYTES, stuck_after)
        )
        router.rcvtimeo, router.backlog = round(TICK * 1000), socket.SOMAXCONN
        if keys:
            stack.callback(keys.guard(router).stop)
        serve_on(router, listener, keys, "the coordinator")

        def answer(peer: bytes, frame: bytes) -> None:
            send(router, peer, SNDMORE)
            send(router, frame)

        timeouts = options.death_timeout, options.start_timeout
        kind = Gate if options.optional else Barrier
        settings = bytes.fromhex(options.setting_checksums)
        barrier = kind(options.nodes, identity, *timeouts, answer, options.min_nodes, settings)
        if options.metrics:
            from pulm_coordinator.metrics import BarrierCollector
            from pulm_net.metrics import serve_metrics

            serve_metrics(Address.parse(options.metrics, 0), BarrierCollector(barrier))
        _serve(router, barrier)


def _serve(router: Socket, barrier: Roster) -> None:
    began = time.monotonic()
    next_tick, next_reminder = 0.0, began + 1
    while True:
        try:
            # Not recv_multipart, which costs as much as all of the barrier's logic.
            peer, part = router.recv(), router.recv(copy=False)
            frame = b"" if part.more else part.bytes
            while part.more:
                part = router.recv(copy=False)
            now = time.monotonic()
            barrier.receive(peer, frame, now)
        except zmq.Again:
            now = time.monotonic()
        if now < next_tick:
            continue
        barrier.tick(now)
        next_tick = now + TICK
        if barrier.phase == Phase.RENDEZVOUS and now > next_reminder and not barrier.finished:
            log.info("waiting for %s", name_nodes(barrier.waiting_for()))
            next_reminder = now + max(REMINDER, now - began)  # The nodes may never come.
