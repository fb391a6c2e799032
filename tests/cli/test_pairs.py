"""On real nodes, every pair of settings works, or is refused with its reason before the start.

A setting that no process of a run reads must be one that gets a warning in such a run.
"""

import os
import re
import subprocess
import sys
from itertools import combinations

import pytest

from pulm import InputError, load_experiment
from pulm.experiment.catalog import BUILT_IN
from pulm.experiment.file import flatten
from pulm.experiment.unused import Case, without_effect
from pulm.replay import replay
from pulm_cli import run
from pulm_net.keys import write_keys
from tests.cli.running import Running, assert_same_bits_as_simulated
from tests.monitoring.watching import free_port
from tests.support import PULM, ROOT, flags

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
# These are read only while the coordinator is late, for a table, and by the rule's own `Settings`.
ON_OCCASION = {"runtime.coordinator_timeout", "task.reading", "algorithm.beta"}
# Before the start, nobody knows whether a script will open `Readings`, or average by least squares.
BY_A_SCRIPTS_CALLS = {"runtime.max_age", "runtime.mtu", "runtime.megabits"}
BY_A_SCRIPTS_CALLS |= {"algorithm.memory", "algorithm.memory_megabytes"}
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


def silently_unread(experiment, reads):
    """Return the settings that no process has read, although pulm would not warn of them."""
    sections = ("runtime.", "algorithm.", "task.") if experiment.task.script else ("runtime.",)
    keys = {key for key in flatten(experiment) if key.startswith(sections)}
    keys -= ON_OCCASION | (BY_A_SCRIPTS_CALLS if experiment.task.script else set())
    return keys - {*reads.read_text().split()} - {*without_effect(Case(experiment, "run"))}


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
    tracing = os.environ | {"PULM_TEST_READS": str(tmp_path / "reads")}
    with Running(tmp_path / "run", settings, *keys, env=tracing) as running:
        running.finish()
    assert silently_unread(running.run.experiment, tmp_path / "reads") == set()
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


@pytest.mark.thorough
def test_each_way_to_start_nodes_warns_once_of_a_setting_without_effect(tmp_path):
    small = {"nodes": 2, "network.kind": "full", "network.density": 0.5}
    warning = "Warning: network.density has no effect. It is only for network.kind = latent or"
    (tmp_path / "joins.py").write_text("from pulm_node import join; join().average(1.0)")
    (tmp_path / "one.toml").write_text('nodes = 1\nnetwork = {kind = "full", density = 0.5}')
    alone = {"PULM_EXPERIMENT": "one.toml", "PULM_PEERS": "127.0.0.1:0", "PULM_INDEX": "0"}
    for command, variables in (
        ([*PULM, "run", *flags(small), "--set=steps=2"], {}),
        ([*PULM, "run", *flags(small), "--set=task.script=joins.py"], {}),
        ([*PULM, "launch", *flags(small), "joins.py"], {}),
        (
            [
                *PULM,
                "chaos",
                "crash",
                "--dry-run",
                "--set=network.kind=full",
                "--set=network.density=0.5",
            ],
            {},
        ),
        ([*PULM, "train", ROOT / "examples/table/pumps.csv", "--set=network.density=0.5"], {}),
        ([*PULM, "node", "one.toml", "--set=steps=2"], alone),
        ([sys.executable, "joins.py"], alone),
    ):
        variables = {key: it.replace(":0", f":{free_port()}") for key, it in variables.items()}
        done = subprocess.run(
            command, cwd=tmp_path, env=os.environ | variables, capture_output=True, text=True
        )
        assert (done.returncode, done.stderr.count("no effect")) == (0, 1), (command, done.stderr)
        assert warning in done.stderr
