"""The paper's two algorithms, against their matrix forms and the facts that follow from them."""

import numpy as np
import pytest
from hypothesis import given

from pulm.experiment.settings import AlgorithmSettings
from pulm.measures import average_error
from tests.library.matrices import (
    random_links,
    row_stochastic,
    rules_for,
    seeds,
    sizes,
    stack,
    take_step,
)


def pulm_w(w, links):
    w = row_stochastic(links) @ w
    np.fill_diagonal(w, 1 / len(w))
    return w


@given(seeds, sizes)
def test_pulm_is_its_matrix_form_and_z_is_w_times_the_inputs(seed, n):
    rng = np.random.default_rng(seed)
    inputs, w = rng.normal(size=(n, 3)), np.eye(n)
    rules = rules_for(inputs, name="pulm")
    for _ in range(15):
        links = random_links(rng, n)
        take_step(rules, [links])
        w = pulm_w(w, links)
        np.testing.assert_allclose(stack(rules, "w"), w, rtol=0, atol=1e-14)
        np.testing.assert_allclose(stack(rules, "x"), w @ inputs, rtol=0, atol=1e-13)


@given(seeds, sizes)
def test_the_largest_error_of_w_never_grows(seed, n):
    rng = np.random.default_rng(seed)
    rules, worst = rules_for(rng.normal(size=(n, 1)), name="pulm"), 1 - 1 / n
    for _ in range(30):
        take_step(rules, [random_links(rng, n, rng.random())])
        before, worst = worst, np.abs(stack(rules, "w") - 1 / n).max()
        assert worst <= before + 1e-16


def test_rows_of_w_do_not_sum_to_one_on_the_way():
    rules = rules_for(np.ones((3, 1)), name="pulm")
    take_step(rules, [np.roll(np.eye(3, dtype=bool), 1, axis=1)])
    np.testing.assert_allclose(stack(rules, "w").sum(axis=1), 1 / 2 + 1 / 3)


@pytest.mark.parametrize("seed", range(5))
def test_under_loss_pulm_reaches_the_true_mean_and_gossip_does_not(seed):
    rng = np.random.default_rng(seed)
    inputs = rng.normal(size=(8, 5))
    pulm, gossip = rules_for(inputs, name="pulm"), rules_for(inputs, name="gossip")
    for _ in range(400):
        links = random_links(rng, 8) & (rng.random((8, 8)) > 0.1)
        take_step(pulm, [links])
        take_step(gossip, [links])
    assert average_error(stack(pulm, "x"), inputs) < 1e-12
    assert np.ptp(stack(gossip, "x"), axis=0).max() < 1e-12
    assert average_error(stack(gossip, "x"), inputs) > 0.05


@given(seeds, sizes)
def test_pulm_dgd_gives_parameters_gossip_and_gradients_pulm(seed, n):
    rng = np.random.default_rng(seed)
    x, gradients = rng.normal(size=(2, n, 4))
    rounds = [random_links(rng, n) for _ in range(4)]
    rules = rules_for(x, step_size=0.3)
    take_step(rules, rounds, gradients=gradients)
    w = np.eye(n)
    for links in rounds:
        x, w = row_stochastic(links) @ x, pulm_w(w, links)
    np.testing.assert_allclose(stack(rules, "x"), x - 0.3 * w @ gradients, rtol=0, atol=1e-13)


def test_the_logarithmic_schedule_grows_with_the_logarithm_of_the_step():
    algorithm = AlgorithmSettings(rounds=2, schedule="logarithmic")
    assert [algorithm.rounds_in(step) for step in (0, 1, 9, 99, 999)] == [2, 4, 7, 12, 16]
