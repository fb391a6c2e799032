"""Rounding a torch model: tensor by tensor, and within windows."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import load_experiment, simulate
from pulm.experiment.settings import AlgorithmSettings
from pulm.replay import replay
from pulm.rules import make_rule
from pulm.rules.base import CHUNK
from pulm.rules.codes import BLOCK
from pulm.rules.update_codes import FINEST, UpdateCodes
from pulm.runs.folder import RunFolder
from tests.library.matrices import random_links, seeds
from tests.support import ROOT

bits = st.sampled_from([8, 16])
types = st.sampled_from([np.dtype(np.float32), np.dtype(np.float64)])
mixings = st.sampled_from(["uniform", "least-squares"])
layouts = st.lists(
    st.sampled_from([1, 3, BLOCK - 1, BLOCK, BLOCK + 1, 700]), min_size=2, max_size=5
)


def scaled(draw, sizes, dtype):
    """Return tensors whose scales lie anywhere between 1e-20 and 1e20, and each number's scale."""
    scales = np.repeat(10.0 ** draw.integers(-20, 21, len(sizes)), sizes)
    return (draw.normal(size=len(scales)) * scales).astype(dtype), scales


def by_tensor(vector, sizes):
    return np.split(np.abs(vector.astype(float)), np.cumsum(sizes)[:-1])


def sent(codes, origin, update, window=None, ours=None, moved=True, seed=0):
    """Return the update as a receiver reads it, and for each tensor whether it could."""
    windows = None if window is None else window * codes.largest(update)
    encoded, found = codes.encode(update, origin, 1.0, windows, seed % 2**32), np.empty_like(origin)
    assert (len(encoded), codes.fault(encoded)) == (codes.size, None)
    own = np.full_like(origin, moved)
    return found, codes.decode(encoded, origin if ours is None else ours, 1.0, own, found)


def nodes_with(x, sizes, count, windows=True, **settings):
    algorithm = AlgorithmSettings(step_size=1.0, **{"bits": 8} | settings)
    rules = [make_rule(algorithm, node, count, x, tensors=sizes) for node in range(count)]
    for rule in rules if windows else ():
        rule.apart = np.zeros(len(sizes))
    return rules


def exchange(rules, step, updates, rounds):
    for rule, update in zip(rules, updates, strict=True):
        rule.begin(step, -update)
    for links in rounds:
        messages = [rule.speak() for rule in rules]
        for rule, row in zip(rules, links, strict=True):
            rule.hear([messages[j] for j in np.flatnonzero(row)])
    for rule in rules:
        rule.end()


@given(layouts, bits, types, st.booleans(), seeds)
def test_a_tensor_is_within_a_level_of_its_own_scale(sizes, bits, dtype, moved, seed):
    origin, scales = scaled(draw := np.random.default_rng(seed), sizes, dtype)
    update = (draw.normal(size=len(origin)) * scales / 10).astype(dtype)
    found, _ = sent(UpdateCodes(bits, sizes, 0, dtype), origin, update, moved=moved, seed=seed)
    tensors = (by_tensor(it, sizes) for it in (found - update, origin + update, origin))
    for error, z, ours in zip(*tensors, strict=True):
        assert error.max() <= z.max() / (2 ** (bits - 1) - 2) + 1e-6 * max(z.max(), ours.max())


@given(layouts, bits, types, st.sampled_from([None, 3]), seeds)
def test_a_tensors_error_is_the_same_whatever_the_others_hold(sizes, bits, dtype, window, seed):
    draw, codes = np.random.default_rng(seed), UpdateCodes(bits, sizes, 0, dtype)
    kept = np.repeat(np.arange(len(sizes)) == draw.integers(len(sizes)), sizes)
    first, second = scaled(draw, sizes, dtype)[0], scaled(draw, sizes, dtype)[0]
    second[kept] = first[kept]
    found = [sent(codes, it, it[...] / 1000, window, seed=seed)[0] for it in (first, second)]
    assert found[0][kept].tobytes() == found[1][kept].tobytes()


