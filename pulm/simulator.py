"""All nodes in one process, on the same rules and the same channel as real ones."""

import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np

from pulm.agent import Agent
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.settings import NEED_OUT_DEGREE
from pulm.measures import Projector
from pulm.network import Channel, channels
from pulm.push import push_rules
from pulm.runs.folder import RunFolder, save_parameters
from pulm.runs.history import HistoryWriter, is_due
from pulm.runs.record import RecordWriter
from pulm.runs.summary import Result, conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm.threads import node_threads, using_threads


def simulate(
    experiment: Experiment | None = None,
    out: str | Path | None = None,
    *,
    on_start: Callable[[RunFolder, Task], None] | None = None,
) -> Result:
    """Run an experiment in this process, and write its run folder at `out` or under runs/."""
    began = time.monotonic()
    task = build_task(experiment or load_experiment())
    experiment = task.experiment
    network = channels(experiment, range(experiment.nodes))
    run = RunFolder.create(out, experiment)
    if on_start:
        on_start(run, task)
    threads = node_threads(experiment)
    with using_threads(threads), np.errstate(all="ignore"):
        _simulate_into(run, task, network, threads)
        return conclude(run, task, time.monotonic() - began)


def _simulate_into(run: RunFolder, task: Task, network: Sequence[Channel], threads: int) -> None:
    agents = make_agents(task, network)
    projector = Projector(task.experiment.seed, len(agents[0].rule.x))
    records, histories = [], []
    for agent, channel in zip(agents, network, strict=True):
        folder = run.node(agent.node)
        folder.mkdir()
        histories.append(HistoryWriter(folder, agent, projector, share=len(agents)))
        histories[-1].add()
        records.append(RecordWriter(folder, channel.senders, threads, durable=False))
    for record in records:
        record.begin(0, restored=0, listening=False)
    try:
        for step in simulated_steps(agents, network, records):
            if is_due(step, task.experiment.runtime.history_every):
                for history in histories:
                    history.add()
    finally:
        for record in records:
            record.close()
    for agent, history in zip(agents, histories, strict=True):
        save_parameters(run.node(agent.node), agent.node, agent.step, agent.rule.x)
        history.add(last=True)


def make_agents(task: Task, network: Sequence[Channel]) -> list[Agent]:
    nodes = range(task.experiment.nodes)
    if task.experiment.algorithm.name not in NEED_OUT_DEGREE:
        return [Agent(task, node) for node in nodes]
    rules = push_rules(task.experiment, [task.start(node) for node in nodes], network)
    return [Agent(task, node, rules[node]) for node in nodes]


def simulated_steps(
    agents: Sequence[Agent], network: Sequence[Channel], records: Sequence[RecordWriter] = ()
) -> Iterator[int]:
    """Drive the agents to their end. After each step, yields how many are done."""
    first = agents[0]
    while not first.finished and not all(agent.satisfied for agent in agents):
        round, step = first.round, first.step
        for agent in agents:
            agent.speak()
        messages = [agent.rule.message for agent in agents]
        for agent, channel in zip(agents, network, strict=True):
            heard = channel.expected(round)
            agent.hear([messages[sender] for sender in heard])
            if records:
                records[agent.node].add(heard, heard, agent.check())
        if first.step > step:
            yield first.step
