import json
import subprocess
import sys

import numpy as np
import pytest
from safetensors.numpy import load_file

from pulm.errors import InputError
from tests.support import ROOT

PLAIN = {"standardize": False, "test_fraction": 0}


def table(folder, rows, classes=2):
    features = np.random.default_rng(0).normal(3, 2, (rows, 3))
    labels = np.arange(rows) % classes
    features[:, 0] += 4 * labels
    np.savetxt(folder / "t.csv", np.column_stack([features, labels]), delimiter=",")
    return folder / "t.csv", features, labels


def test_the_loss_is_the_papers(build, tmp_path):
    path, a, labels = table(tmp_path, 20)
    x = np.array([0.3, -1.0, 2.0, 0.5])
    margins = (2 * labels - 1) * (a @ x[:3] + x[3])
    expected = np.log(1 + np.exp(-margins)).mean() + 0.1 * (x**2 / (1 + x**2)).sum()
    assert build(1, data=path, **PLAIN).gradient(0, x, 0)[0] == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("classes", [2, 4])
def test_the_gradient_is_the_derivative_of_the_loss_and_survives_large_scores(
    build, tmp_path, classes
):
    task = build(data=table(tmp_path, 40, classes)[0])
    x = np.random.default_rng(1).normal(size=task.start(0).size)
    steps = 1e-6 * np.eye(x.size)
    slopes = [(task.gradient(1, x + h, 0)[0] - task.gradient(1, x - h, 0)[0]) / 2e-6 for h in steps]
    assert np.allclose(task.gradient(1, x, 0)[1], slopes, atol=1e-7)
    assert np.isfinite(np.append(*task.gradient(1, 1e6 * x, 0))).all()


@pytest.mark.parametrize("split", ["random", "by-label", "dirichlet"])
@pytest.mark.parametrize("synthetic", [True, False])
def test_a_node_alone_computes_the_same_bits(
    build, as_node, assert_same_node, tmp_path, split, synthetic
):
    data = "synthetic" if synthetic else table(tmp_path, 90, 3)[0]
    whole = build(data=data, split=split, batch_size=8, weighting="samples")
    assert_same_node(whole, as_node(whole, 2), 2)
    assert whole.digest(0) != whole.digest(2)


@pytest.mark.parametrize("rows", [1, 3, 4, 5, 10])
def test_batches_are_full_and_use_each_sample_once_an_epoch(build, tmp_path, rows):
    np.save(tmp_path / "t.npy", np.column_stack([np.eye(rows), np.zeros(rows)]))
    task = build(1, data=tmp_path / "t.npy", classes=[0, 1], batch_size=4, **PLAIN)
    size = min(4, rows)
    uses = [2 * size * task.gradient(0, task.start(0), step)[1][:-1] for step in range(rows)]
    assert np.allclose(np.sum(uses, axis=1), size)
    assert np.allclose(np.sum(uses, axis=0), size)
    assert np.array_equal(2 * size * task.gradient(0, task.start(0), 0)[1][:-1], uses[0])


def test_weighing_by_samples_gives_the_loss_of_all_data_on_one_machine(build, tmp_path):
    path, x = table(tmp_path, 90, 3)[0], np.linspace(-1, 1, 12)
    loss, gradient = build(1, data=path).gradient(0, x, 0)
    weighed = build(5, data=path, split="dirichlet", weighting="samples")
    assert np.allclose(np.mean([weighed.gradient(i, x, 0)[1] for i in range(5)], axis=0), gradient)
    assert weighed.evaluate(x).loss == pytest.approx(loss)
    assert weighed.evaluate(x).gradient_norm == pytest.approx(np.linalg.norm(gradient))
    assert build(5, data=path, split="dirichlet").evaluate(x).loss != pytest.approx(loss)


def test_a_node_with_no_samples_adds_nothing(build, tmp_path):
    task = build(6, data=table(tmp_path, 4)[0], test_fraction=0)
    assert [task.samples(node) for node in range(6)] == [1, 1, 1, 1, 0, 0]
    loss, gradient = task.gradient(5, np.ones(4), 0)
    assert (loss, gradient.tolist(), task.accuracy(5, np.ones(4))) == (0, [0] * 4, None)
    assert "only relaying: node 4, 5" in task.notes[-1]


def test_synthetic_nodes_differ_by_the_heterogeneity(build):
    def disagreement(heterogeneity):
        task = build(heterogeneity=heterogeneity, samples=5000, dimension=5)
        return np.std([task.gradient(i, task.start(i), 0)[1] for i in range(3)], axis=0).max()

    assert disagreement(0) < 0.02 < 0.1 < disagreement(5)


def test_the_exported_files_are_enough_to_predict(build, tmp_path):
    path, features, labels = table(tmp_path, 90, 3)
    task = build(1, data=path, test_fraction=0, regularization=0)
    x = task.start(0)
    for step in range(200):
        x -= task.gradient(0, x, step)[1]
    task.export(x, tmp_path)
    model = load_file(tmp_path / "model.safetensors")
    about = json.loads((tmp_path / "model.json").read_text())
    scores = (features - about["mean"]) / about["scale"] @ model["weight"].T + model["bias"]
    right = np.mean(np.array(about["classes"])[scores.argmax(axis=1)] == labels)
    assert right == task.evaluate(x).accuracy > 0.7


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"model": "lenett"}, 'Did you mean "lenet"'),
        ({"model": "net.py"}, "file.py:function"),
        ({"device": "cuda"}, "CPU only"),
        ({"samples": 10**9}, "the limit"),
        ({"classes": [0, 1, 2]}, "synthetic data has the classes"),
        ({"data": "s-{node}.csv", "split": "by-label"}, "split already"),
    ],
)
def test_settings_that_cannot_work_are_refused(build, settings, cause):
    with pytest.raises(InputError, match=cause):
        build(**settings)


def test_plain_data_needs_no_heavy_library_and_a_torch_model_says_what_is_missing():
    code = """
import sys
sys.modules.update(dict.fromkeys(["torch", "PIL", "openpyxl", "rich", "filelock"]))
from pulm.experiment import load_experiment
from pulm.tasks import build_task
for path in None, "tests/cases/logistic/experiment.toml", "tests/cases/average/experiment.toml":
    build_task(load_experiment(path), [0])
build_task(load_experiment(None, {"task.model": "mlp"}))
"""
    result = subprocess.run([sys.executable, "-c", code], cwd=ROOT, capture_output=True, text=True)
    assert "Unavailable: the model mlp needs torch" in result.stderr
