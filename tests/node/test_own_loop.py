import difflib
import re

import numpy as np
import pytest

from pulm import InputError, load_experiment
from pulm.network import channels
from pulm.runs.folder import RunFolder
from pulm_node import join
from tests.library.matrices import rules_for, stack, take_step
from tests.support import ROOT, also, pulm

EXAMPLES = ROOT / "examples"


def launch(tmp_path, program, *options, status=0):
    (tmp_path / "my script.py").write_text(
        f"from pulm_node import join\ncluster = join()\n{program}"
    )
    done = pulm("launch", *options, "my script.py", "--nodes", cwd=tmp_path)
    assert done.returncode == status, done.stderr
    return done


def test_the_own_loop_differs_from_plain_torch_by_at_most_five_lines():
    plain, own = (
        (EXAMPLES / f"own-loop/{name}.py").read_text().splitlines()
        for name in ("plain", "decentralized")
    )
    assert 0 < sum(line[0] in "+-" for line in difflib.ndiff(plain, own)) <= 5


@pytest.mark.parametrize("optimizer", ["sgd", "adam"])
@pytest.mark.thorough
def test_the_own_loop_learns_on_data_split_by_label(optimizer, tmp_path):
    done = pulm(
        "launch",
        "-n",
        4,
        "--set=algorithm.rounds=4",
        EXAMPLES / "own-loop/decentralized.py",
        optimizer,
        cwd=tmp_path,
    )
    accuracies = [float(figure) for figure in re.findall(r"accuracy (\S+)", done.stdout)]
    assert len(accuracies) == 4, done.stderr
    assert min(accuracies) > 0.9  # Alone, a node would know one class in four.


def test_sensors_find_the_mean_of_their_readings(tmp_path):
    done = pulm("launch", "-n", 3, EXAMPLES / "sensors/sensors.py", cwd=tmp_path)
    true = np.mean([np.random.default_rng(node).normal(21, 2) for node in range(3)])
    found = [float(figure) for figure in re.findall(r"mean is (\S+)", done.stdout)]
    assert found == pytest.approx([true] * 3, abs=2e-4), done.stderr


@pytest.mark.thorough
def test_averages_follow_one_another_and_survive_a_frozen_node(tmp_path):
    program = """
import os, signal, subprocess, sys, time, numpy as np
assert sys.argv[1:] == ["--nodes"]
for turn, shape in enumerate([(), (2, 3), (40_000,), (5,), (5,)]):
    if turn == 3 and cluster.index == 2:
        thaw = "until [ -e passed ]; do sleep 0.1; done; kill -CONT $PPID"
        subprocess.Popen(["sh", "-c", thaw])
        os.kill(os.getpid(), signal.SIGSTOP)
    mean = cluster.average(np.full(shape, cluster.index + turn), tolerance=1e-10, rounds=40)
    assert mean.value.shape == shape
    right = turn + np.mean(mean.members)
    assert np.abs(mean.value - right).max() <= mean.certificate * (2 + turn) + 1e-12
    if turn == 3:
        assert (mean.ok, mean.members) == ((False, (2,)) if cluster.index == 2 else (True, (0, 1)))
        open("passed", "w").close()
        if cluster.index == 2:
            open("back", "w").close()
        while not os.path.exists("back"):
            time.sleep(0.02)
    else:
        assert mean.ok and mean.certificate <= 1e-10 and mean.rounds < 40, mean
"""
    launch(
        tmp_path,
        program,
        "-n",
        3,
        "--set=algorithm.mixing=least-squares",
        "--set=network.kind=full",
    )


