"""How sparse updates reach every node, and count there exactly once. No I/O, and no weights.

Spreading. A node sends its own update once. It then sends every update that it holds, its own
too, `algorithm.repeats` more times. All that is blind: it does not depend on any other node.

Repairs. Each node publishes which updates it holds, in a gossip table that rides in the same
messages. A node that keeps an update sends it again if an entry, made since the update was last
sent, shows that some node lacks it. It makes no difference how many do, or whether they can hear
this node. The update's own node repairs at once. The others draw lots, with better odds the fewer
messages they hear and the longer the lack lasts. The pause between repairs grows with their
number, so a node that hears nobody costs little. Nobody waits for a repair.

Exactly once. `applied` is the set of updates in this node's weights. It goes wherever they go: into
checkpoints, and to a node that takes them whole. An update that is in it is never applied again.

What is kept. A node keeps the newest `algorithm.memory` updates of each node. An older one is
*settled*: it is in the weights, and cannot be sent again. If some node lacks a settled update,
the message *offers* the weights, by naming all settled updates. A listener that lacks some of
those takes the weights whole, and then applies the updates that it keeps and they lack.

Merging. After a long partition both sides have settled updates that the other lacks, and only one
side's can be kept. Both compare the same two sets, and the lighter side takes the other's weights.
Its own settled updates are then `lost`. They stay in `known`, and so in the certificate.

Time is counted in *ticks*, which are a Lamport clock: a node's tick grows by one in each round,
and is never behind that of a message that it has heard.
"""

import operator
from collections.abc import Sequence
from functools import partial, reduce
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.errors import Rejected
from pulm.experiment import Experiment
from pulm.gossip import Entries, Entry
from pulm.sparse.codes import Layout, check_update, most_bytes
from pulm.sparse.holdings import Holdings, UpdateCounts, UpdateId
from pulm.sparse.message import (
    Message,
    Status,
    Update,
    Want,
    read_message,
    read_status,
    write_message,
    write_table,
)
from pulm.sparse.store import RECENT_PERIODS, Choice, Store
from pulm.varints import Reader, sized, varint, varints

MORE_IN_A_TRANSFER = 8  # times as many updates are kept while a node takes whole weights
UPDATES_BYTES, TABLE_BYTES_A_NODE = 2**26, 16
TABLE_ROUNDS = 2  # A table that asks for nothing is sent in this many rounds after each change.
ENTRY_ROUNDS = 2  # An entry that asks for something is passed on in this many rounds.
IN_FLIGHT = 2  # This many updates of each node may be lacking just because they are new.


