"""Gossip: tables with one versioned entry for each node, which every node merges and passes on.

A user of this layer opens a `Table`, publishes its own value, and waits until a test of its own
says that the table is complete enough. There are no rounds, and nothing is acknowledged.

- A node broadcasts all the entries that it holds, so a value reaches every node to which any path
  leads. An entry does not say who passed it on, so nobody learns who hears whom.
- Merging is idempotent and ignores order, so packets may be lost, repeated or late.
- A table goes out at once when its node publishes, soon after it has brought news, and otherwise
  at doubling intervals. That is the timer of Trickle (RFC 6206), without its suppression.
- A table of many records nearly always has news, and would flood its listeners. So it goes out
  whole less often the larger it is, and in between only its new records do.
- An entry carries its age, so old ones drop out everywhere with no common clock.
- A restarted node that hears an entry of its former self publishes its own again, under a higher
  version.
- A value of a model's size is in no table. It goes to a *listener*, and is sent again only if the
  table of its user shows that a node still lacks it: see `api/transfer.py`.
- Live readings are many tables that share small packets and a budget: see `readings/`.
- Sparse updates and their table ride in the rounds' messages: see `pulm/sparse/`.

A `Table`'s packet is its sender's `depth` (4 bytes) and a list of records. A record is a version
(8), an age in milliseconds (4), the sizes of the next two fields (2 and 4), a bit for each node
that has this entry, and the value. Nodes mostly publish the same, so a thousand of them take a few
records.
"""

import math
import operator
import struct
from collections.abc import Callable, Iterator
from typing import Generic, Protocol, TypeVar

from pulm.gossip import Entries, Entry, members
from pulm_net.frames import Rejected
from pulm_node.waits import Source, Wait, Waiting

V = TypeVar("V")
DEPTH, RECORD = struct.Struct("<I"), struct.Struct("<QIHI")
LAST_VERSION = 2**62
PACKET_BYTES = 60_000  # Only a record that is larger by itself makes a larger packet.
PACKETS_AT_ONCE = 4  # The others get their turn the next time.
NEWS_DELAY, FIRST_REPEAT = 0.02, 0.05
FEW_RECORDS, SECONDS_A_RECORD = 16, 0.02  # Each record past the few delays the next whole table.


class Topic(Protocol):
    """What `Gossip` sends and feeds: a `Table`, or tables that share their packets."""

    topic: bytes
    due: float
    wanted: Callable[[float], bool]

    def receive(self, sender: int, packet: bytes, now: float) -> None: ...

    def packets(self, now: float) -> list[bytes]: ...

    def sent(self, now: float, link_seconds: float) -> None: ...


def keep_first(heard: Entry, held: Entry) -> bool:
    """Replace no entry. This is `supersedes` for a table whose values may not change."""
    return False


