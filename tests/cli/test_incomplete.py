"""The status of runs that finish without a node's data or their tolerance, on real processes."""

import json
import os
import signal

import numpy as np
import pytest

from pulm import load_experiment, predict, simulate
from pulm.runs.completeness import low_share_warnings
from pulm_cli import run
from tests.cli.running import Running
from tests.node.by_hand import ByHand
from tests.support import also, flags, pulm, wait_for

SKEWED = {"nodes": 3, "steps": 150, "task.heterogeneity": 3, "algorithm.rounds": 2}
SKEWED |= {"network.kind": "full", "runtime.pace": 0.005}
QUICK = {"nodes": 3, "steps": 40, "algorithm.rounds": 1, "network.kind": "full"}
QUICK |= {"runtime.pace": 0.05, "runtime.death_timeout": 0.5, "runtime.grace": 0.3}


@pytest.mark.parametrize(
    ("sync", "transport"),
    [("barrier", "zmq"), also("neighbours", "zmq"), also("neighbours", "udp")],
)
@pytest.mark.thorough
def test_frozen_nodes_make_the_run_incomplete_and_its_model_is_saved(sync, transport, tmp_path):
    settings = {"runtime.sync": sync, "runtime.transport": transport, "runtime.death_timeout": 2.5}
    with Running(tmp_path, SKEWED | settings) as running:
        running.reach(10)
        running.signal(signal.SIGSTOP, 1, 2)
        summary = running.finish(status=1)
    assert "error: the run has finished, but is incomplete" in running.errors
    assert "The model lacks the data of nodes 1, 2," in running.errors
    assert "restarting" not in running.errors
    assert (summary["steps"], summary["shares"]) == (150, [1, 0, 0])
    assert summary == running.run.summary()
    assert (tmp_path / "model.safetensors").exists()


def test_a_missed_tolerance_is_status_1_and_from_python_a_result_that_is_not_ok(tmp_path):
    settings = {"nodes": 3, "steps": 4, "algorithm.name": "pulm", "algorithm.tolerance": 1e-9}
    result = run(load_experiment(None, settings), tmp_path / "run")
    assert not result.ok
    assert result.parameters.shape[0] == 3
    assert "has not converged in 4 steps" in result.summary["incomplete"][0]
    for command in (["summarize", "run"], ["simulate", *flags(settings)]):
        done = pulm(*command, "--json", cwd=tmp_path)
        assert done.returncode == 1
        assert json.loads(done.stdout)["incomplete"] == result.summary["incomplete"]
    assert simulate(load_experiment(None, settings | {"steps": 999}), tmp_path / "enough").ok


@pytest.mark.thorough
def test_with_one_machine_off_the_others_train_and_name_it_also_when_started_again(tmp_path):
    settings = {"nodes": 3, "steps": 5, "network.kind": "full", "runtime.start_timeout": 4}
    with ByHand(tmp_path, settings) as cluster:
        cluster.barrier = None
        cluster.node(0, "--out", tmp_path / "0")
        cluster.node(1, "--out", tmp_path / "1", "--set=runtime.start_timeout=300")
        cluster.finish(0, 1, status=1)
        assert "node 0 is waiting for node" in cluster.log(0)
        assert "node 0 has ended its wait" in cluster.log(0)
        for node in (0, 1):
            assert "lacks the data of node 2, which reached the other nodes in 0%" in cluster.log(
                node
            )
            assert (tmp_path / f"{node}/node-{node}/model.safetensors").exists()
        cluster.node(0, "--out", tmp_path / "0")
        cluster.finish(0, status=1)
        assert "lacks the data of node 2," in cluster.log(0)
        assert "waiting" not in cluster.log(0)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("sync", "thawed"),
    [("neighbours", True), also("neighbours", False), also("barrier", True), also("auto", True)],
)
def test_a_restart_after_the_others_have_finished_costs_the_run_nothing(sync, thawed, tmp_path):
    """With this start_timeout, a run that waited for the node would outlast the test."""
    settings = QUICK | {"runtime.sync": sync, "runtime.start_timeout": 1000, "steps": 120}
    with Running(tmp_path, settings) as running:
        running.reach(1)
        first = running.pid(2)
        wait_for(lambda: running.round() > 108, "the last steps")
        os.kill(first, signal.SIGSTOP)
        wait_for(lambda: all(running.run.parameters(i) is not None for i in (0, 1)), "their end")
        if thawed:
            os.kill(first, signal.SIGKILL)
        summary = running.finish()
    assert (summary["steps"], summary["incomplete"]) == (120, [])
    assert summary["seconds"] < 100, "it waited for the node"
    assert (tmp_path / "model.safetensors").exists()


