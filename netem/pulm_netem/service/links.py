"""Keeping the rules of this host's nodes as they should be, through restarts and new addresses."""

import logging
import time
from collections import Counter, defaultdict
from collections.abc import Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field

from pulm.errors import RunError
from pulm_net.addresses import Lookup
from pulm_netem.plans.faults import BARRIER, COORDINATOR, Impairment, Link, Name
from pulm_netem.platform import FaultAgent, Member, Platform
from pulm_netem.rules import ImpairedLink

log = logging.getLogger("pulm")
RETRY = 2.0
LOOKUP_EVERY = 1.0


@dataclass
class _Attached:
    """The fault agent in one incarnation of a node, and the packets that it has reported."""

    incarnation: str
    agent: FaultAgent
    counted: dict[int, int] = field(default_factory=dict)


class LinkKeeper:
    """Keeps a fault agent in each node on this host, and gives it the wanted rules."""

    def __init__(self, platform: Platform, hosts: Sequence[str] = ()) -> None:
        """Where some nodes may run on other engines, `hosts` has the names of all nodes."""
        self.platform, self.backend = platform, platform.backend
        self._lookups, self._looked = dict(enumerate(map(Lookup, hosts))), 0.0
        self._attached: dict[int, _Attached] = {}
        self._retry: dict[str, float] = {}  # by incarnation, the time of the next attempt
        self._packets: Counter[Link] = Counter()
        self._pool = ThreadPoolExecutor(8)

    def keep(self, wanted: Mapping[Link, Impairment], members: Mapping[Name, Member]) -> set[Link]:
        """Apply the wanted impairments, and return the links whose rules are in place here."""
        up = {name: it for name, it in members.items() if isinstance(name, int) and it.up}
        addresses = self._addresses(up)
        if (coordinator := members.get(COORDINATOR)) and coordinator.up:
            addresses[BARRIER] = coordinator.address
        by_node: dict[int, dict[int, ImpairedLink]] = defaultdict(dict)
        for link, impairment in wanted.items():
            holder, peer = self.backend.ends(link)
            if address := addresses.get(peer):
                by_node[holder][peer] = ImpairedLink(address, impairment, peer == BARRIER)
        jobs = [(node, up.get(node), by_node[node]) for node in {*up, *self._attached}]
        list(self._pool.map(lambda job: self._keep(*job), jobs))
        return {
            self.backend.ends((node, peer))
            for node, attached in self._attached.items()
            for peer in attached.agent.applied
        }

    def _addresses(self, up: Mapping[int, Member]) -> dict[int, str]:
        remote = {node: it for node, it in self._lookups.items() if node not in up}
        if time.monotonic() - self._looked > LOOKUP_EVERY:
            self._looked = time.monotonic()
            for lookup in remote.values():
                lookup.refresh()
        # A dead node's last address may be a live one's now: the later answer wins.
        by_age = sorted(remote.items(), key=lambda item: item[1].found)
        owners = {it.ip: node for node, it in by_age if it.ip and ":" not in it.ip}
        here = {node: member.address for node, member in up.items()}  # Local processes share one.
        return {node: ip for ip, node in owners.items() if ip not in here.values()} | here

    def _keep(self, node: int, member: Member | None, rules: Mapping[int, ImpairedLink]) -> None:
        attached = self._attached.get(node)
        if attached and not (
            member and member.incarnation == attached.incarnation and attached.agent.alive
        ):
            self._detach(node)
        if not (member and member.address) or time.monotonic() < self._retry.get(
            member.incarnation, 0
        ):
            return
        try:
            if node not in self._attached:
                self._attached[node] = _Attached(member.incarnation, self.platform.enter(member))
            self._attached[node].agent.apply(rules)
        except RunError as error:
            # One failure is usual: the node has stopped since we looked.
            if member.incarnation in self._retry:
                log.warning("the faults at node %d are not in force: %s", node, error)
            self._retry[member.incarnation] = time.monotonic() + RETRY
            self._detach(node)

    def _detach(self, node: int) -> None:
        if node in self._attached:
            self._count(node)
            self._attached.pop(node).agent.close()

    def _count(self, node: int) -> None:
        attached = self._attached[node]
        try:
            counts = attached.agent.packets()
        except RunError:
            return
        for peer, count in counts.items():
            self._packets[self.backend.ends((node, peer))] += count - attached.counted.get(peer, 0)
        attached.counted = counts

    def packets(self, links: Sequence[Link]) -> int:
        """Return the kernel's count of packets that have matched our rules on these links."""
        holders = {self.backend.ends(link)[0] for link in links}
        list(self._pool.map(self._count, holders & set(self._attached)))
        return sum(self._packets[link] for link in links)

    def has_agent(self, node: int) -> bool:
        return node in self._attached

    def close(self) -> None:
        self._pool.shutdown(cancel_futures=True)
        with ThreadPoolExecutor(8) as pool:
            pool.map(lambda attached: attached.agent.close(), self._attached.values())
        self._attached.clear()