@given(layouts, bits, types, st.integers(-5, -2), st.booleans(), seeds)
def test_within_a_window_the_error_follows_the_update(sizes, bits, dtype, power, moved, seed):
    origin, scales = scaled(draw := np.random.default_rng(seed), sizes, dtype)
    update = (draw.normal(size=len(origin)) * scales * 10.0**power).astype(dtype)
    found, is_right = sent(UpdateCodes(bits, sizes, 0, dtype), origin, update, 3, None, moved, seed)
    assert is_right.all()
    tensors = (by_tensor(it, sizes) for it in (found - update, update, origin))
    for error, own, weights in zip(*tensors, strict=True):
        assert error.max() <= 3 * own.max() / (2 ** (bits - 1) - 2) + 4 * FINEST * weights.max()


@pytest.mark.parametrize("window", [None, 30])
@pytest.mark.parametrize("moved", [False, True])
def test_rounding_is_unbiased_even_for_an_update_far_below_one_level(window, moved):
    draw, codes = np.random.default_rng(0), UpdateCodes(8, [64], 0, np.dtype(np.float32))
    origin, update = draw.normal(size=(2, 64)).astype(np.float32) * [[1], [1e-3]]
    origin, update = origin.astype(np.float32), update.astype(np.float32)
    draws = draw.integers(2**32, size=1500).tolist()
    errors = np.array([sent(codes, origin, update, window, None, moved, it)[0] for it in draws])
    errors -= update
    level = (np.abs(origin).max() if window is None else window * np.abs(update).max()) / 126
    assert np.abs(errors.mean(axis=0)).max() < 4 * 0.5 * level / len(draws) ** 0.5


@given(bits, types, st.sampled_from([0, CHUNK - 1, CHUNK + 299]), seeds)
def test_one_number_outside_its_window_is_noticed(bits, dtype, at, seed):
    draw, sizes = np.random.default_rng(seed), [CHUNK + 300, 5]
    origin = draw.normal(size=sum(sizes)).astype(dtype)
    update, ours = (draw.normal(size=sum(sizes)) / 1000).astype(dtype), origin.copy()
    ours[at] += draw.uniform(0.05, 0.5)
    is_right = sent(UpdateCodes(bits, sizes, 0, dtype), origin, update, 3, ours, seed=seed)[1]
    assert is_right.tolist() == [False, True]


@given(layouts, mixings, types, st.booleans(), st.integers(2, 5), seeds)
def test_what_no_node_changes_keeps_its_bits(sizes, mixing, dtype, windows, nodes, seed):
    x, scales = scaled(draw := np.random.default_rng(seed), [*sizes, 4], dtype)
    still = draw.random(len(x)) < 0.5
    still[: sizes[0]], x[0] = True, -0.0
    rules = nodes_with(x, sizes, nodes, windows, mixing=mixing)
    for step in range(3):
        updates = (draw.normal(size=(nodes, len(x))) * scales / 100 * ~still).astype(dtype)
        exchange(rules, step, updates, [random_links(draw, nodes, 0.6) for _ in range(3)])
    for rule in rules:
        assert rule.x[still].tobytes() == x[still].tobytes()
        assert (rule.x != x).any() or still.all()


@given(mixings, st.booleans(), seeds)
def test_running_statistics_are_not_rounded_and_do_not_coarsen_the_weights(mixing, windows, seed):
    draw = np.random.default_rng(seed)
    x = np.append(draw.normal(size=100), [3875, 1e-4]).astype(np.float32)
    updates = (x * draw.normal(size=(3, 102)) / 10).astype(np.float32)
    rules = nodes_with(x, [100], 3, windows, mixing=mixing)
    plain = nodes_with(x, [100], 3, windows=False, mixing=mixing, bits=None)
    for side in rules, plain:
        exchange(side, 0, updates, [~np.eye(3, dtype=bool)] * (1 if mixing == "uniform" else 6))
    np.testing.assert_allclose(rules[0].x[:100], plain[0].x[:100], rtol=0, atol=0.1)
    np.testing.assert_allclose(rules[0].x[100:], plain[0].x[100:], rtol=1e-3)


@pytest.mark.parametrize("rate", [1e-2, 1e-4])
def test_over_many_lossy_exchanges_the_error_falls_with_the_learning_rate(rate):
    draw = np.random.default_rng(0)
    x = draw.normal(size=2000).astype(np.float32)
    rules, plain = nodes_with(x, [2000], 4), nodes_with(x, [2000], 4, windows=False, bits=None)
    for step in range(40):
        updates = (rate * draw.normal(size=(4, 2000))).astype(np.float32)
        rounds = [random_links(draw, 4, 0.5) for _ in range(3)]
        for side in rules, plain:
            exchange(side, step, updates, rounds)
    assert np.std(rules[0].x - plain[0].x) < 0.15 * np.std(plain[0].x - x)


