"""A run that is stopped has a summary and a mean model: those of an unbroken run of its steps."""

import json
import os
import secrets
import shutil
import signal
import subprocess
from contextlib import ExitStack

import pytest

from pulm import load_experiment, simulate
from pulm.experiment.file import to_toml
from pulm.replay import replay
from pulm.runs.analysis import rounds_done
from pulm.runs.folder import RunFolder
from pulm_cli import run
from tests.cli.running import Running, assert_same_bits_as_simulated
from tests.monitoring.watching import free_port
from tests.support import PULM, ROOT, flags, pulm, wait_for

ENDLESS = {"nodes": 3, "steps": "forever", "algorithm.rounds": 2, "runtime.checkpoint_every": 10**6}


def assert_holds_its_steps(folder):
    summary = RunFolder(folder).summary()
    assert (summary["stopped"], summary["nodes_at_end"]) == (True, 3)
    experiment = load_experiment(None, ENDLESS | {"steps": summary["steps"]})
    unbroken = simulate(experiment, f"{folder}-{summary['steps']}")
    for key in ("loss", "accuracy", "consensus_error"):
        assert summary[key] == unbroken.summary[key]
    ours, theirs = ((it / "model.safetensors").read_bytes() for it in (folder, unbroken.folder))
    assert ours == theirs
    return summary


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_stopped_simulation(number, tmp_path):
    command = [*PULM, "simulate", "--out", tmp_path / "run", *flags(ENDLESS)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_for(lambda: len(RunFolder(tmp_path / "run").history(2)) > 5, "some steps")
        finally:
            process.send_signal(number)
        assert "stopped          early" in process.communicate()[0]
    assert process.returncode == 128 + number
    assert assert_holds_its_steps(tmp_path / "run")["steps"] == replay(RunFolder(tmp_path / "run"))


@pytest.mark.thorough
def test_a_stopped_endless_run_may_be_given_an_end_that_it_has_not_passed(tmp_path):
    folder = tmp_path / "run"
    with Running(folder, ENDLESS | {"runtime.pace": 0.01}) as running:
        running.reach(30)
        assert "still going" in pulm("summarize", folder).stderr
        running.process.terminate()
        shown = json.loads(running.process.communicate()[0])
        assert running.process.returncode == 143
    assert assert_holds_its_steps(folder) == shown
    assert shown["steps"] >= running.round() // 2 - 1
    refused = pulm("run", "--resume", "--out", folder, "--set=steps=5")
    assert refused.returncode == 2
    assert "steps is 5, but" in refused.stderr
    assert running.run.summary() == shown
    end = {"steps": shown["steps"] + 7}
    with Running(folder, end, "--resume") as running:
        assert running.finish()["stopped"] is False
    assert_same_bits_as_simulated(folder, ENDLESS | end)


@pytest.mark.thorough
def test_nodes_that_share_a_folder_conclude_by_themselves_and_others_by_one_command(tmp_path):
    folder, settings = tmp_path / "run", flags(ENDLESS | {"runtime.pace": 0.01})
    barrier, *peers = (f"127.0.0.1:{free_port()}" for _ in range(4))
    place = ["--peers", ",".join(peers), "--coordinator", barrier, "--out", folder]

    def cluster(stack, *more):
        commands = [["node", "--index", str(node), *place] for node in range(3)]
        for command in [*commands, ["coordinator", "--listen", barrier]]:
            process = stack.enter_context(subprocess.Popen([*PULM, *command, *settings, *more]))
            stack.callback(process.kill)
            yield process

    with ExitStack() as stack:
        *nodes, _ = cluster(stack)
        wait_for(lambda: all(RunFolder(folder).segments(node) for node in range(3)), "the start")
        wait_for(lambda: rounds_done(RunFolder(folder)) > 30, "some steps")
        assert "still going" in pulm("summarize", folder).stderr
        for node in nodes:
            node.terminate()
        assert [node.wait() for node in nodes] == [143] * 3
    steps = assert_holds_its_steps(folder)["steps"]

    for node in range(3):
        shutil.copytree(folder / f"node-{node}", tmp_path / f"gathered/node-{node}")
    assert pulm("summarize", tmp_path / "gathered").returncode == 0
    assert assert_holds_its_steps(tmp_path / "gathered")["steps"] == steps

    with ExitStack() as stack:
        *nodes, _ = cluster(stack, f"--set=steps={steps + 3}")
        assert [node.wait() for node in nodes] == [0] * 3
    summary = RunFolder(folder).summary()
    assert (summary["steps"], summary["stopped"]) == (steps + 3, False)
    assert (summary["nodes_at_end"], summary["absences"]) == (3, [])


@pytest.mark.docker
def test_compose_stop_leaves_a_summary_on_the_volume_and_the_run_may_be_given_an_end(tmp_path):
    project, file = f"pulm-stop-{secrets.token_hex(3)}", tmp_path / "in/experiment.toml"
    file.parent.mkdir(mode=0o755)
    environment = os.environ | {"PULM_NODES": "3", "PULM_EXPERIMENT": str(file)}

    def compose(*arguments):
        command = ["docker", "compose", "-p", project, *arguments]
        return subprocess.check_output(command, cwd=ROOT, env=environment, text=True)

    def up(steps):
        settings = ENDLESS | {"steps": steps, "runtime.pace": 0.02}
        file.write_text(to_toml(load_experiment(None, settings)))
        compose("up", "--detach", "node", "coordinator")

    def copied():
        shutil.rmtree(tmp_path / "runs", ignore_errors=True)
        compose("cp", "coordinator:/runs/.", tmp_path / "runs")
        return next(map(RunFolder, tmp_path.glob("runs/3-nodes-*")), None)

    try:
        up("forever")
        wait_for(lambda: (found := copied()) and len(found.history(2)) > 5, "some steps")
        compose("stop")
        steps = assert_holds_its_steps(copied().path)["steps"]
        up(steps + 3)
        wait_for(lambda: not compose("ps", "--quiet", "--status=running", "node"), "the end")
        summary = copied().summary()
        assert (summary["steps"], summary["stopped"]) == (steps + 3, False)
        assert_same_bits_as_simulated(copied().path, ENDLESS | {"steps": steps + 3})
    finally:
        compose("down", "--volumes")


@pytest.mark.thorough
def test_summarize_follows_moved_data_and_refuses_other_data_or_settings(tmp_path):
    rows = ["a,b,label", *(f"{n % 7},{n % 5},{int(n % 7 > n % 4)}" for n in range(60))]
    (tmp_path / "rows.csv").write_text("\n".join(rows))
    (tmp_path / "other.csv").write_text("\n".join(rows[:-6]))
    settings = {"nodes": 2, "steps": 3, "task.data": tmp_path / "rows.csv"}
    summary = run(load_experiment(None, settings), tmp_path / "run").summary
    (tmp_path / "rows.csv").rename(tmp_path / "moved.csv")
    for more, said in (
        ({}, "If the run's files have moved"),
        ({"task.data": "other.csv"}, "has changed"),
        ({"task.data": "moved.csv", "network.loss": 0.5}, "other settings"),
    ):
        refused = pulm("summarize", "run", *flags(more), cwd=tmp_path)
        assert (refused.returncode, said in refused.stderr) == (2, True), refused.stderr
    done = pulm("summarize", "run", "--json", "--set=task.data=moved.csv", cwd=tmp_path)
    assert json.loads(done.stdout) == summary


@pytest.mark.thorough
def test_summarize_without_the_runs_gpu_names_the_setting_that_helps(tmp_path):
    settings = {"nodes": 2, "steps": 3, "task.model": "mlp", "task.samples": 20}
    summary = run(load_experiment(None, settings), tmp_path / "run").summary
    for file in (tmp_path / "run").rglob("experiment.toml"):
        file.write_text(file.read_text().replace('device = "cpu"', 'device = "cuda:99"'))
    refused = pulm("summarize", "run", cwd=tmp_path)
    assert refused.returncode == 2
    assert "--set task.device=cpu" in refused.stderr
    assert "moved" not in refused.stderr
    done = pulm("summarize", "run", "--json", "--set", "task.device=cpu", cwd=tmp_path)
    assert json.loads(done.stdout) == summary
