"""Local steps, momentum and overlap, against plain loops that know nothing of rules."""

import threading

import numpy as np
import pytest
import torch

from pulm import InputError, load_experiment, simulate
from pulm.agent import Agent
from pulm.tasks import build_task
from tests.support import ROOT

SMALL = {"nodes": 4, "steps": 23, "task.samples": 40, "task.dimension": 5, "task.batch_size": 8}
PERFECT = {"network.kind": "full", "network.loss": 0, "algorithm.rounds": 1}


def run(tmp_path, settings):
    experiment = load_experiment(None, SMALL | settings)
    return simulate(experiment, tmp_path / "run"), build_task(experiment)


@pytest.mark.parametrize("mixing", ["uniform", "least-squares"])
@pytest.mark.parametrize("overlap", [False, True])
def test_one_node_with_local_steps_is_plain_sgd(mixing, overlap, tmp_path):
    settings = {"nodes": 1, "algorithm.local_steps": 5, "algorithm.mixing": mixing}
    result, task = run(tmp_path, settings | {"algorithm.overlap": overlap})
    x = task.start(0)
    for step in range(23):
        x = x - 0.1 * task.gradient(0, x, step)[1]
    np.testing.assert_allclose(result.parameters[0], x, rtol=0, atol=1e-14)
    assert (result.summary["steps"], result.summary["rounds"]) == (23, 5 * 10)


@pytest.mark.parametrize("overlap", [False, True], ids=["in turn", "overlapping"])
@pytest.mark.parametrize("momentum", [0, 0.6])
@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ({}, 1e-13),
        ({"algorithm.name": "dgd"}, 1e-13),
        ({"algorithm.mixing": "least-squares", "algorithm.rounds": 5}, 1e-11),
        ({"algorithm.bits": 16}, 1e-4),
    ],
    ids=str,
)
def test_on_a_perfect_network_the_rule_is_fedavg(settings, error, momentum, overlap, tmp_path):
    chosen = {"algorithm.local_steps": 5, "algorithm.momentum": momentum}
    result, task = run(tmp_path, PERFECT | chosen | settings | {"algorithm.overlap": overlap})
    x, m = task.start(0), 0
    starts = [x] * 4
    for first in range(0, 23, 5):
        updates = []
        for node, start in enumerate(starts):
            y = start
            for step in range(first, min(first + 5, 23)):
                y = y - 0.1 * task.gradient(node, y, step)[1]
            updates.append(y - start)
        own = [x + update for update in updates]
        m = momentum * m + np.mean(updates, axis=0)
        x = np.mean(own, axis=0) + momentum * m
        starts = own if overlap else [x] * 4
    np.testing.assert_allclose(result.parameters, [x] * 4, rtol=0, atol=error)


@pytest.mark.parametrize(
    ("optimizer", "kind"),
    [
        ("sgd", torch.optim.SGD),
        ("sgd-momentum", lambda weights, lr: torch.optim.SGD(weights, lr, momentum=0.9)),
        ("adam", torch.optim.Adam),
    ],
)
@pytest.mark.parametrize("decay", ["cosine", "linear"])
def test_optimizers_and_decays_are_torchs(optimizer, kind, decay, tmp_path):
    settings = {"nodes": 1, "algorithm.local_steps": 4, "algorithm.optimizer": optimizer}
    result, task = run(tmp_path, settings | {"algorithm.decay": decay})
    x = torch.tensor(task.start(0))
    theirs = kind([x], lr=0.1)
    schedule = {
        "cosine": lambda: torch.optim.lr_scheduler.CosineAnnealingLR(theirs, 23, 0.001),
        "linear": lambda: torch.optim.lr_scheduler.LinearLR(theirs, 1, 0.01, 23),
    }[decay]()
    for step in range(23):
        x.grad = torch.tensor(task.gradient(0, x.numpy(), step)[1])
        theirs.step()
        schedule.step()
    np.testing.assert_allclose(result.parameters[0], x, rtol=0, atol=1e-12)


