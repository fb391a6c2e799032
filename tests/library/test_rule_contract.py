"""The public contract suite: our rules pass it, and broken ones do not."""

import subprocess
import sys
from pkgutil import resolve_name

import numpy as np
import pytest

from pulm import InputError, check_rule, load_experiment
from pulm.experiment.catalog import BUILT_IN
from pulm.experiment.settings import AlgorithmSettings
from pulm.push import PushSum
from pulm.rules import make_rule
from pulm.rules.base import PIECE
from pulm.rules.contract import Bench
from pulm.rules.gossip import Dgd, Gossip
from pulm.rules.lbfgs import Lbfgs
from pulm.rules.least_squares import LeastSquaresDgd
from pulm.rules.newton import Newton
from pulm.rules.pulm_dgd import PulmDgd
from tests.support import ROOT, also

RULES = [resolve_name(place) for places in BUILT_IN.values() for place in places]
ON_NODES = [it for it in RULES if not it.needs_out_degree]
every_rule = pytest.mark.parametrize("rule", ON_NODES)
of_first_order = pytest.mark.parametrize(
    "rule", [it for it in ON_NODES if it not in (Newton, Lbfgs)]
)
INEXACT = {Gossip: 1, Dgd: 0.8, PulmDgd: 0.4, LeastSquaresDgd: 0.4, Newton: 0.1, Lbfgs: 1e-3}
Momentum = load_experiment(ROOT / "examples/own-rule/experiment.toml").algorithm.rule


def advanced(rule, inputs, steps):
    bench = Bench(rule, AlgorithmSettings(rounds=3), within=0)
    return bench.advance(bench.nodes(inputs), range(steps))


@pytest.mark.parametrize(
    "rule", [also(it) if it in (LeastSquaresDgd, Newton, Lbfgs) else it for it in ON_NODES]
)
def test_our_rules_keep_the_contract(rule):
    check_rule(rule, within=INEXACT.get(rule, 1e-9))


def test_the_example_keeps_the_contract_and_its_settings_are_checked():
    check_rule(Momentum, beta=0.7)
    with pytest.raises(InputError, match="Did you mean beta"):
        check_rule(Momentum, betta=0.7)


class Forgetful(Momentum):
    remembers = ("x",)


class Deaf(Dgd):
    def hear(self, inbox):
        pass


class Unseeded(Dgd):
    def begin(self, step, g):
        super().begin(step, g * np.random.default_rng().uniform(0.9, 1.1))


class Overwrites(Dgd):
    def hear(self, inbox):
        self.message[:] = np.mean([self.message, *inbox], axis=0)


class Widens(Dgd):
    def end(self):
        self.x = self.message.astype(float)


class NeedsCompany(Dgd):
    def hear(self, inbox):
        self.message = sum(inbox, 0 * self.message) / len(inbox)


class Stubborn(Dgd):
    def adopt(self, inbox):
        pass


class Idle(Dgd):
    def begin(self, step, g):
        self.message = self.x


class Boasts(Gossip):
    tracks_w = True


@pytest.mark.parametrize(
    ("rule", "said"),
    [
        (Forgetful, "Restored at step 7"),
        (Deaf, "ends 2.5 from the common goal"),
        (Unseeded, "Two equal runs differ"),
        (Overwrites, "changes its message in place"),
        (Widens, "self.x is float64"),
        (NeedsCompany, "self.message is not finite"),
        (Stubborn, "Define adopt"),
        (Idle, "A lone node ends at 3"),
        (Boasts, "leaves self.w unset"),
        (PushSum, "asks for an out-degree"),
        (dict, "Derive it from pulm.Rule"),
    ],
)
def test_a_broken_rule_fails_the_contract(rule, said):
    with pytest.raises(AssertionError, match=said):
        check_rule(rule)


@of_first_order
def test_one_node_keeps_its_vector_or_does_gradient_descent(rule):
    x = advanced(rule, np.full((1, 2), 3.0), 50)
    np.testing.assert_allclose(x, 3 if rule.averages else 3 * 0.9**50, rtol=1e-12)


@of_first_order
def test_a_vector_of_several_pieces_is_treated_alike_throughout(rule):
    inputs = np.arange(3.0)[:, None]
    short, long = (advanced(rule, inputs * np.ones(d), 3) for d in (1, PIECE + 5))
    assert np.abs(long - short).max() < 1e-12


@of_first_order
def test_a_rule_writes_into_neither_its_input_nor_its_gradient(rule):
    x = np.arange(3.0)
    x.flags.writeable = False
    node = rule(0, 2, x)
    for step in range(25):
        node.begin(step, x)
        node.hear([node.message])
        node.end()
    assert np.isfinite(node.x).all()


def test_newton_solves_a_quadratic_in_one_exact_average_and_says_when_it_was_not_exact():
    for rounds, exact in (20, True), (1, False):
        bench = Bench(Newton, AlgorithmSettings(rounds=rounds), within=0)
        nodes = bench.nodes(np.ones((6, 2)))
        assert (abs(bench.advance(nodes, range(2)) - 2.5).max() < 1e-6) == exact
        assert (max(node.certificate() for node in nodes) < 1e-5) == exact


def test_a_message_splits_into_its_named_parts():
    rule = make_rule(AlgorithmSettings(step_size=0.5), 1, 3, np.array([4.0, 6.0]))
    rule.begin(0, np.array([2.0, 2.0]))
    parts = {name: part.tolist() for name, part in rule.split(rule.message).items()}
    assert parts == {"z": [3, 5], "w": [0, 1, 0]}


def test_an_unknown_name_makes_no_rule():
    with pytest.raises(InputError, match='Did you mean "pulm-dgd"'):
        make_rule(AlgorithmSettings().model_copy(update={"name": "pulm-gdg"}), 0, 1, np.ones(1))


def test_the_settings_import_no_numpy():
    program = "import sys, pulm.experiment; sys.exit('numpy' in sys.modules)"
    subprocess.run([sys.executable, "-c", program], check=True)


def test_the_rules_import_neither_the_network_nor_the_transport():
    program = "import sys, pulm.rules.single_loop; print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", program], text=True).split())
    assert "pulm.rules.single_loop" in loaded
    assert not loaded & {"pulm.network", "pulm.push", "zmq", "pulm_node", "pulm_coordinator"}
