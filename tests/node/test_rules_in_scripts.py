"""A user's rule in a script."""

import numpy as np
import pytest

from pulm import RunError, load_experiment
from pulm.rules import make_rule
from pulm.runs.summary import summarize
from pulm_node.api.kept_rules import KeptRules
from tests.node.copies import FULL, figures
from tests.support import ROOT, also, pulm

MOMENTUM = f"{ROOT}/examples/own-rule/rule.py:Momentum"
SIGNED = f"{ROOT}/tests/library/signed_rule.py:Signed"


@pytest.mark.parametrize(
    ("rule", "beta"), [(MOMENTUM, 0.5), also(SIGNED, 0)], ids=["flat", "typed"]
)
def test_a_script_steps_by_the_rule_which_remembers_and_has_no_certificate(copies, rule, beta):
    cluster = copies("own_rule.py", 2, settings=FULL | {"algorithm.name": rule})
    logs, x, m = cluster.finish(), 4.0, 0.0
    for _ in range(10):
        m = beta * m + 0.1 * (x - 0.5)
        x -= m
    assert figures(r"w (\S+) mean", logs) == pytest.approx([x, x], abs=1e-12)
    assert figures(r"mean (\S+)", logs) == [0.5, 0.5]
    assert summarize(cluster.hand.run, None)["certificate"] is None


def test_a_void_step_leaves_no_trace_and_x_is_the_models():
    algorithm, kept = load_experiment(None, {"algorithm.name": MOMENTUM}).algorithm, KeptRules()

    def step(x, layout="two numbers"):
        rule = kept.resume(layout, 0, np.full(2, x), lambda: make_rule(algorithm, 0, 1, np.ones(2)))
        rule.begin(0, np.ones(2))
        rule.hear([])
        rule.end()
        return rule

    assert step(1.0).x[0] == step(1.0).x[0] == 0.9
    kept.commit({0: step(1.0).state()})
    assert step(5.0).x[0] == 5 - 0.1 * 1.5
    assert step(5.0, "other tensors").x[0] == 4.9


def test_a_rule_that_would_not_take_the_models_x_is_refused():
    class Forgetful(load_experiment(None, {"algorithm.name": MOMENTUM}).algorithm.rule):
        remembers = ("m",)

    algorithm = load_experiment(None, {"algorithm.name": Forgetful}).algorithm
    with pytest.raises(RunError, match="Add it to `remembers`"):
        KeptRules().resume("", 0, np.ones(1), lambda: make_rule(algorithm, 0, 1, np.zeros(1)))


@pytest.mark.thorough
def test_a_class_that_the_launcher_lacks_is_named_with_the_remedy(tmp_path):
    (tmp_path / "train.py").write_text("""
import pulm.rules.gossip
from pulm_node import join
class Mine(pulm.rules.gossip.Dgd):
    pass
join(pulm.load_experiment(None, {"nodes": 2, "algorithm.name": Mine}))
""")
    done = pulm("launch", "-n", 2, "train.py", cwd=tmp_path)
    assert done.returncode == 1
    assert "does not know the rule Mine, which the script gave as a class" in done.stderr
    assert "--set algorithm.name=FILE.py:Mine" in done.stderr
