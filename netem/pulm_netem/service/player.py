"""Plays a scenario's plan inside the netem service, and writes down what was really in force."""

import http.client
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families
from pydantic import TypeAdapter

from pulm.errors import RunError
from pulm.experiment import Experiment
from pulm.periods import Periods
from pulm_net.addresses import Address
from pulm_net.metrics import RUNNING
from pulm_netem.plans.faults import COORDINATOR
from pulm_netem.plans.plan import Planned
from pulm_netem.plans.units import Span
from pulm_netem.service.injector import Active, Injector
from pulm_netem.verdicts.timeline import Episode, write_timeline

log = logging.getLogger("pulm")
PLAN = TypeAdapter(list[Planned])
TIMELINE_FOLDER = Path("/run")
GIVE_UP = 90
READY = TIMELINE_FOLDER / "pulm-ready"
"""This file appears once faults can be made."""
REPORT_EVERY = 15


@dataclass(eq=False)
class _Begun:
    """A planned fault that has begun, and has not been healed."""

    planned: Planned
    active: Active
    step: int  # at which the fault began
    packets: int  # the packet count on the fault's links before it began
    episode: int | None = None  # the fault's index in the timeline, once it is in force


def scrape(address: Address) -> dict[str, list[float]]:
    """Fetch each metric's values.

    A service that is starting, or dies as it answers, gives an empty dict.
    """
    try:
        with closing(http.client.HTTPConnection(address.host, address.port, 2)) as web:
            web.request("GET", "/metrics")
            families = text_string_to_metric_families(web.getresponse().read().decode())
            return {it.name: [s.value for s in it.samples] for it in families if it.samples}
    except (OSError, http.client.HTTPException, ValueError):
        return {}


def episode_of(active: Active, max_delivered: float | None = None) -> Episode:
    """Return the timeline's entry for a fault that has come into force."""
    fault = active.fault
    return Episode(
        kind=fault.kind,
        target=fault.target,
        start_time=active.since,
        fault=fault.words(),
        links=[list(link) for link in fault.links],
        containers=list(fault.containers),
        max_delivered=max_delivered,
    )


