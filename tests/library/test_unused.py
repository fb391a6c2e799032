"""Beside any other setting, each setting changes the result, is refused, or gets a warning.

The cases are generated from the settings' own fields, so a new setting must be given a value here.
The result is the simulator's. `tests/cli/test_pairs.py` does the same for real nodes and scripts.
"""

import hashlib
import json
import pickle
import random
import re
from contextlib import chdir
from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
import openpyxl
import pytest
from PIL import Image

from pulm import InputError, load_experiment, simulate
from pulm.experiment.catalog import BUILT_IN
from pulm.experiment.file import flatten, to_toml
from pulm.experiment.unused import Case, unused_warnings, warn_of_unused
from pulm.network import channels
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks import build_task
from pulm_lab.paper.plan import Options, make_plan
from tests.support import ROOT, thorough

BASE = {"nodes": 6, "steps": 6, "task.samples": 20}
MODELS = """
from torch import nn, arange, stack
def plain(features, classes): return nn.Sequential(nn.Flatten(), nn.Linear(features, classes))
def own():
    x = arange(120.0)
    return {"model": nn.Linear(2, 3), "data": (stack([x.sin(), x.cos() + 3], 1), x.long() % 3)}
"""
# Values that differ from the default, and from each other in what they do.
VALUES = {
    "nodes": [5],
    "steps": [7],
    "seed": [1],
    "algorithm.name": [it for it in BUILT_IN if it != "pulm-dgd"],
    "algorithm.step_size": [0.05],
    "algorithm.rounds": [3],
    "algorithm.schedule": ["logarithmic"],
    "algorithm.mixing": ["least-squares"],
    "algorithm.memory": [2],
    "algorithm.memory_megabytes": [1e-6],
    "algorithm.tolerance": [1.99],
    "algorithm.patience": [1],
    "algorithm.local_steps": [2],
    "algorithm.momentum": [0.5],
    "algorithm.bits": [8],
    "algorithm.top_k": [0.3],
    "algorithm.repeats": [1],
    "algorithm.head_start": [0.5],
    "algorithm.overlap": [True],
    "algorithm.optimizer": ["adam"],
    "algorithm.decay": ["linear"],
    "algorithm.decay_steps": [3],
    "network.kind": ["ring", "random", "full", "mobile"],
    "network.density": [0.7],
    "network.disconnect": [0.2],
    "network.loss": [0.3],
    "network.range": [0.7],
    "network.speed": [0.2],
    "network.trace": ["graph.txt", "rounds.csv"],
    "network.directed": [False],
    "network.ignore": [[1]],
    "network.faulty": [[2]],
    "network.faulty_value": [3.0],
    "task.model": ["average", "linear", "mlp", "models.py:plain", "models.py:own"],
    "task.data": ["t.csv", "t.xlsx", "t.svm", "t.npy", "t.npz", "images", "t{node}.csv", "six.csv"],
    "task.files": [[f"t{5 - node}.csv" for node in range(6)]],
    "task.split": ["sorted", "dirichlet"],
    "task.alpha": [5.0],
    "task.weighting": ["samples"],
    "task.label": [0],
    "task.classes": [[2, 0, 1]],
    "task.positive": [1],
    "task.regression": [True],
    "task.batch_size": [2],
    "task.standardize": [True],
    "task.test_fraction": [0.4],
    "task.regularization": [0.3],
    "task.ridge": [2.0],
    "task.standardize_label": [True],
    "task.device": ["cpu:0"],
    "task.dimension": [12],
    "task.samples": [40],
    "task.heterogeneity": [2.0],
    "task.outlier": [9.0],
    "task.features": [[1, 2]],
    "task.ignore": [[1]],
    "task.categories": [{"a": []}],
    "task.numbers": [["code"]],
    "task.missing": [["red"]],
    "task.merge_case": [False],
    "task.standardize_categories": [False],
    "task.min_count": [100],
    "task.every_row": [True],
    "task.header": [False],
    "task.separator": [";"],
    "task.decimal": [","],
    "task.encoding": ["utf-16"],
    "task.sheet": ["second"],
    "task.image_size": [3],
    "task.shape": [[9]],
    "task.total_samples": [50],
    "runtime.min_nodes": [3],
}
# These work only together.
TOGETHER = [
    {"task.rare_classes": "skip", "task.classes": [0, 1]},
    {"task.mean": [0.5], "task.scale": [2.0]},
    {"task.label_mean": 0.5, "task.label_scale": 2.0},
]
# These name a format or a file's text, depend on the clock, or concern only real nodes and scripts.
ELSEWHERE = {"version", "task.reading", "algorithm.checksum", "algorithm.local_seconds"}
ELSEWHERE |= {"task.script", "task.arguments"}
CHOICES = [{key: value} for key, values in VALUES.items() for value in values] + TOGETHER


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """A folder with the same small data set in every format, and two networks."""
    folder, draw = tmp_path_factory.mktemp("files"), np.random.default_rng(0)
    numbers = np.column_stack([draw.integers(2, size=180), draw.normal(2, 3, (180, 2)).round(2)])
    labels = draw.integers(3, size=180)
    colours = [["red", "green", "blue"][it % 3] for it in range(179)] + ["Red"]
    header = ["a", "b", "c", "code", "colour", "label"]
    rows = [
        [int(a), b, c, f"0{at % 2 + 1}", colours[at], int(labels[at])]
        for at, (a, b, c) in enumerate(numbers.tolist())
    ]
    units = ["-", "kg", "m", "-", "-", "-"]

    def write(name, lines):
        (folder / name).write_text("".join(",".join(map(str, it)) + "\n" for it in lines))

    write("t.csv", [header, units, *rows])
    for node, part in enumerate(np.split(np.arange(180), [20, 45, 75, 105, 140])):
        write(f"t{node}.csv", [header, units, *(rows[at] for at in part)])
    write("six.csv", [["a", "b", "c"], *numbers[:6].tolist()])
    book = openpyxl.Workbook()
    for sheet, lines in (book.active, rows), (book.create_sheet("second"), rows[:20]):
        for line in [header, units, *lines]:
            sheet.append(line)
    book.save(folder / "t.xlsx")
    write("t.svm", [[f"{it[-1]} 1:{it[0]} 2:{it[1]} 3:{it[2]}"] for it in rows])
    np.save(folder / "t.npy", np.column_stack([numbers, labels]))
    np.savez(folder / "t.npz", x_train=numbers, y_train=labels, x_test=numbers, y_test=labels)
    for at in range(36):
        (place := folder / "images" / str(at % 3)).mkdir(parents=True, exist_ok=True)
        Image.fromarray(draw.integers(256, size=(4, 4), dtype=np.uint8)).save(place / f"{at}.png")
    (folder / "models.py").write_text(MODELS)
    write("graph.txt", [[it, (it + step) % 6] for it in range(6) for step in (1, 2)])
    links = [[r, it, (it + 1 + r) % 6] for r in range(3) for it in range(6)]
    write("rounds.csv", [["round", "sender", "receiver"], *links])
    return folder


