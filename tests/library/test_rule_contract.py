"""What every rule must do. A new rule gets all of this by a line in RULES."""

import subprocess
import sys

import numpy as np
import pytest

from pulm.rules.base import PIECE
from tests.library.matrices import random_links, rules_for, stack, take_step

RULES = [
    {"name": "pulm"},
    {"name": "pulm", "mixing": "least-squares"},
    {"name": "gossip"},
    {"name": "pulm-dgd"},
    {"name": "pulm-dgd", "mixing": "least-squares"},
    {"name": "pulm-single-loop", "mixing": "least-squares"},
    {"name": "dgd"},
]
every_rule = pytest.mark.parametrize("settings", RULES, ids=lambda s: "+".join(s.values()))


def trains(settings):
    return settings["name"] not in ("pulm", "gossip")


def advance(rules, settings, steps, seed=0, first=0):
    """Node i minimises ‖x − i‖²/2, on links that depend on the seed and the step alone."""
    for step in range(first, first + steps):
        rng = np.random.default_rng([seed, step])
        rounds = [
            random_links(rng, len(rules), 0.5)
            for _ in range(1 + 2 * (settings["name"] == "pulm-dgd"))
        ]
        gradients = [rule.x - rule.i for rule in rules] if trains(settings) else None
        take_step(rules, rounds, step, gradients)


@every_rule
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_rule_keeps_shape_and_type_and_changes_no_array_that_it_shared(settings, dtype):
    inputs = np.arange(12, dtype=dtype).reshape(4, 3)
    inputs.flags.writeable = False
    rules = rules_for(inputs, **settings)
    for step in range(45):
        for rule in rules:
            g = rule.x - rule.i
            g.flags.writeable = False
            rule.begin(step, g)
            rule.message.flags.writeable = False
            assert (rule.message.shape, rule.message.dtype) == ((rule.message_size,), dtype)
        messages = [rule.message for rule in rules]
        for rule in rules:
            rule.hear(messages[: rule.i])
            rule.end()
            assert (rule.x.shape, rule.x.dtype) == ((3,), dtype)
            for array in (rule.x, *rule.state().values()):
                array.flags.writeable = False


@every_rule
@pytest.mark.parametrize("steps", [0, 7, 20, 33])
def test_a_restored_rule_goes_on_with_the_same_bits(settings, steps):
    inputs = np.random.default_rng(0).normal(size=(5, 3))
    rules, restored = rules_for(inputs, **settings), rules_for(inputs, **settings)
    advance(rules, settings, steps)
    for rule, other in zip(rules, restored, strict=True):
        other.restore({name: array.copy() for name, array in rule.state().items()})
    advance(rules, settings, 30, first=steps)
    advance(restored, settings, 30, first=steps)
    assert np.array_equal(stack(rules, "x"), stack(restored, "x"))


@every_rule
def test_one_node_keeps_its_vector_or_does_gradient_descent(settings):
    (rule,) = rules_for(np.full((1, 2), 3.0), **settings)
    advance([rule], settings, 50)
    np.testing.assert_allclose(rule.x, 3 * 0.9**50 if trains(settings) else 3, rtol=1e-12)


@every_rule
def test_nodes_come_near_the_mean(settings):
    inputs = np.arange(6.0)[:, None]
    rules = rules_for(inputs, **settings)
    advance(rules, settings, 500)
    inexact = {"gossip": 1, "dgd": 0.8, "pulm-dgd": 0.4}
    assert np.abs(stack(rules, "x") - 2.5).max() < inexact.get(settings["name"], 1e-9)


@every_rule
def test_a_rule_that_is_back_adopts_the_others_parameters(settings):
    inputs = np.arange(6.0)[:, None] * (0 if trains(settings) else 1) - 100 * trains(settings)
    rules, stale = rules_for(inputs, **settings), rules_for(inputs, **settings)[0]
    advance(rules, settings, 200)
    for rule in rules:
        rule.begin(200, rule.x - rule.i)
    stale.adopt([rules[2].message, rules[3].message])
    assert abs(stale.x[0] - rules[2].x[0]) < 0.5


@every_rule
def test_a_vector_of_several_pieces_is_treated_alike_throughout(settings):
    inputs = np.arange(3.0)[:, None]
    short, long = (rules_for(inputs * np.ones(d), **settings) for d in (1, PIECE + 5))
    advance(short, settings, 3)
    advance(long, settings, 3)
    assert np.abs(stack(long, "x") - stack(short, "x")).max() < 1e-12


def test_the_rules_import_neither_the_network_nor_the_transport():
    program = "import sys, pulm.rules; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "pulm.rules.single_loop" in loaded
    assert not loaded & {"pulm.network", "pulm.push", "zmq", "pulm_node", "pulm_coordinator"}
