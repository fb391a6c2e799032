"""The faults that are wanted now, and how much of each is really in force on this host."""

import contextlib
import itertools
import logging
import time
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

from pulm.errors import RunError
from pulm_netem.plans.faults import Fault, Link, Name, impairments
from pulm_netem.plans.targets import name_containers
from pulm_netem.platform import Member, Platform
from pulm_netem.service.links import LinkKeeper

log = logging.getLogger("pulm")
Origin = Literal["background", "manual", "scenario"]
SURVEY_EVERY = 0.5


@dataclass(eq=False)
class Active:
    """A fault that is wanted now, and how much of it is in force."""

    fault: Fault
    origin: Origin
    since: float
    number: int = 0  # by which a user heals the fault; 0 for a background fault
    links: Sequence[Link] = ()  # the fault's links whose rules are in place
    containers: Sequence[Name] = ()  # the fault's containers that are down or frozen

    @property
    def in_force(self) -> bool:
        return bool(self.links or self.containers)


class Injector:
    """Adds and heals faults, and keeps this host's containers and rules in line with them."""

    def __init__(self, platform: Platform, hosts: Sequence[str] = ()) -> None:
        """In a Swarm, where each host runs an injector, `hosts` has the names of all nodes."""
        self.platform, self.swarm = platform, bool(hosts)
        self.keeper = LinkKeeper(platform, hosts)
        # The tuple is replaced, never mutated, because the metrics read it from another thread.
        self.active: tuple[Active, ...] = ()
        self.members: dict[Name, Member] = {}
        self._surveyed = 0.0
        self._numbers = itertools.count(1)

    def add(self, fault: Fault, origin: Origin) -> Active:
        """Add a fault.

        Containers are killed or paused at once, and link rules follow at the next `tend`.
        """
        number = 0 if origin == "background" else next(self._numbers)
        active = Active(fault, origin, time.time(), number)
        for name in fault.containers:
            self._order("pause" if fault.kind == "pause" else "kill", name)
        if fault.containers:
            self.refresh_members()
            active.containers = self._affected(fault, fault.containers)
        self.active += (active,)
        return active

    def heal(self, healed: Iterable[Active]) -> None:
        healed = set(healed)
        self.active = tuple(active for active in self.active if active not in healed)
        for active in healed:
            for name in active.containers:
                self.revive(name)

    def revive(self, name: Name) -> None:
        """Undo a container's pause or kill, unless another active fault still requires it."""
        self.refresh_members()
        member, kinds = self.members.get(name), self._kinds_on(name)
        if member and member.state == "paused" and "pause" not in kinds:
            self._order("unpause", name)
        elif member and not (member.up or member.task or kinds - {"pause"}):
            self._order("start", name)
        self._surveyed = 0.0

    def _kinds_on(self, name: Name) -> set[str]:
        return {active.fault.kind for active in self.active if name in active.containers}

    def _order(self, verb: str, name: Name) -> None:
        if member := self.members.get(name):
            try:
                self.platform.order(verb, member)
            except RunError as error:
                log.warning("cannot %s %s: %s", verb, name_containers([name]), error)

    def refresh_members(self) -> None:
        self.members, self._surveyed = self.platform.survey(), time.monotonic()

    def _affected(self, fault: Fault, names: Iterable[Name]) -> list[Name]:
        def affected(member: Member) -> bool:
            return member.state == "paused" if fault.kind == "pause" else not member.up

        return [name for name in names if name in self.members and affected(self.members[name])]

    def tend(self) -> None:
        """Bring the rules in line with the faults and the containers. Call it often."""
        if time.monotonic() - self._surveyed > SURVEY_EVERY:
            self.refresh_members()
        now = time.time()
        wanted = impairments((active.fault, now - active.since) for active in self.active)
        in_place = self.keeper.keep(wanted, self.members)
        for active in self.active:
            fault = active.fault
            # A flapping link has no rule while it is up, and is flapping all the same.
            if fault.kind != "flap" or fault.links_down(now - active.since):
                active.links = [link for link in fault.links if link in in_place]
            active.containers = self._affected(fault, active.containers)
        # Drop the faults whose containers someone else has started or unpaused.
        self.active = tuple(it for it in self.active if it.fault.links or it.containers)

    def close(self) -> None:
        """Remove all rules and unpause containers.

        Killed containers stay down, since the whole cluster may be stopping.
        """
        paused = [it for it in self.active if it.fault.kind == "pause"]
        self.active = ()
        with contextlib.closing(self.keeper):
            for name in {name for active in paused for name in active.containers}:
                self._order("unpause", name)
