import random
import resource
import signal
import subprocess
import sys

import psutil
import pytest

from pulm import InputError, load_experiment, simulate
from pulm.replay import replay
from pulm.runs import analysis
from pulm.runs.checkpoint import checkpoint_paths, load_checkpoint
from pulm.runs.folder import RunFolder
from pulm_cli import run
from tests.cli.running import Running, all_gone, assert_same_bits_as_simulated
from tests.support import also, flags, pulm, wait_for

PACED = {
    "nodes": 5,
    "steps": 120,
    "algorithm.rounds": 4,
    "network.density": 0.6,
    "runtime.pace": 0.005,
    "runtime.checkpoint_every": 10,
}


def assert_nothing_lost(running, settings=PACED, status=0):
    summary = running.finish(status)
    undisturbed = simulate(load_experiment(None, settings), f"{running.run.path}-calm").summary
    assert summary["loss"] == pytest.approx(undisturbed["loss"], abs=1e-2)
    assert replay(running.run) == settings["steps"]
    return {absence["node"] for absence in summary["absences"]}


@pytest.mark.thorough
@pytest.mark.parametrize("victims", [[2], also([0, 1, 3])], ids=str)
def test_killed_nodes_are_restarted_and_the_run_replays(victims, tmp_path):
    settings = PACED | {"steps": 200}
    with Running(tmp_path / "run", settings) as running:
        running.reach(90)
        running.signal(signal.SIGKILL, *victims)
        absent = assert_nothing_lost(running, settings)
    assert absent <= set(victims)
    for node in victims:
        assert running.run.segments(node)[-1].restored >= 10
        assert running.run.parameters(node) is not None
        assert f"restarting node {node}: it was ended by SIGKILL" in running.errors


@pytest.mark.parametrize("round", [1400, 1470])
@pytest.mark.thorough
def test_when_all_nodes_are_killed_no_step_is_lost(round, tmp_path):
    settings = {"nodes": 3, "steps": 1500, "algorithm.name": "dgd", "algorithm.step_size": 0.005}
    with Running(tmp_path / "run", settings | {"runtime.pace": 0.003}) as running:
        running.reach(round)
        running.signal(signal.SIGKILL, 0, 1, 2)
        summary = running.finish()
    assert (summary["steps"], summary["loss"]) == (1500, pytest.approx(0.519, abs=1e-3))
    assert running.errors.count("restarting node") == 3
    assert_same_bits_as_simulated(tmp_path / "run", settings)
    assert replay(running.run) == 1500


@pytest.mark.thorough
def test_a_thawed_node_catches_up_without_dragging_the_others_back(tmp_path):
    settings = PACED | {"steps": 200}
    with Running(tmp_path / "run", settings) as running:
        running.reach(8)
        running.signal(signal.SIGSTOP, 2)
        running.reach(running.round() + 200)
        running.signal(signal.SIGCONT, 2)
        assert assert_nothing_lost(running, settings) == {2}
    (absence,) = analysis.absences(running.run)
    afterwards = [p for p in analysis.curve(running.run) if p.round > absence.back and p.nodes == 5]
    # Its old parameters, averaged in, would have given more than 1e-4.
    assert max(point.consensus_error for point in afterwards) < 1e-5


@pytest.mark.thorough
def test_a_node_that_stays_frozen_is_marked_absent_and_ended(tmp_path):
    with Running(tmp_path / "run", PACED) as running:
        running.reach(50)
        children = running.children()
        running.signal(signal.SIGSTOP, 4)
        assert assert_nothing_lost(running, status=1) == {4}
    assert "lacks the data of node 4," in running.errors
    assert all_gone(children)
    assert running.run.summary()["absences"][0]["back"] is None


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a fork server")
@pytest.mark.thorough
def test_a_run_outlives_its_fork_server(tmp_path):
    settings = PACED | {"nodes": 3, "steps": 200}
    with Running(tmp_path / "run", settings) as running:
        running.reach(20)
        psutil.Process(running.pid(0)).parent().kill()
        running.signal(signal.SIGKILL, 1)
        assert assert_nothing_lost(running, settings) <= {1}
    assert "restarting node 1" in running.errors


def test_a_killed_coordinator_costs_no_bit(tmp_path):
    settings = PACED | {"steps": 40}
    with Running(tmp_path / "run", settings) as running:
        running.reach(30)
        running.signal(signal.SIGKILL, "coordinator")
        assert not assert_nothing_lost(running, settings)
    assert "restarting the coordinator" in running.errors
    assert_same_bits_as_simulated(tmp_path / "run", settings)


