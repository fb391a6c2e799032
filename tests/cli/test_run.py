import json
import os
import signal
import socket
import sys

import numpy as np
import pytest

from pulm import load_experiment
from pulm.runs.folder import RunFolder
from pulm.tasks import build_task
from pulm_cli import run
from tests.cli.running import Running, all_gone, assert_same_bits_as_simulated
from tests.support import ROOT, also, flags, pulm

ENDLESS = {"nodes": 3, "steps": "forever", "runtime.pace": 0.01}


@pytest.mark.parametrize("case", ["average", "logistic"])
def test_the_worked_cases(case, tmp_path):
    folder = ROOT / "tests/cases" / case
    result = run(load_experiment(folder / "experiment.toml"), tmp_path)
    expected = np.loadtxt(folder / "expected.csv", delimiter=",")
    np.testing.assert_allclose(result.parameters, expected, rtol=0, atol=1e-12)


@pytest.mark.thorough
def test_with_no_arguments_it_gives_the_simulators_bits_and_gradient_descents_loss(tmp_path):
    (tmp_path / "ré sumé").mkdir()
    done = pulm("run", cwd=tmp_path / "ré sumé")
    assert done.returncode == 0, done.stderr
    assert "delivered        100.00%" in done.stdout
    assert "consensus error" in done.stderr
    (folder,) = (tmp_path / "ré sumé/runs").iterdir()
    assert_same_bits_as_simulated(folder, {})
    assert not list(folder.glob("*/pid"))
    task = build_task(load_experiment())
    x = task.start(0)
    for step in range(300):
        x = x - 0.1 * np.mean([task.gradient(node, x, step)[1] for node in range(10)], axis=0)
    summary = RunFolder(folder).summary()
    assert summary["delivered_share"] == 1
    assert summary["loss"] == pytest.approx(task.evaluate(x).loss, abs=1e-3)


@pytest.mark.parametrize(
    "settings",
    [
        {"nodes": 1},
        {"algorithm.name": "pulm-single-loop", "steps": 70, "task.batch_size": 10},
        also({"algorithm.mixing": "least-squares", "algorithm.schedule": "logarithmic"}),
        {"algorithm.name": "pulm", "algorithm.tolerance": 1e-9, "steps": "forever"},
        also({"algorithm.name": "gossip", "task.dimension": 100_000, "network.kind": "random"}),
        also({"algorithm.name": "dgd", "network.kind": "ring"}),
        {"algorithm.name": "pulm", "algorithm.bits": 16, "algorithm.mixing": "least-squares"},
    ],
    ids=str,
)
def test_every_rule_gives_the_simulators_bits(settings, tmp_path):
    settings = {"nodes": 3, "steps": 10, "network.density": 0.8} | settings
    assert run(load_experiment(None, settings), tmp_path / "run").summary["absences"] == []
    assert_same_bits_as_simulated(tmp_path / "run", settings)


@pytest.mark.data
def test_lenet_learns_mnist(real_data, tmp_path):
    settings = {"task.model": "lenet", "task.data": real_data / "mnist", "algorithm.rounds": 3}
    done = pulm("run", "--json", "--out", tmp_path, *flags(settings | {"nodes": 4}))
    assert json.loads(done.stdout)["accuracy"] >= 0.93, done.stderr


@pytest.mark.parametrize(
    ("arguments", "said"),
    [
        (["--set", "algorithm.step_sise=1"], "Did you mean algorithm.step_size?"),
        (["--set", "network.loss=nan"], "finite"),
        (["--set", "nodes=300"], "limit of 256"),
        (["nowhere.toml"], "nowhere.toml"),
        (["table.csv"], "--set task.data="),
        (["--set", "task.data=[red]nowhere.csv"], "[red]nowhere.csv"),
        (["--set", "network.trace=nowhere.csv"], "nowhere.csv"),
        (["--set", "task.model=mlp"], "torch"),
        (["--set", "algorithm.name=push-sum"], "out-degree"),
        (["--set", "algorithm.name=push-diging"], "out-degree"),
        (["--keys", "nowhere"], "pulm keys"),
        (["--resume"], "--out"),
        (["--resume", "--out", "nowhere"], "not a run folder"),
    ],
)
def test_bad_input_ends_with_status_2_before_anything_starts(arguments, said, tmp_path):
    (tmp_path / "sitecustomize.py").write_text("import sys; sys.modules['torch'] = None")
    done = pulm("run", *arguments, cwd=tmp_path, env=os.environ | {"PYTHONPATH": str(tmp_path)})
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert said in done.stderr
    assert not (tmp_path / "runs").exists()


def test_a_gradient_that_is_not_finite_fails_the_run(tmp_path):
    with Running(tmp_path, {"nodes": 3, "algorithm.step_size": 1e308}) as running:
        running.finish(status=1)
    assert "not finite at step" in running.errors
    assert not list(tmp_path.glob("**/parameters.npy"))


@pytest.mark.thorough
def test_two_runs_at_once_never_mix(tmp_path):
    settings = {"nodes": 3, "steps": 30, "runtime.pace": 0.005}
    with Running(tmp_path / "a", settings) as a, Running(tmp_path / "b", settings) as b:
        assert a.finish()["delivered_share"] == b.finish()["delivered_share"] == 1
    assert_same_bits_as_simulated(tmp_path / "a", settings)
    assert_same_bits_as_simulated(tmp_path / "b", settings)


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
def test_no_way_out_leaves_a_child_or_a_port_even_with_a_node_frozen(number, tmp_path):
    with Running(tmp_path, ENDLESS, start_new_session=True) as running:
        running.reach(5)
        children = running.children()
        ports = {
            c.laddr.port for p in children for c in p.net_connections() if c.status == "LISTEN"
        }
        running.signal(signal.SIGSTOP, 1)
        running.process.send_signal(number)
        running.finish(-number if number == signal.SIGKILL else 128 + number)
    assert len(children) == len(ports) + (sys.platform == "linux")  # which has a fork server
    assert len(ports) == 4
    assert all_gone(children)
    for port in ports:
        with socket.socket() as probe:
            assert probe.connect_ex(("127.0.0.1", port))


@pytest.mark.thorough
def test_local_nodes_share_the_cores_unless_the_user_says_otherwise(tmp_path):
    plain = {key: value for key, value in os.environ.items() if not key.endswith("_THREADS")}
    share = max(1, len(os.sched_getaffinity(0)) // 2) if hasattr(os, "sched_getaffinity") else None
    for name, environment, threads in (
        ("a", plain, share),
        ("b", plain | {"OMP_NUM_THREADS": "3"}, 3),
    ):
        pulm("run", "--out", tmp_path / name, "--set=nodes=2", "--set=steps=1", env=environment)
        assert RunFolder(tmp_path / name).segments(0)[0].threads == (threads or os.cpu_count() // 2)