class Table(Generic[V]):
    """One node's copy of a table. It knows no clock and no transport."""

    def __init__(
        self,
        topic: bytes,
        node: int,
        nodes: int,
        decode: Callable[[bytes], V],
        *,
        supersedes: Callable[[Entry, Entry], bool] = operator.gt,
        max_age: float = math.inf,
        slowest: float = 1.0,
        wanted: Callable[[float], bool] = lambda now: True,
        calm: float = 0.0,
    ) -> None:
        """`topic` is eight bytes, and `decode` reads a value or raises Rejected.

        `supersedes` is the way to merge: whether an entry that was heard replaces the one held.
        The table is sent at least every `slowest` seconds, for as long as it is `wanted`.
        An entry that repeats its node's value within `calm` seconds does not count as news.
        """
        self.topic, self.node, self.nodes, self.wanted = topic, node, nodes, wanted
        self._supersedes, self._slowest, self._calm = supersedes, slowest, calm
        self._held = Entries(decode, max_age)
        self._own: Entry | None = None
        self.updated_at: dict[int, float] = {}
        """When each node's entry was last replaced here."""
        self.changes = 0
        """How often an entry has been replaced here."""
        self.outdated_at = -math.inf
        """When a sender last showed that it lacks an entry that is held here."""
        self.own_as_heard: bytes | None = None
        """A value under our own index that others hold, and that this process does not."""
        self.depth = 0
        """For a user that must know when no more entries can come: see `sync/vote.py`."""
        self.sender_depths: dict[int, int] = {}
        """The depth in each sender's latest packet. Depths are not passed on."""
        self.due = math.inf
        """When to send the table next."""
        self._earliest, self._interval, self._next_packet = -math.inf, FIRST_REPEAT, 0
        self._unsent: dict[int, None] = {}  # the nodes whose entries are new since the last packets
        self._whole_at = -math.inf

    def publish(self, value: bytes, now: float) -> None:
        """Replace this node's entry, and have the table sent at once."""
        version = max(self._own.version + 1 if self._own else 1, self._highest_version())
        self._set_own(Entry(version, value), now)
        self.due = now

    def refresh(self, now: float) -> None:
        """Keep this node's entry from growing old. Call it often.

        Nodes take up each other's versions, so that equal values go on sharing one record.
        """
        if own := self._own:
            record = self._held.records.get(own)
            old = not record or now - record.born > self._held.max_age / 3
            if old or own.version < self._highest_version():
                self._set_own(Entry(max(own.version + 1, self._highest_version()), own.value), now)

    def values(self, now: float) -> dict[int, V]:
        """Return the value of each node that has a recent enough entry."""
        self._expire(now)
        return self._held.decoded.copy()

    def receive(self, sender: int, packet: bytes, now: float) -> None:
        """Merge a packet that came at this time. Raises Rejected if it cannot be read."""
        self._expire(now)
        for entry, age, nodes in [*_records_in(packet)]:
            known = self._held.records.get(entry)
            unknown = nodes & ~(known.nodes if known else 0) & ((1 << self.nodes) - 1)
            for node in members(unknown if age <= self._held.max_age else 0):
                self.merge(node, entry, now, age)
        (self.sender_depths[sender],) = DEPTH.unpack_from(packet)

    def merge(self, node: int, entry: Entry, now: float, age: float = 0.0) -> None:
        if node == self.node:
            self.own_as_heard = entry.value
            if self._own and self._supersedes(entry, self._own):
                self._set_own(Entry(entry.version + 1, self._own.value), now)
        elif (held := self._held.by_node.get(node)) is None or self._supersedes(entry, held):
            self._store(node, entry, now, age)
        else:
            self.outdated_at = now

    def packets(self, now: float) -> list[bytes]:
        """Return what to broadcast now. Each packet is of use by itself."""
        self._expire(now)
        records, by_node = self._held.records, self._held.by_node
        pause = min((len(records) - FEW_RECORDS) * SECONDS_A_RECORD, self._slowest)
        # A depth vouches for all entries, so a table that has one always goes out whole.
        if self.depth or now >= self._whole_at + pause:
            self._whole_at = now
        else:
            records = {by_node[j]: self._held.record_of(j) for j in self._unsent if j in by_node}
        self._unsent = {}
        packets: list[bytearray] = []
        for (version, value), record in records.items():
            nodes = record.nodes.to_bytes(-(-self.nodes // 8), "little")
            age = min(max(0, math.ceil(1000 * (now - record.born))), 2**32 - 1)
            packed = RECORD.pack(version, age, len(nodes), len(value)) + nodes + value
            if not packets or len(packets[-1]) + len(packed) > PACKET_BYTES:
                packets.append(bytearray(DEPTH.pack(self.depth)))
            packets[-1] += packed
        first = self._next_packet % max(1, len(packets))
        self._next_packet = first + PACKETS_AT_ONCE
        return [bytes(it) for it in (packets[first:] + packets[:first])[:PACKETS_AT_ONCE]]

    def sent(self, now: float, link_seconds: float) -> None:
        """Set the next time to send, given how long the link takes for what was just sent."""
        self._earliest = now + max(NEWS_DELAY, link_seconds)
        self.due = max(self._earliest, now + self._interval) if self._held.records else math.inf
        self._interval = min(2 * self._interval, self._slowest)

    def _highest_version(self) -> int:
        return max((entry.version for entry in self._held.records), default=0)

    def _set_own(self, entry: Entry, now: float) -> None:
        self._own = entry
        self._store(self.node, entry, now)

    def _store(self, node: int, entry: Entry, now: float, age: float = 0.0) -> None:
        replaced = self._held.by_node.get(node, entry)
        self._held.store(node, entry, now - age)
        self.changes += 1
        recent = now - self.updated_at.get(node, -math.inf) < self._calm
        self.updated_at[node], self._unsent[node] = now, None
        if not (recent and replaced.value == entry.value):
            self.due, self._interval = min(self.due, self._earliest), FIRST_REPEAT

    def _expire(self, now: float) -> None:
        for node in self._held.too_old(now):
            self._held.drop(node)


class Gossip:
    """The tables that a node has open: it sends each when it is due, and hands out packets."""

    def __init__(self, broadcast: Callable[..., float], clock: Callable[[], float]) -> None:
        """`broadcast` takes a topic and a packet's parts, and returns the seconds on the link."""
        self.broadcast, self.clock = broadcast, clock
        self._tables: dict[bytes, Topic] = {}
        self._early: dict[int, tuple[bytes, bytes, float]] = {}
        """Each sender's latest packet for a table that is not open, with its topic and time."""
        self.listeners: dict[bytes, Callable[[int, bytes | memoryview], None]] = {}
        """By topic, what takes a sender's packet that is too large for a table."""

    def open(self, table: Topic) -> None:
        self._tables[table.topic] = table
        for sender, (topic, packet, came) in [*self._early.items()]:
            if topic == table.topic:
                del self._early[sender]
                try:
                    table.receive(sender, packet, came)
                except Rejected:
                    continue  # As if it had been lost.

    def close(self, table: Topic) -> None:
        self._tables.pop(table.topic, None)

    def receive(self, sender: int, topic: bytes, packet: bytes | memoryview, now: float) -> None:
        if table := self._tables.get(topic):
            table.receive(sender, bytes(packet), now)
        elif listener := self.listeners.get(topic):
            listener(sender, packet)
        else:
            self._early[sender] = topic, bytes(packet), now

    def send(self, table: Topic) -> None:
        now = self.clock()
        table.sent(now, sum(self.broadcast(table.topic, it) for it in table.packets(now)))

    def send_due(self) -> float:
        """Send the tables that are due, and return when the next one is."""
        now, next_due = self.clock(), math.inf
        for table in self._tables.values():
            if table.due < math.inf and table.wanted(now):
                if table.due <= now:
                    self.send(table)
                next_due = min(next_due, table.due)
        return next_due

    def until(self, done: Callable[[], object], seconds: float = math.inf) -> Waiting[bool]:
        """Gossip until `done` says so, and return False if the seconds run out first."""
        deadline = self.clock() + seconds
        while True:
            finished, next_due = bool(done()), self.send_due()
            if finished or self.clock() >= deadline:
                return finished
            yield Wait(Source.FRAME, min(deadline, next_due))


def _records_in(packet: bytes) -> Iterator[tuple[Entry, float, int]]:
    """Yield each record's entry, its age in seconds, and the bits of its nodes."""
    if len(packet) < (end := DEPTH.size):
        raise Rejected("malformed")
    while end < len(packet):
        if len(packet) < end + RECORD.size:
            raise Rejected("malformed")
        version, age, nodes_size, value_size = RECORD.unpack_from(packet, end)
        nodes_at = end + RECORD.size
        value_at, end = nodes_at + nodes_size, nodes_at + nodes_size + value_size
        if end > len(packet) or version > LAST_VERSION:
            raise Rejected("malformed")
        nodes = int.from_bytes(packet[nodes_at:value_at], "little")
        yield Entry(version, packet[value_at:end]), age / 1000, nodes
