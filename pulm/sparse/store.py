"""The updates that a node keeps, and which of them it sends in a round. See `relay.py`."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.experiment import Experiment
from pulm.seeds import stream
from pulm.sparse.codes import Layout, read_content
from pulm.sparse.holdings import Holdings, UpdateId
from pulm.sparse.message import Update
from pulm.varints import Reader, varints

RECENT_PERIODS = 4  # A node's entry, statistics and presence expire after this many periods.
REPAIRS_PER_DOUBLING = 3  # After this many repairs of an update, its pause doubles.


@dataclass(slots=True)
class Kept:
    """An update that this node can still send."""

    update: Update
    blind: int  # how many of the unconditional sends of `algorithm.repeats` are left
    sent_at: int  # the tick at which this node last sent it, or heard it repeated
    repairs: int = 0  # by this node
    draws: int = 0  # how often this node has drawn lots for a repair of it

    def is_pause_over(self, tick: int) -> bool:
        return tick >= self.sent_at + (1 << self.repairs // REPAIRS_PER_DOUBLING)


class Choice(NamedTuple):
    """What a node has chosen for a round's message."""

    sent: list[Kept]
    drawn: list[Kept]  # those for which it drew a lot, whether they won or not


class Store:
    """Keeps updates by name, each with the state of its sending."""

    def __init__(self, experiment: Experiment, node: int) -> None:
        self._node, self._seed, self._algorithm = node, experiment.seed, experiment.algorithm
        self.kept: dict[UpdateId, Kept] = {}

    def names(self, made_from: int = 0) -> Holdings:
        return Holdings.of(name for name, it in self.kept.items() if it.update.made_at >= made_from)

    def updates(self) -> list[Update]:
        """Return the updates in the order in which they were made, which all nodes share."""
        return sorted((it.update for it in self.kept.values()), key=_order)

    def add(self, update: Update) -> None:
        self.kept[update.name] = Kept(update, self._algorithm.repeats, update.made_at)

    def trim(self, most: int) -> None:
        """Keep only so many updates of each node, the newest."""
        for updates in self._by_node():
            for update in updates[:-most]:
                del self.kept[update.name]

    def choose(self, lacked_at: Mapping[UpdateId, int], tick: int, heard: int, room: int) -> Choice:
        """Choose the blind sends and then the repairs, until they fill so many bytes.

        `lacked_at` says when a node last lacked an update, and `heard` is how many messages this
        node heard in the round before.
        """
        choice = Choice([], [])
        due = [
            it
            for name, it in self.kept.items()
            if it.blind or (it.sent_at < lacked_at.get(name, 0) and it.is_pause_over(tick))
        ]
        due.sort(key=lambda it: (not it.blind, it.repairs, _order(it.update)))
        lots = stream(self._seed, "repairs", self._node, tick).random(len(due)) if due else ()
        for kept, lot in zip(due, lots, strict=True):
            if not kept.blind and kept.update.name.node != self._node:
                choice.drawn.append(kept)
                if lot * heard**2 > 2 ** min(kept.draws, 40):
                    continue
            if (room := room - len(kept.update.content)) < 0 and choice.sent:
                break
            choice.sent.append(kept)
        return choice

    def note_sent(self, choice: Choice, tick: int) -> None:
        for kept in choice.drawn:
            kept.draws += 1
        for kept in choice.sent:
            kept.repairs += not kept.blind
            kept.blind, kept.sent_at = max(0, kept.blind - 1), tick

    def recent_nodes(self) -> set[int]:
        """Return the nodes that have made an update in the last few periods."""
        newest = {its[-1].name.node: its[-1].made_at for its in self._by_node()}
        return {node for node, at in newest.items() if self._is_recent(at, max(newest.values()))}

    def statistics(self, layout: Layout) -> dict[int, Vector]:
        """Return, by tensor, the mean of the running statistics that each node has sent last.

        A node's statistics drop out once the others' are some periods newer.
        """
        newest = defaultdict[int, dict[int, tuple[int, Vector]]](dict)
        for updates in self._by_node() if layout.statistics else ():
            for update in updates[-RECENT_PERIODS:]:
                for tensor, values in read_content(update.content, layout).statistics.items():
                    newest[tensor][update.name.node] = update.made_at, values
        means = {}
        for tensor, by_node in newest.items():
            last = max(at for at, _ in by_node.values())
            recent = [it for _, (at, it) in sorted(by_node.items()) if self._is_recent(at, last)]
            means[tensor] = np.mean(recent, axis=0, dtype=float)
        return means

    def _is_recent(self, tick: int, newest: int) -> bool:
        return tick > newest - RECENT_PERIODS * self._algorithm.rounds

    def _by_node(self) -> list[list[Update]]:
        grouped = defaultdict(list)
        for update in self.updates():
            grouped[update.name.node].append(update)
        return [*grouped.values()]

    def state(self) -> bytes:
        return b"".join(
            it.update.encode() + varints(it.blind, it.sent_at, it.repairs, it.draws)
            for it in self.kept.values()
        )

    def restore(self, reader: Reader, nodes: int) -> None:
        while not reader.is_at_end:
            update = Update.read(reader, nodes)
            self.kept[update.name] = Kept(update, *(reader.number(2**40) for _ in range(4)))


def _order(update: Update) -> tuple[int, UpdateId]:
    return update.made_at, update.name
