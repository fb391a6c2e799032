"""Kernel rules for one node's links, as shell commands for its network namespace.

A link's packets are those from the sender's data port to the receiver's address. The barrier, the
metrics, and the reverse link with its acknowledgements all have other source ports. The rule
for a node's connection to the barrier is kept at the node. That rule matches one direction,
which stalls both directions.

Under multicast or udp, a link's packets are the datagrams that come from the sender's address.
"""

import re
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import ClassVar, NamedTuple

from pulm_net.addresses import BARRIER_PORT, DATA_PORT
from pulm_netem.plans.faults import BARRIER, Impairment, Link

Shell = Callable[[str], str]
"""Runs commands until one fails, and returns their output or raises RunError."""

# Our root qdisc has a handle that no leaf can have, so a new process can recognize it as ours.
ROOT = "7075:"
CLEAR = f"""
for dev in $(tc qdisc show | sed -n 's/^qdisc htb {ROOT} dev \\([^ ]*\\) root.*/\\1/p'); do
  tc qdisc del dev $dev clsact 2>/dev/null || true
  tc qdisc del dev $dev root
done
for dev in $(ip -o link show | sed -n 's/^[0-9]*: \\(pulm[0-9]*\\):.*/\\1/p'); do
  ip link del $dev
done
nft delete table ip pulm 2>/dev/null || true
"""


class ImpairedLink(NamedTuple):
    """The rule for one link: the address at its other end, and what happens to its packets."""

    address: str  # of the link's other end
    impairment: Impairment
    to_barrier: bool = False


class LinkMechanism:
    """A way of making faults on links."""

    name: ClassVar[str]
    only_drops: ClassVar[bool] = False
    side: ClassVar[int]
    """Which end of a link holds its rule: 0 for the sender, 1 for the receiver."""

    @classmethod
    def ends(cls, link: Link) -> tuple[int, int]:
        """Return the node that holds the link's rule, and the node at the other end."""
        return link if link[1] == BARRIER else (link[cls.side], link[1 - cls.side])


class Backend(LinkMechanism, ABC):
    """Keeps one namespace's kernel rules, by the index of the node at each link's other end."""

    probe: ClassVar[str]
    """Commands that succeed in an empty namespace if the kernel has what we need."""

    def __init__(self, shell: Shell, address: str) -> None:
        """Clear any rules that an earlier process left. `address` is the node's own."""
        self.shell = shell
        self.applied: dict[int, ImpairedLink] = {}
        shell(CLEAR)
        self._prepare(address)

    def apply(self, wanted: Mapping[int, ImpairedLink]) -> None:
        """Make these the only rules. A link whose rule stays the same notices nothing."""
        if wanted != self.applied:
            self.shell(self._changes(wanted))
            self.applied = dict(wanted)

    @abstractmethod
    def packets(self) -> dict[int, int]:
        """Count the packets that have matched each link's rules so far."""

    @abstractmethod
    def _prepare(self, address: str) -> None: ...

    @abstractmethod
    def _changes(self, wanted: Mapping[int, ImpairedLink]) -> str: ...


