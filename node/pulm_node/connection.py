"""A node on real sockets: it feeds the node frames while that waits, and keeps it alive between."""

import math
import os
import threading
import time
from collections.abc import Callable
from contextlib import closing
from functools import partial
from typing import Generic, Self, TypeVar

import zmq

from pulm.errors import InputError
from pulm_coordinator.protocol import MAX_BYTES
from pulm_net.addresses import Address
from pulm_net.datagrams.sockets import Receiver
from pulm_net.faults.rules import RuleFile
from pulm_net.faults.wrappers import FaultyBarrierLink, FaultyReceiver, FaultyTransport
from pulm_net.frames import UNKNOWN_EXPERIMENT
from pulm_net.keys import COORDINATOR, Socket
from pulm_net.sockets import DONTWAIT, Dialer, end_context, make_socket, send
from pulm_net.transport import Transport
from pulm_net.zeromq import LONGEST_WAIT, NO_COPY_BYTES, ZeroMQ
from pulm_node.endpoints import Endpoints
from pulm_node.gossip import PACKET_BYTES
from pulm_node.inbox import EARLY_BYTES, Inbox
from pulm_node.journal import FolderJournal
from pulm_node.node import GossipNode, Links, Node, Setup
from pulm_node.sync.timing import Timing
from pulm_node.waits import Source, Waiting

T = TypeVar("T")
N = TypeVar("N", bound=GossipNode)
TEND_EVERY = 0.1
CALM_RECONNECT = 1.0  # between two looks at the connections, while all peers are heard
SCRIPTS_QUEUE = 512  # for the heartbeats and gossip that gather behind one slow message
COUNT_EVERY = 0.04
MOST_ANSWERS = 100  # at one time, so that a flood cannot hold the node


