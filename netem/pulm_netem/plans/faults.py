"""A fault, and what several faults on one link add up to."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from itertools import compress
from typing import Literal, get_args

from pulm.seeds import stream
from pulm_net.faults.rules import BARRIER as BARRIER
from pulm_net.faults.rules import Impairment as Impairment

Kind = Literal[
    "loss", "delay", "reorder", "duplicate", "corrupt", "rate", "cut", "partition", "flap",
    "move", "kill", "pause", "restart",
]  # fmt: skip
KINDS: tuple[Kind, ...] = get_args(Kind)
CUTTING = ("cut", "partition", "flap", "move")
ON_CONTAINERS = ("kill", "pause", "restart")
COORDINATOR, NETEM = "coordinator", "netem"
# A packet can only overtake others that are held back.
REORDER_DELAY = 0.01

Link = tuple[int, int]
"""A directed link, as the indexes of its sender and its receiver.

The link `(node, BARRIER)` stands for that node's connection to the coordinator.
"""
Name = int | str
"""A node's index, or COORDINATOR."""


@dataclass(frozen=True)
class Fault:
    """One fault, with its amounts and the links or containers that it affects."""

    kind: Kind
    target: str  # the links or containers, as text for the user
    links: tuple[Link, ...] = ()
    containers: tuple[Name, ...] = ()
    amount: float = 0.0  # a share of packets or of links, seconds of delay, or bits a second
    burst: float = 0.0  # the mean number of packets lost in a row; 0 for independent loss
    jitter: float = 0.0
    period: float = 0.0  # a flapping link is down for the first half of each period
    seed: int = 0  # of the moving links that are down in each period

    def words(self) -> str:
        """Describe the fault's kind and amounts, as in `delay 20ms ±5ms`."""
        if self.kind == "delay":
            jitter = f" ±{self.jitter * 1000:g}ms" if self.jitter else ""
            return f"delay {self.amount * 1000:g}ms{jitter}"
        if self.kind == "rate":
            return f"rate {self.amount / 1000:g}kbit"
        if self.kind == "flap":
            return f"flap every {self.period:g}s"
        if self.kind == "move":
            return f"move ({self.amount * 100:g}% down, every {self.period:g}s)"
        bursts = f" in bursts of {self.burst:g}" if self.burst else ""
        return f"{self.kind} {self.amount * 100:g}%{bursts}" if self.amount else self.kind

    @property
    def needs_netem(self) -> bool:
        """Return whether the fault needs tc-netem.

        nftables can only drop packets, each independently of the others.
        """
        return bool(self.burst) or self.kind not in ("loss", *CUTTING, *ON_CONTAINERS)

    @property
    def is_random_loss(self) -> bool:
        """Return whether the fault drops some of a link's packets, and not all of them."""
        return self.kind == "loss" and self.amount < 1

    def links_down(self, age: float) -> tuple[Link, ...]:
        """Return the links that carry nothing, `age` seconds after the fault began."""
        if self.kind == "move":
            draws = stream(self.seed, "move", int(max(0, age) // self.period)).random(
                len(self.links)
            )
            return tuple(compress(self.links, draws < self.amount))
        down = age % self.period < self.period / 2 if self.kind == "flap" else self.kind in CUTTING
        return self.links if down else ()


def impairments(faults: Iterable[tuple[Fault, float]]) -> dict[Link, Impairment]:
    """Combine faults, each given with its age in seconds, into one impairment for each link.

    Probabilities compound, delays add, and the lowest rate holds.
    """
    down: set[Link] = set()
    by_link = defaultdict(list)
    for fault, age in faults:
        down.update(fault.links_down(age))
        if fault.kind not in CUTTING:
            for link in fault.links:
                by_link[link].append(fault)
    merged = {link: _merge(found) for link, found in by_link.items()}
    return merged | dict.fromkeys(down, Impairment(loss=1.0))


def _merge(faults: list[Fault]) -> Impairment:
    def amounts(kind: Kind, bursts: bool = False) -> list[float]:
        return [f.amount for f in faults if f.kind == kind and bool(f.burst) == bursts]

    def chance(kind: Kind, bursts: bool = False) -> float:
        return 1 - math.prod(1 - amount for amount in amounts(kind, bursts))

    return Impairment(
        loss=chance("loss"),
        burst_loss=chance("loss", bursts=True),
        burst=max(fault.burst for fault in faults),
        delay=sum(amounts("delay")) or (REORDER_DELAY if amounts("reorder") else 0.0),
        jitter=sum(fault.jitter for fault in faults),
        reorder=chance("reorder"),
        duplicate=chance("duplicate"),
        corrupt=chance("corrupt"),
        rate=min(amounts("rate"), default=0.0),
    )