class NetemBackend(Backend):
    """An htb root that shapes nothing, with a class, a netem and a filter for each link."""

    name, side = "netem", 0
    probe = f"""
tc qdisc add dev lo root handle {ROOT} htb
tc class add dev lo parent {ROOT} classid {ROOT}1 htb rate 1gbit quantum 60000
tc qdisc add dev lo parent {ROOT}1 netem loss 1%
tc filter add dev lo parent {ROOT} protocol ip u32 match ip sport 1 0xffff flowid {ROOT}1
"""
    duplicate_probe = """
ip link add pulm1 type ifb
tc qdisc add dev lo clsact
tc filter add dev lo egress u32 match u8 0 0 action mirred egress redirect dev pulm1
"""

    def _prepare(self, address: str) -> None:
        # Find the device by its address, since eth0 and eth1 change places. Replacing a root qdisc
        # drops whatever is being sent at that instant, so ours stays until the back end closes.
        self.device = self.shell(
            f"set -- $(ip -o -4 address show to {address})\n"
            f'tc qdisc add dev "$2" root handle {ROOT} htb\n'
            'echo "$2"'
        ).split()[-1]

    def _changes(self, wanted: Mapping[int, ImpairedLink]) -> str:
        devices, queues, gone = [], [], []
        for peer in sorted({*wanted, *self.applied}):
            old, new, number = self.applied.get(peer), wanted.get(peer), peer + 1
            if old == new:
                continue
            queues += self._shape(number, old, new)
            was, now = (rule if rule and rule.impairment.duplicate else None for rule in (old, new))
            queues += self._duplicate(number, was, now)
            if now and not was:
                devices.append(f"ip link add pulm{number} up type ifb")
            if was and not now:
                gone.append(f"ip link del pulm{number}")
        return "\n".join([*devices, "tc -batch - <<END", *queues, "END", *gone])

    def _shape(self, number: int, old: ImpairedLink | None, new: ImpairedLink | None) -> list[str]:
        on, leaf = f"dev {self.device} parent {ROOT}", f"{number:x}"
        moved = (old and old.address) != (new and new.address)
        lines = [f"filter del {on} prio {number}"] if old and moved else []
        if new is None:
            return [*lines, f"qdisc del {on}{leaf}"]  # The class stays, and keeps its count.
        unlimited = "rate 100gbit burst 1mb cburst 1mb quantum 60000"
        lines.append(f"class replace {on} classid {ROOT}{leaf} htb {unlimited}")
        lines.append(f"qdisc replace {on}{leaf} handle {leaf}: {_netem(new.impairment)}")
        if moved:
            lines.append(f"filter add {on} prio {number} {_match(new)} flowid {ROOT}{leaf}")
        return lines

    def _duplicate(
        self, number: int, old: ImpairedLink | None, new: ImpairedLink | None
    ) -> list[str]:
        """Return the commands that duplicate a link's packets on an ifb device of its own.

        Recent kernels refuse a duplicating netem on a device that has any other netem.
        """
        on, ifb = f"dev {self.device} egress prio {number}", f"pulm{number}"
        lines = [f"filter del {on}"] if old else []
        if new:
            lines += [
                f"qdisc replace dev {ifb} root netem duplicate {new.impairment.duplicate:.4%}",
                f"qdisc replace dev {self.device} clsact",
                f"filter add {on} {_match(new)} action mirred egress redirect dev {ifb}",
            ]
        return lines

    def packets(self) -> dict[int, int]:
        shown = self.shell(f"tc -s class show dev {self.device}")
        found = re.findall(rf"class htb {ROOT}(\w+) .*\n.* (\d+) pkt \(dropped (\d+)", shown)
        return {int(leaf, 16) - 1: int(sent) + int(dropped) for leaf, sent, dropped in found}


def _match(rule: ImpairedLink) -> str:
    port = f"dport {BARRIER_PORT}" if rule.to_barrier else f"sport {DATA_PORT}"
    return f"protocol ip u32 match ip dst {rule.address}/32 match ip {port} 0xffff"


def _netem(it: Impairment) -> str:
    loss = f"{it.loss:.4%}"
    if it.burst_loss:
        begins, ends = it.burst_chances()
        loss = f"gemodel {begins:.4%} {ends:.4%} 100% {loss}"
    # Give the zeros too, since netem keeps any parameter that a change leaves out.
    return (
        f"netem limit 100000 delay {it.delay * 1e6:.0f}us {it.jitter * 1e6:.0f}us loss {loss} "
        f"reorder {it.reorder:.4%} corrupt {it.corrupt:.4%} rate {it.rate:.0f}bit"
    )


