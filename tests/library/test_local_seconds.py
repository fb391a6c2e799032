"""Periods of `local_seconds`, on made-up time."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import InputError, load_experiment, simulate
from pulm.experiment.settings import AlgorithmSettings
from pulm.network import channels
from pulm.replay import Mismatch, replay
from pulm.runs.folder import RunFolder
from pulm.runs.step_counts import ENTRY, HEADER, NAME, StepCounts, read_step_counts
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks.base import Evaluation, Task
from pulm.timed import Effort, EffortsInMemory, Timer, update_scale

PERFECT = {"network.kind": "full", "network.loss": 0, "algorithm.rounds": 1}
TIMED = {"nodes": 3, "steps": 8, "task.samples": 40, "task.dimension": 5, "task.batch_size": 8}
TIMED |= {"algorithm.local_seconds": 0.003}
efforts = st.builds(Effort, st.integers(1, 10**6), st.floats(1e-3, 1e6))


class Pulling(Task):
    """Node i pulls x towards i. Its steps take the given times on the task's own clock."""

    signature, notes, now = "", (), 0.0

    def __init__(self, experiment, seconds):
        self.experiment, self.seconds, self.batches = experiment, seconds, []

    def start(self, node):
        return np.zeros(1)

    def gradient(self, node, x, step):
        self.now += self.seconds[node]
        self.batches += [step] * (node == 0)
        return 0.0, x - node

    def digest(self, node):
        return ""

    def evaluate(self, x):
        return Evaluation()


def trained(seconds, step_size, **more):
    settings = {"nodes": len(seconds), "steps": 150, "algorithm.local_seconds": 1.01}
    settings |= {"algorithm.step_size": step_size} | {f"algorithm.{k}": v for k, v in more.items()}
    task = Pulling(experiment := load_experiment(None, PERFECT | settings), seconds)
    agents = make_agents(task, network := channels(experiment, range(len(seconds))))
    for agent in agents:
        agent.local.timer.clock = lambda: task.now
    assert [*simulated_steps(agents, network)] == [*range(1, 151)]
    return agents, task


@given(st.lists(efforts, min_size=1, max_size=6), st.floats(0, 0.99))
def test_each_nodes_data_counts_by_its_weight_and_the_overshoot_is_stable(efforts, momentum):
    scales = [
        update_scale(own, efforts[:i] + efforts[i + 1 :], momentum) for i, own in enumerate(efforts)
    ]
    lengths = [scale * own.steps for scale, own in zip(scales, efforts, strict=True)]
    assert lengths == pytest.approx([lengths[0]] * len(lengths))
    overshoot = np.average(scales, weights=[it.weight for it in efforts])
    assert 0.999 < overshoot < 2 * (1 + momentum) / (1 + 2 * momentum)


@pytest.mark.parametrize("more", [{}, {"overlap": True}, {"momentum": 0.5}], ids=str)
def test_a_slow_node_counts_as_much_as_a_fast_one(more):
    agents, task = trained([0.05, 0.05, 0.05, 0.25], 0.002, **more)
    assert [agent.local_steps for agent in agents] == [3000, 3000, 3000, 600]
    assert task.batches == [*range(3000)]
    assert agents[0].x == pytest.approx(1.5, abs=0.03)  # A plain mean of the updates gives 1.125.


def test_steps_that_reach_each_nodes_own_optimum_do_not_diverge():
    agents, _ = trained([0.02, 1.0], 1.0)
    assert 0 <= agents[0].x[0] <= 1


@pytest.mark.parametrize(
    ("seconds", "steps"), [([0.3], 3), ([5], 1), ([0.4] + [0.11] * 9, 6), ([0.11] * 3 + [0.3], 7)]
)
def test_a_node_takes_the_steps_that_fit_and_at_least_one(seconds, steps):
    now, efforts = 0.0, EffortsInMemory(0, {})
    timer = Timer(AlgorithmSettings(local_seconds=1), efforts, clock=lambda: now)
    for taken, took in enumerate(itertools.cycle(seconds), 1):  # noqa: B007
        now += took
        if timer.is_up_after_step():
            break
    assert taken == steps


@pytest.mark.parametrize("more", [{}, {"algorithm.overlap": True, "algorithm.optimizer": "adam"}])
def test_the_record_keeps_the_counts_and_replay_needs_them(more, tmp_path):
    simulate(load_experiment(None, TIMED | more), tmp_path)
    run = RunFolder(tmp_path)
    entries = read_step_counts(run.node(1)).copy()
    assert entries["step"].tolist() == [*range(8)]
    assert entries["count"].sum() == run.history(1)[-1]["local_steps"] > 8
    assert replay(run) == 8
    entries["count"][3] += 1
    (run.node(1) / NAME).write_bytes(HEADER + entries.tobytes())
    with pytest.raises(Mismatch, match="at step 3"):
        replay(run)


def test_an_entry_that_a_crash_cut_short_is_dropped_and_damage_is_named(tmp_path):
    StepCounts(tmp_path).add(0, 0, 5, 0.5)
    (path := tmp_path / NAME).write_bytes(path.read_bytes() + b"half")
    (counts := StepCounts(tmp_path)).add(10, 1, 7, 2.0)
    assert [counts.find(0, 0), counts.find(10, 1), counts.find(10, 2)] == [(5, 0.5), (7, 2), None]
    for damaged in b"", b"[]\n", HEADER + b"\xff" * ENTRY.itemsize:
        path.write_bytes(damaged)
        with pytest.raises(InputError, match="Restore it from a copy"):
            read_step_counts(tmp_path)


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"algorithm.local_steps": 5}, "remove one of them"),
        ({"algorithm.local_seconds": 0}, "local_seconds"),
        ({"algorithm.name": "pulm-newton"}, "takes no local_seconds"),
    ],
)
def test_settings_that_do_not_go_with_it_are_refused(settings, said):
    with pytest.raises(InputError, match=said):
        load_experiment(None, TIMED | settings)
