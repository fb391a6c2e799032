"""Messages of 8 and 16 bits."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pulm import InputError, RunError, check_rule, load_experiment, simulate
from pulm.agent import NO_GRADIENT
from pulm.arrays import HEADER_BYTES, norm
from pulm.rules.base import CHUNK
from pulm.rules.codes import BLOCK, Codes
from pulm.rules.gossip import Dgd, Gossip
from pulm.rules.least_squares import LeastSquares, LeastSquaresDgd
from pulm.rules.pulm import Pulm
from pulm.rules.pulm_dgd import PulmDgd
from pulm_net import wire
from pulm_net.frames import Identity
from pulm_node.inbox import Inbox
from tests.library.matrices import random_links, rules_for, seeds
from tests.support import thorough

bits = st.sampled_from([8, 16])
types = st.sampled_from([np.float32, np.float64])
finite = {"allow_nan": False, "allow_infinity": False}
vectors = types.flatmap(lambda it: arrays(it, st.integers(0, 3 * BLOCK), elements=finite))


def rounded(z, bits, seed=0):
    codes = Codes(bits, len(z), 0, z.dtype)
    encoded = codes.encode(z, np.random.default_rng(seed))
    assert (len(encoded), codes.fault(encoded)) == (codes.size, None)
    return codes.decode(encoded, np.empty_like(z))


def assert_within_one_level(z, bits, seed):
    found = rounded(z, bits, seed)
    assert np.isfinite(found).all()
    assert (found[z == 0] == 0).all()
    for at in range(0, len(z), BLOCK):
        block, info = z[at : at + BLOCK].astype(float), np.finfo(z.dtype)
        level = np.abs(block).max() * (1 / (2 ** (bits - 1) - 1) + 4 * float(info.eps))
        assert np.abs(found[at : at + BLOCK] - block).max() <= level + info.smallest_subnormal


@given(vectors, bits, seeds)
def test_any_numbers_stay_within_one_level_of_their_own_block(z, bits, seed):
    assert_within_one_level(z, bits, seed)


@pytest.mark.parametrize("length", [0, 1, BLOCK - 1, BLOCK, BLOCK + 1, CHUNK, CHUNK + BLOCK + 3])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_length_is_safe_with_zeros_and_the_largest_outlier(length, dtype):
    z = np.random.default_rng(length).normal(size=length).astype(dtype)
    z[: length // 3], z[-1:] = 0, -np.finfo(dtype).max
    assert_within_one_level(z, 8, 0)


@given(bits, types, seeds)
def test_rounding_is_unbiased(bits, dtype, seed):
    copies, block = 400, np.random.default_rng(seed).normal(size=BLOCK).astype(dtype)
    errors = rounded(np.tile(block, copies), bits, seed).reshape(copies, -1) - block
    level = np.abs(block).max() / (2 ** (bits - 1) - 1)
    # One draw has a deviation of half a level at most. Rounding to the nearest would give 0.5.
    assert np.abs(errors.mean(axis=0)).max() < 5.5 * 0.5 * level / copies**0.5


@pytest.mark.parametrize("mixing", ["uniform", "least-squares"])
@given(seed=seeds, bits=bits, dtype=types, n=st.integers(1, 7), size=st.sampled_from([1, 300]))
def test_the_certificate_is_true_in_every_round(mixing, seed, bits, dtype, n, size):
    draw = np.random.default_rng(seed)
    inputs = draw.normal(draw.choice([0, 30]), 10.0 ** draw.integers(-3, 3, (n, 1)), (n, size))
    inputs = inputs.astype(dtype) * (draw.random((n, 1)) < 0.9)
    rules = rules_for(inputs, name="pulm", mixing=mixing, bits=bits)
    largest, own_type = max(map(norm, inputs)), 1000 * np.finfo(dtype).eps
    for round in range(40):
        for rule in rules:
            rule.begin(round, NO_GRADIENT)
        messages = [rule.speak() for rule in rules]
        for rule, row in zip(rules, random_links(draw, n, 0.6), strict=True):
            rule.hear([messages[j] for j in np.flatnonzero(row)])
            rule.end()
            error = norm(rule.x - inputs.mean(axis=0, dtype=float))
            assert error <= (rule.certificate() + own_type) * largest


def test_without_its_allowance_the_certificate_would_be_false():
    inputs = np.random.default_rng(0).normal(size=(2, 300))
    first, second = rules_for(inputs, name="pulm", bits=8)
    for rule in (first, second):
        rule.begin(0, NO_GRADIENT)
    first.hear([second.speak()])
    first.end()
    error = norm(first.x - inputs.mean(axis=0)) / max(map(norm, inputs))
    assert first.inner.certificate() == 0 < 1e-3 < error < first.certificate() < 2e-2


@pytest.mark.parametrize(
    ("part", "value", "reason"),
    [
        (1, np.nan, "bad_scale"),
        (1, np.inf, "bad_scale"),
        (1, -1, "bad_scale"),
        (0, np.nan, "not_finite"),
        (0, -1, "malformed"),
        (2, -128, "malformed"),
    ],
)
def test_a_frame_with_a_bad_scale_or_other_damage_is_counted_and_lost(part, value, reason):
    rule = rules_for(np.ones((3, 600), np.float32), name="pulm", bits=8)[0]
    rule.begin(0, NO_GRADIENT)
    good, bad, identity = rule.speak(), rule.speak().copy(), Identity(bytes(8), bytes(8))
    rule.codes.views(bad)[part][-1] = value
    inbox = Inbox(identity, [1, 2], float)
    inbox.move_to((1, 0))
    for sender, message in ((1, bad), (2, good)):
        inbox.put(wire.encode(identity, sender, wire.Stamp(1, 0), message), 0)
    assert inbox.take([1, 2], bytes(8), rule.shape)[0] == [2]
    assert +inbox.rejected == {reason: 1}


@pytest.mark.parametrize("bits", thorough([8], [8, 16]))
@pytest.mark.parametrize("rule", [Pulm, LeastSquares, PulmDgd, LeastSquaresDgd, Gossip, Dgd])
@pytest.mark.thorough
def test_rounded_rules_keep_the_contract(rule, bits):
    check_rule(rule, within=0.05 if rule.averages and rule.tracks_w else 1, bits=bits)


@pytest.mark.parametrize(("bits", "numbers"), [(None, 8), (16, 2), (8, 1)])
def test_bytes_sent_counts_each_broadcast_once(bits, numbers, tmp_path):
    settings = {"nodes": 3, "steps": 7, "task.model": "average", "algorithm.bits": bits}
    beside_z = 8 * (3 + (2 + 1024 // BLOCK if bits else 0))
    assert wire.HEADER.size == HEADER_BYTES
    summary = simulate(load_experiment(None, settings), tmp_path).summary
    assert summary["bytes_sent"] == 7 * (HEADER_BYTES + 1024 * numbers + beside_z)


def test_a_tolerance_is_met_or_refused_or_ends_the_run_with_the_reason(tmp_path):
    def average(name, bits, tolerance):
        given = {"task.model": "average", "steps": "forever", "algorithm.bits": bits}
        experiment = load_experiment(None, given | {"algorithm.tolerance": tolerance})
        return simulate(experiment, tmp_path / name).summary

    assert average("met", 16, 0.01)["certificate"] <= 0.01
    with pytest.raises(InputError, match=r"8 bits cannot reach a tolerance of 1e-06; raise it"):
        average("refused", 8, 1e-6)
    with pytest.raises(RunError, match="for rounding, and cannot meet the tolerance"):
        average("stopped", 8, 0.05)
