"""Awkward shards and models under the real rules."""

import json
from pathlib import Path

import numpy as np
import pytest
from safetensors.torch import load_file

from pulm import load_experiment, predict, simulate
from pulm.tasks import build_task
from tests.support import flags, pulm

AWKWARD = f"{Path(__file__).with_name('own_models.py')}:awkward"


@pytest.mark.parametrize(
    "algorithm",
    [
        {"algorithm.mixing": "uniform"},
        {"algorithm.mixing": "least-squares"},
        {"algorithm.name": "pulm-single-loop", "steps": 60},
    ],
)
def test_with_skewed_shards_running_statistics_agree_and_follow_all_data(tmp_path, algorithm):
    labels = np.arange(120) % 3
    features = np.random.default_rng(0).normal(size=(120, 2)) * 10.0 ** (labels[:, None] - 1)
    np.savez(tmp_path / "d.npz", x=features + labels[:, None] ** 2, y=labels)
    settings = {"nodes": 3, "steps": 40, "network.kind": "full", "task.model": AWKWARD}
    settings |= {"task.data": tmp_path / "d.npz", "task.split": "by-label", "task.test_fraction": 0}
    experiment = load_experiment(None, settings | {"task.standardize": False} | algorithm)
    result, task = simulate(experiment, tmp_path / "run"), build_task(experiment)
    for node, x in enumerate(result.parameters):
        (tmp_path / str(node)).mkdir()
        task.export(x, tmp_path / str(node))
    states = [load_file(tmp_path / f"{node}/model.safetensors") for node in range(3)]
    variances = np.array([state["norm.running_var"].numpy() for state in states])
    assert (variances > 0).all()
    assert np.allclose(variances, variances[0], rtol=0.3 if "steps" in algorithm else 0.01)
    # `level` follows the mean input, which is 0, 1 and 4 on the three nodes.
    level = (features + labels[:, None] ** 2).mean()
    assert np.mean([state["level"].item() for state in states]) == pytest.approx(level, abs=0.25)


@pytest.mark.thorough
def test_real_nodes_with_one_class_or_no_samples_end_like_the_simulator(tmp_path):
    for node, rows in enumerate(["0.5,red,a\n1.5,red,a\n", "", "9.5,blue,b\n"]):
        (tmp_path / f"{node}.csv").write_text("size,colour,kind\n" + rows)
    settings = {"nodes": 3, "steps": 30, "task.data": tmp_path / "{node}.csv"}
    real = pulm("run", *flags(settings), "--json", "--out", tmp_path / "real")
    assert real.returncode == 0, real.stderr
    assert json.loads(real.stdout)["accuracy"] == 1
    simulated = simulate(load_experiment(None, settings), tmp_path / "simulated")
    assert np.array_equal(np.load(tmp_path / "real/node-1/parameters.npy"), simulated.parameters[1])


def test_a_classifier_with_its_own_data_predicts_classes_even_at_accuracy_zero(tmp_path):
    settings = {"nodes": 2, "steps": 20, "task.model": AWKWARD.replace(":awkward", ":always_wrong")}
    experiment = load_experiment(None, settings | {"algorithm.step_size": 1})
    assert simulate(experiment, tmp_path / "run").summary["accuracy"] == 0
    assert predict(tmp_path / "run", np.array([[1.0], [-1.0]])).values.tolist() == [1, 0]
