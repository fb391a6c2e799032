"""How far the cluster is, and where this node's script stands against that."""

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
    value: Vector
    certificate: float
    rounds: int
    nodes: int


class Kept(NamedTuple):
    call: str
    value: list[float] | None
    certificate: float
    nodes: int


@dataclass
class Progress:
    collectives: int = 0
    slots: int = 0
    stepped: bool = False
    kept: list[Kept] = field(default_factory=list)
    # The rest is this script's own.
    missed: int = 0
    """Meetings that the cluster had without it, and that it has yet to pass."""
    unsure: bool = False
    """It was restarted, so it does not know how many those are."""
    lag: int = 0
    """Steps that the cluster took without it, at most."""
    owed: int = 0
    """Those of them that it may have to pass before the next meeting."""
    given_up: int = 0
    """Steps that it took apart from the cluster, and that the cluster's count leaves out."""
    _recall: list[Kept] = field(default_factory=list)

    def pack(self) -> bytes:
        return json.dumps([self.collectives, self.slots, self.stepped, self.kept]).encode()

    def adopt(self, packed: bytes, restarted: bool) -> bool:
        """True if the cluster was further on."""
        collectives, slots, self.stepped, kept = json.loads(packed)
        further = (collectives, slots) != (self.collectives, self.slots)
        self.kept = [Kept(*each) for each in kept]
        if restarted and further:
            self.unsure = collectives > 0 or self.stepped
            self._recall = self._recall or list(self.kept)
            self.collectives = collectives
        else:  # One that was cut off may have had more, and the others then learn it from its next.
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
        """What the cluster found when it made this call at its start, if it will not again."""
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
