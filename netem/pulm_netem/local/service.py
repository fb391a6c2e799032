"""The netem service of a local run. It lives in the launcher's loop, and has no thread.

Its socket and the nodes' rule files are in a temporary folder that only this user can enter. While
the run lasts, a link in the run folder leads there: see `remote.py`.
"""

import tempfile
import time
from collections.abc import Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

from pulm.runs.folder import RunFolder
from pulm_net.faults.rules import VARIABLE, RuleFile
from pulm_netem.local.processes import Launcher, Processes
from pulm_netem.local.remote import LINK, SOCKET
from pulm_netem.plans.scenario import Scenario
from pulm_netem.plans.targets import Topology
from pulm_netem.service.control import Listener, Request
from pulm_netem.service.injector import Active, Injector
from pulm_netem.service.main import TICK, Service
from pulm_netem.service.player import Player, episode_of
from pulm_netem.verdicts.checks import RunWithFaults
from pulm_netem.verdicts.timeline import Episode, read_timeline, write_timeline

MOST_EPISODES = 1000


class LocalService:
    """Makes faults by hand, or those of a scenario, and writes them into the run's timeline."""

    def __init__(
        self, run: RunFolder, launcher: Launcher, scenario: Scenario | None = None
    ) -> None:
        self._run, self._launcher, nodes = run, launcher, run.experiment.nodes
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="pulm-faults-")))
            files = [RuleFile.create(folder, node, nodes) for node in range(nodes)]
            self._listener: Listener | None = None
            # Some file systems have no links or sockets. Then only a scenario can make faults.
            with suppress(OSError):
                self._listener = stack.enter_context(closing(Listener(folder / SOCKET)))
                (link := run.path / LINK).unlink(missing_ok=True)
                link.symlink_to(folder)
                stack.callback(link.unlink, missing_ok=True)
            self._injector = stack.enter_context(closing(Injector(Processes(launcher, files))))
            self._stack = stack.pop_all()
        self.environment = {VARIABLE: str(folder)}
        """The variables that tell a node of its rules."""
        self._player = scenario and Player(
            scenario.plan, scenario.experiment, self._injector, run.path
        )
        self.has_given_up = False
        """Whether the scenario's player sees no reason to go on with the run."""
        self._by_hand: dict[Active, Episode] = {}
        self._healed: list[Episode] = []
        self._tend_at, self._in_use = 0.0, bool(scenario)

    @cached_property
    def _service(self) -> Service:
        return Service(self._injector, Topology(self._run.experiment), self._run.experiment.seed, 0)

    def serve(self, seconds: float) -> None:
        """Wait up to `seconds` for a request, and keep any faults in force."""
        if self._listener:
            self._listener.serve(self._answer, seconds)
        else:
            time.sleep(seconds)
        if self._in_use and time.monotonic() >= self._tend_at:
            self._tend_at = time.monotonic() + TICK / 2
            self._service.tend()
            if self._player:
                self.has_given_up = not self._player.tick()
            self._note_faults()

    def _answer(self, request: Request) -> dict[str, Any]:
        if not request:  # An observer asks every second, and also learns which processes live.
            states = {str(name): it.state for name, it in self._launcher.survey().items()}
            return self._service.describe() | {"members": states}
        try:
            return self._service.answer(request)
        finally:
            self._note_faults()

    def _note_faults(self) -> None:
        """Bring the timeline up to date with the faults made by hand. A player keeps its own."""
        if self._player:
            return
        self._in_use = bool(self._injector.active or self._service.strength)
        manual = [it for it in self._injector.active if it.origin == "manual"]
        begun = [it for it in (*manual, *self._service.take_restarts()) if it not in self._by_hand]
        if begun and not (self._by_hand or self._healed):
            self._healed = read_timeline(self._run.path)  # The run may have been resumed.
        self._by_hand |= {active: episode_of(active) for active in begun if active.in_force}
        if healed := [active for active in self._by_hand if active not in manual]:
            self._end(healed)
        if begun or healed:
            write_timeline(self._run.path, [*self._healed, *self._by_hand.values()])

    def _end(self, healed: Sequence[Active]) -> None:
        self._healed += [replace(self._by_hand.pop(it), end_time=time.time()) for it in healed]
        del self._healed[:-MOST_EPISODES]

    def finish(self) -> None:
        """Complete the timeline, once the nodes have stopped, and remove the service's files."""
        with self._stack:
            self._end([*self._by_hand])
            if self._player:
                self._player.count_packets()
            if episodes := self._player.episodes if self._player else self._healed:
                write_timeline(self._run.path, RunWithFaults(self._run, episodes).episodes)
