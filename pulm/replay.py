"""Recomputing a run from its record of who heard whom, and comparing it bit for bit.

A long record keeps its middle rounds only as counts, in the tally. Then only the beginning of the
run can be replayed, and its end from a checkpoint on.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np

from pulm.agent import Agent, Snapshot
from pulm.arrays import Heard, Vector
from pulm.errors import InputError, RunError
from pulm.machine import using_threads
from pulm.network import channels
from pulm.rules.rounded import Rounded
from pulm.rules.rounded_updates import RoundedUpdates
from pulm.runs.checkpoint import task_digest, whole_checkpoints
from pulm.runs.folder import RunFolder
from pulm.runs.history import digest
from pulm.runs.record import Segment
from pulm.runs.step_counts import ReplayedCounts
from pulm.runs.tally import Interval
from pulm.simulator import make_agents
from pulm.tasks import build_task
from pulm.tasks.base import Task

Sent = tuple[int, int]
"""A message, as its sender and the round in which it was sent."""


class Mismatch(RunError):
    """The first place where the run and its replay differ."""

    def __init__(self, node: int, step: int, what: str) -> None:
        super().__init__(f"node {node} differs at step {step}: {what}")
        self.node, self.step = node, step


class OtherBits(Mismatch):
    """A mismatch in which the replay computes different bits from those that the run recorded."""

    def __init__(self, node: int, step: int, what: str) -> None:
        super().__init__(
            node,
            step,
            f"{what} other bits. Unless the run's files have changed, this machine's "
            "floating-point arithmetic differs from that of the machine that ran it. "
            "Replay it there, or in its container.",
        )


class Checked(NamedTuple):
    """What a replay found to match."""

    spans: list[tuple[int, int]]  # the steps after the first number, up to the second
    whole: bool  # whether the spans cover the whole record
    to_the_end: bool

    @property
    def steps(self) -> int:
        return sum(last - before for before, last in self.spans)


class _Track:
    """One node's record, and the agent that follows it."""

    def __init__(self, run: RunFolder, agent: Agent, segments: list[Segment]) -> None:
        self.agent = agent
        self.segments = {segment.first: segment for segment in segments}
        self.digests = {(it["step"], it["round"]): it["digest"] for it in run.history(agent.node)}
        self.restored = {segment.restored for segment in self.segments.values() if segment.first}
        self.snapshots = {agent.step: agent.snapshot()}
        agent.local.counts = ReplayedCounts(run.node(agent.node))
        self.segment: Segment | None = None
        self._rule = agent.rule
        if segments:
            self._compute_as(min(segments, key=lambda it: it.first))

    def start_from(self, snapshot: Snapshot) -> None:
        self.agent.restore(snapshot)
        self.snapshots = {snapshot.step: snapshot}
        if earlier := [first for first in self.segments if first < snapshot.round]:
            self._read(self.segments[max(earlier)])

    def enter(self, segment: Segment) -> None:
        if segment.first and segment.restored is not None:
            if segment.restored not in self.snapshots:
                raise Mismatch(self.agent.node, segment.restored, "its record lacks this step")
            self.agent.restore(self.snapshots[segment.restored])
        if segment.begun:  # Even if nobody heard that message, the rule may remember its gradient.
            self.agent.send()
        self._read(segment)
        if segment.recovering:
            self.agent.skip_to(segment.first, segment.recovery_rounds)
        else:
            self.agent.jump_to(segment.first)
        if self.agent.sparse:
            self.agent.sparse.incarnate(segment.incarnation)

    def _read(self, segment: Segment) -> None:
        self.segment, self.checks, self.lags = segment, segment.checks(), segment.mixed()
        self._compute_as(segment)

    def _compute_as(self, segment: Segment) -> None:
        """Compute as the release that wrote this segment did. It changes only between periods."""
        self.agent.relays_skipped = segment.relays_skipped
        self.agent.local.weighs_adam = segment.weighs_adam
        now, rule = self.agent.rule, self._rule
        if isinstance(rule, RoundedUpdates):
            if segment.rounds_by_tensor == (now is rule):
                return
            wanted = rule if segment.rounds_by_tensor else Rounded(rule.inner, rule.seed)
            wanted.restore(now.state())
            self.agent.use(wanted)

    def mixed(self, round: int) -> list[Sent] | None:
        """Return the messages that the node mixed, or None if it did not finish this round."""
        segment = self.segments.get(round, self.segment)
        if segment is None or round >= segment.end:
            return None
        lags = (self.lags if segment is self.segment else segment.mixed())[round - segment.first]
        by_sender = zip(segment.senders, lags.tolist(), strict=True)
        return [(sender, round - lag) for sender, lag in by_sender if lag >= 0]

    def hear(self, inbox: Heard, skipped: int) -> None:
        assert self.segment
        agent, round, step = self.agent, self.agent.round, self.agent.step
        ended_step = agent.hear(inbox, skipped)
        if agent.check() != self.checks[round - self.segment.first]:
            raise OtherBits(agent.node, step, f"round {round} gives")
        # After partitions merge, a step may be repeated, which replaces its checkpoint.
        is_new = not (agent.recovering or agent.finished) or agent.step not in self.snapshots
        if ended_step and agent.step in self.restored and is_new:
            self.snapshots[agent.step] = agent.snapshot()
        stored = self.digests.get((agent.step, agent.round)) if ended_step else None
        if stored is not None and stored != digest(agent.rule.x):
            raise OtherBits(agent.node, step, "the parameters in its history have")


