"""Finding a node's place in its cluster from a list of peers."""

import logging
import socket
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from pulm.errors import InputError
from pulm_coordinator import addresses
from pulm_coordinator.addresses import BARRIER_PORT, DATA_PORT, Address, Lookup
from pulm_coordinator.keys import Keys

log = logging.getLogger("pulm")
FIND_SECONDS = 10


@dataclass(frozen=True)
class Place:
    node: int
    peers: Sequence[Address]
    coordinator: Address
    listener: socket.socket
    keys: Keys | None

    @property
    def on_loopback(self) -> bool:
        return all(addresses.is_loopback(peer.host) for peer in self.peers)


def find_place(
    nodes: int,
    index: int | None,
    peers: str,
    coordinator: str,
    keys: str | Path | None = None,
    listen: str | socket.socket | None = None,
) -> Place:
    """Without `listen`, the node listens on its own peer's port: on every address of the machine,
    unless the peer's is loopback."""
    listed = parse_peers(peers, nodes)
    barrier = Address.parse(coordinator, BARRIER_PORT)
    node = _own_index(listed) if index is None else index
    if not 0 <= node < nodes:
        raise InputError(f"there is no node {node}: with nodes = {nodes}, use 0 to {nodes - 1}.")
    own_keys = Keys.load(Path(keys), f"node-{node}", nodes) if keys else None
    host, port = listed[node]
    if listen is None:
        host = host if addresses.is_loopback(host) else addresses.everywhere()
        listen = addresses.listen(Address(host, port))
    elif isinstance(listen, str):
        listen = addresses.listen(Address.parse(listen, port))
    return Place(node, listed, barrier, listen, own_keys)


def parse_peers(text: str, nodes: int) -> list[Address]:
    """Addresses in the order of their nodes: with commas between them, in a file as @FILE, or as
    one pattern with {node} (from 0) or {slot} (from 1)."""
    if text.startswith("@"):
        try:
            lines = Path(text[1:]).read_text("utf-8-sig", errors="replace").splitlines()
        except OSError as error:
            raise InputError(f"cannot read the peers in {text[1:]}: {error.strerror}.") from None
        text = " ".join(line.partition("#")[0] for line in lines)
    names = text.replace(",", " ").split()
    if len(names) == 1 and "{" in text:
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


def _own_index(peers: Sequence[Address]) -> int:
    """The peer whose name leads to this machine, as a compose replica's does."""
    if len({peer.host for peer in peers}) == len(peers):
        lookups, limit = [Lookup(peer.host) for peer in peers], time.monotonic() + FIND_SECONDS
        log.info("looking for this host among the %d peers", len(peers))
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
    raise InputError(
        "cannot tell which of the peers is this node. Give its index with --index. Under compose, "
        "a lower PULM_NODES may leave the wrong containers: run `docker compose down` first."
    )