def message_bytes(experiment: Experiment, layout: Layout) -> int:
    """Return the size of a full message, which has room for n + 1 updates."""
    update = most_bytes(layout, experiment.algorithm.top_k or 1) + 32
    count = max(2, min(experiment.nodes + 1, UPDATES_BYTES // update))
    return count * update + TABLE_BYTES_A_NODE * experiment.nodes


class Offer(NamedTuple):
    """Whole weights that a sender could give."""

    source: int
    heard_at: int
    settled: Holdings


class Relay:
    """One node's updates. In each round its user calls `speak` and then `hear`."""

    def __init__(self, experiment: Experiment, node: int, layout: Layout) -> None:
        self.node, self.nodes, self.layout = node, experiment.nodes, layout
        self._experiment, self._algorithm = experiment, experiment.algorithm
        self.transfer_rounds = MORE_IN_A_TRANSFER * self._algorithm.memory * self._algorithm.rounds
        """The rounds that a transfer may take. The updates that it lacks are kept that long."""
        self.incarnation = 0
        self._start_over()

    def _start_over(self) -> None:
        self.applied = self.held = self.known = Holdings()
        """The updates in the weights; those and the ones that wait; and all that were heard of."""
        self.lost = 0
        """How many updates this node has given up by taking another's weights."""
        self.offer: Offer | None = None
        """The weights that this node should take in place of its own."""
        self.recovering = self._is_in_period = False
        self.is_unnamed = False
        """Whether no set of updates describes the weights: see `forget_updates`."""
        self.keeps_more = False
        """Whether the relay's user knows of a node that is taking whole weights."""
        self.tick = self._number = self._changed_at = self._heard = 0
        self._fresh: tuple[int, bytes] | None = None
        """The tick and the content of this node's own update, until a round has sent it."""
        self.store = Store(self._experiment, self.node)
        max_age = RECENT_PERIODS * self._algorithm.rounds + self.nodes
        self._table = Entries(partial(read_status, nodes=self.nodes), max_age)
        self._received_at: dict[int, int] = {}
        """By node, the tick at which its entry came."""
        self._only_in_weights, self._taken_at = Holdings(), 0
        """Recent updates that came only inside whole weights, and the tick at which they did.

        For a while, this node passes them on if it hears them, and does not offer its weights for
        them. Otherwise each transfer would call for the next, around a ring for ever."""
        self._choice: Choice | None = None

    def incarnate(self, incarnation: int) -> None:
        """Name the next updates anew, since an earlier process may have used their numbers."""
        if incarnation != self.incarnation:
            self.incarnation, self._number = incarnation, 0

    def divisor(self) -> int:
        """Return what this node's next update is divided by: n, whoever is alive.

        With elastic membership, it is the number of nodes that have made updates lately.
        """
        if not (self._experiment.elastic and self.store.kept):
            return self.nodes
        active = self.store.recent_nodes() | {self.node}
        return max(len(active), self._experiment.runtime.min_nodes or 1)

    def publish(self, content: bytes) -> None:
        """Send this as the node's next update."""
        self._fresh = self.tick, content

    def fall_behind(self) -> None:
        """Make no updates until `hear` finds the node caught up.

        An update whose round never ended is dropped. If a node has heard it, it comes back.
        """
        self._number += self._fresh is not None
        self._fresh, self._choice, self.recovering = None, None, True

    def statuses(self) -> dict[int, Status]:
        """Return the other nodes' entries in the gossip table, until they expire."""
        return self._table.decoded

    def speak(self, want: Want | None = None, piece: bytes = b"") -> Vector:
        """Return this round's message. It counts as sent only once the round ends."""
        fresh = [Update(self._next_name(), *self._fresh)] if self._fresh else []
        room = message_bytes(self._experiment, self.layout) - sum(len(it.content) for it in fresh)
        self._choice = self.store.choose(self._lacked_at(), self.tick, self._heard, room)
        own = Holdings.of(it.name for it in fresh)
        known, table, offer = self.known | own, b"", b""
        statuses = {self.node: (0, Status(self.held | own, self.recovering, want))}
        for node, version in self._entries_to_pass_on().items():
            statuses[node] = self.tick - version, self.statuses()[node]
        settled = self.offered()
        if any(settled - it.held for it in self.statuses().values()):
            offer = (known - settled).encode()
        is_news = self.tick < self._changed_at + TABLE_ROUNDS or fresh or len(statuses) > 1
        if is_news or offer or want or self.recovering or self._held_anywhere() - self.held:
            table = write_table(known, statuses)
        updates = fresh + [it.update for it in self._choice.sent]
        message = write_message(self.node, self.tick, updates, table, offer, piece)
        return np.frombuffer(message, np.uint8)

    def _next_name(self) -> UpdateId:
        return UpdateId(self.node, self.incarnation, self._number)

    def _held_anywhere(self) -> Holdings:
        statuses = [*self.statuses().values()]  # An observer's thread may be asking.
        return reduce(operator.or_, (it.held for it in statuses), self.held)

    def _entries_to_pass_on(self) -> dict[int, int]:
        """Return, by node, the version of each new entry that asks for updates or weights.

        An entry does not count as lacking an update that was made at the same tick or later.
        """
        anywhere, entries = self._held_anywhere(), {}
        for node, status in sorted(self.statuses().items()):
            if self.tick <= self._received_at[node] + ENTRY_ROUNDS:
                version = self._table.by_node[node].version
                if lacking := anywhere - status.held:
                    lacking -= self.store.names(made_from=version)
                if lacking or status.recovering or status.want:
                    entries[node] = version
        return entries

    def _lacked_at(self) -> dict[UpdateId, int]:
        """Return each kept update that a node lacks, with the newest tick at which one said so."""
        lacked_at: dict[UpdateId, int] = {}
        for node, status in self.statuses().items():
            version, lacking = self._table.by_node[node].version, self.held - status.held
            for name in filter(lacking.__contains__, self.store.kept if lacking else ()):
                lacked_at[name] = max(version, lacked_at.get(name, 0))
        return lacked_at

    def fault(self, encoded: Vector) -> str | None:
        """Return why a message must be rejected, or None."""
        try:
            for update in read_message(encoded.tobytes(), self.nodes).updates:
                if update.name not in self.store.kept:
                    check_update(update.content, self.layout)
        except Rejected as rejection:
            return rejection.reason
        return None

    def hear(self, inbox: Sequence[Vector]) -> list[Message]:
        """End a round with messages that have no `fault`, and return them as they were read."""
        messages = [read_message(it.tobytes(), self.nodes) for it in inbox]
        self._note_sent()
        self.tick, self._heard = max([self.tick, *(it.tick for it in messages)]), len(messages)
        before, known, self._is_in_period = self.held, self.known, True
        for message in messages:
            self.known |= message.known
            for update in message.updates:
                self._keep(update, message.tick)
            for node, entry in message.entries.items():
                if node != self.node and entry > self._table.by_node.get(node, Entry(-1, b"")):
                    self._table.store(node, entry, born=entry.version)
                    self._received_at[node] = self.tick
        self.tick += 1
        for node in self._table.too_old(self.tick):
            self._table.drop(node)
        if (self.held, self.known) != (before, known):
            self._changed_at = self.tick
        self._weigh_offers(messages)
        self.recovering &= bool(self.offer) or not any(map(self._has_caught_up_with, messages))
        return messages

    def _note_sent(self) -> None:
        if self._choice:
            self.store.note_sent(self._choice, self.tick)
        if self._fresh:
            self._keep(Update(self._next_name(), *self._fresh), self.tick)
            self._number += 1
        self._fresh = self._choice = None

    def _keep(self, update: Update, tick: int) -> None:
        if kept := self.store.kept.get(update.name):
            kept.sent_at = max(kept.sent_at, tick)
        elif update.name not in self.held or update.name in self._only_in_weights:
            self.store.add(update)
            one = Holdings.of([update.name])
            self.held, self.known = self.held | one, self.known | one

    def _has_caught_up_with(self, message: Message) -> bool:
        """Return whether the sender is up to date, and has little that this node can still get."""
        if not (entry := message.entries.get(message.sender)):
            return False
        status = read_status(entry.value, self.nodes)
        lacking = status.held - self.held - (message.offer or Holdings())
        return not status.recovering and max(lacking.by_node().values(), default=0) <= IN_FLIGHT

    def settled(self) -> Holdings:
        """Return the updates that are in the weights, and can no longer be sent."""
        return self.applied - self.store.names()

    def offered(self) -> Holdings:
        """Return the settled updates, without those that other nodes should still keep."""
        return self.settled() - self._only_in_weights

    def should_take(self, held: Holdings, settled: Holdings) -> bool:
        """Return whether to give up this node's weights for ones with these updates."""
        return (settled - self.held).outweighs(self.settled() - held)

    def _weigh_offers(self, messages: Sequence[Message]) -> None:
        """Choose a source. It stays the same for as long as it offers, so that pieces add up."""
        if (offer := self.offer) and not (
            offer.settled - self.held and self.tick <= offer.heard_at + self.transfer_rounds // 4
        ):
            self.offer = None
        for message in messages:
            if self.offer and self.offer.source != message.sender:
                continue
            entry = message.entries.get(message.sender)
            if entry and message.offer:
                held = read_status(entry.value, self.nodes).held
                takes = self.should_take(held, message.offer)
                self.offer = Offer(message.sender, self.tick, message.offer) if takes else None

    def take_weights(self, applied: Holdings, settled: Holdings) -> None:
        """Note that the weights are now another node's, which hold these updates."""
        self._only_in_weights, self._taken_at = applied - settled - self.held, self.tick
        self.lost += 0 if self.is_unnamed else (self.settled() - applied).count()
        self.known = applied if self.is_unnamed else self.known | applied
        self.applied, self.held = applied, applied | self.store.names()
        self.offer, self._changed_at = None, self.tick
        self.is_unnamed = self._is_in_period = False

    def forget_updates(self) -> None:
        """Note that no updates describe the weights: they are new, or the mean of several."""
        self.applied = self.held = self.known
        self.store.kept, self._only_in_weights, self._choice, self.is_unnamed = (
            {},
            Holdings(),
            None,
            True,
        )

    def name_weights(self) -> None:
        """After `forget_updates`, count the weights as a settled update that others can lack."""
        if self.is_unnamed:
            self._note_sent()
            own = Holdings.of([self._next_name()])
            self.applied |= own
            self.held, self.known = self.held | own, self.known | own
            self._number, self.is_unnamed = self._number + 1, False

    def take_arrived(self) -> list[Update]:
        """Return the updates that the weights lack. From now on they count as applied."""
        arrived = [it for it in self.store.updates() if it.name not in self.applied]
        self.applied, self._is_in_period = self.held, False
        if self.tick > self._taken_at + self._algorithm.memory * self._algorithm.rounds:
            self._only_in_weights = Holdings()
        is_wanted = any(it.want for it in self.statuses().values())
        factor = MORE_IN_A_TRANSFER if self.keeps_more or self.offer or is_wanted else 1
        self.store.trim(factor * self._algorithm.memory)
        self._choice = None
        return arrived

    def certificate(self) -> float:
        """Return the share of the updates that this node knows of and its weights lack."""
        return self._lacking() / max(1, self.known.count())

    def _lacking(self) -> int:
        """Count the known updates that the weights lack. Mid-period, held ones count as applied."""
        return (self.known - (self.held if self._is_in_period else self.applied)).count()

    def counts(self) -> UpdateCounts:
        elsewhere = (self._held_anywhere() - self.held).by_node().values()
        overdue = sum(max(0, count - IN_FLIGHT) for count in elsewhere)
        known, lacking = self.known.count(), self._lacking()
        return UpdateCounts(known=known, lacking=lacking, overdue=overdue, lost=self.lost)

    def state(self) -> bytes:
        """Return all that the next period needs."""
        offer, table = self.offer, self._table.by_node
        numbers = self.incarnation, self._number, self.tick, self._changed_at, self._heard
        fields = [varints(*numbers, self.lost, self._taken_at)]
        fields += [it.encode() for it in (self.applied, self.known, self._only_in_weights)]
        fields += [
            varints(1, offer.source, offer.heard_at) + offer.settled.encode() if offer else b"\0"
        ]
        fields += [varints(1, self._fresh[0]) + sized(self._fresh[1]) if self._fresh else b"\0"]
        fields.append(varint(len(table)))
        for node, (version, value) in table.items():
            fields += [varints(node, version, self._received_at[node]), sized(value)]
        return b"".join([*fields, self.store.state()])

    def restore(self, state: bytes) -> None:
        """Continue from what `state` returned. Raises Rejected if these bytes are malformed."""
        self._start_over()
        reader, nodes = Reader(state), self.nodes
        number = reader.number
        self.incarnation, self._number, self.tick = number(), number(), number()
        self._changed_at, self._heard, self.lost, self._taken_at = (number() for _ in range(4))
        self.applied, self.known, self._only_in_weights = (
            Holdings.read(reader, nodes) for _ in range(3)
        )
        self.offer = Offer(number(), number(), Holdings.read(reader, nodes)) if number() else None
        self._fresh = (number(), reader.sized()) if number() else None
        for _ in range(number()):
            node, version, self._received_at[node] = number(nodes - 1), number(), number()
            self._table.store(node, Entry(version, reader.sized()), born=version)
        self.store.restore(reader, nodes)
        self.held = self.applied | self.store.names()
