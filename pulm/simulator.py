"""Simulates all nodes in one process, with the same rules and channel model as real nodes."""

import time
from collections.abc import Callable, Iterator, Sequence, Sized
from pathlib import Path

import numpy as np

from pulm.agent import Agent
from pulm.arrays import Heard
from pulm.connectivity import check_network
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.unused import Case, warn_of_unused
from pulm.interrupts import deferred_interrupts
from pulm.machine import node_threads, using_threads
from pulm.measures import Projector
from pulm.network import Channel, channels, check_links_fit
from pulm.push import push_rules
from pulm.runs.folder import RunFolder, save_parameters
from pulm.runs.history import WATCHED_NODES, HistoryWriter, is_due
from pulm.runs.record import RecordWriter, record_limit
from pulm.runs.summary import Result, conclude
from pulm.tasks import build_task
from pulm.tasks.base import Task
from pulm.timed import Effort, EffortsInMemory

LATEST_SECONDS = 0.5


def simulate(
    experiment: Experiment | None = None,
    out: str | Path | None = None,
    *,
    on_start: Callable[[RunFolder, Task], None] | None = None,
) -> Result:
    """Run all nodes of an experiment in this process, with no sockets, and return a `Result`.

    The rules and the simulated network are those of real nodes, so the numbers are those of a real
    run in which no message is late.

    `experiment` comes from `load_experiment`, and defaults to `load_experiment()`. `out` is the run
    folder to write, which must be new or empty, and defaults to `runs/DATE-TIME`. `on_start` is
    called once before the first step, with the run folder and the task, which holds the model and
    the data. The `pulm` command uses it for its progress bar.

    Raises `InputError` if the settings, the data, the model or `out` cannot be used. Raises
    `RunError` if the run fails, as when it diverges. A run that misses `algorithm.tolerance`, or
    whose network is not strongly connected, raises nothing, so check `Result.ok`.

    Ctrl-C ends the run after the current step. The summary and the model are written, and then
    `KeyboardInterrupt` is raised.
    """
    began = time.monotonic()
    experiment = experiment or load_experiment()
    check_links_fit(experiment, recorded=True)
    check_network(experiment)
    task = build_task(experiment)
    warn_of_unused(Case(experiment, "simulate", task.data_kind))
    return simulate_task(task, out, began, on_start)


def simulate_task(
    task: Task,
    out: str | Path | None,
    began: float,
    on_start: Callable[[RunFolder, Task], None] | None = None,
) -> Result:
    """Simulate a task that is built already. The summary counts its seconds from `began`."""
    experiment = task.experiment
    network = channels(experiment, range(experiment.nodes))
    run = RunFolder.create(out, experiment)
    threads = node_threads(experiment)
    with deferred_interrupts() as stops, using_threads(threads), np.errstate(all="ignore"):
        if on_start:
            on_start(run, task)
        _simulate_into(run, task, network, threads, stops)
        return conclude(run, task, time.monotonic() - began, network)


def _simulate_into(
    run: RunFolder, task: Task, network: Sequence[Channel], threads: int, stops: Sized
) -> None:
    agents = make_agents(task, network)
    projector = Projector(task.experiment.seed)
    records, histories = [], []
    for agent, channel in zip(agents, network, strict=True):
        folder = run.node(agent.node)
        folder.mkdir()
        histories.append(HistoryWriter(folder, agent, projector, share=len(agents)))
        histories[-1].add()
        # One record is written round by round, to show progress within a long step.
        durable, limit = agent.node == 0, record_limit(task.experiment, channel)
        records.append(RecordWriter(folder, channel.senders, threads, durable, limit))
        agent.local.counts = records[-1].step_counts
    for record in records:
        record.begin(0, restored=0, recovering=False)
    latest_due = 0.0
    try:
        for step in simulated_steps(agents, network, records):
            if is_due(step, task.experiment.runtime.history_every, agents[0].period_steps):
                for history in histories:
                    history.add()
            if time.monotonic() >= latest_due:
                for history in histories[:WATCHED_NODES]:
                    history.note_latest()
                latest_due = time.monotonic() + LATEST_SECONDS
            if stops:
                break
    finally:
        for record in records:
            record.close()
    for agent, history in zip(agents, histories, strict=True):
        save_parameters(run.node(agent.node), agent.node, agent.step, agent.rule.x)
        history.add(last=True)


def make_agents(task: Task, network: Sequence[Channel]) -> list[Agent]:
    nodes = range(task.experiment.nodes)
    if task.experiment.algorithm.rule.needs_out_degree:
        rules = push_rules(task.experiment, [task.start(node) for node in nodes], network)
        return [Agent(task, node, rules[node]) for node in nodes]
    agents, efforts = [Agent(task, node) for node in nodes], dict[int, Effort]()
    for agent in agents:
        if agent.local.timer:
            agent.local.timer.efforts = EffortsInMemory(agent.node, efforts)
    return agents


def simulated_steps(
    agents: Sequence[Agent], network: Sequence[Channel], records: Sequence[RecordWriter] = ()
) -> Iterator[int]:
    """Drive the agents to their end, and yield the number of finished steps whenever it grows."""
    first = agents[0]
    while not first.finished and not _all_satisfied(agents):
        round, step = first.round, first.step
        messages = [message for agent in agents if (message := agent.send()) is not None]
        for agent, channel in zip(agents, network, strict=True):
            heard = channel.expected(round)
            agent.hear(Heard([messages[sender] for sender in heard], heard))
            if records:
                records[agent.node].add(heard, heard, agent.check())
        if first.step > step:
            yield first.step


def _all_satisfied(agents: Sequence[Agent]) -> bool:
    return all(it.satisfied and it.participants() == agents[0].participants() for it in agents)
