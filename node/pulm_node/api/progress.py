"""The cluster's progress through a script, and how far this node's script lags behind it."""

import json
import logging
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.errors import RunError
from pulm_node.api.calls import Call

log = logging.getLogger("pulm")
# Averages made before the first step are kept for a restarted script, which makes them again.
MOST_KEPT, MOST_KEPT_NUMBERS = 256, 2**17


class Mean(NamedTuple):
    """The result of an average as a flat vector, with its certificate, rounds and node count."""

    value: Vector
    certificate: float
    rounds: int
    nodes: int


class Kept(NamedTuple):
    """An average kept for a restarted script. `value` is None if it was too large to keep."""

    call: str
    value: list[float] | None
    certificate: float
    nodes: int


@dataclass
class Progress:
    """Counts the cluster's collectives and wrapped optimizers, and what this script has missed."""

    collectives: int = 0
    slots: int = 0
    stepped: bool = False
    kept: list[Kept] = field(default_factory=list)
    # The fields above are shared between nodes. Those below describe only this node's script.
    missed: int = 0
    """How many collectives the cluster ran without this script, which it has yet to skip."""
    unsure: bool = False
    """Whether this script was restarted, and so does not know how many collectives it missed."""
    lag: int = 0
    """An upper bound on the steps that the cluster took without this script."""
    owed: int = 0
    """How many of the steps in `lag` this script may have to skip before the next collective."""
    given_up: int = 0
    """How many steps this script took while cut off, which the cluster's count leaves out."""
    _recall: list[Kept] = field(default_factory=list)

    def pack(self) -> bytes:
        return json.dumps([self.collectives, self.slots, self.stepped, self.kept]).encode()

    def adopt(self, packed: bytes, restarted: bool) -> bool:
        """Take over the progress that another node packed.

        Return True if its counts differ from ours, as they do when the cluster is further on.
        """
        collectives, slots, self.stepped, kept = json.loads(packed)
        further = (collectives, slots) != (self.collectives, self.slots)
        self.kept = [Kept(*each) for each in kept]
        if restarted and further:
            self.unsure = collectives > 0 or self.stepped
            self._recall = self._recall or list(self.kept)
            self.collectives = collectives
        else:  # A node that was cut off may be ahead. Its next collective tells the others so.
            self.miss_up_to(collectives)
        self.slots = slots
        return further

    def miss_up_to(self, collectives: int) -> None:
        self.missed += max(0, collectives - self.collectives)
        self.collectives = max(collectives, self.collectives)

    def fall_behind(self, steps: int) -> None:
        self.lag += max(0, steps)
        self.owed += max(0, steps)
        self.given_up += max(0, -steps)

    def keep(self, call: Call, mean: Mean) -> None:
        if not self.stepped and len(self.kept) < MOST_KEPT:
            room = MOST_KEPT_NUMBERS - sum(len(each.value or ()) for each in self.kept)
            value = mean.value.tolist() if len(mean.value) <= room else None
            self.kept.append(Kept(_key(call), value, mean.certificate, mean.nodes))

    def recall(self, call: Call) -> Mean | None:
        """Return the kept result of an average that a restarted script repeats.

        Only averages from before the first step are kept. Return None if no kept result applies, or
        if the cluster will run this average again.
        """
        key = _key(call)
        in_a_loop = not self.slots and sum(each.call == key for each in self.kept) > 1
        if not self._recall or self._recall[0].call != key or in_a_loop:
            self._recall = []
            return None
        _, value, certificate, nodes = self._recall.pop(0)
        if value is None and self.slots:
            raise RunError(
                f"this script was restarted, and the {call.words()} was too large for the others "
                "to keep. Save its result with the script's checkpoint, and do not make it again."
            )
        return None if value is None else Mean(np.array(value), certificate, 0, nodes)


def _key(call: Call) -> str:
    return f"{call.name} {call.layout} {call.caller.line}"