@pytest.mark.parametrize("optimizer", ["sgd", "sgd-momentum", "adam"])
def test_under_every_optimizer_a_nodes_update_counts_by_its_samples(optimizer, tmp_path):
    settings = PERFECT | {"steps": 1, "task.split": "dirichlet", "algorithm.optimizer": optimizer}
    weighted, task = run(tmp_path, settings | {"task.weighting": "samples"})
    x, samples = task.start(0), [task.samples(node) for node in range(4)]
    assert max(samples) > 2 * min(samples)
    plain = build_task(load_experiment(None, SMALL | settings))
    gradients = np.array([plain.gradient(node, x, 0)[1] for node in range(4)])
    directions = np.sign(gradients) if optimizer == "adam" else gradients
    expected = x - 0.1 * np.average(directions, axis=0, weights=samples)
    np.testing.assert_allclose(weighted.parameters[0], expected, atol=1e-6)


def test_running_statistics_get_neither_momentum_nor_the_optimizer_nor_the_decay(tmp_path):
    (tmp_path / "own.py").write_text(
        "from torch.nn import *\ndef model(): return Sequential(BatchNorm1d(5), Linear(5, 2))"
    )
    plain = PERFECT | {"task.model": f"{tmp_path}/own.py:model", "algorithm.local_steps": 5}
    fancy = {"algorithm.momentum": 0.8, "algorithm.optimizer": "adam", "algorithm.decay": "cosine"}
    (first, task), (second, _) = run(tmp_path / "a", plain), run(tmp_path / "b", plain | fancy)
    # They are the inputs' own, so no weight changes them.
    assert task.statistics == 10
    np.testing.assert_allclose(second.parameters[:, -10:], first.parameters[:, -10:], atol=1e-5)
    assert np.abs(first.parameters[:, -10:]).max() > 0.01
    assert np.abs(second.parameters - first.parameters).max() > 0.1


def test_with_overlap_the_next_steps_are_computed_before_the_average_is_in():
    settings = SMALL | {"algorithm.local_steps": 5, "algorithm.overlap": True}
    task, reached = build_task(load_experiment(None, settings)), threading.Event()
    gradient = task.gradient
    task.gradient = lambda node, x, step: (step == 9 and reached.set()) or gradient(node, x, step)
    agent = Agent(task, 0)
    agent.local.work_ahead()
    agent.send()
    assert reached.wait(60)
    assert (agent.step, agent.round) == (0, 0)


def test_a_users_rule_takes_local_steps_and_momentum_and_learns_more_in_its_rounds(tmp_path):
    def loss(name, settings):
        experiment = load_experiment(ROOT / "examples/own-rule/experiment.toml", settings)
        return simulate(experiment, tmp_path / name).summary["loss"]

    local = {"steps": 30, "algorithm.local_steps": 10, "algorithm.momentum": 0.3}
    slow = {"algorithm.step_size": 0.01}
    assert loss("local", slow | local) < loss("plain", slow | {"steps": 3}) - 0.02


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"task.model": "average", "algorithm.local_steps": 2}, "pulm takes no local_steps"),
        ({"algorithm.name": "pulm-single-loop", "algorithm.momentum": 0.5}, "takes no momentum"),
        ({"algorithm.name": "pulm-single-loop", "algorithm.bits": 8}, "remove bits"),
        ({"algorithm.name": "push-diging", "algorithm.overlap": True}, "takes no overlap"),
        ({"algorithm.bits": 4}, "8 or 16"),
        ({"algorithm.decay": "cosine", "steps": "forever"}, "decay_steps"),
        ({"algorithm.decay_steps": 9}, "decay_steps"),
    ],
    ids=str,
)
def test_settings_that_do_not_go_together_are_refused(settings, said):
    with pytest.raises(InputError, match=said):
        load_experiment(None, settings)
