"""A scenario's faults on their timeline, with every random choice made."""

from dataclasses import dataclass
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from pulm.experiment.base import Section
from pulm_netem.plans import units
from pulm_netem.plans.faults import BARRIER, COORDINATOR, CUTTING, KINDS, ON_CONTAINERS, Fault, Kind
from pulm_netem.plans.settings import FaultSettings
from pulm_netem.plans.targets import Topology
from pulm_netem.plans.units import Span

When = Annotated[Span, BeforeValidator(units.span)]
Share = Annotated[float, BeforeValidator(units.share)]
# The share of messages that a fault may let through by default. The other kinds have no limit,
# because TCP hides them unless they are severe.
MAX_DELIVERED = {"cut": 0.05, "partition": 0.05, "flap": 0.8}
# Moving links may deliver what is up, and this part of the rest, since the draws vary.
MOVING_MARGIN = 0.3
# What `[[random]]` draws by default. With another list, a seed would give another plan.
USUAL_KINDS: list[Kind] = [kind for kind in KINDS if kind != "move"]
# Each kind's unit, and the least and the most that `[[random]]` draws.
RANDOM_AMOUNTS = {
    **dict.fromkeys(("loss", "corrupt"), ("%", 2, 15)),
    **dict.fromkeys(("reorder", "duplicate"), ("%", 10, 50)),
    "move": ("%", 30, 70),
    "delay": ("ms", 5, 50),
    "rate": ("kbit", 200, 1000),
}


@dataclass(frozen=True)
class Planned:
    """A fault with its start, its duration and the share of messages that it may let through."""

    fault: Fault
    start: Span
    lasts: Span | None  # None if it never heals
    max_delivered: float | None

    @property
    def last_step(self) -> float:
        """Return the fault's last step, counting only a start or duration given in steps."""
        return sum(span.amount for span in (self.start, self.lasts) if span and span.in_steps)


def _length(start: Span, end: Span) -> Span:
    if start.in_steps != end.in_steps:
        raise ValueError("give start and end both as times or both as steps")
    if end.amount <= start.amount:
        raise ValueError(f"it ends at {end.moment()}, not after its start at {start.moment()}")
    return Span(end.amount - start.amount, start.in_steps)


class TimedFault(FaultSettings):
    """A `[[fault]]` table."""

    start: When = Span(0, in_steps=False)
    end: When | None = None
    lasts: When | None = None
    max_delivered: Share | None = None

    @model_validator(mode="after")
    def _has_one_end(self) -> Self:
        if self.end and self.lasts:
            raise ValueError("give end or lasts, not both")
        if self.kind == "restart" and (self.end or self.lasts):
            raise ValueError('a restart is over at once; to keep it down, use kind = "kill"')
        if self.kind in ON_CONTAINERS and self.max_delivered is not None:
            raise ValueError("max_delivered is for faults on links; remove it")
        if self.lasts and not self.lasts.amount:
            raise ValueError("it must last longer than nothing")
        if self.end:
            _length(self.start, self.end)
        return self

    def plan(self, topology: Topology, last_step: int, draw: np.random.Generator) -> Planned:
        fault = self.resolve(topology, draw)
        lasts = _length(self.start, self.end) if self.end else self.lasts
        if (steps := Planned(fault, self.start, lasts, None).last_step) >= last_step:
            raise ValueError(
                f"it reaches step {steps:.0f}, but the experiment ends at {last_step}; raise steps"
            )
        cut_off = sum(link[1] == BARRIER for link in fault.links) * (self.kind in CUTTING)
        no_barrier = COORDINATOR in fault.containers or cut_off == topology.nodes
        struck = len(set(fault.containers) - {COORDINATOR})
        stops_all = (no_barrier and topology.runtime.sync == "barrier") or struck == topology.nodes
        if stops_all and lasts and lasts.in_steps:
            raise ValueError('no step passes during this fault; give it a time, as lasts = "5s"')
        usual = MAX_DELIVERED | {"move": 1 - fault.amount * (1 - MOVING_MARGIN)}
        limit = usual.get(self.kind) if self.max_delivered is None else self.max_delivered
        lasts = Span(0, in_steps=False) if self.kind == "restart" else lasts
        return Planned(fault, self.start, lasts, limit)


class RandomFaults(Section):
    """A `[[random]]` table: faults of these kinds in turn, with places and times from the seed."""

    kinds: list[Kind] = Field(USUAL_KINDS, min_length=1)
    count: int | None = Field(None, ge=1, le=1000)
    start: When
    end: When

    @model_validator(mode="after")
    def _has_room(self) -> Self:
        if _length(self.start, self.end).amount < 10:
            raise ValueError("leave at least 10 steps or seconds between start and end")
        return self

    def faults(self, nodes: int, links: int, draw: np.random.Generator) -> list[TimedFault]:
        room, unit = self.end.amount - self.start.amount, "steps" if self.end.in_steps else "s"
        drawn = []
        for number in range(self.count or len(self.kinds)):
            kind = self.kinds[number % len(self.kinds)]
            length = round(room * draw.uniform(0.15, 0.3))
            start = round(self.start.amount + draw.uniform(0, room - length), 1)
            table: dict[str, object] = {"kind": kind}
            table["start"] = f"{int(start) if self.end.in_steps else start}{unit}"
            if kind != "restart":
                table["lasts"] = f"{length}{unit}"
            if kind in ON_CONTAINERS:
                table["nodes"] = int(draw.integers(nodes))
            elif kind == "partition":
                table["groups"] = [draw.permutation(nodes)[: nodes // 2].tolist()]
            else:
                table["links"] = max(1, min(3, links))
            if kind in RANDOM_AMOUNTS:
                suffix, least, most = RANDOM_AMOUNTS[kind]
                table["amount"] = f"{draw.integers(least, most + 1)}{suffix}"
            drawn.append(TimedFault.model_validate(table))
        return drawn
