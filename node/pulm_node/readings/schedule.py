"""When each entry is sent, and the budget that all of them share.

As in every gossip table, an entry goes out soon after it has brought news, and again at doubling
intervals. But each entry has a timer of its own, so that one value that changes does not drag all
others along. Quiet entries go out together, at a *beat* of a fifth of `max_age`.

A value that is published again unchanged is no news. It waits for the beat, unless the version
that this node last sent is getting old. It waits less while the links are *unsteady*, which a node
sees from gaps in what it gets. So a swarm in which nothing changes sends one packet a beat from
each node, and sends more when values are in danger of dropping out.
"""

import math
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from itertools import zip_longest

from pulm_node.readings.format import Slot

BEATS = 5  # in `max_age`
RELAY_SECONDS = 0.125
"""Others' news waits so long after a packet, to share the next with this node's own news."""
# In beats:
FIRST_REPEAT = 0.2
GETTING_OLD = 2.1  # the age of the version last sent, at which a newer one waits no longer
GETTING_OLD_IF_UNSTEADY = 0.5
GAP = 1.5  # between the births of two versions that came, which shows that some were lost


@dataclass(slots=True)
class _Timer:
    due: float = math.inf
    interval: float = 0.0  # until the repeat after that
    is_news: bool = True
    is_off_beat: bool = False  # It goes out before the beat, and then in place of the beat.
    born_as_sent: float = -math.inf


class Schedule:
    """Keeps a timer for each entry that a node holds."""

    def __init__(self, node: int, max_age: float) -> None:
        self.node, self.beat = node, max_age / BEATS
        self._relay_seconds = min(RELAY_SECONDS, self.beat / 4)
        self._timers: dict[Slot, _Timer] = {}
        self._sent_at = self._unsteady_until = -math.inf
        self._turn = 0

    def note(self, slot: Slot, unchanged_for: float | None, now: float) -> float:
        """Note that a slot has a new entry, and return when that is due.

        `unchanged_for` is how much younger it is than the entry before, if it has the same value.
        """
        timer = self._timers.get(slot) or self._timers.setdefault(slot, _Timer())
        soon = now if slot.node == self.node else max(now, self._sent_at + self._relay_seconds)
        if unchanged_for is None:
            # News that replaces unsent news keeps its place in the queue.
            timer.due = min(timer.due, soon) if timer.is_news else soon
            timer.is_news, timer.interval = True, FIRST_REPEAT * self.beat
            return timer.due
        if unchanged_for > GAP * self.beat and slot.node != self.node:
            self._unsteady_until = now + BEATS * self.beat
        steady = now >= self._unsteady_until
        old = GETTING_OLD if steady else GETTING_OLD_IF_UNSTEADY
        if (due := max(soon, timer.born_as_sent + old * self.beat)) < timer.due:
            timer.due, timer.is_off_beat = due, steady
        return timer.due

    def drop(self, slot: Slot) -> None:
        self._timers.pop(slot, None)

    def next_due(self) -> float:
        return min((timer.due for timer in self._timers.values()), default=math.inf)

    def has_own_news(self) -> bool:
        return any(it.is_news and slot.node == self.node for slot, it in self._timers.items())

    def queue(self, now: float, is_newest: Callable[[Slot], bool]) -> tuple[list[Slot], float]:
        """Return the slots to send now, in order, and the backlog: how long one has had to wait.

        Own and relayed news, steps and repeats take turns, so that none starves another. The
        newest steps go first, and repeats of earlier steps get only what is left of the budget.
        """
        kinds: dict[tuple[str, bool], list[tuple[float, int, Slot]]] = defaultdict(list)
        earlier_steps: list[tuple[float, int, Slot]] = []
        backlog, horizon = 0.0, now + self._relay_seconds
        for order, (slot, timer) in enumerate(self._timers.items()):
            if timer.due > horizon:
                continue
            relayed, waited = slot.node != self.node, now - timer.due
            if timer.is_news:
                backlog = max(backlog, waited)
                if slot.step is None:
                    kinds["news", relayed].append((timer.due, order, slot))
                else:
                    kinds["new steps", relayed].append((-timer.due, order, slot))
            elif slot.step is None or is_newest(slot):
                backlog = max(backlog, waited if waited > self.beat else 0)
                kinds["repeats", relayed].append((timer.due, order, slot))
            else:
                earlier_steps.append((timer.interval, -order, slot))
        lists = *(kinds[kind] for kind in sorted(kinds)), earlier_steps
        *queues, rest = ([slot for _, _, slot in sorted(it)] for it in lists)
        first = self._turn % max(1, len(queues))
        turns = zip_longest(*queues[first:], *queues[:first])
        return [slot for turn in turns for slot in turn if slot] + rest, backlog

    def note_packet(self, now: float) -> None:
        self._sent_at, self._turn = now, self._turn + 1

    def sent(self, slot: Slot, born: float, is_newest: bool, now: float) -> None:
        """Set the time of an entry's next repeat. Only a node's newest step joins the beat."""
        timer = self._timers[slot]
        after = now + self._relay_seconds + timer.is_off_beat * self.beat
        timer.is_news, timer.is_off_beat, timer.born_as_sent = False, False, born
        if timer.interval < self.beat or not (is_newest or slot.step is None):
            timer.due, timer.interval = now + timer.interval, 2 * timer.interval
        else:
            timer.due = (after // self.beat + 1) * self.beat


class Budget:
    """Keeps the bytes that are sent in any one second within a limit."""

    def __init__(self, bytes_a_second: int) -> None:
        self.bytes_a_second, self._total = bytes_a_second, 0
        self._spent: deque[tuple[float, int]] = deque()  # when it is free again, and the bytes

    def free_at(self, size: int, now: float) -> float:
        """Return the earliest time at which so many bytes may be sent."""
        while self._spent and self._spent[0][0] <= now:
            self._total -= self._spent.popleft()[1]
        excess, when = self._total + size - self.bytes_a_second, now
        for free_again, spent in self._spent:
            if excess <= 0:
                break
            excess, when = excess - spent, free_again
        return when if excess <= 0 else math.inf

    def spend(self, size: int, now: float) -> None:
        self._spent.append((now + 1, size))
        self._total += size