@pytest.mark.thorough
def test_past_their_limit_nodes_save_and_stop_without_a_coordinator(tmp_path):
    settings = {"nodes": 2, "steps": "forever", "runtime.coordinator_timeout": 2}
    with Running(tmp_path, settings) as running:
        running.reach(25)
        running.signal(signal.SIGSTOP, "coordinator")
        running.finish(status=1)
    assert "no answer from the coordinator for 2 s" in running.errors
    assert max(checkpoint_paths(running.run.node(0))) >= running.round() // 10 - 1


@pytest.mark.thorough
def test_a_node_that_keeps_failing_is_named_and_the_others_finish(tmp_path):
    settings = PACED | {"nodes": 3, "runtime.restarts": 1}
    with Running(tmp_path, settings) as running:
        running.reach(10)
        first = running.pid(1)
        running.signal(signal.SIGKILL, 1)
        wait_for(lambda: running.pid(1) != first, "the restart")
        running.signal(signal.SIGABRT, 1)
        running.finish(status=1)
    assert (
        "node 1 failed 2 times and was given up. The last time: it was ended by SIGABRT"
        in running.errors
    )
    assert running.run.summary()["steps"] == 120


@pytest.mark.thorough
def test_a_node_that_computes_for_long_is_waited_for(tmp_path):
    (tmp_path / "slow.py").write_text(
        "import sys, time, torch\n"
        "class Slow(torch.nn.Linear):\n"
        "    def forward(self, x):\n"
        "        if self.training and self.bias.any() and '\"index\": 1' in sys.argv[1]:\n"
        "            time.sleep(4)\n"
        "        return super().forward(x)\n"
        "def model():\n"
        "    slow = Slow(30, 2)\n"
        "    torch.nn.init.zeros_(slow.bias)\n"
        "    return slow\n"
    )
    settings = {
        "nodes": 2,
        "steps": 2,
        "task.model": f"{tmp_path}/slow.py:model",
        "network.kind": "full",
    }
    with Running(tmp_path / "run", settings) as running:
        summary = running.finish()
    assert (summary["absences"], summary["delivered_share"]) == ([], 1)
    times = analysis.round_times(running.run)
    assert times[-1] - times[0] > 4


LOGISTIC = {"nodes": 4, "steps": 90, "algorithm.rounds": 3, "runtime.checkpoint_every": 7}
TORCH = LOGISTIC | {"nodes": 2, "task.model": "mlp", "task.batch_size": 30}


@pytest.mark.parametrize("settings", [LOGISTIC, TORCH], ids=["logistic", "torch"])
@pytest.mark.thorough
def test_after_ctrl_c_and_after_sigkill_resume_gives_the_bits_of_an_unbroken_run(
    settings, tmp_path
):
    folder, moment = tmp_path / "run", random.Random(0)
    with Running(folder, settings | {"runtime.pace": 0.02}) as running:
        running.reach(moment.randrange(10, 40))
        running.process.send_signal(signal.SIGINT)
        running.finish(status=130)
    assert f"pulm run --resume --out {folder}" in running.errors
    stopped = running.round()
    assert max(checkpoint_paths(running.run.node(0))) >= stopped // 3 - 1
    with Running(folder, {}, "--resume") as running:
        running.reach(stopped + moment.randrange(25, 50))
        children = running.children()
        for process in (running.process, *children):
            process.kill()
        assert all_gone(children)
    with Running(folder, {"runtime.pace": 0, "steps": 100}, "--resume") as running:
        assert running.finish()["absences"] == []
    assert "resuming from step 0" not in running.errors
    assert_same_bits_as_simulated(folder, settings | {"steps": 100})
    assert pulm("replay", folder).returncode == 0


@pytest.mark.thorough
def test_resume_falls_back_past_a_checkpoint_cut_short_and_refuses_a_changed_experiment(tmp_path):
    folder, settings = tmp_path / "run", LOGISTIC | {"steps": 20}
    assert pulm("run", "--out", folder, *flags(settings)).returncode == 0
    for change in ("algorithm.step_size=0.2", "steps=10"):
        refused = pulm("run", "--resume", "--out", folder, "--set", change)
        assert refused.returncode == 2
        assert refused.stderr.startswith(f"error: {change.replace('=', ' is ')}")
    newest = folder / "node-2/checkpoint-20.safetensors"
    newest.write_bytes(newest.read_bytes()[:-9])
    resumed = pulm("run", "--resume", "--out", folder, "--set", "steps=25")
    assert "is damaged" in resumed.stderr
    assert "resuming from step 14" in resumed.stderr
    assert_same_bits_as_simulated(folder, settings | {"steps": 25})