@pytest.mark.thorough
def test_sgd_is_pulm_dgd_and_other_optimizers_and_buffers_come_together(tmp_path):
    program = """
import numpy as np, torch
torch.manual_seed(cluster.index)
x = torch.full((2,), 5.0 + cluster.index, dtype=torch.float64, requires_grad=True)
optimizer = cluster.wrap(torch.optim.SGD([x], lr=0.1))
for _ in range(3):
    optimizer.step(lambda: (optimizer.zero_grad(), ((x - cluster.index) ** 2 / 2).sum().backward()))
np.save(f"x-{cluster.index}", x.detach())

nn = torch.nn
for kind in (torch.optim.AdamW, torch.optim.LBFGS, torch.optim.SparseAdam):
    sparse = kind is torch.optim.SparseAdam
    model = nn.Sequential(nn.Embedding(4, 3, sparse=sparse), nn.Linear(3, 3), nn.BatchNorm1d(3))
    model[1].requires_grad_(False)
    model.register_buffer("mask", torch.tensor([0, -torch.inf]))
    optimizer = cluster.wrap(kind((model[0] if sparse else model).parameters(), lr=0.01), model)
    schedule = torch.optim.lr_scheduler.StepLR(optimizer, 1)
    first = model[0].weight.detach().clone()
    def closure():
        model.zero_grad()
        loss = (model(torch.tensor([0, 1, 2 + cluster.index]))[0] - 1).square().sum()
        loss.backward()
        return loss
    assert optimizer.step(closure) > 0
    schedule.step()
    assert not torch.equal(first, model[0].weight)
    tensors = [model[0].weight, model[1].weight, model[2].running_var]
    np.save(f"{kind.__name__}-{cluster.index}", torch.cat([t.detach().ravel() for t in tensors]))
"""
    launch(tmp_path, program, "-n", 2, "--set=algorithm.rounds=40")
    network = channels(load_experiment(None, {"nodes": 2}), range(2))
    rules, first = rules_for(np.full((2, 2), 5.0)), 101  # wrap takes the channel's rounds 0-100
    for step in range(3):
        rounds = range(first + 40 * step, first + 40 * (step + 1))
        links = [[np.isin(range(2), channel.expected(r)) for channel in network] for r in rounds]
        take_step(rules, links, step, [rule.x - rule.i for rule in rules])
    found = [np.load(tmp_path / f"x-{node}.npy") for node in range(2)]
    np.testing.assert_allclose(found, stack(rules, "x"), rtol=0, atol=1e-13)
    for name in ("AdamW", "LBFGS", "SparseAdam"):
        np.testing.assert_allclose(
            *(np.load(tmp_path / f"{name}-{node}.npy") for node in range(2)), atol=1e-3
        )


def test_a_copy_that_fails_is_named_and_stops_the_others(tmp_path):
    program = "import time\nassert cluster.index != 1\ntime.sleep(1000)"
    assert "error: node 1 failed" in launch(tmp_path, program, "-n", 2, status=1).stderr


def test_started_alone_a_script_is_a_cluster_of_one():
    with join() as cluster:
        assert (cluster.index, cluster.nodes, cluster.average([1, 2]).value.tolist()) == (
            0,
            1,
            [1, 2],
        )
        with pytest.raises(InputError, match="not finite"):
            cluster.average([np.nan])


def test_alone_too_a_mean_with_no_weight_is_not_ok():
    with join() as cluster:
        assert cluster.average(5.0, weight=3).ok
        assert not cluster.average(np.nan, weight=0).ok


def test_masked_entries_are_not_averaged_as_numbers():
    gap = np.ma.masked_equal([21.0, -999.0], -999.0)
    with join() as cluster:
        for given in (gap, {"heat": gap}, [gap, gap], [[gap], [gap]]):
            with pytest.raises(InputError, match="masked entries"):
                cluster.average(given)
        assert cluster.average(gap[:1]).value.tolist() == [21]


@pytest.mark.parametrize("loss", [0, also(0.3)])
def test_a_large_average_is_sent_once_where_nothing_is_lost_and_is_right_anyway(tmp_path, loss):
    program = """
import numpy as np
for turn in range(10):
    mean = cluster.average(np.full(10_000, cluster.index + turn))
    assert mean.certificate <= 1e-9 and np.abs(mean.value - 1 - turn).max() < 1e-7
"""
    network = "--set=network.kind=full", f"--set=network.loss={loss}"
    launch(tmp_path, program, "-n", 3, *network, "--out=run")
    messages = RunFolder(tmp_path / "run").summary()["bytes_sent"] / 80_000
    assert messages > 20 if loss else 10 <= messages < 11
