"""All readings as one topic of the gossip layer: it merges packets, and fills new ones."""

import math
from collections.abc import Callable, Iterator

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.gossip import Entry
from pulm_net.frames import Rejected
from pulm_net.packets.links import Link
from pulm_node.gossip import NEWS_DELAY
from pulm_node.readings import format
from pulm_node.readings.format import COUNTER_BITS, Content, Slot
from pulm_node.readings.schedule import Budget, Schedule
from pulm_node.readings.tables import Tables

USE_AVERAGE = "For large arrays, use `average` of pulm_node.join()."
PACKETS_AT_ONCE = 8
FEWEST_SHARES = 16  # of the memory, so that a small swarm's table stays small
AIR_SHARE, LONGEST_REST = 1 / 6, 0.15
"""A node that is keeping up uses this share of its budget, if that delays news by no more."""
EXPIRE_EVERY = 0.25
TWIN_AFTER = 2.0  # Ages miss the links' least delay, so an earlier incarnation may seem younger.


class ReadingsTopic:
    """The gossip layer's `Topic` for readings."""

    topic = b"readings"

    def __init__(
        self,
        experiment: Experiment,
        node: int,
        incarnation: int,
        max_bytes: int,
        link: Link,
        header_bytes: int,
        clock: Callable[[], float],
    ) -> None:
        self.node, self._link, self._header_bytes, self._clock = node, link, header_bytes, clock
        nodes, runtime = experiment.nodes, experiment.runtime
        self.schedule = Schedule(node, runtime.max_age)
        share_bytes = max_bytes // max(nodes, FEWEST_SHARES)
        self.tables = Tables(nodes, runtime.max_age, share_bytes, on_drop=self.schedule.drop)
        self.budget = Budget(round(runtime.megabits * 1e6) // 8)
        self._version = incarnation << COUNTER_BITS
        self.due, self.wanted = math.inf, lambda now: True
        self.backlog = 0.0
        """The longest that an entry had waited for the budget, when this node last sent."""
        self.too_large: Slot | None = None
        """An entry that could not be passed on, since it fits in no packet of this node."""
        self._began = self._expired_at = self._earliest = clock()
        self._is_behind = False

    def publish(self, slot: Slot, array: Vector, value: bytes) -> None:
        """Replace this node's entry. `value` is the array, encoded."""
        self._check_fits(slot, array)
        self.expire()
        self._version += 1
        try:
            self._merge(slot, Entry(self._version, value), self._clock())
        except Rejected:
            raise InputError(
                f"no room for {slot.name.decode()!r}: a node's readings may take "
                f"{self.tables.share_bytes:,} bytes in all. Use fewer names, or raise "
                f"max_megabytes on every node. {USE_AVERAGE}"
            ) from None

    def receive(self, sender: int, packet: bytes, now: float) -> None:
        """Merge a packet that left at this time. Raises Rejected after taking all that it can."""
        tables, rejection, oldest = self.tables, None, self._clock() - self.tables.max_age
        for name, step, entries in format.groups_in(packet):
            held = tables.entries(name, step)
            for node, version, age, value in entries:
                if (node in held and held[node].version == version) or now - age < oldest:
                    continue
                try:
                    self._take(Slot(name, step, node), Entry(version, value), now - age)
                except Rejected as latest:
                    rejection = latest
        if rejection:
            raise rejection

    def expire(self) -> None:
        if (now := self._clock()) >= self._expired_at + EXPIRE_EVERY:
            self._expired_at = now
            self.tables.expire(now)
            self.backlog = self.backlog if self.tables.names() else 0.0

    def packets(self, now: float) -> list[bytes]:
        """Return the packets that are due and that the budget allows. Each is of use by itself."""
        queue, self.backlog = self.schedule.queue(now, self.tables.is_newest)
        packets, cost, self._is_behind = list[bytes](), 0, True
        for content in self._filled(queue, now):
            if len(packets) == PACKETS_AT_ONCE or cost > NEWS_DELAY * self.budget.bytes_a_second:
                break
            cost += self._link.cost(self._header_bytes + content.size)
            if (free_at := self.budget.free_at(cost, now)) > now:
                self._earliest = now if packets else free_at
                break
            for slot in content.slots:
                self._note_sent(slot, now)
            self.schedule.note_packet(now)
            packets.append(bytes(content))
        else:
            self._is_behind = False
        return packets

    def sent(self, now: float, link_seconds: float) -> None:
        rest = max(NEWS_DELAY, min(link_seconds / AIR_SHARE, LONGEST_REST))
        pause = link_seconds if self._is_behind else max(link_seconds, rest)
        self._earliest = max(self._earliest, now + pause)
        self.due = max(self._earliest, self.schedule.next_due())

    def _take(self, slot: Slot, entry: Entry, born: float) -> None:
        if slot.node >= self.tables.nodes:
            raise Rejected("malformed")
        if slot.node != self.node:
            self._merge(slot, entry, born)
            return
        is_ours = entry.version >> COUNTER_BITS == self._version >> COUNTER_BITS
        if not is_ours and born > self._began + TWIN_AFTER:
            raise Rejected("twin", self.node)

    def _merge(self, slot: Slot, entry: Entry, born: float) -> None:
        held = self.tables.held(slot)
        if self.tables.merge(slot, entry, born) and self.tables.held(slot):
            unchanged_for = born - held[1] if held and held[0].value == entry.value else None
            due = self.schedule.note(slot, unchanged_for, self._clock())
            self.due = min(self.due, max(due, self._earliest))

    def _filled(self, queue: list[Slot], now: float) -> Iterator[Content]:
        """Yield packets' contents that hold these entries, in order."""
        content, largest = Content(), self._room(self.budget.bytes_a_second)
        # Packets of an even share of a second's budget leave none of it over.
        shares = math.ceil(self.budget.bytes_a_second / self._link.cost(self._link.largest))
        usual = self._room(self.budget.bytes_a_second // shares)
        for slot in queue:
            entry, born = self.tables.held(slot) or (None, -math.inf)
            if not entry or now - born > self.tables.max_age:
                self.schedule.drop(slot)
                continue
            if content.size and not content.add(slot, entry, now - born, usual):
                yield content
                content = Content()
            if not content.size and not content.add(slot, entry, now - born, largest):
                self.too_large = slot
                self.schedule.drop(slot)
        if content.size:
            yield content

    def _note_sent(self, slot: Slot, now: float) -> None:
        if held := self.tables.held(slot):
            self.schedule.sent(slot, held[1], self.tables.is_newest(slot), now)

    def _room(self, cost: int) -> int:
        """Return the content of the largest packet that the link takes and that costs so much."""
        link = self._link
        return min(link.largest, cost // link.copies - link.overhead) - self._header_bytes

    def _check_fits(self, slot: Slot, array: Vector) -> None:
        needed = format.largest_content(slot, array, self.tables.max_age)
        if needed <= (room := self._room(self.budget.bytes_a_second)):
            return
        by_mtu = needed > self._link.largest - self._header_bytes
        limit = "runtime.mtu and the interface allow" if by_mtu else "runtime.megabits allows"
        if not by_mtu and self._link.copies > 1:
            limit = f"runtime.megabits, shared by copies for {self._link.copies} peers, allows"
        raise InputError(
            f"{slot.name.decode()!r} needs {needed:,} bytes with its name, and {limit} "
            f"{max(0, room):,} in a packet. Raise that, send float32, or split the value over "
            f"several names. {USE_AVERAGE}"
        )
