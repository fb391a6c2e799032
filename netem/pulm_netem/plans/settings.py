"""A fault as a user asks for it, in a scenario or by hand."""

from collections.abc import Callable
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from pulm.experiment.base import Section
from pulm_netem.plans import units
from pulm_netem.plans.faults import ON_CONTAINERS, Fault, Kind, Link
from pulm_netem.plans.targets import Topology, name_containers, name_links

LONGEST_DELAY = 60
SHORTEST_PERIOD = 0.5


def _delay(given: object) -> float:
    return units.seconds(given, LONGEST_DELAY)


AMOUNTS: dict[str, tuple[Callable[[object], float], str]] = {
    **dict.fromkeys(("loss", "reorder", "duplicate", "corrupt"), (units.share, "10%")),
    "move": (units.share, "65%"),
    "delay": (_delay, "20ms"),
    "rate": (units.rate, "1mbit"),
}
PERIODS = {"flap": 6.0, "move": 1.0}
ONLY_FOR = {"burst": ["loss"], "jitter": ["delay"], "period": [*PERIODS], "groups": ["partition"]}


def _listed(given: Any) -> Any:
    return given if isinstance(given, list) else [given]


def _links(given: Any) -> Any:
    if type(given) is int and given > 0:
        return given
    if not all(isinstance(link, str) for link in _listed(given)):
        raise ValueError('write links as ["3->5", "1<->2"], as "all", or as how many to draw')
    return _listed(given)


class FaultSettings(Section):
    """The settings of one fault: its kind, its amounts and where it applies."""

    kind: Kind
    links: Annotated[list[str] | int | None, BeforeValidator(_links)] = None
    nodes: Annotated[list[Any] | None, BeforeValidator(_listed)] = None
    groups: list[list[Any]] | None = None
    amount: Annotated[str | None, BeforeValidator(str)] = None
    burst: float | None = Field(None, ge=1, le=10_000)
    jitter: Annotated[float | None, BeforeValidator(_delay)] = None
    period: Annotated[float | None, BeforeValidator(units.seconds)] = None

    @model_validator(mode="after")
    def _settings_suit_the_kind(self) -> Self:
        for key, kinds in ONLY_FOR.items():
            if getattr(self, key) is not None and self.kind not in kinds:
                named = " and ".join(kinds)
                raise ValueError(f"{key} is for {named}, not for {self.kind}; remove it")
        if self.kind in AMOUNTS and (self.amount is None or not self._amount()):
            example = AMOUNTS[self.kind][1]
            raise ValueError(f'{self.kind} needs an amount above zero, such as "{example}"')
        if self.kind not in AMOUNTS and self.amount is not None:
            raise ValueError(f"{self.kind} has no amount; remove it")
        if self.period is not None and self.period < SHORTEST_PERIOD:
            raise ValueError(f"the period must be {SHORTEST_PERIOD}s or more")
        allowed = ["nodes"] if self.kind in ON_CONTAINERS else ["links", "nodes"]
        allowed = ["groups"] if self.kind == "partition" else allowed
        given = [key for key in ("links", "nodes", "groups") if getattr(self, key)]
        if len(given) != 1 or given[0] not in allowed:
            raise ValueError(f"say where the {self.kind} is, with {' or else '.join(allowed)} only")
        return self

    def _amount(self) -> float:
        return AMOUNTS[self.kind][0](self.amount) if self.kind in AMOUNTS else 0.0

    def resolve(self, topology: Topology, draw: np.random.Generator) -> Fault:
        """Make the fault. Raise ValueError if the experiment has no such nodes or links."""
        if self.kind in ON_CONTAINERS:
            names = tuple(dict.fromkeys(map(topology.container, self.nodes or ())))
            return Fault(self.kind, name_containers(names), containers=names)
        links, target = self._choose(topology, draw)
        if not links:
            raise ValueError(f"the experiment has no link for a {self.kind} of {target}")
        return Fault(
            self.kind,
            target,
            tuple(links),
            amount=self._amount(),
            burst=self.burst or 0.0,
            jitter=self.jitter or 0.0,
            period=self.period or PERIODS.get(self.kind, 0.0),
            seed=int(draw.integers(2**63)) if self.kind == "move" else 0,
        )

    def _choose(self, topology: Topology, draw: np.random.Generator) -> tuple[list[Link], str]:
        if self.groups:
            groups = topology.groups(self.groups)
            return topology.between(groups), " | ".join(",".join(map(str, g)) for g in groups)
        if self.nodes:
            nodes = sorted(set(map(topology.node, self.nodes)))
            return topology.around(nodes), name_containers(nodes)
        if isinstance(self.links, int):
            if self.links > (count := len(topology.links)):
                raise ValueError(f"cannot draw {self.links} links; the experiment has {count}")
            links = sorted(topology.links[i] for i in draw.choice(count, self.links, False))
        else:
            links = sorted({link for text in self.links or () for link in topology.named(text)})
        return links, "all links" if links == topology.links else name_links(links)