def test_the_errors_of_equal_weights_cancel_from_one_exchange_to_the_next():
    rules = nodes_with(np.zeros(CHUNK, np.float32), [CHUNK], 2)
    for step in range(3):
        updates = [np.full(CHUNK, it, np.float32) for it in (0.5, 1.5)]
        exchange(rules, step, updates, [~np.eye(2, dtype=bool)])
    assert [rule.x.mean() for rule in rules] == pytest.approx([3, 3], abs=1e-4)


@pytest.mark.parametrize("mixing", ["uniform", "least-squares"])
def test_nodes_that_have_drifted_apart_find_each_other_even_on_a_one_way_ring(mixing):
    draw, ring = np.random.default_rng(0), np.roll(np.eye(4, dtype=bool), 1, axis=1)
    x = draw.normal(size=300).astype(np.float32)
    rules = nodes_with(x, [300], 4, mixing=mixing)
    rules[2].restore(rules[2].state() | {"x": draw.normal(size=300).astype(np.float32)})
    for step in range(60):
        exchange(rules, step, draw.normal(size=(4, 300)).astype(np.float32) / 1e4, [ring] * 3)
        if not step:  # What could not be read is lost, and is in no w.
            assert rules[2].unread == 1
            assert np.count_nonzero(rules[2].w) == 1
    assert max(np.abs(rule.x - rules[0].x).max() for rule in rules) < 2e-3
    assert max(rule.apart[0] for rule in rules) < 2e-3


@given(mixings, bits, st.booleans(), seeds)
def test_the_certificate_allows_for_the_rounding(mixing, bits, windows, seed):
    draw = np.random.default_rng(seed)
    x, updates = draw.normal(size=300), draw.normal(size=(3, 300)) / 100
    rules = nodes_with(x, [100, 200], 3, windows, mixing=mixing, bits=bits)
    exchange(rules, 0, updates, [random_links(draw, 3, 0.8) for _ in range(8)])
    inputs = updates if mixing == "uniform" else x + updates
    for rule in rules:
        error = np.linalg.norm(rule.x - x - updates.mean(axis=0))
        assert error <= rule.certificate() * np.linalg.norm(inputs, axis=1).max() * (1 + 1e-9)


@pytest.mark.parametrize(
    ("part", "value", "reason"),
    [(1, np.nan, "bad_scale"), (1, 0, "bad_scale"), (1, 1e38, "bad_scale"), (0, -1, "malformed")],
)
def test_a_damaged_message_is_refused(part, value, reason):
    (rule,) = nodes_with(np.ones(9, np.float32), [9], 1)
    rule.begin(0, np.ones(9, np.float32) / 8)
    damaged = rule.speak().copy()
    rule.codes.views(damaged)[part][-1] = value
    assert (rule.shape.fault(rule.speak()), rule.shape.fault(damaged)) == (None, reason)


DECAYING = """from pulm.rules.pulm_dgd import PulmDgd

class Decaying(PulmDgd):
    def begin(self, step, g):
        super().begin(step, g + 0.1 * self.x)
"""


@pytest.mark.thorough
@pytest.mark.parametrize("rule", ["pulm-dgd", "own.py:Decaying"])
def test_a_built_in_task_with_batchnorm_learns_as_well_at_8_bits_and_replays(rule, tmp_path):
    (tmp_path / "own.py").write_text(DECAYING)
    rule = rule.replace("own.py", str(tmp_path / "own.py"))
    settings = {"algorithm.name": rule, "algorithm.step_size": 0.05, "steps": 60}
    file = ROOT / "examples/own-model/experiment.toml"
    whole, rounded = (
        simulate(load_experiment(file, settings | more), tmp_path / str(len(more))).summary
        for more in ({}, {"algorithm.bits": 8})
    )
    assert rounded["loss"] == pytest.approx(whole["loss"], rel=0.02)
    assert replay(RunFolder(tmp_path / "1")) == 60