def _without_abandoned(records: list[list[Interval]]) -> list[list[Interval]]:
    """Drop the rounds that a later epoch abandoned when the cluster rolled back to a checkpoint.

    A node that was absent during the rollback still has those rounds in its record.
    """
    begins: dict[int, int] = {}
    for segment in chain(*records):
        begins[segment.epoch] = min(segment.first, begins.get(segment.epoch, segment.first))

    def kept(segment: Interval) -> list[Interval]:
        later = [first for epoch, first in begins.items() if epoch > segment.epoch]
        if later and min(later) <= segment.first:
            return []
        return [replace(segment, end=min([segment.end, *later]))]

    return [list(chain(*map(kept, segments))) for segments in records]


def _late_messages(segments: list[Segment]) -> dict[Sent, int]:
    """Return the messages that were mixed after their rounds, each with the last such round."""
    late: dict[Sent, int] = {}
    for segment in (it for it in segments if it.has_lags):
        lags = segment.mixed()
        for row, column in np.argwhere(lags > 0).tolist():
            round = segment.first + row
            sent = segment.senders[column], round - int(lags[row, column])
            late[sent] = max(round, late.get(sent, 0))
    return late


class Replay:
    """Recomputes a recorded run, and raises `Mismatch` at the first difference.

    `steps` replays from the start, for as long as all records have every round.
    """

    def __init__(self, run: RunFolder, task: Task | None = None) -> None:
        self.run, nodes = run, range(run.experiment.nodes)
        self.task = task = task or build_task(run.experiment)
        simulator_only = task.experiment.algorithm.rule.needs_out_degree
        self.agents = make_agents(task, channels(task.experiment, nodes if simulator_only else []))
        self.records = _without_abandoned([run.record(node).intervals for node in nodes])
        self.tracks = [
            _Track(run, agent, [it for it in intervals if isinstance(it, Segment)])
            for agent, intervals in zip(self.agents, self.records, strict=True)
        ]
        self.segments = [segment for track in self.tracks for segment in track.segments.values()]
        self.folded = [
            interval for interval in chain(*self.records) if not isinstance(interval, Segment)
        ]
        self._late = _late_messages(self.segments)
        self._kept: dict[Sent, tuple[Vector, int]] = {}
        """The messages that are yet to be mixed, each with its count of skipped periods."""
        self.rounds = max((interval.end for interval in chain(*self.records)), default=0)
        if not self.rounds or not self.segments:
            raise InputError(f"{run.path} records no round, so there is nothing to replay.")

    def steps(self) -> Iterator[int]:
        """Replay from the start, yielding the number of steps done after each step."""
        end = min((interval.first for interval in self.folded), default=self.rounds)
        yield from self._steps(0, range(end))
        if not self.folded:
            self._compare_final_parameters()

    def last_steps(self) -> tuple[int, int] | None:
        """Replay the end of the run from the oldest usable checkpoint.

        Return that checkpoint's step and the last step reached, or None if no checkpoint is usable.
        """
        after = max(interval.end for interval in self.folded)
        held = [
            {
                it.round: it
                for it in whole_checkpoints(self.run.node(node), task_digest(self.task, node))
                if after < it.round < self.rounds and not it.recovery_rounds
            }
            for node in range(len(self.agents))
        ]
        for round in sorted(set(chain(*held))):
            # Skip nodes that died for good before this round. All others need a checkpoint at it.
            nodes = [i for i, own in enumerate(self.records) if own and own[-1].end >= round]
            if all(round in held[i] and self._suffices(i, held[i][round]) for i in nodes):
                self.tracks = [self.tracks[node] for node in nodes]
                for track in self.tracks:
                    track.start_from(held[track.agent.node][round])
                step = self.tracks[0].agent.step
                last = max(self._steps(step, range(round, self.rounds)), default=step)
                self._compare_final_parameters()
                return step, last
        return None

    def _suffices(self, node: int, snapshot: Snapshot) -> bool:
        """Return whether no later incarnation of the node began from an older checkpoint."""
        later = [
            interval.restored for interval in self.records[node] if interval.first >= snapshot.round
        ]
        return all(step is None or step >= snapshot.step for step in later)

    def _steps(self, step: int, rounds: range) -> Iterator[int]:
        with using_threads(self.segments[0].threads), np.errstate(all="ignore"):
            for round in rounds:
                self._round(round)
                up_to_date = (it.agent.step for it in self.tracks if not it.agent.recovering)
                if (newest := max(up_to_date, default=0)) > step:
                    yield (step := newest)

    def _compare_final_parameters(self) -> None:
        for agent in (track.agent for track in self.tracks):
            stored = self.run.parameters(agent.node)
            if stored is not None and stored.tobytes() != agent.rule.x.tobytes():
                raise OtherBits(agent.node, agent.step, "its final parameters have")

    def _round(self, round: int) -> None:
        mixed = {track: track.mixed(round) for track in self.tracks}
        wanted, kept = {sent for its in mixed.values() for sent in its or ()}, self._kept

        def send(agent: Agent) -> None:
            if agent.round == round and (message := agent.send()) is not None:
                kept[agent.node, round] = message, agent.skipped_in_message

        for track in self.tracks:
            # A process that died in this round may have sent its message before it died.
            sent = track.agent.node, round
            if was_heard := sent in wanted or sent in self._late:
                send(track.agent)
            if round in track.segments:
                track.enter(track.segments[round])
            if was_heard or mixed[track] is not None:
                send(track.agent)
        for track, its in mixed.items():
            if its is None:
                continue
            if unsent := [sent for sent in its if sent not in kept]:
                what = "it heard node {} in round {}, whose record has no such message"
                raise Mismatch(track.agent.node, track.agent.step, what.format(*unsent[0]))
            skipped = max((kept[sent][1] for sent in its), default=0)
            track.hear(Heard([kept[sent][0] for sent in its], [j for j, _ in its]), skipped)
        self._kept = {sent: it for sent, it in kept.items() if self._late.get(sent, 0) > round}


def check(run: RunFolder, task: Task | None = None) -> Checked:
    """Replay all steps that the record allows. Raise `Mismatch` if any differs."""
    replayed = Replay(run, task)
    first = 0, max(replayed.steps(), default=0)
    if not replayed.folded:
        return Checked([first], whole=True, to_the_end=True)
    last = replayed.last_steps()
    if not (spans := [span for span in (first, last) if span and span[0] < span[1]]):
        raise InputError(
            f"{run.path} no longer records any whole step, so there is nothing to replay. "
            "Give the next run a higher runtime.record_megabytes."
        )
    return Checked(spans, whole=False, to_the_end=last in spans)


def replay(run: RunFolder, task: Task | None = None) -> int:
    """Replay the run and return the number of steps checked. Raise `Mismatch` if any differs."""
    return check(run, task).steps
