"""Recomputing a run from its record of who heard whom, and comparing it bit for bit."""

from collections.abc import Iterator

import numpy as np

from pulm.agent import Agent
from pulm.arrays import Vector
from pulm.errors import InputError, RunError
from pulm.experiment.settings import NEED_OUT_DEGREE
from pulm.network import channels
from pulm.runs.folder import RunFolder
from pulm.runs.history import digest
from pulm.runs.record import Stay
from pulm.simulator import make_agents
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm.threads import using_threads


class Mismatch(RunError):
    """The first place where the run and its replay differ."""

    def __init__(self, node: int, step: int, what: str) -> None:
        super().__init__(f"node {node} differs at step {step}: {what}")
        self.node, self.step = node, step


class _Track:
    """One node's record, and the agent that follows it."""

    def __init__(self, run: RunFolder, agent: Agent) -> None:
        self.agent = agent
        self.stays = {stay.first: stay for stay in run.stays(agent.node)}
        self.digests = {entry["step"]: entry["digest"] for entry in run.history(agent.node)}
        self.restored = {stay.restored for stay in self.stays.values() if stay.first}
        self.snapshots = {0: agent.snapshot()}
        self.stay: Stay | None = None

    def enter(self, stay: Stay) -> None:
        if stay.first and stay.restored is not None:
            if stay.restored not in self.snapshots:
                raise Mismatch(self.agent.node, stay.restored, "its record lacks this step")
            self.agent.restore(self.snapshots[stay.restored])
        self.agent.skip_to(stay.first)
        self.stay, self.checks, self.heard = stay, stay.checks(), stay.messages()[1]

    def senders(self, round: int) -> list[int] | None:
        """Whom the node heard, or None if it did not finish this round."""
        stay = self.stays.get(round, self.stay)
        if stay is None or round >= stay.end:
            return None
        heard = self.heard if stay is self.stay else stay.messages()[1]
        return [stay.senders[j] for j in np.flatnonzero(heard[round - stay.first])]

    def hear(self, inbox: list[Vector]) -> None:
        assert self.stay
        agent, round, step = self.agent, self.agent.round, self.agent.step
        ended_step = agent.hear(inbox)
        if agent.check() != self.checks[round - self.stay.first]:
            raise Mismatch(agent.node, step, f"round {round} gives other bits")
        if ended_step and agent.step in self.restored:
            self.snapshots[agent.step] = agent.snapshot()
        stored = self.digests.get(agent.step) if ended_step else None
        if stored is not None and stored != digest(agent.rule.x):
            raise Mismatch(agent.node, step, "the parameters in its history have other bits")


class Replay:
    """`steps` recomputes the run, and raises Mismatch at the first difference."""

    def __init__(self, run: RunFolder, task: Task | None = None) -> None:
        self.run, nodes = run, range(run.experiment.nodes)
        task = task or build_task(run.experiment)
        simulator_only = run.experiment.algorithm.name in NEED_OUT_DEGREE
        self.agents = make_agents(task, channels(task.experiment, nodes if simulator_only else []))
        self.tracks = [_Track(run, agent) for agent in self.agents]
        self.stays = [stay for track in self.tracks for stay in track.stays.values()]
        self.rounds = max((stay.end for stay in self.stays), default=0)
        if not self.rounds:
            raise InputError(f"{run.path} records no round, so there is nothing to replay.")

    def steps(self) -> Iterator[int]:
        """After each step, yields how many are done."""
        step = 0
        with using_threads(self.stays[0].threads), np.errstate(all="ignore"):
            for round in range(self.rounds):
                self._round(round)
                if (newest := max(agent.step for agent in self.agents)) > step:
                    yield (step := newest)
        for agent in self.agents:
            stored = self.run.parameters(agent.node)
            if stored is not None and stored.tobytes() != agent.rule.x.tobytes():
                raise Mismatch(agent.node, agent.step, "its final parameters have other bits")

    def _round(self, round: int) -> None:
        heard = {track: track.senders(round) for track in self.tracks}
        wanted = {sender for senders in heard.values() for sender in senders or ()}
        messages: dict[int, Vector] = {}

        def speak(agent: Agent) -> None:
            if agent.round == round and (message := agent.speak()) is not None:
                messages[agent.node] = message

        for track in self.tracks:
            # A process that died in this round may have been heard in it first.
            if track.agent.node in wanted:
                speak(track.agent)
            if round in track.stays:
                track.enter(track.stays[round])
            if track.agent.node in wanted or heard[track] is not None:
                speak(track.agent)
        for track, senders in heard.items():
            if senders is None:
                continue
            if silent := [sender for sender in senders if sender not in messages]:
                what = (
                    f"it heard node {silent[0]} in round {round}, whose record has no such message"
                )
                raise Mismatch(track.agent.node, track.agent.step, what)
            track.hear([messages[sender] for sender in senders])


def replay(run: RunFolder, task: Task | None = None) -> int:
    """The number of steps that match. Raises Mismatch if any does not."""
    return max(Replay(run, task).steps(), default=0)