class Outcome(NamedTuple):
    result: bytes
    """A checksum of all that the run computed."""
    settings: dict
    """The settings in force, with the defaults that follow from others or from the data."""
    unused: set
    has_equal_shards: bool


def run_once(settings, caplog):
    """Return None if the settings are refused."""
    caplog.clear()
    try:
        experiment = load_experiment(None, BASE | settings)
        task = build_task(experiment)
        network = channels(task.experiment, range(experiment.nodes))
        agents = make_agents(task, network)
    except InputError:
        return None
    warn_of_unused(Case(experiment, "simulate", task.data_kind))
    with np.errstate(all="ignore"):
        steps = [*simulated_steps(agents, network)]
    # The single loop's averages reach x only after an epoch, but its messages at once.
    state = [(it.rule.x.tobytes(), it.bytes_sent, it.rule.state()) for it in agents]
    scores = None if experiment.averages else task.scores(agents[0].rule.x)
    result = hashlib.sha256(pickle.dumps([steps, task.signature, state, repr(scores)])).digest()
    sizes = {0 if experiment.averages else task.samples(it.node) for it in agents}
    return Outcome(result, flatten(task.experiment), warned_of(caplog.text), len(sizes) == 1)


def warned_of(text):
    found = re.findall(r"Warning: (.*?) ha(?:s|ve) no effect", text)
    return {key for keys in found for key in keys.split(", ")}


def is_in_force_anyway(choice, other, without):
    """Whether the run gives what the choice asks for, also without it."""
    key, data = next(iter(choice)), other.get("task.data")
    return {
        "task.weighting": without.has_equal_shards,
        "task.device": True,  # "cpu:0" is the CPU.
        "task.standardize_categories": data not in ("t.csv", "t.xlsx"),  # None are standardized.
        "task.merge_case": data in ("t.svm", "t.npy", "t.npz", "images", "six.csv"),  # no text
        "task.regression": other.get("task.model") == "models.py:own",  # Its targets decide.
        # This table has one row a node, no text, and no row of units.
        **dict.fromkeys(
            ["task.batch_size", "task.missing", "task.every_row"],
            data == "six.csv",
        ),
        "runtime.min_nodes": other.get("network.kind") == "random",
    }.get(key) or choice.items() <= without.settings.items()


