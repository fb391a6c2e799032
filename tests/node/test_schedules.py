import logging
import os
from itertools import pairwise

import numpy as np
import pytest

from pulm.network import channels
from pulm.replay import replay
from pulm.runs.analysis import absences
from pulm.runs.folder import RunFolder
from pulm.simulator import make_agents, simulated_steps
from pulm_node.journal import FolderJournal
from tests.node.schedule import World, small_task
from tests.support import thorough

SCHEDULES = thorough(200, 2000)
RULES = [
    {},
    {"algorithm.schedule": "logarithmic", "steps": 6},
    {"algorithm.mixing": "least-squares"},
    {"algorithm.name": "pulm-single-loop", "steps": 50},
    {"algorithm.name": "dgd", "steps": 40},
    {"algorithm.name": "pulm", "steps": 40},
    {"algorithm.name": "pulm", "steps": 40, "algorithm.mixing": "least-squares"},
    {"algorithm.name": "pulm", "steps": 90, "algorithm.tolerance": 0.01},
    {"algorithm.name": "gossip", "steps": 40},
]


@pytest.fixture(autouse=True)
def quiet(caplog):
    caplog.set_level(logging.CRITICAL, "pulm")


def test_no_schedule_of_crashes_deadlocks_or_takes_a_round_back():
    task, disturbed = small_task(), 0
    for seed in range(SCHEDULES):
        try:
            world = World(task, seed, faults=1 + seed % 6).run()
            for node in world.nodes:
                assert all(a < b for a, b in pairwise(node.journal.taken)), "a round went back"
                assert node.agent.finished
        except BaseException as error:
            error.add_note(f"on the schedule with seed {seed}")
            raise
        disturbed += any(len(node.journal.taken) < 36 for node in world.nodes)
    assert disturbed > SCHEDULES / 4


def test_a_node_frozen_past_the_coordinators_limit_does_not_blame_it():
    task = small_task(**{"runtime.coordinator_timeout": 5.0, "steps": 60})
    for seed in range(10):
        world = World(task, seed, faults=0)
        world.at(2 + seed / 70, lambda world=world: setattr(world.nodes[0], "frozen_until", 12))
        assert 50 < len(world.run().nodes[0].journal.taken) < 180


@pytest.mark.parametrize("settings", RULES, ids=str)
def test_reordering_alone_changes_no_bit(settings):
    task = small_task(**settings)
    network = channels(task.experiment, range(4))
    agents = make_agents(task, network)
    list(simulated_steps(agents, network))
    for seed in range(3):
        for node, agent in zip(World(task, seed, faults=0).run().nodes, agents, strict=True):
            assert node.agent.step == agent.step
            assert np.array_equal(node.agent.rule.x, agent.rule.x), f"seed {seed}"


@pytest.mark.parametrize("settings", RULES, ids=str)
def test_a_run_with_crashes_replays(settings, tmp_path, monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda _: None)  # No power fails here, and it is slow.
    task, absent = small_task(**settings, **{"runtime.checkpoint_every": 3}), 0
    for seed in range(thorough(3, 20)):
        run = RunFolder.create(tmp_path / str(seed), task.experiment)

        def on_disk(agent, earlier, run=run):
            if earlier:
                earlier.record.close()
            run.node(agent.node).mkdir(exist_ok=True)
            senders = channels(task.experiment, [agent.node])[0].senders
            return FolderJournal(run.node(agent.node), agent, senders, 1)

        try:
            for node in World(task, seed, faults=4, make_journal=on_disk).run().nodes:
                node.journal.record.close()
            assert replay(run, task) > 0
        except BaseException as error:
            error.add_note(f"on the schedule with seed {seed}")
            raise
        absent += len(absences(run))
    assert absent