@pytest.mark.parametrize("sync", [also("barrier"), also("neighbours")])
def test_a_late_node_in_a_shared_folder_ends_at_once_and_the_summary_is_written(sync, tmp_path):
    with ByHand(tmp_path, QUICK | {"runtime.sync": sync, "runtime.start_timeout": 1000}) as cluster:
        cluster.coordinator()
        *_, last = (cluster.node(node) for node in range(3))
        wait_for(lambda: len(cluster.run.history(2)) > 5, "some steps")
        last.send_signal(signal.SIGSTOP)  # Its folder stays locked, so nobody concludes.
        cluster.finish(0, 1, status=1)
        last.kill()
        last.wait()
        assert cluster.run.summary() is None
        cluster.node(2)
        cluster.finish(2, status=1)
    assert "the run ended before node 2 was back in it" in cluster.log(2)
    assert cluster.run.summary()["shares"] == [1, 1, 0]
    assert (cluster.run.path / "model.safetensors").exists()


@pytest.mark.thorough
def test_a_script_that_is_restarted_after_the_others_have_finished_fails_the_launch(tmp_path):
    (tmp_path / "script.py").write_text(
        "import os\nfrom pulm_node import join\n"
        "with join() as cluster:\n    cluster.average(1.0)\n"
        "assert cluster.index == 0\n"
    )
    settings = flags({"runtime.start_timeout": 1000})
    done = pulm(
        "launch", "-n", 2, "--restarts=1", "--out=run", *settings, "script.py", cwd=tmp_path
    )
    assert done.returncode == 1
    assert "node 1 failed, and was restarted only after the others had finished" in done.stderr
    assert (tmp_path / "run/summary.json").exists()


BLOWING_UP = {"nodes": 2, "steps": 40, "algorithm.step_size": 5.0, "network.kind": "full"}
BLOWING_UP |= {"task.model": "linear", "task.data": "table.csv"}


def write_table(folder):
    (folder / "table.csv").write_text(
        "x,y\n" + "".join(f"{i % 7},{i % 7 + i % 2}\n" for i in range(40))
    )


def test_a_run_that_blows_up_is_incomplete_and_its_model_says_so(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_table(tmp_path)
    result = simulate(load_experiment(None, BLOWING_UP), "blown")
    assert 1e9 < result.summary["loss"] < float("inf")
    assert "The training has diverged" in result.summary["incomplete"][0]
    assert "unfinished. The training has diverged" in " ".join(predict("blown", "table.csv").notes)
    assert simulate(load_experiment(None, BLOWING_UP | {"algorithm.step_size": 0.1}), "fine").ok
    assert "unfinished" not in " ".join(predict("fine", "table.csv").notes)


@pytest.mark.thorough
def test_a_machine_whose_training_blows_up_ends_with_status_1(tmp_path):
    write_table(tmp_path)
    with ByHand(tmp_path, BLOWING_UP | {"task.data": str(tmp_path / "table.csv")}) as cluster:
        cluster.barrier = None
        for node in (0, 1):
            cluster.node(node, "--out", tmp_path / str(node))
        cluster.finish(0, 1, status=1)
        assert "The training has diverged" in cluster.log(0)
    assert "unfinished" in " ".join(predict(tmp_path / "0", tmp_path / "table.csv").notes)


@pytest.mark.thorough
def test_a_stopped_runs_model_is_marked_until_the_run_has_gone_on_to_its_end(tmp_path):
    with Running(tmp_path, {"nodes": 2, "steps": 60, "runtime.pace": 0.01}) as running:
        running.reach(30)
        running.process.terminate()
        running.finish(143)
    sample = np.zeros((1, 30))
    assert "unfinished. Its run was stopped at step" in " ".join(predict(tmp_path, sample).notes)
    assert pulm("run", "--resume", "--out", tmp_path, "--set=runtime.pace=0").returncode == 0
    assert "unfinished" not in " ".join(predict(tmp_path, sample).notes)


def test_a_node_warns_of_data_that_a_complete_result_has_only_in_part():
    (line,) = low_share_warnings(load_experiment(None, {"nodes": 4}), [1.0, 0.95, 0.71, None])
    assert "the data of node 2 was in only 71% of the last quarter" in line
    assert not low_share_warnings(
        load_experiment(None, {"nodes": 2, "runtime.min_nodes": 1}), [1, 0.7]
    )