def test_every_setting_has_a_value_here():
    covered = {key for choice in CHOICES for key in choice} | ELSEWHERE
    keys = {key for key in flatten(load_experiment()) if not key.startswith("runtime.")}
    assert keys - covered == set()


def test_beside_any_other_a_setting_changes_the_result_just_if_it_gets_no_warning(files, caplog):
    pairs = [(one, two) for one, two in combinations([{}, *CHOICES], 2) if not one.keys() & two]
    outcome = cache(lambda items: run_once(dict(json.loads(items)), caplog))
    wrong, warned, changed = [], 0, 0
    with chdir(files):
        for pair in random.Random(0).sample(pairs, thorough(40, len(pairs))):
            if not (both := outcome(json.dumps(pair[0] | pair[1]))):
                continue
            for choice, other in pair, pair[::-1]:
                if not choice or not (without := outcome(json.dumps(other))):
                    continue
                is_warned_of, is_same = choice.keys() <= both.unused, both.result == without.result
                warned, changed = warned + is_warned_of, changed + (not is_same)
                if is_warned_of and not is_same:
                    wrong.append(f"{choice} is warned of beside {other}, but has an effect")
                elif is_same and not (is_warned_of or is_in_force_anyway(choice, other, without)):
                    wrong.append(f"{choice} is silently ignored beside {other}")
    assert not wrong, "\n".join(wrong)
    assert min(warned, changed) > thorough(5, 1000)


@pytest.mark.parametrize("choice", thorough(CHOICES[::20], CHOICES), ids=str)
def test_what_pulm_fills_in_gets_no_warning_when_a_run_goes_on(choice, files, caplog, tmp_path):
    with chdir(files):
        if not (first := run_once(choice, caplog)):
            return
        stored = build_task(load_experiment(None, BASE | choice)).experiment
    (tmp_path / "stored.toml").write_text(to_toml(stored))
    caplog.clear()
    again = load_experiment(tmp_path / "stored.toml")
    warn_of_unused(Case(again, "simulate", build_task(again).data_kind))
    implied = {"task.standardize"} if "task.mean" in choice else set()
    assert warned_of(caplog.text) <= first.unused | implied


def test_a_default_that_is_given_in_so_many_words_is_warned_of_too(tmp_path, caplog):
    given = {"steps": 2, "algorithm.name": "dgd", "algorithm.rounds": 10, "runtime.pace": 0.1}
    assert simulate(load_experiment(None, given), tmp_path / "run").ok
    assert caplog.messages == [
        "Warning: algorithm.rounds has no effect. It is only for a rule with several rounds in a "
        "step, such as pulm-dgd.",
        "Warning: runtime.pace has no effect. It is only for real nodes, and not for the "
        "simulator.",
    ]


def test_a_sweep_warns_only_of_what_none_of_its_runs_uses(tmp_path):
    (tmp_path / "own.toml").write_text(
        'title = "x"\n[[figure]]\nmeasures = ["loss"]\nsweep.algorithm.name = ["dgd", "pulm-dgd"]\n'
        "settings = {algorithm.rounds = 3, task.alpha = 2.0}"
    )
    options = Options()
    (figure,) = make_plan(tmp_path / "own.toml", options).figures
    assert warned_of("\n".join(figure.unused)) == {"task.alpha"}
    ours = [*ROOT.glob("lab/**/studies/*.toml"), *ROOT.glob("examples/*/sweep.toml")]
    assert not [it.unused for path in ours for it in make_plan(path, options).figures if it.unused]


def test_the_shipped_experiments_choose_nothing_without_effect():
    files = [it for it in ROOT.glob("examples/**/*.toml") if it.name != "sweep.toml"]
    for path in files:
        experiment = load_experiment(path)
        is_for_a_script = any("pulm_node" in it.read_text() for it in path.parent.glob("*.py"))
        assert not unused_warnings(Case(experiment, "launch" if is_for_a_script else "run")), path


def test_an_own_rules_settings_get_a_warning_when_another_rule_is_run_in_its_place(caplog):
    file = ROOT / "examples/own-rule/experiment.toml"
    assert load_experiment(file, {"algorithm.name": "pulm-dgd"}).algorithm.model_extra == {}
    assert warned_of(caplog.text) == {"algorithm.beta"}
