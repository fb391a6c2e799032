"""Real processes that keep step by their neighbours, or can."""

import signal

import numpy as np
import pytest

from pulm.replay import replay
from pulm.runs import analysis
from pulm.runs.folder import RunFolder
from tests.cli.running import Running, assert_same_bits_as_simulated
from tests.support import also, flags, pulm, wait_for, write_classes

SMALL = {"nodes": 3, "steps": 5, "algorithm.rounds": 4, "network.density": 0.7}
NEIGHBOURS = {"runtime.sync": "neighbours"}
SLOW_RULE = """
import time
from pulm.rules.pulm_dgd import PulmDgd

class Slow(PulmDgd):
    def hear(self, inbox):
        time.sleep(0.02 if self.i == 2 else 0.002)
        super().hear(inbox)
"""
AVERAGES = """
from pulm_node import join

cluster = join()
for scale in (1, 10):
    mean = cluster.average(scale * cluster.index)
    print(f"{mean.value:.6f} of {mean.nodes}, certain: {mean.certificate <= 1e-9}")
"""


@pytest.mark.thorough
def test_a_ring_with_a_node_ten_times_slower_gives_the_simulators_bits(tmp_path):
    (tmp_path / "rule.py").write_text(SLOW_RULE)
    settings = SMALL | NEIGHBOURS | {"nodes": 6, "steps": 10, "network.kind": "ring"}
    settings["algorithm.name"] = f"{tmp_path}/rule.py:Slow"
    with Running(tmp_path / "run", settings) as running:
        assert running.finish()["delivered_share"] == 1
    assert not (tmp_path / "run/coordinator").exists()
    assert_same_bits_as_simulated(tmp_path / "run", settings)


@pytest.mark.thorough
def test_a_node_that_ends_alone_does_not_end_the_others(tmp_path):
    """In a ring with node 0 frozen, node 1 hears nobody, and runs ahead of slow node 2."""
    (tmp_path / "rule.py").write_text(SLOW_RULE.replace("0.02 if", "0.1 if"))
    settings = SMALL | NEIGHBOURS | {"nodes": 4, "steps": 15, "network.kind": "ring"}
    settings |= {"algorithm.name": f"{tmp_path}/rule.py:Slow", "runtime.death_timeout": 0.5}
    with Running(tmp_path / "run", settings | {"runtime.grace": 0.2}) as running:
        running.reach(5)
        running.signal(signal.SIGSTOP, 0)
        for node in (1, 2, 3):
            wait_for(lambda node=node: running.run.parameters(node) is not None, "its end")
        assert running.finish(status=1)["nodes_at_end"] == 3
    assert "incomplete" in running.errors


def test_a_trace_in_which_a_node_hears_no_other_is_refused(tmp_path):
    (tmp_path / "trace.csv").write_text("round,sender,receiver\n0,0,1\n")
    settings = NEIGHBOURS | {"nodes": 2, "network.trace": "trace.csv"}
    done = pulm("run", *flags(settings), cwd=tmp_path)
    assert done.returncode == 2
    assert "node 0 hears no other" in done.stderr


@pytest.mark.thorough
def test_nodes_with_no_coordinator_start_in_any_order_and_end_at_the_tolerance(by_hand):
    settings = SMALL | {"algorithm.name": "pulm", "algorithm.tolerance": 1e-9, "steps": 5000}
    del settings["algorithm.rounds"]
    cluster = by_hand(settings)
    cluster.barrier = None
    cluster.node(2)
    cluster.says(2, "waiting for nodes 0, 1 to start")
    cluster.node(0)
    cluster.node(1)
    cluster.finish()
    assert_same_bits_as_simulated(cluster.run.path, settings)
    assert cluster.run.summary()["steps"] < 1000


def test_nodes_that_keep_step_in_different_ways_name_each_other(by_hand):
    cluster = by_hand(SMALL | {"nodes": 2})
    cluster.node(0)
    cluster.barrier = None
    cluster.node(1)
    cluster.says(0, "node 1 keeps step in another way")
    cluster.says(1, "node 0 keeps step in another way")


@pytest.mark.parametrize("transport", ["zmq", also("udp")])
def test_nodes_name_the_setting_in_which_they_differ(by_hand, transport):
    cluster = by_hand(SMALL | {"nodes": 2, "runtime.transport": transport})
    cluster.barrier = None
    cluster.node(0)
    cluster.node(1, "--set=algorithm.step_size=0.2")
    cluster.says(0, "node 1 has another algorithm.step_size (here 0.1)")
    cluster.says(1, "node 0 has another algorithm.step_size (here 0.2)")
    assert "runs another experiment" not in cluster.log(0) + cluster.log(1)


@pytest.mark.thorough
def test_under_auto_the_coordinators_death_for_good_changes_no_bit(tmp_path):
    settings = SMALL | {"steps": 60, "runtime.sync": "auto", "runtime.restarts": 0}
    with Running(tmp_path / "run", settings | {"runtime.pace": 0.01}) as running:
        running.reach(40)
        running.signal(signal.SIGKILL, "coordinator")
        killed_in = running.round()
        assert running.finish()["rounds"] > killed_in + 50
    assert "by the neighbours" in (running.run.node(0) / "log.txt").read_text()
    assert_same_bits_as_simulated(tmp_path / "run", settings)


@pytest.mark.thorough
def test_a_killed_node_adopts_and_the_run_resumes_and_replays(tmp_path):
    settings = SMALL | NEIGHBOURS | {"steps": "forever", "runtime.pace": 0.01}
    with Running(tmp_path / "run", settings) as running:
        running.reach(40)
        running.signal(signal.SIGKILL, 1)
        wait_for(lambda: len(running.run.segments(1)) > 1, "its return")
        running.reach(running.round() + 40)
        running.process.send_signal(signal.SIGINT)
        running.finish(130)
    steps = running.run.summary()["steps"] + 10
    done = pulm("run", "--resume", "--out", tmp_path / "run", f"--set=steps={steps}")
    assert done.returncode == 0, done.stderr
    assert replay(RunFolder(tmp_path / "run")) == steps


def test_launched_scripts_average_with_no_coordinator(tmp_path):
    (tmp_path / "script.py").write_text(AVERAGES)
    done = pulm("launch", "-n", 4, *flags(NEIGHBOURS), "script.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    for mean in ("1.500000", "15.000000"):
        assert done.stdout.count(f"] {mean} of 4, certain: True") == 4


@pytest.mark.parametrize("sync", ["barrier", "neighbours"])
@pytest.mark.thorough
def test_ten_nodes_grow_from_three_and_the_late_nodes_classes_are_learned(by_hand, tmp_path, sync):
    data = {"task.data": write_classes(tmp_path / "rows.csv", 10), "task.split": "by-label"}
    runtime = {"sync": sync, "min_nodes": 3, "pace": 0.005, "history_every": 5}
    settings = {"nodes": 10, "steps": "forever", "algorithm.step_size": 0.3} | data
    cluster = by_hand(settings | {f"runtime.{key}": it for key, it in runtime.items()})

    def accuracies():
        return [it["accuracy"] or 0 for it in cluster.run.history(0) if it["step"] > 20]

    cluster.coordinator()
    for node in range(3):
        cluster.node(node)
    assert wait_for(lambda: max(accuracies(), default=0), "steps on three nodes") < 0.6
    for node in range(3, 10):
        cluster.node(node)
    wait_for(lambda: max(accuracies()) > 0.97, "node 0 to know all ten classes")
    links = analysis.delivery(cluster.run).values()
    assert np.divide(*np.sum([(it.heard, it.expected) for it in links], axis=0)) > 0.8
