"""Finding the index, the link and the key of a node that shares readings."""

import logging
import os
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import zmq

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.files import make_folder
from pulm.runs.folder import RunFolder
from pulm_net.addresses import Address
from pulm_net.datagrams.sockets import interface_of, join_group
from pulm_net.faults.rules import RuleFile
from pulm_net.faults.wrappers import FaultyLink
from pulm_net.keys import Keys
from pulm_net.packets.links import DatagramLink, Link, OwnLink, PacketTransport, ZeroMQLink
from pulm_net.zeromq import ZeroMQ
from pulm_node.api import variables
from pulm_node.endpoints import Endpoints, check_index, find_endpoints
from pulm_node.readings.node import senders_of, simulated_channel
from pulm_node.sync.timing import Timing

log = logging.getLogger("pulm")
LARGEST_FRAME = 2**16


class Place(NamedTuple):
    """A node's experiment, index and open link, and the key that seals its packets."""

    experiment: Experiment
    node: int
    link: Link
    key: bytes | None


def find_place(
    stack: ExitStack,
    given: Experiment | str | Path | None,
    transport: PacketTransport | None,
    index: int | None,
    peers: str | None,
    coordinator: str | None,
    keys: str | Path | None,
) -> Place:
    """Open the node's link, which closes with the stack."""
    experiment, index = variables.load(given), variables.own_index(index)
    variables.warn_of_unused_settings(experiment, given is not None)
    runtime, keys = experiment.runtime, keys or os.environ.get("PULM_KEYS")
    if variables.launchers_socket() and index is not None and (out := os.environ.get("PULM_OUT")):
        make_folder(RunFolder(out).node(index))  # That tells the launcher that a node was here.
    if transport is not None:
        link = OwnLink(runtime.mtu, transport)
        if index is None:
            raise InputError("cannot tell which node this is. Give index= or PULM_INDEX.")
        check_index(index, experiment.nodes)
        own = Keys.load(Path(keys), f"node-{index}", experiment.nodes, True) if keys else None
        return Place(experiment, index, link, own.shared if own else None)
    experiment = experiment if peers else variables.on_launchers_link(experiment)
    runtime, listed = experiment.runtime, peers or os.environ.get("PULM_PEERS")
    if not listed and runtime.transport != "multicast":
        variables.check_alone("Readings", index, coordinator)
        if given and experiment.nodes > 1:
            log.warning('this node is alone: give PULM_PEERS, or runtime.transport = "multicast".')
        return Place(experiment.model_copy(update={"nodes": 1}), 0, Link(runtime.mtu), None)
    listener, launchers = None, variables.launchers_socket()
    if launchers and not peers and runtime.transport == "multicast":
        # A socket of its own, since `join` may be reading the launcher's.
        listener = join_group(Address(*launchers.getsockname()), interface_of(launchers))
    elif not peers:
        listener = stack.enter_context(variables.borrowed_socket("Readings"))
    claimed = variables.is_index_claimed() and not peers
    endpoints = find_endpoints(experiment, index, listed, None, keys, listener, claimed)
    stack.enter_context(endpoints.listener)
    built_in = stack.enter_context(closing(_open_link(experiment, endpoints)))
    # On ZeroMQ the keys encrypt each connection, and load no shared key.
    key = endpoints.keys.shared if endpoints.keys else None
    return Place(experiment, endpoints.node, built_in, key)


def with_launchers_faults(place: Place) -> Place:
    """Wrap the node's link in the faults that a local launcher makes, if one has started it."""
    if type(place.link) is not Link and (rules := RuleFile.of_launcher(place.node)):
        return place._replace(link=FaultyLink(place.link, rules))
    return place


def _open_link(experiment: Experiment, endpoints: Endpoints) -> Link:
    runtime, node, listener = experiment.runtime, endpoints.node, endpoints.listener
    if runtime.transport == "zmq":
        senders = senders_of(experiment, node, simulated_channel(experiment, node))
        peers = {sender: endpoints.peers[sender] for sender in senders}
        sizes = runtime.mtu, LARGEST_FRAME, Timing.of(runtime, 0, endpoints.on_loopback).stuck_after
        sockets = ZeroMQ(zmq.Context(), listener, peers, endpoints.keys, *sizes)
        return ZeroMQLink(runtime.mtu, sockets, experiment.nodes)
    return DatagramLink(runtime.mtu, listener, endpoints.open_outlet(runtime))
