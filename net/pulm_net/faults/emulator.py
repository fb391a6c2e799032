"""What netem does to packets, done to those that a node receives. It has no socket and no clock."""

import heapq
import itertools
import math
import random
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

from pulm_net.faults.rules import Impairment

Packet = bytes | memoryview
MOST_HELD_BYTES = 2**27
"""What would hold more than this back is dropped, as by a router whose queue is full."""
BOOKKEEPING_BYTES = 256  # for each packet that is held


class _Held(NamedTuple):
    due: float
    order: int
    sender: int
    packet: Packet
    rate: float


@dataclass
class _Link:
    in_burst: bool = False
    free_at: float = -math.inf  # when a link with a rate has carried all that it holds
    last_due: float = -math.inf


class Emulator:
    """Drops, repeats and holds back packets. If `ordered`, jitter keeps their order, like TCP."""

    def __init__(self, ordered: bool, draw: random.Random | None = None) -> None:
        self._ordered, self._draw = ordered, draw or random.Random()
        self._links: dict[int, _Link] = defaultdict(_Link)
        self._order, self._held_bytes = itertools.count(), 0
        self.held: list[_Held] = []

    @property
    def next_due(self) -> float:
        return self.held[0].due if self.held else math.inf

    def put(self, sender: int, packet: Packet, rule: Impairment, now: float) -> None:
        link, chance = self._links[sender], self._draw.random
        if rule.burst_loss and rule.burst:
            begins, ends = rule.burst_chances()
            link.in_burst = chance() >= ends if link.in_burst else chance() < begins
            if link.in_burst:
                return
        # A corrupt packet fails its checksum, so no program ever sees it.
        if chance() < rule.loss or chance() < rule.corrupt:
            return
        for _ in range(1 + (chance() < rule.duplicate)):
            if self.held and self._held_bytes + len(packet) > MOST_HELD_BYTES:
                return
            due = self._due(link, len(packet), rule, now)
            heapq.heappush(self.held, _Held(due, next(self._order), sender, packet, rule.rate))
            self._held_bytes += len(packet) + BOOKKEEPING_BYTES

    def _due(self, link: _Link, size: int, rule: Impairment, now: float) -> float:
        if rule.rate:
            now = link.free_at = max(link.free_at, now) + 8 * size / rule.rate
        if self._draw.random() < rule.reorder:
            return now
        due = now + max(0.0, rule.delay + self._draw.uniform(-rule.jitter, rule.jitter))
        link.last_due = max(due, link.last_due) if self._ordered else due
        return link.last_due

    def take(self, now: float) -> tuple[int, Packet] | None:
        """Return the next packet that is due, with its sender."""
        if self.next_due > now:
            return None
        held = heapq.heappop(self.held)
        self._held_bytes -= len(held.packet) + BOOKKEEPING_BYTES
        return held.sender, held.packet

    def release(self, sender: int, now: float) -> None:
        """Make all that is held of this sender due, in order, as when its link has healed."""
        own = sorted(it for it in self.held if it.sender == sender)
        self.held = [it for it in self.held if it.sender != sender]
        self.held += [it._replace(due=min(it.due, now), order=next(self._order)) for it in own]
        heapq.heapify(self.held)
        self._links.pop(sender, None)

    def under_way(self, now: float) -> Iterator[tuple[int, int]]:
        """Yield the sender of each packet that a narrow link is carrying, and the bytes so far."""
        for held in self.held:
            if held.rate and (arrived := len(held.packet) - (held.due - now) * held.rate / 8) > 0:
                yield held.sender, min(int(arrived), len(held.packet))