class NetemDatagramBackend(NetemBackend):
    """Applies netem to datagrams at their receiver.

    One send reaches all nodes, so only the receivers can treat it differently. Incoming packets
    have no queue, so each link's packets pass through a device of their own.
    """

    side = 1
    probe = NetemBackend.probe + NetemBackend.duplicate_probe

    def _prepare(self, address: str) -> None:
        super()._prepare(address)
        self.shell(f"tc qdisc add dev {self.device} clsact")
        self._made: set[int] = set()  # A device stays, and keeps its count.

    def _changes(self, wanted: Mapping[int, ImpairedLink]) -> str:
        devices = [f"ip link add pulm{peer + 1} up type ifb" for peer in {*wanted} - self._made]
        self._made.update(wanted)
        queues = []
        for peer in sorted({*wanted, *self.applied}):
            old, new, ifb = self.applied.get(peer), wanted.get(peer), f"dev pulm{peer + 1}"
            on = f"dev {self.device} ingress prio {peer + 1}"
            moved = (old and old.address) != (new and new.address)
            queues += [f"filter del {on}"] if old and moved else []
            if new and new != old:
                queue = f"{_netem(new.impairment)} duplicate {new.impairment.duplicate:.4%}"
                queues.append(f"qdisc replace {ifb} root handle 1: {queue}")
            if new and moved:
                kind = f"sport {BARRIER_PORT} 0xffff" if new.to_barrier else "protocol 17 0xff"
                match = f"protocol ip u32 match ip src {new.address}/32 match ip {kind}"
                queues.append(f"filter add {on} {match} action mirred egress redirect {ifb}")
        return "\n".join([*devices, "tc -batch - <<END", *queues, "END"])

    def packets(self) -> dict[int, int]:
        shown = self.shell("tc -s qdisc show")
        found = re.findall(r"qdisc netem 1: dev pulm(\d+) .*\n.* (\d+) pkt \(dropped (\d+)", shown)
        return {int(number) - 1: int(sent) + int(dropped) for number, sent, dropped in found}


class NftBackend(Backend):
    """Drops packets with nftables, at the receiver.

    At the sender, TCP would be told of a drop, and would try again at once.
    """

    name, side, only_drops = "nftables", 1, True
    LINK = f"th sport {DATA_PORT}"
    TABLE = "add table ip pulm\nadd chain ip pulm links { type filter hook input priority 0; }"
    probe = f"""nft -f - <<END
{TABLE}
add counter ip pulm from0
add rule ip pulm links counter name from0 drop
END
"""
    loss_probe = probe + "nft add rule ip pulm links numgen random mod 2 lt 1 drop\n"
    """Random loss needs the module nft_numgen, and cuts do not."""

    def _prepare(self, address: str) -> None:
        self.shell(f"nft -f - <<END\n{self.TABLE}\nEND")

    def _changes(self, wanted: Mapping[int, ImpairedLink]) -> str:
        lines = ["flush chain ip pulm links"]  # One transaction: no packet sees it half done.
        for peer, (address, impairment, to_barrier) in wanted.items():
            kind = f"th sport {BARRIER_PORT}" if to_barrier else self.LINK
            lost = round(impairment.loss * 10**6)
            chance = f"numgen random mod {10**6} < {lost}" if lost < 10**6 else ""
            lines += [
                f"add counter ip pulm from{peer}",
                f"add rule ip pulm links ip saddr {address} {kind} "
                f"counter name from{peer} {chance} drop",
            ]
        return "\n".join(["nft -f - <<END", *lines, "END"])

    def packets(self) -> dict[int, int]:
        shown = self.shell("nft list counters table ip pulm")
        found = re.findall(r"counter from(\d+) {\s*packets (\d+)", shown)
        return {int(peer): int(count) for peer, count in found}


class NftDatagramBackend(NftBackend):
    """Drops a link's UDP datagrams with nftables, at the receiver."""

    LINK = "meta l4proto udp"


def backends(transport: str) -> dict[str, type[Backend]]:
    """Return the back ends for a transport by name, with the preferred one first."""
    by_tcp, by_udp = (NetemBackend, NftBackend), (NetemDatagramBackend, NftDatagramBackend)
    return {kind.name: kind for kind in (by_tcp if transport == "zmq" else by_udp)}