class Player:
    """Follows the cluster's progress, and begins and heals each planned fault when it is due."""

    def __init__(
        self,
        plan: Sequence[Planned],
        experiment: Experiment,
        injector: Injector,
        folder: Path,
        on_ready: Callable[[], None] = lambda: None,
    ) -> None:
        """The timeline goes into `folder`. `on_ready` is called once faults can be made."""
        self.experiment, self.injector, self.waiting = experiment, injector, list(plan)
        self._folder, self._on_ready = folder, on_ready
        self.begun: list[_Begun] = []
        self.episodes: list[Episode] = []
        self.step = self.round = 0
        self._periods = Periods(experiment.algorithm)
        self._healthy: float | None = None
        self._moved = self._reported = time.monotonic()

    def tick(self) -> bool:
        """Advance the plan. Return False once the run is over, or has stalled for too long."""
        if self.experiment.runtime.sync == "barrier":
            live = self._watch_barrier()
            self._follow_step()
        else:
            live = self._watch_nodes()
        if self._healthy is None:
            self._await_health(live)
            return True
        now = time.monotonic()
        for planned in list(self.waiting):
            if self._passed(planned.start, now - self._healthy, self.step):
                self._begin(planned)
        for begun in list(self.begun):
            self._record_start(begun)
            age, steps = time.time() - begun.active.since, self.step - begun.step
            if begun.planned.lasts and self._passed(begun.planned.lasts, age, steps):
                self._end(begun)
        if now - self._reported > REPORT_EVERY:
            self._log("going on")
        return self._run_goes_on()

    def count_packets(self) -> None:
        """Note the packets of the faults that never healed. Call it when the run is over."""
        for begun in self.begun:
            self._update(begun, packets=self._packets(begun.planned) - begun.packets)

    @staticmethod
    def _passed(span: Span, seconds: float, steps: int) -> bool:
        return (steps if span.in_steps else seconds) >= span.amount

    def _watch_barrier(self) -> int:
        """Read the round from the coordinator's metrics, and return the number of live nodes."""
        barrier, values = self.injector.members.get(COORDINATOR), {}
        if barrier and barrier.state == "running" and barrier.address:
            values = scrape(Address(barrier.address, barrier.metrics_port))
        if (round := int(max(values.get("pulm_coordinator_round", [0])))) > self.round:
            self.round, self._moved = round, time.monotonic()
        return values.get("pulm_coordinator_live", []).count(1)

    def _watch_nodes(self) -> int:
        """Read the round and step from the nodes' metrics, and count the nodes that take part.

        This serves runs without a barrier. Once all nodes have been healthy, only one is read.
        """
        live = 0
        for values in self._taking_part():
            live, self.step = live + 1, max(self.step, int(max(values["pulm_step"])))
            if (round := int(max(values["pulm_round"]))) != self.round:
                self.round, self._moved = round, time.monotonic()
            if self._healthy is not None:
                break
        return live

    def _follow_step(self) -> None:
        if self.experiment.task.script:  # A script spends rounds on more than its steps.
            if values := next(self._taking_part(), None):
                self.step = max(self.step, int(max(values["pulm_step"])))
            return
        steps = self._periods.period_of(self.round) * self.experiment.algorithm.local_steps
        self.step = max(self.step, min(steps, self.experiment.last_step))

    def _taking_part(self) -> Iterator[dict[str, list[float]]]:
        """Yield the metrics of each node that takes part in the run, or has finished."""
        for name, member in self.injector.members.items():
            if isinstance(name, int) and member.state == "running" and member.address:
                values = scrape(Address(member.address, member.metrics_port))
                if max(values.get("pulm_state", [0])) >= RUNNING:
                    yield values

    def _await_health(self, live: int) -> None:
        nodes, members = range(self.experiment.nodes), self.injector.members
        all_have_agents = all(map(self.injector.keeper.has_agent, nodes))
        if all_have_agents:
            self._on_ready()
        if self.round and live == len(nodes) and all_have_agents:
            self._healthy = time.monotonic()
            self._log(f"all {len(nodes)} nodes are healthy")
        elif any(member.state == "exited" for member in members.values()):
            raise RunError("a node or the coordinator ended before the first fault could be made.")
        elif time.monotonic() - self._moved > self.experiment.runtime.start_timeout:
            raise RunError("the cluster did not become healthy.")

    def _begin(self, planned: Planned) -> None:
        self.waiting.remove(planned)
        packets = self._packets(planned)
        begun = _Begun(planned, self.injector.add(planned.fault, "scenario"), self.step, packets)
        self.begun.append(begun)
        self.injector.tend()
        self._record_start(begun)

    def _record_start(self, begun: _Begun) -> None:
        fault, active = begun.planned.fault, begun.active
        if begun.episode is None and active.in_force:
            begun.episode = len(self.episodes)
            self.episodes.append(episode_of(active, begun.planned.max_delivered))
            self._update(begun, sure_start=time.time())
            self._log(f"{fault.words()} of {fault.target}")

    def _end(self, begun: _Begun) -> None:
        self.begun.remove(begun)
        packets, healing = self._packets(begun.planned) - begun.packets, time.time()
        self.injector.heal([begun.active])
        self.injector.tend()
        self._update(begun, packets=packets, sure_end=healing, end_time=time.time())
        self._moved = time.monotonic()
        self._log(f"healed {begun.planned.fault.words()} of {begun.planned.fault.target}")

    def _packets(self, planned: Planned) -> int:
        return self.injector.keeper.packets(planned.fault.links)

    def _update(self, begun: _Begun, **changes: float) -> None:
        if begun.episode is not None:
            self.episodes[begun.episode] = replace(self.episodes[begun.episode], **changes)  # type: ignore[arg-type]
            write_timeline(self._folder, self.episodes)

    def _run_goes_on(self) -> bool:
        timed = [it for it in self.begun if it.planned.lasts and not it.planned.lasts.in_steps]
        if self.step < self.experiment.last_step and any(it.active.containers for it in timed):
            return True
        if time.monotonic() - self._moved > GIVE_UP + self.experiment.runtime.pace:
            self._log(f"no round has ended for {GIVE_UP} s; giving up")
            return False
        alive = ("running", "restarting")
        members = self.injector.members
        return any(isinstance(name, int) and it.state in alive for name, it in members.items())

    def _log(self, text: str) -> None:
        self._reported = time.monotonic()
        log.info("step %d of %s: %s", self.step, self.experiment.steps, text)
