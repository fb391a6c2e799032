"""The transport that `runtime.transport` names."""

import zmq

from pulm.experiment.settings import RuntimeSettings
from pulm_net.datagrams.reader import Reader
from pulm_net.datagrams.sockets import Group, Peers
from pulm_net.datagrams.transport import Datagrams
from pulm_net.datagrams.writer import Writer
from pulm_net.keys import Socket, warn_of_no_keys
from pulm_net.transport import Transport
from pulm_net.zeromq import ZeroMQ
from pulm_node.endpoints import Endpoints
from pulm_node.inbox import EARLY_BYTES, Inbox
from pulm_node.sync.timing import HELLO_EVERY, Timing

SIGNAL_BYTES = 8192  # A beacon may be larger than a small message.


def make_transport(
    context: zmq.Context[Socket],
    endpoints: Endpoints,
    runtime: RuntimeSettings,
    inbox: Inbox,
    usual: int,
    largest: int,
) -> Transport:
    """For the `inbox`'s senders. Frames have the `usual` bytes, or vary up to the `largest`."""
    node, keys, listener = endpoints.node, endpoints.keys, endpoints.listener
    senders, lead, limit = inbox.senders, inbox.lead, max(usual, largest) + SIGNAL_BYTES
    if runtime.transport == "zmq":
        timing = Timing.of(runtime, usual * len(senders), endpoints.on_loopback)
        # Scripts poll in every round, so none of them gets ahead.
        early = 0 if largest else EARLY_BYTES // (usual * max(1, len(senders)))
        peers = {sender: endpoints.peers[sender] for sender in senders}
        burst = min(2 * lead + 8, early) if lead else 0
        # With no grace to watch, a node need only wake for its next beacon.
        wait = HELLO_EVERY if runtime.sync == "neighbours" else 0.01
        return ZeroMQ(context, listener, peers, keys, usual, limit, timing.stuck_after, burst, wait)
    if not (keys or endpoints.on_loopback):
        warn_of_no_keys("this node", listener)
    key = keys.shared if keys else None
    writer = Writer(node, inbox.identity, key, runtime.mtu, runtime.expected_loss)
    others = (peer for other, peer in enumerate(endpoints.peers) if other != node)
    outlet = Group(listener, runtime.hops) if runtime.transport == "multicast" else Peers(others)
    reader = Reader(writer, senders, limit)
    return Datagrams(listener, outlet, reader, runtime.megabits, inbox.reject)