class Connection(Generic[N]):
    """The real `Links` of a node, and the loop that drives it."""

    clock = staticmethod(time.monotonic)

    def __init__(self, endpoints: Endpoints, build: Callable[[Links], N]) -> None:
        self.endpoints, self.on_loopback = endpoints, endpoints.on_loopback
        self.incarnation = int.from_bytes(os.urandom(8))
        self.context: zmq.Context[Socket] = zmq.Context()
        self._barrier: Dialer | None = None
        self._faults = RuleFile.of_launcher(endpoints.node)
        self._barrier_faults = FaultyBarrierLink(self._faults) if self._faults else None
        self.node = build(self)
        self._tend_at = self._reconnected_at = self._counted_at = 0.0
        self._tended_in = self.node.inbox.position
        self._closing = threading.Event()
        self._keeper = threading.Thread(target=self._keep_alive, daemon=True)
        self._keeper.start()

    def open_transport(self, setup: Setup, inbox: Inbox) -> Transport:
        """Open the transport that `runtime.transport` names."""
        endpoints, runtime, usual = self.endpoints, setup.experiment.runtime, setup.frame_bytes
        keys, listener, senders = endpoints.keys, endpoints.listener, inbox.peers
        # Gossip may be larger than a small message, and a trailer has 8 bytes for each node.
        limit = max(usual, setup.largest_frame) + PACKET_BYTES + 8 * setup.experiment.nodes + 1024
        if runtime.transport == "zmq":
            timing = Timing.of(runtime, usual * len(senders), self.on_loopback)
            early = EARLY_BYTES // max(1, usual * len(senders))
            burst = min(2 * inbox.window + 8, early) if inbox.window else 0
            if setup.experiment.task.script:  # The sizes of its messages are not known yet.
                usual, burst = NO_COPY_BYTES, SCRIPTS_QUEUE * (runtime.sync != "clock")
            peers = {sender: endpoints.peers[sender] for sender in senders}
            sizes = usual, limit, timing.stuck_after, burst
            sockets = ZeroMQ(self.context, listener, peers, keys, *sizes)
            return FaultyTransport(sockets, self._faults) if self._faults else sockets

        from pulm_net.datagrams.reader import Reader
        from pulm_net.datagrams.transport import Datagrams
        from pulm_net.datagrams.writer import Writer

        # A site's datagrams must also reach the sites that do not know the experiment yet.
        identity = inbox.identity
        identity = (
            identity._replace(experiment=UNKNOWN_EXPERIMENT) if setup.site_tables else identity
        )
        key = keys.shared if keys else None
        writer = Writer(setup.node, identity, key, runtime.mtu, runtime.expected_loss)
        outlet, reader = endpoints.open_outlet(runtime), Reader(writer, senders, limit)
        receiver = FaultyReceiver(listener, self._faults) if self._faults else Receiver(listener)
        return Datagrams(receiver, outlet, reader, runtime.megabits, inbox.reject)

    def open_barrier(self, timing: Timing) -> Callable[[bytes], None]:
        assert self.endpoints.coordinator
        dealer = make_socket(self.context, zmq.DEALER, MAX_BYTES, 2 * timing.stuck_after)
        # Reports are repeated until they are answered, so none needs to wait in a queue.
        dealer.immediate, dealer.rcvtimeo = True, round(LONGEST_WAIT * 1000)
        dealer.linger = 100  # for the last report
        peers = {COORDINATOR: self.endpoints.coordinator}
        self._barrier = Dialer(dealer, peers, self.endpoints.keys)

        def report(frame: bytes) -> None:
            if self._barrier_faults and self._barrier_faults.is_cut():
                return
            try:  # noqa: SIM105 (contextlib.suppress is slow, and this runs in every round)
                send(dealer, frame, DONTWAIT)
            except zmq.Again:
                pass

        return report

    def drive(self, waiting: Waiting[T]) -> T:
        """Run a generator that waits to its end."""
        node, clock = self.node, time.monotonic
        receive, put = node.transport.receive, node.inbox.put
        try:
            with closing(waiting):
                while True:
                    wait = next(waiting)
                    if (now := clock()) >= self._tend_at:
                        rounds_flow = node.inbox.position > self._tended_in
                        self._tend(rounds_flow)
                        # What it took in may have ended the wait.
                        if not rounds_flow or wait.source is Source.ANSWER:
                            continue
                    if wait.source is Source.ANSWER:
                        if not self._take_answer(0):
                            self._tend_at = now
                    elif wait.source is Source.NOTHING:
                        time.sleep(max(0, min(wait.deadline, self._tend_at) - now))
                    elif (seconds := wait.deadline - now) <= 0:
                        self._drain()
                    else:
                        for _ in range(wait.frames):
                            if (frame := receive(min(seconds, LONGEST_WAIT))) is None:
                                self._tend_at = min(self._tend_at, node.ticked_at + LONGEST_WAIT)
                                break
                            put(frame, now := clock())
                            del frame  # It may be large.
                            if now >= self._tend_at:
                                break
        except StopIteration as stop:
            return stop.value  # type: ignore[no-any-return]
        finally:
            node.waits.end()

    def _take_answer(self, flags: int) -> bool:
        """Hand the coordinator's next answer to the node. False if none came."""
        assert self._barrier
        if (faults := self._barrier_faults) and not faults.has_no_faults():
            if (
                answer := faults.answer(self._receive_answer, 0 if flags else LONGEST_WAIT)
            ) is None:
                return False
            self.node.take_answer(answer)
            return True
        try:
            self.node.take_answer(self._barrier.socket.recv(flags))
        except zmq.Again:
            return False
        return True

    def _receive_answer(self, seconds: float) -> bytes | None:
        assert self._barrier
        dealer = self._barrier.socket
        return dealer.recv() if dealer.poll(math.ceil(seconds * 1000)) else None

    def _drain(self) -> None:
        transport = self.node.transport
        for _ in range(transport.capacity):  # A flood must not hold the node.
            if (frame := transport.receive(0)) is None:
                break
            self.node.inbox.put(frame, time.monotonic())
        if (now := time.monotonic()) >= self._counted_at + COUNT_EVERY:
            self._counted_at = now
            self.node.arrivals.note(transport.received(), now)

    def _tend(self, rounds_flow: bool = False) -> None:
        """Take in what has come, send what is due, and reconnect to silent peers.

        While `rounds_flow`, they take in the frames themselves. They take the answers too, unless
        they go on without the barrier.
        """
        node, barrier = self.node, self._barrier
        if not rounds_flow:
            self._drain()
        unread = node.barrier and time.monotonic() - node.barrier.answered_at > TEND_EVERY
        if unread or not rounds_flow:
            for _ in range(MOST_ANSWERS if barrier else 0):
                if not self._take_answer(DONTWAIT):
                    break
        node.tick()
        now, timing = time.monotonic(), node.timing
        self._tend_at, self._tended_in = now + TEND_EVERY, node.inbox.position
        silent = node.inbox.silent(now - timing.silence)
        lost = node.barrier and now - node.barrier.answered_at > 3 * timing.heartbeat
        calm = rounds_flow and not (silent or lost)
        if now - self._reconnected_at >= (CALM_RECONNECT if calm else TEND_EVERY):
            self._reconnected_at, oversized = now, node.transport.reconnect(silent)
            if barrier:
                oversized += barrier.reconnect([COORDINATOR] if lost else [])
            node.inbox.rejected["too_large"] += oversized

    def _keep_alive(self) -> None:
        """While the node computes, however long, keep its heartbeats going and its queues short."""
        waits = self.node.waits
        while not self._closing.wait(TEND_EVERY):
            with waits.lock:
                try:
                    if waits.since is None and time.monotonic() > self._tend_at - TEND_EVERY / 2:
                        self._tend()
                except InputError:  # The transport raises it again when the node next waits.
                    return

    def close(self) -> None:
        self._closing.set()
        self._keeper.join()
        self.node.ticked_at = math.inf  # A script may go on alone, and is not stuck then.
        if self._barrier:
            self._barrier.close()
        self.node.transport.close()
        end_context(self.context, self.node.timing.stuck_after)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()


def open_node(
    endpoints: Endpoints, setup: Setup, journal: FolderJournal, metrics: Address | None
) -> Connection[Node]:
    """Put a node that runs rounds on real sockets, and serve its metrics if there is an address."""
    connection = Connection(endpoints, partial(Node, setup, journal))
    if metrics:
        from pulm_node.metrics import serve_node_metrics

        try:
            serve_node_metrics(metrics, connection.node)
        except BaseException:
            connection.close()
            raise
    return connection
