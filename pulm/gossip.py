"""The state of a gossip table: one versioned entry for each node, kept until it expires.

`pulm_node/gossip.py` sends such tables on timers. Sparse updates send theirs in the rounds'
messages (`sparse/relay.py`), so that the channel model, the record and replay apply to them.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Generic, NamedTuple, TypeVar

V = TypeVar("V")


class Entry(NamedTuple):
    """One node's value, as it travels. Entries compare by version first."""

    version: int
    value: bytes


@dataclass(slots=True)
class Record(Generic[V]):
    """An entry's decoded value and age, shared by all the nodes whose entries are equal."""

    nodes: int  # a bit for each node that has this entry
    born: float  # when the entry was made, on this node's clock
    decoded: V


class Entries(Generic[V]):
    """The entries of one table that a node holds: one for each node, until it is too old."""

    def __init__(self, decode: Callable[[bytes], V], max_age: float) -> None:
        self._decode, self.max_age = decode, max_age
        self.by_node: dict[int, Entry] = {}
        self.decoded: dict[int, V] = {}
        self.records: dict[Entry, Record[V]] = {}

    def record_of(self, node: int) -> Record[V]:
        return self.records[self.by_node[node]]

    def store(self, node: int, entry: Entry, born: float) -> None:
        """Put an entry in place of the node's last. Raises Rejected if it cannot be decoded."""
        if entry not in self.records:
            repeated = (held := self.by_node.get(node)) and held.value == entry.value
            decoded = self.decoded[node] if repeated else self._decode(entry.value)
            self.records[entry] = Record(0, born, decoded)
        if self.by_node.get(node, entry) != entry:
            self._release(node)
        (record := self.records[entry]).nodes |= 1 << node
        self.by_node[node], self.decoded[node] = entry, record.decoded

    def drop(self, node: int) -> Entry:
        self._release(node)
        del self.decoded[node]
        return self.by_node.pop(node)

    def too_old(self, now: float) -> list[int]:
        """Return the nodes whose entries should be dropped."""
        if self.max_age == math.inf:
            return []
        old = (it.nodes for it in self.records.values() if now - it.born > self.max_age)
        return [node for nodes in old for node in members(nodes)]

    def _release(self, node: int) -> None:
        (record := self.record_of(node)).nodes &= ~(1 << node)
        if not record.nodes:
            del self.records[self.by_node[node]]


def members(nodes: int) -> Iterator[int]:
    """Yield the nodes whose bits are set."""
    while nodes:
        yield (node := nodes.bit_length() - 1)
        nodes ^= 1 << node
