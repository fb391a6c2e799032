"""A node that shares readings. It has no sockets and no threads, so tests drive it on made-up time.

packet ──► Headers ──► Gossip ──► ReadingsTopic ──► Gossip ──► Headers ──► packets
"""

import math
from collections import Counter
from collections.abc import Callable

from pulm.arrays import Vector
from pulm.errors import name_nodes
from pulm.experiment import Experiment
from pulm.experiment.file import fingerprint
from pulm.network import Channel, channels
from pulm_net.frames import Identity, Rejected
from pulm_net.packets.header import Headers, Opened
from pulm_net.packets.links import Link
from pulm_node.environment import check_no_faulty_or_ignored
from pulm_node.gossip import Gossip
from pulm_node.readings.format import Slot
from pulm_node.readings.latest import Latest
from pulm_node.readings.notices import Notices
from pulm_node.readings.topic import ReadingsTopic

ROUND_SECONDS = 0.1  # A simulated network draws its links anew so often.
LONG_BACKLOG, LONG_DELAY = 0.3, 1.0  # in beats, which `schedule.py` defines
ADVISE_AFTER = 10.0
REASONS = (
    *("malformed", "cut_short", "damaged", "not_finite", "too_large", "repeated"),
    *("other_keys", "other_version", "twin"),
)
SAME_SETTINGS = "Give all nodes the same experiment and run"
SETUP_ERRORS = {
    "damaged": f"sends packets that fail their check. {SAME_SETTINGS}",
    "other_keys": f"sends packets that our keys do not open. {SAME_SETTINGS}, and keys or none",
    "other_version": "speaks another wire version. Install the same pulm everywhere",
}


