"""Finding a node's place in its cluster from a list of peers, or from its group."""

import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.settings import RuntimeSettings
from pulm_net import addresses
from pulm_net.addresses import BARRIER_PORT, DATA_PORT, Address, Lookup
from pulm_net.datagrams.sockets import Group, Peers, interface_of, join_group, listen_at
from pulm_net.indexes import claim_index, claims_folder
from pulm_net.keys import Keys, warn_of_no_keys

FIND_SECONDS = 10


@dataclass(frozen=True)
class Endpoints:
    """A node's index, the addresses that it needs, and its open listening socket."""

    node: int
    peers: Sequence[Address]
    coordinator: Address | None
    listener: socket.socket
    keys: Keys | None
    on_loopback: bool

    def borrowed(self) -> "Endpoints":
        """Return a copy for a transport, which closes its listener. Ours stays open."""
        return replace(self, listener=self.listener.dup())

    def open_outlet(self, runtime: RuntimeSettings) -> Group | Peers:
        """Open the sockets that send this node's datagrams, and warn if it has no keys."""
        if not (self.keys or self.on_loopback):
            warn_of_no_keys("this node", self.listener)
        if runtime.transport == "multicast":
            return Group(self.listener, runtime.hops)
        return Peers(peer for other, peer in enumerate(self.peers) if other != self.node)


def find_endpoints(
    experiment: Experiment,
    index: int | None,
    peers: str | None,
    coordinator: str | None,
    keys: str | Path | None = None,
    listen: str | socket.socket | None = None,
    claimed: bool = False,
) -> Endpoints:
    """Find the node's index, and open its listening socket.

    Without `listen`, the node listens on its own peer's port: on every address of the machine,
    unless the peer's is loopback. If `claimed`, the process that started this one holds its index.
    Multicast needs the peers only to find the index.
    """
    nodes, runtime = experiment.nodes, experiment.runtime
    multicast, datagrams = runtime.transport == "multicast", runtime.transport != "zmq"
    if not (peers or multicast):
        raise InputError(
            "--peers is missing. List every node's address in order, or set runtime.transport = "
            '"multicast", which needs none.'
        )
    listed = parse_peers(peers, nodes) if peers else []
    barrier = Address.parse(coordinator, BARRIER_PORT) if coordinator else None
    node, listed = _find_index(nodes, index, listed, claimed)
    own_keys = Keys.load(Path(keys), f"node-{node}", nodes, datagrams) if keys else None
    loopback = all(addresses.is_loopback(peer.host) for peer in listed)
    if multicast:
        if isinstance(listen, str):
            raise InputError("--listen is not for multicast. Set runtime.interface instead.")
        interface = runtime.interface or ("127.0.0.1" if listed and loopback else None)
        listen = listen or join_group(Address(runtime.group, runtime.port or DATA_PORT), interface)
        loopback = addresses.is_loopback(interface_of(listen))
    elif not isinstance(listen, socket.socket):
        if datagrams and (six := [peer for peer in listed if ":" in peer.host]):
            raise InputError(f"{six[0]} is IPv6, and datagrams go by IPv4. Give IPv4 peers.")
        (host, port), everywhere = listed[node], "0.0.0.0" if datagrams else addresses.everywhere()
        host = host if addresses.is_loopback(host) else everywhere
        address = Address.parse(listen, port) if listen else Address(host, port)
        listen = listen_at(address) if datagrams else addresses.listen(address)
    return Endpoints(node, listed, barrier, listen, own_keys, loopback)


def _find_index(
    nodes: int, index: int | None, listed: list[Address], claimed: bool
) -> tuple[int, list[Address]]:
    """Return the node's index and the peers. Under Compose, a peer's host is its claim file."""
    if (index is None or claimed) and (claims := claims_folder()):
        index = index if claimed else claim_index(claims, nodes, partial(_own_index, listed))
        listed = [Address(str(claims.absolute() / str(i)), it.port) for i, it in enumerate(listed)]
    node = _own_index(listed) if index is None else index
    if node is None:
        which = "which of the peers is this node" if listed else "which node this is"
        raise InputError(f"cannot tell {which}. Give its index with --index or PULM_INDEX.")
    check_index(node, nodes)
    return node, listed


def check_index(node: int, nodes: int) -> None:
    if node not in range(nodes):
        raise InputError(f"there is no node {node!r}: with nodes = {nodes}, use 0 to {nodes - 1}.")


def peer_names(text: str) -> list[str]:
    if text.startswith("@"):
        try:
            lines = Path(text[1:]).read_text("utf-8-sig", errors="replace").splitlines()
        except OSError as error:
            raise InputError(f"cannot read the peers in {text[1:]}: {error.strerror}.") from None
        text = " ".join(line.partition("#")[0] for line in lines)
    return text.replace(",", " ").split()


def parse_peers(text: str, nodes: int) -> list[Address]:
    """Read the nodes' addresses, in the order of the nodes.

    They are a list with commas, a file as @FILE, or a pattern with {node} (from 0) or {slot}.
    """
    names = peer_names(text)
    if len(names) == 1 and "{" in names[0]:
        names = [
            names[0].replace("{node}", str(node)).replace("{slot}", str(node + 1))
            for node in range(nodes)
        ]
    if len(names) != nodes:
        raise InputError(
            f"the peers name {len(names)} nodes, but the experiment has {nodes}. List every node "
            f"in order, this one too, or add --set nodes={len(names)} everywhere."
        )
    peers = [Address.parse(name, DATA_PORT) for name in names]
    if len(set(peers)) < nodes:
        twice = next(peer for peer in peers if peers.count(peer) > 1)
        raise InputError(f"the peers name {twice} twice. Nodes on one host need their own ports.")
    return peers


def _own_index(peers: Sequence[Address]) -> int | None:
    """Return the index of the peer whose name leads to this machine."""
    if len({peer.host for peer in peers}) == len(peers) > 0:
        lookups, limit = [Lookup(peer.host) for peer in peers], time.monotonic() + FIND_SECONDS
        while time.monotonic() < limit:
            own = [
                i for i, lookup in enumerate(lookups) if lookup.ip and addresses.is_own(lookup.ip)
            ]
            if len(own) == 1:
                return own[0]
            if own:
                break
            for lookup in lookups:
                lookup.refresh()
            time.sleep(0.05)
    return None
