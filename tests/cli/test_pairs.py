"""Every pair of settings works, or is refused with its reason before anything starts."""

import re
from itertools import combinations

import pytest

from pulm import InputError, load_experiment
from pulm.experiment.catalog import BUILT_IN
from pulm.replay import replay
from pulm_cli import run
from pulm_net.keys import write_keys
from tests.cli.running import Running, assert_same_bits_as_simulated
from tests.support import ROOT

OWN = f"{ROOT}/examples/own-rule/rule.py:Momentum"
SCRIPT = str(ROOT / "tests/node/scripts/three_targets.py")
RULE, MIXING, STEPS, BITS, OVERLAP = (
    f"algorithm.{key}" for key in ("name", "mixing", "local_steps", "bits", "overlap")
)
# None leaves a setting out.
VALUES = {
    RULE: [*BUILT_IN, OWN],
    MIXING: [None, "least-squares"],
    STEPS: [None, 3],
    BITS: [None, 8],
    OVERLAP: [None, True],
    "runtime.sync": [None, "neighbours", "auto", "clock"],
    "runtime.transport": [None, "multicast", "udp"],
    "keys": [None, True],
    "runtime.min_nodes": [None, 2],
    "task.script": [None, SCRIPT],
}
REASONS = {
    MIXING: "has no least-squares mixing",
    STEPS: "takes no local_steps",
    BITS: "cannot round its messages",
    OVERLAP: "takes no overlap",
    "task.script": "a script averages by pulm",
}
# What a rule does not go with. The others need an out-degree, and go with nothing.
REFUSED = {
    "pulm": [STEPS, OVERLAP],
    "pulm-dgd": [],
    "pulm-single-loop": [STEPS, OVERLAP, BITS, "task.script"],
    "pulm-newton": [STEPS, OVERLAP, BITS, "task.script"],
    "pulm-lbfgs": [STEPS, OVERLAP, BITS, "task.script"],
    "gossip": [MIXING, STEPS, OVERLAP, "task.script"],
    "dgd": [MIXING],
    OWN: [MIXING, BITS],
}
CHOICES = [(key, value) for key, values in VALUES.items() for value in values]
PAIRS = [dict(pair) for pair in combinations(CHOICES, 2) if pair[0][0] != pair[1][0]]


def why_not(chosen):
    rule = chosen.get(RULE, "pulm-dgd")
    if rule not in REFUSED:
        return "|".join(["out-degree", *(REASONS[key] for key in REASONS if chosen.get(key))])
    return next((REASONS[key] for key in REFUSED[rule] if chosen.get(key)), None)


def few_runs():
    """Sets of settings that hold every working pair between them."""
    runs = []
    for pair in (it for it in PAIRS if not why_not(it)):
        fitting = [it for it in runs if it | pair == pair | it and not why_not(it | pair)]
        if fitting:
            max(fitting, key=lambda it: len(it.keys() & pair)).update(pair)
        else:
            runs.append(dict(pair))
    return runs


def given(chosen):
    small = {"nodes": 3, "steps": 18, "network.density": 0.7}
    return small | {key: it for key, it in chosen.items() if it and key != "keys"}


def words(chosen):
    return "-".join(
        it.rpartition("/")[2] if it == str(it) else key for key, it in chosen.items() if it
    )


def was_late(run, by_clock):
    """Whether a node came late or, under the clock, a message."""
    lags = (segment.mixed() for node in range(3) for segment in run.segments(node))
    late = run.summary()["delivered_share"] < 1 or any((it > 0).any() for it in lags)
    return run.summary()["absences"] or (by_clock and late)


def test_a_pair_that_cannot_work_is_refused_before_anything_starts(tmp_path):
    for pair in filter(why_not, PAIRS):
        with pytest.raises(InputError, match=why_not(pair)):
            run(load_experiment(None, given(pair)), tmp_path / "run")
        assert not (tmp_path / "run").exists(), pair


@pytest.mark.thorough
@pytest.mark.parametrize("chosen", few_runs(), ids=words)
def test_every_other_pair_gives_the_right_result(tmp_path, chosen):
    write_keys(tmp_path / "keys", 3)
    keys, settings = ["--keys", tmp_path / "keys"] if chosen.get("keys") else [], given(chosen)
    if script := chosen.get("task.script"):
        settings |= {"network.kind": "full", "network.loss": 0, "algorithm.rounds": 1}
        if chosen.get(RULE) == OWN:  # With overlap, a β of 0.5 still swings after these 60 steps.
            settings["algorithm.beta"] = 0.1
    if by_clock := chosen.get("runtime.sync") == "clock":  # with room for a busy machine
        settings |= {"runtime.pace": 0.2, "algorithm.rounds": 2}
    may_be_late = by_clock or chosen.get("runtime.min_nodes")
    with Running(tmp_path / "run", settings, *keys) as running:
        running.finish()
    if script:
        (weight, mean), *others = re.findall(r"weight (\S+) mean (\S+)", running.errors)
        assert [it for it, _ in others] == [weight] * 2
        late = by_clock and was_late(running.run, by_clock)  # Alone, they end at 0, 1 and 4.
        assert float(weight) == pytest.approx(5 / 3, abs=0.6 if late else 0.03)
        assert float(mean) == pytest.approx(5 / 3, abs=1e-8)
    elif may_be_late and was_late(running.run, by_clock):
        assert replay(running.run) == 18
    else:
        assert_same_bits_as_simulated(tmp_path / "run", settings)