class ReadingsNode:
    """Opens and seals packets of readings, counts them, and warns of set-up errors."""

    def __init__(
        self,
        experiment: Experiment,
        index: int,
        run: str,
        link: Link,
        clock: Callable[[], float],
        start: bytes,
        key: bytes | None = None,
        max_bytes: int = 2_000_000,
    ) -> None:
        """`start` is random, and names this incarnation. `max_bytes` is for all nodes' values."""
        self.experiment, self.index, self.link, self.clock = experiment, index, link, clock
        identity = Identity.of(fingerprint(experiment), run)
        self.headers = Headers(index, experiment.nodes, identity, key, start)
        incarnation = int.from_bytes(start[:3])
        self.topic = ReadingsTopic(
            experiment, index, incarnation, max_bytes, link, self.headers.size, clock
        )
        self.gossip = Gossip(self._broadcast, clock)
        self.gossip.open(self.topic)
        self.notices, self.channel = Notices(index, clock), simulated_channel(experiment, index)
        self.senders = senders_of(experiment, index, self.channel)
        self.heard, self.missed = Counter[int](), Counter[int]()
        self.rejected = Counter(dict.fromkeys(REASONS, 0))
        self.sent_bytes = self.received_bytes = self.link_bytes = 0
        self._heard_at: dict[int, float] = {}
        self._last_heard, self._why_unheard = clock(), ""
        self._outgoing: list[bytes] = []

    def publish(self, slot: Slot, array: Vector, value: bytes) -> None:
        self.topic.publish(slot, array, value)

    def latest(self, name: bytes, step: int | None = None, max_age: float | None = None) -> Latest:
        now, longest = self.clock(), self.topic.tables.max_age
        if max_age is not None and longest < max_age < math.inf:
            said = f"was asked for values up to {max_age:g} s old, but drops them after {longest:g}"
            self.notices.warn("max_age", f"{said} s. Raise runtime.max_age on every node.")
        since = now - (longest if max_age is None else min(max_age, longest))
        latest = self.topic.tables.latest(name, step, since, self.index, now)
        if latest.left_out:
            odd, shape = next(iter(latest.left_out.items()))
            self.notices.warn(
                ("shape", name, odd),
                f"leaves out {name_nodes([*latest.left_out])} under {name.decode()!r}, for another "
                f"shape, such as {shape}. Publish one shape under a name.",
            )
        return latest

    def receive(self, packet: bytes) -> None:
        now = self.clock()
        try:
            if (opened := self.headers.open(packet, now)) and self._lets_through(opened, now):
                self._note(opened, len(packet), now)
                self.gossip.receive(
                    opened.sender, self.topic.topic, opened.content, now - opened.delay
                )
        except Rejected as rejection:
            self._reject(rejection, now)

    def due_packets(self) -> list[bytes]:
        """Return what to send now. Call `note_sent` once it has left, and this again when `due`."""
        self.topic.expire()
        self.gossip.send_due()
        self._advise()
        packets, self._outgoing = self._outgoing, []
        return packets

    def note_sent(self, packets: list[bytes]) -> None:
        if cost := sum(self.link.cost(len(packet)) for packet in packets):
            self.topic.budget.spend(cost, self.clock())
            self.sent_bytes += sum(map(len, packets))
            self.link_bytes += cost

    def silent(self) -> list[int]:
        """Return the senders that have not been heard for two beats."""
        since = self.clock() - 2 * self.topic.schedule.beat
        return [node for node in self.senders if self._heard_at.get(node, -math.inf) < since]

    def silences(self) -> dict[int, float]:
        """Return for how long each sender that was once heard has been silent, beyond two beats."""
        heard_at = self._heard_at
        return {node: self.clock() - heard_at[node] for node in self.silent() if node in heard_at}

    def _broadcast(self, topic: bytes, content: bytes) -> float:
        self._outgoing.append(packet := self.headers.seal(content, self.clock()))
        return self.link.cost(len(packet)) / self.topic.budget.bytes_a_second

    def _lets_through(self, opened: Opened, now: float) -> bool:
        if not self.channel or opened.sender in self.channel.expected(int(now / ROUND_SECONDS)):
            return True
        self._why_unheard = (
            "The experiment's simulated network drops what comes. For the real links alone, set "
            'network.kind = "full" and network.loss = 0.'
        )
        return opened.sender == self.index  # A twin is noticed all the same.

    def _note(self, opened: Opened, size: int, now: float) -> None:
        self.heard[opened.sender] += 1
        self.missed[opened.sender] += opened.missed
        self.received_bytes += size
        self._heard_at[opened.sender] = self._last_heard = now
        self._why_unheard = ""
        if opened.delay > LONG_DELAY * self.topic.schedule.beat:
            self.notices.warn(
                "delay",
                f"gets packets from node {opened.sender} {opened.delay:.1f} s late. If that goes "
                "on, the link is full: lower runtime.megabits.",
            )

    def _reject(self, rejection: Rejected, now: float) -> None:
        reason, node = rejection.reason, rejection.node
        if reason == "rounds":  # Nodes that train may share the group.
            self._why_unheard = "It hears nodes that run rounds, and those do not share readings."
            return
        self.rejected[reason] += 1
        if reason == "twin":
            self.notices.warn(reason, "hears of another node with its index. Give each its own.")
        elif reason == "too_large":
            said = f"has no room for all readings of node {node}. Give all one max_megabytes."
            self.notices.warn(reason, said)
        elif reason in SETUP_ERRORS and node is not None and not self._is_heard(node, now):
            # Noise also damages the packets of a sender that is set up rightly.
            said = f"ignores node {node}, which {SETUP_ERRORS[reason]}."
            self.notices.warn((reason, node), said, after_times=3)

    def _is_heard(self, node: int, now: float) -> bool:
        return self._heard_at.get(node, -math.inf) > now - self.topic.tables.max_age

    def _advise(self) -> None:
        topic, runtime, now = self.topic, self.experiment.runtime, self.clock()
        if topic.backlog > LONG_BACKLOG * topic.schedule.beat:
            self.notices.warn(
                "budget",
                f"cannot fit its readings in runtime.megabits = {runtime.megabits:g}, so they age: "
                f"some wait {topic.backlog:.1f} s to be sent. Raise it, or publish less.",
            )
        if slot := topic.too_large:
            topic.too_large = None
            self.notices.warn(
                "mtu",
                f"cannot send {slot.name.decode()!r} of node {slot.node}, which is too large for "
                "its packets. Give all nodes the same runtime.mtu and runtime.megabits.",
            )
        alone = type(self.link) is Link or self.experiment.nodes == 1
        if now - self._last_heard > max(ADVISE_AFTER, runtime.max_age) and not alone:
            advice = self._why_unheard or "If others are publishing, check the link."
            self.notices.warn("unheard", f"hears no other node. {advice}")


def simulated_channel(experiment: Experiment, node: int) -> Channel | None:
    """Return the channel model, if the experiment asks for one.

    The default model joins all n nodes and no fewer, so it would keep two of ten devices apart.
    """
    check_no_faulty_or_ignored(experiment)
    return channels(experiment, [node])[0] if experiment.network.model_fields_set else None


def senders_of(experiment: Experiment, node: int, channel: Channel | None) -> list[int]:
    return channel.senders if channel else [j for j in range(experiment.nodes) if j != node]