@pytest.mark.thorough
def test_resume_refuses_a_model_of_another_shape_and_keeps_the_results(tmp_path):
    model = "from torch.nn import *\ndef model(): return Sequential(Linear(30, 4), Linear(4, 2))"
    (tmp_path / "own.py").write_text(model)
    settings = {"nodes": 1, "steps": 2, "task.model": f"{tmp_path}/own.py:model"}
    summary = run(load_experiment(None, settings), tmp_path / "run").summary
    (tmp_path / "own.py").write_text(model.replace("4", "40"))
    with pytest.raises(InputError, match=r"task\.model has changed"):
        run(out=tmp_path / "run", resume=True)
    assert RunFolder(tmp_path / "run").summary() == summary


def test_a_simulated_run_is_not_resumed_and_stays_whole(tmp_path):
    summary = simulate(load_experiment(None, LOGISTIC), tmp_path).summary
    assert "no checkpoint" in pulm("run", "--resume", "--out", tmp_path).stderr
    assert RunFolder(tmp_path).summary() == summary


def test_a_run_that_is_still_going_cannot_be_resumed(tmp_path):
    with Running(tmp_path, {"nodes": 1, "steps": "forever", "runtime.pace": 0.01}) as running:
        running.reach(1)
        assert "still going" in pulm("run", "--resume", "--out", tmp_path).stderr


def assert_stops_and_keeps_its_checkpoints(running, said):
    running.finish(status=1)
    assert "cannot write" in running.errors
    assert said in running.errors
    paths = checkpoint_paths(running.run.node(0))
    assert max(paths) > 0
    assert [load_checkpoint(path)[0].step for path in paths.values()] == list(paths)


@pytest.mark.thorough
def test_a_file_that_cannot_grow_stops_the_run(tmp_path):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    with Running(tmp_path, LOGISTIC, preexec_fn=limit) as running:
        assert_stops_and_keeps_its_checkpoints(running, "File too large")


@pytest.mark.root
def test_a_full_disk_stops_the_run_and_it_resumes_once_there_is_room(tmp_path):
    disk, settings = tmp_path / "disk", LOGISTIC | {"runtime.pace": 0.01}
    disk.mkdir()
    subprocess.run(["mount", "-t", "tmpfs", "-o", "size=4m", "tmpfs", disk], check=True)
    try:
        with Running(disk / "run", settings) as running:
            running.reach(30)
            with open("/dev/zero", "rb") as zeros, (disk / "ballast").open("wb") as ballast:
                subprocess.run(["cat"], stdin=zeros, stdout=ballast, stderr=subprocess.DEVNULL)
            assert_stops_and_keeps_its_checkpoints(running, "No space left")
        (disk / "ballast").unlink()
        assert pulm("run", "--resume", "--out", disk / "run").returncode == 0
        assert_same_bits_as_simulated(disk / "run", settings)
        assert replay(RunFolder(disk / "run")) == 90
    finally:
        subprocess.run(["umount", "--lazy", disk], check=True)


@pytest.mark.parametrize("model", ["logistic", "mlp"])
@pytest.mark.thorough
def test_a_thin_links_settings_resume_and_replay_bit_for_bit(model, tmp_path):
    """The first run ends in the middle of a period, which the second must take again."""
    chosen = {"local_steps": 5, "momentum": 0.5, "bits": 8, "overlap": True, "optimizer": "adam"}
    chosen |= {"mixing": "least-squares", "rounds": 3, "decay": "cosine", "decay_steps": 40}
    settings = {f"algorithm.{key}": value for key, value in chosen.items()}
    settings |= {"nodes": 2, "task.model": model, "task.batch_size": 10, "runtime.threads": 1}
    run(load_experiment(None, settings | {"steps": 13}), tmp_path / "run")
    longer = settings | {"steps": 32}
    summary = run(load_experiment(None, longer), tmp_path / "run", resume=True).summary
    assert_same_bits_as_simulated(tmp_path / "run", longer)
    assert summary["bytes_sent"] == RunFolder(tmp_path / "run-simulated").summary()["bytes_sent"]
    assert replay(RunFolder(tmp_path / "run")) == 32
    steps = [entry["step"] for entry in RunFolder(tmp_path / "run").history(0)]
    assert steps == [0, 5, 10, 15, 20, 25, 30, 32]
