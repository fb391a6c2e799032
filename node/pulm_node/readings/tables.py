"""The readings that a node holds: a gossip table for each name and step.

- Of two entries from one incarnation of a node, the one with the higher counter wins.
- Between incarnations, the younger entry wins. Ages need no common clock, so a node that restarts
  with no disk and a wrong clock is believed at once, even if it hears nobody.
- An entry that has been dropped never returns, whoever still passes it on or replays it: for each
  incarnation, a tombstone holds the highest version dropped, and none up to it is taken again.
- Each node has an equal share of the memory. Past it, that node's oldest steps make room, and
  values under further names are refused.
"""

from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from pulm.gossip import Entries, Entry, Record
from pulm_net.frames import Rejected
from pulm_net.packets.header import incarnations_kept
from pulm_node.readings.format import COUNTER_BITS, Slot, Value, decode_value
from pulm_node.readings.latest import Latest

ENTRY_BYTES = 64  # An entry counts for so much of a share, beside its name and its value.


@dataclass
class _Share:
    """What is held of one node."""

    used: int = 0
    used_by_steps: int = 0
    steps: dict[Slot, None] = field(default_factory=dict)
    """The slots of its values that have a step, oldest first."""
    tombstones: dict[tuple[int, bool], int] = field(default_factory=dict)
    """The highest version that was dropped, by incarnation and by whether it had a step."""


class Tables:
    """All the entries that one node holds, by name and step."""

    def __init__(
        self, nodes: int, max_age: float, share_bytes: int, on_drop: Callable[[Slot], None]
    ) -> None:
        self.nodes, self.max_age, self.share_bytes = nodes, max_age, share_bytes
        self._on_drop = on_drop
        self._tables: dict[tuple[bytes, int | None], Entries[Value]] = {}
        self._newest: dict[bytes, dict[int, int | None]] = {}
        """By name and node, the step of the value that was published last."""
        self._shares: dict[int, _Share] = {}

    def names(self) -> list[bytes]:
        return [*self._newest]

    def entries(self, name: bytes, step: int | None) -> dict[int, Entry]:
        return table.by_node if (table := self._tables.get((name, step))) else {}

    def held(self, slot: Slot) -> tuple[Entry, float] | None:
        """Return the entry in this slot, and when it was born."""
        table = self._tables.get(slot[:2])
        entry = table.by_node.get(slot.node) if table else None
        return (entry, table.records[entry].born) if table and entry else None

    def is_newest(self, slot: Slot) -> bool:
        return self._newest.get(slot.name, {}).get(slot.node, -1) == slot.step

    def merge(self, slot: Slot, entry: Entry, born: float) -> bool:
        """Take an entry if it supersedes the one held, and return whether it did.

        Raises Rejected if its value is not finite, or does not fit in its node's share.
        """
        share, held = self._shares.setdefault(slot.node, _Share()), self.held(slot)
        if entry.version <= share.tombstones.get(_tombstone_key(slot, entry), -1):
            return False
        if held and not _supersedes((entry, born), held):
            return False
        kept = share.used - share.used_by_steps
        kept -= _bytes(slot, held[0]) if held and slot.step is None else 0
        if kept + _bytes(slot, entry) > self.share_bytes:
            raise Rejected("too_large", slot.node)
        table = self._tables.get(slot[:2]) or Entries(decode_value, self.max_age)
        table.store(slot.node, entry, born)
        self._tables[slot[:2]] = table
        if held:
            self._count(slot, held[0], -1)
            if _tombstone_key(slot, held[0]) != _tombstone_key(slot, entry):
                self._add_tombstone(slot, held[0])
        self._count(slot, entry, +1)
        newest = self._newest.setdefault(slot.name, {})
        last = slot.node in newest and self.held(slot._replace(step=newest[slot.node]))
        if not last or _supersedes((entry, born), last):
            newest[slot.node] = slot.step
        while share.used > self.share_bytes:
            self._drop(next(iter(share.steps)))
        return True

    def expire(self, now: float) -> None:
        for (name, step), table in [*self._tables.items()]:
            for node in table.too_old(now):
                self._drop(Slot(name, step, node))

    def latest(self, name: bytes, step: int | None, since: float, own: int, now: float) -> Latest:
        """Return the values of this step, or else each node's newest, that were born `since`."""
        newest = self._newest.get(name, {})
        steps = newest if step is None else dict.fromkeys(self.entries(name, step), step)
        records = (
            (node, self._tables[name, steps[node]].record_of(node)) for node in sorted(steps)
        )
        fresh = {node: record for node, record in records if record.born >= since}
        shapes = {node: _shape(record) for node, record in fresh.items()}
        if own in shapes or not shapes:
            shape = shapes.get(own)
        elif own in newest:
            shape = _shape(self._tables[name, newest[own]].record_of(own))
        else:
            ((shape, _),) = Counter(shapes.values()).most_common(1)
        alike = [node for node in fresh if shapes[node] == shape]
        return Latest(
            values={node: fresh[node].decoded for node in alike},
            ages={node: max(0.0, now - fresh[node].born) for node in alike},
            steps={node: it for node in alike if (it := steps[node]) is not None},
            left_out={node: it for node, it in shapes.items() if it != shape},
        )

    def _drop(self, slot: Slot) -> None:
        table, newest = self._tables[slot[:2]], self._newest.get(slot.name, {})
        self._count(slot, entry := table.drop(slot.node), -1)
        self._add_tombstone(slot, entry)
        if not table.by_node:
            del self._tables[slot[:2]]
        if newest.get(slot.node, -1) == slot.step:
            del newest[slot.node]
            if not newest:
                del self._newest[slot.name]
        self._on_drop(slot)

    def _count(self, slot: Slot, entry: Entry, sign: int) -> None:
        """Add an entry to its node's share, or take it away."""
        share, size = self._shares[slot.node], sign * _bytes(slot, entry)
        share.used += size
        if slot.step is not None:
            share.used_by_steps += size
            if sign > 0:
                share.steps[slot] = None
            else:
                del share.steps[slot]

    def _add_tombstone(self, slot: Slot, entry: Entry) -> None:
        tombstones, key = self._shares[slot.node].tombstones, _tombstone_key(slot, entry)
        tombstones[key] = max(tombstones.pop(key, 0), entry.version)
        if len(tombstones) > 2 * incarnations_kept(self.nodes):
            del tombstones[next(iter(tombstones))]


def _supersedes(heard: tuple[Entry, float], held: tuple[Entry, float]) -> bool:
    """Compare two entries of one node, each with its time of birth."""
    (new, new_born), (old, old_born) = heard, held
    if new.version >> COUNTER_BITS == old.version >> COUNTER_BITS:
        return new.version > old.version
    return new_born > old_born


def _tombstone_key(slot: Slot, entry: Entry) -> tuple[int, bool]:
    """Values with a step may be evicted early, so they have a tombstone apart from the others."""
    return entry.version >> COUNTER_BITS, slot.step is None


def _bytes(slot: Slot, entry: Entry) -> int:
    return ENTRY_BYTES + len(slot.name) + len(entry.value)


def _shape(record: Record[Value]) -> tuple[int, ...]:
    return record.decoded.shape if isinstance(record.decoded, np.ndarray) else ()
