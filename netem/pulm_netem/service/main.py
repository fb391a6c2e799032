"""The netem service: background faults, faults made by hand, and a scenario if one is given."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.toml import checked
from pulm_net.addresses import Address
from pulm_net.metrics import serve_metrics
from pulm_netem.plans import background
from pulm_netem.plans.faults import NETEM, Fault
from pulm_netem.plans.settings import FaultSettings
from pulm_netem.plans.targets import Topology, name_containers, name_links
from pulm_netem.platform import GET_NETEM, GET_NFTABLES, ONLY_NETEM, KernelPlatform
from pulm_netem.service.control import Listener, Request
from pulm_netem.service.injector import Active, Injector
from pulm_netem.service.metrics import NetemCollector
from pulm_netem.service.player import PLAN, READY, TIMELINE_FOLDER, Player

log = logging.getLogger("pulm")
TICK = 0.2


class Service:
    """Renews the background faults, and answers the requests of `pulm netem` commands."""

    def __init__(self, injector: Injector, topology: Topology, seed: int, strength: float) -> None:
        self.injector, self.topology, self.seed = injector, topology, seed
        self.backend = injector.keeper.backend
        self._restarts: deque[Active] = deque(maxlen=100)
        self._set_strength(strength)

    def _set_strength(self, strength: float) -> None:
        if not 0 <= strength <= background.STRONGEST:
            raise InputError(
                f"the strength of background faults is from 0 (off) to {background.STRONGEST}."
            )
        self.strength, self._period = strength, -1.0

    def tend(self) -> None:
        now, injector = time.time(), self.injector
        if self._period != now // background.PERIOD:
            self._period = now // background.PERIOD
            injector.heal(it for it in injector.active if it.origin == "background")
            for fault in background.background_faults(
                self.seed, self.strength, self.topology.links, now
            ):
                with suppress(InputError):  # The kernel cannot make it, as the log said at first.
                    injector.platform.check([fault])
                    injector.add(fault, "background")
        injector.tend()

    def answer(self, request: Request) -> dict[str, Any]:
        """Carry out a request. The answer has notes for the user, and all faults in force."""
        notes = []
        self.injector.refresh_members()
        if "add" in request:
            notes = self._add(request["add"])
        elif "heal" in request:
            notes = self._heal(request["heal"])
        elif "strength" in request:
            self._set_strength(request["strength"])
        self.tend()
        return self.describe(notes)

    def describe(self, notes: Sequence[str] = ()) -> dict[str, Any]:
        return {
            "version": 1,
            "backend": self.backend.name,
            "strength": self.strength,
            "notes": notes,
            "faults": [_describe(active) for active in self.injector.active if active.in_force],
        }

    def _add(self, asked: list[dict[str, Any]]) -> list[str]:
        try:
            faults = [
                checked(FaultSettings, each, each["kind"]).resolve(
                    self.topology, np.random.default_rng()
                )
                for each in asked
            ]
        except ValueError as error:
            raise InputError(f"{error}.") from None
        self.injector.platform.check(faults)
        shares = [self._local_share(fault) for fault in faults]
        added = [self.injector.add(fault, "manual") for fault, _ in shares]
        self._restarts += (restarts := [it for it in added if it.fault.kind == "restart"])
        # A restart also ends a kill or a pause by hand, which would keep the node down.
        restarted = {name for it in restarts for name in it.containers}
        for other in set(self.injector.active) - set(restarts):
            if other.origin == "manual":
                other.containers = [name for name in other.containers if name not in restarted]
        self.injector.heal(restarts)
        self.injector.tend()
        return [*map(_announce, added), *dict.fromkeys(note for _, note in shares if note)]

    def take_restarts(self) -> list[Active]:
        """Return the restarts since the last call. They are over before anyone can list them."""
        return [self._restarts.popleft() for _ in range(len(self._restarts))]

    def _local_share(self, fault: Fault) -> tuple[Fault, str]:
        """Return the part of the fault that this host can make, and a note on the rest."""
        swarm, members = self.injector.swarm, self.injector.members
        here = {name for name, member in members.items() if member.up or not swarm}
        containers = tuple(name for name in fault.containers if name in here)
        links = tuple(link for link in fault.links if self.backend.ends(link)[0] in here)
        other_links = sorted(set(fault.links) - set(links))
        absent = {self.backend.ends(link)[0] for link in other_links}
        others = name_containers([*sorted(absent), *(set(fault.containers) - here)])
        if not others:
            return fault, ""
        remedy = f"give the same command on the host of {others}"
        note = f"for {name_links(other_links) or others}, "
        note += remedy if swarm else f"start {others} first"
        if not (links or containers):
            raise InputError(f"none of this can be done here: {note}.")
        target = name_links(links) or name_containers(containers)
        part = replace(fault, target=target, links=links, containers=containers)
        return part, f"Not all of it is in force: {note}."

    def _heal(self, numbers: list[int]) -> list[str]:
        injector = self.injector
        made = {it.number: it for it in injector.active if it.origin == "manual"}
        if unknown := set(numbers) - set(made):
            raise InputError(f"there is no fault {min(unknown)}. See `pulm netem list`.")
        healed = [made[number] for number in numbers or made]
        injector.heal(healed)
        notes = [f"Healed {it.fault.words()} of {it.fault.target}." for it in healed]
        if not numbers:
            # An earlier process of this service may have left containers killed or paused.
            for name, member in list(injector.members.items()):
                if name != NETEM and (member.killed or member.state == "paused"):
                    injector.revive(name)
            notes = notes or ["No fault made by hand was in force."]
            if self.strength:
                notes.append("Background faults go on; `pulm netem weather 0` stops them.")
        return notes


def _announce(active: Active) -> str:
    fault = active.fault
    if fault.kind == "restart" and active.containers:
        return f"Restarted {fault.target}."
    state = "is in force" if active.in_force else "is not in force, as a node is down"
    return f"Fault {active.number} {state}: {fault.words()} of {fault.target}."


def _describe(active: Active) -> dict[str, Any]:
    return {
        "number": active.number or None,
        "origin": active.origin,
        "kind": active.fault.kind,
        "fault": active.fault.words(),
        "target": active.fault.target,
        "links": active.links,
        "start_time": active.since,
    }


def run_service(
    platform: KernelPlatform,
    experiment: Experiment,
    hosts: Sequence[str],
    seed: int,
    strength: float,
    metrics: Address | None,
    listener: Listener,
    plan: Path | None = None,
) -> None:
    """Serve until the process is stopped, or until the run is over if there is a `plan` to play."""
    with closing(Injector(platform, hosts)) as injector:
        service = Service(injector, Topology(experiment), seed, strength)
        player = None
        if plan:
            planned = PLAN.validate_json(plan.read_bytes())
            player = Player(planned, experiment, injector, TIMELINE_FOLDER, READY.touch)
        else:
            _log_start(service, platform)
        if metrics:
            serve_metrics(metrics, NetemCollector(injector))
        while not player or player.tick():
            service.tend()
            listener.serve(service.answer, TICK)
        player.count_packets()


def _log_start(service: Service, platform: KernelPlatform) -> None:
    forced = platform.wanted != "auto"
    if not service.backend.only_drops:
        log.info("making faults with tc-netem")
    else:
        why = "as asked" if forced else "as this kernel lacks netem"
        log.warning("making faults with nftables, %s: %s are not in force", why, ONLY_NETEM)
        if not forced:
            log.warning(GET_NETEM)
        if not platform.drops_at_random:
            log.warning("nor is random loss, as this kernel lacks nft_numgen. %s", GET_NFTABLES)
    if service.strength:
        log.info("background faults have seed %d and strength %g", service.seed, service.strength)
    else:
        log.info("background faults are off")
