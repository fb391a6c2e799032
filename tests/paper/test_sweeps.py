"""A user's sweep: its dimensions, its tuning, its budget, and its figure and tables."""

import csv
import json
import re
from dataclasses import replace

import matplotlib
import networkx as nx
import numpy as np
import pytest

from pulm import InputError, load_experiment, simulate
from pulm.experiment.toml import checked
from pulm.rules.gossip import Dgd
from pulm_cli import sweep
from pulm_lab.paper.curves import Curve
from pulm_lab.paper.drawing import draw
from pulm_lab.paper.observe import observe
from pulm_lab.paper.plan import Options, Trial, make_plan, plan_study
from pulm_lab.paper.results import Line, load_results
from pulm_lab.paper.study import Study
from pulm_lab.paper.table import cells_of, latex, markdown
from tests.support import ROOT, pulm

SMALL = {"nodes": 4, "task.samples": 20, "task.dimension": 3, "steps": 10}
FIGURE = {"measures": ["loss"], "seeds": 3, "settings": SMALL, "sweep": {"algorithm.name": ["dgd"]}}
EXAMPLE = ROOT / "examples/compression/sweep.toml"


@pytest.fixture(autouse=True)
def scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PULM_CACHE", str(tmp_path / "cache"))


def plan_of(folder, options=None, **figure):
    study = checked(Study, {"figure": [FIGURE | figure]}, "mine")
    return plan_study(study, "mine", folder, "mine", options or Options())


def results_of(folder, **figure):
    plan = plan_of(folder, **figure)
    for trial in plan.trials:
        observe(trial, folder).save(folder / trial.key / "curve.json")
    return load_results(plan.figures[0], folder)


def rows_in(path):
    return [*csv.DictReader(path.read_text(encoding="utf-8").splitlines())]


def test_the_call_tunes_each_rule_and_its_table_has_the_simulators_medians():
    class Timid(Dgd):
        def begin(self, step, g):
            super().begin(step, g / 30)

    graph, sizes = nx.cycle_graph(4), [0.01, 1.0, 30.0, 1e300]
    settings = SMALL | {"network.trace": graph}
    figure = {"sweep": {"algorithm.name": ["dgd", Timid]}, "tune": {"algorithm.step_size": sizes}}
    with matplotlib.rc_context({"font.size": 17}):
        drawn = sweep(FIGURE | figure | {"settings": settings}, jobs=1)["sweep"]
        assert matplotlib.rcParams["font.size"] == 17
    assert [(it["algorithm.name"], it["algorithm.step_size"]) for it in drawn.table] == [
        ("dgd", 1.0),
        ("Timid", 30.0),
    ]
    settings |= {"algorithm.name": "dgd", "algorithm.step_size": 1.0}
    ends = [simulate(load_experiment(None, settings | {"seed": it})).summary for it in range(3)]
    for row in drawn.table:
        found = [row["loss_min"], row["loss"], row["loss_max"]]
        assert found == pytest.approx(sorted(it["loss"] for it in ends), rel=1e-9)
        assert row["bytes"] == ends[0]["bytes_sent"]
    assert [float(it["loss"]) for it in rows_in(drawn.files["csv"])] == [
        it["loss"] for it in drawn.table
    ]
    tried = rows_in(drawn.files["csv"].with_name("sweep-tuning.csv"))
    assert [it["diverged"] for it in tried] == ["0", "0", "0", "3"] * 2
    assert "| Timid | 30.0 |" in str(drawn)
    pdf = drawn.files["pdf"].read_bytes()
    assert pdf.startswith(b"%PDF")
    assert b"/Type3" not in pdf


def test_a_class_that_has_changed_is_run_again():
    class Scaled(Dgd):
        factor = 1

        def begin(self, step, g):
            super().begin(step, self.factor * g)

    def key():
        return plan_of(ROOT, sweep={"algorithm.name": [Scaled]}).trials[0].key

    before, Scaled.factor = key(), 0
    assert key() != before


def test_any_number_of_settings_make_lines_and_panels_with_the_users_words(tmp_path):
    cases = {"_mine $1": {"algorithm.name": "dgd"}, "theirs": {"algorithm": {"rounds": 2}}}
    varied = {"rule": cases, "network": {"loss": [0.0, 0.5]}, "nodes": [2, 3, 4], "steps": [2, 3]}
    words = {"title": "Mine", "labels": {"loss": "f(x)", "rounds": "time"}, "details": False}
    results = results_of(
        tmp_path, sweep=varied, panels=["network.loss", "nodes"], x="rounds", seeds=1, **words
    )
    figure = draw(results)
    assert (figure.get_suptitle(), len(figure.axes)) == ("Mine", 6)
    last = figure.axes[-1]
    assert (last.get_title("left"), last.get_xlabel()) == ("50% lost, nodes = 4", "time")
    assert figure.axes[0].get_ylabel() == "f(x)"
    assert [it.get_xdata()[-1] for it in last.lines] == [2, 3, 4, 6]
    assert [it.get_text().strip("\u200b") for it in figure.legends[0].texts] == [
        f"{rule}, steps = {steps}" for rule in cases for steps in (2, 3)
    ]


def test_a_swept_setting_may_be_the_x_axis_too(tmp_path):
    header, *rows = cells_of(results_of(tmp_path, sweep={"steps": [1, 2]}, x="steps", seeds=1))
    assert header == ["steps", "steps", "training loss"]
    assert [row[:2] for row in rows] == [["1", "1"], ["2", "2"]]


def test_accuracy_is_tuned_upwards_and_a_best_value_at_the_edge_is_noticed(tmp_path):
    results = results_of(tmp_path, measures=["accuracy"], tune={"task.samples": [1, 200]})
    (line,) = results.lines
    assert np.median(line.last("accuracy")) == max(
        np.median(it.last("accuracy")) for it in results.tried
    )
    assert results.is_at_the_edge(line, "task.samples")
    (name,) = draw(results).legends[0].texts
    assert name.get_text() == f"plain DGD, task.samples = {line.tuned['task.samples']}"


@pytest.mark.parametrize(
    ("x", "budget", "steps"), [("bytes", 2000, [21, 6]), ("rounds", 7, [7, 3])]
)
def test_a_budget_ends_each_rule_at_the_first_step_that_reaches_it(tmp_path, x, budget, steps):
    settings = {key: it for key, it in SMALL.items() if key != "steps"} | {"algorithm.rounds": 3}
    rules = {"algorithm.name": ["dgd", "pulm-dgd"]}
    results = results_of(tmp_path, sweep=rules, settings=settings, x=x, budget=budget, points=4)
    assert [line.curves[0].last("step") for line in results.lines] == steps
    assert [line.curves[0].last("bytes") for line in results.lines] == [
        steps[0] * (64 + 8 * 4),
        steps[1] * 3 * (64 + 8 * 8),
    ]
    assert len(results.lines[0].curves[0].rows) == 5


def test_a_step_size_that_blows_the_loss_up_never_wins_though_its_gradient_is_small(tmp_path):
    plan = plan_of(tmp_path, measures=["gradient_norm"], tune={"algorithm.step_size": [0.1, 1e4]})
    for trial in plan.trials:
        loss, norm = (0.5, 0.1) if trial.experiment.algorithm.step_size < 1 else (50, 0.01)
        rows = [{"loss": 0.7, "gradient_norm": 1}, {"loss": loss, "gradient_norm": norm}]
        Curve(rows).save(tmp_path / trial.key / "curve.json")
    assert load_results(plan.figures[0], tmp_path).lines[0].tuned == {"algorithm.step_size": 0.1}


def test_a_rules_own_setting_is_tuned_only_for_it_and_has_the_users_name(tmp_path):
    rules = {"algorithm.name": ["dgd", f"{ROOT}/examples/own-rule/rule.py:Momentum"]}
    own = {"tune": {"algorithm.beta": [0.0, 0.5]}, "labels": {"algorithm.beta": "β"}, "seeds": 1}
    results = results_of(tmp_path, sweep=rules, **own)
    assert [row[1] for row in cells_of(results)] == ["β", "", "0.5 †"]
    legend = [it.get_text() for it in draw(results).legends[0].texts]
    assert legend == ["plain DGD", "gossip with momentum, β = 0.5"]


def test_seeds_that_send_different_bytes_are_compared_at_the_same_bytes():
    def curve(*points, diverged=False):
        return Curve([{"bytes": x, "loss": y} for x, y in points], diverged=diverged)

    curves = [curve((0, 8), (4, 4), (8, 0)), curve((0, 8), (8, 4)), curve((0, 8), diverged=True)]
    x, values = Line({}, [], curves, "").against("bytes", "loss")
    assert x.tolist() == [0, 4, 8]
    np.testing.assert_array_equal(values, [[8, 4, 0], [8, 6, 4], [8, np.nan, np.nan]])


def test_a_curve_that_the_release_stored_keeps_its_name_unless_bytes_are_needed(tmp_path):
    trial = Trial(load_experiment(None, {"steps": 3}), 200, True)
    assert trial.key == replace(trial, x="rounds").key == "fc9f6e6a0885e6e0d776"
    assert replace(trial, x="bytes").key != trial.key
    curve = observe(trial, tmp_path)
    old = Curve([{key: it for key, it in row.items() if key != "bytes"} for row in curve.rows])
    assert curve.matches(old)
    assert not curve.matches(Curve([{"step": row["step"]} for row in curve.rows]))
    old.rows[-1]["loss"] += 1e-15
    assert not curve.matches(old)


def test_a_file_that_changes_between_two_sweeps_of_one_process_gets_new_curves(tmp_path):
    def key(label):
        rows = "".join(f"{row},{row % 3},{label(row):d}\n" for row in range(40))
        (tmp_path / "data.csv").write_text(rows)
        settings = {"nodes": 2, "steps": 10, "task.data": "data.csv"}
        (trial, _) = plan_of(tmp_path, settings=settings, seeds=1).trials
        return trial.key

    assert key(lambda row: row > 20) != key(lambda row: 10 * (row % 2))


def test_a_line_that_is_measured_exactly_is_drawn_beside_an_estimated_one(tmp_path):
    results = results_of(tmp_path, sweep={"algorithm.name": ["dgd", "pulm-dgd"]}, seeds=1)
    estimated = replace(results.lines[1].trials[0], exact=False)  # as for a torch model
    results.lines[1].trials[:] = [estimated]
    results.lines[1].curves[:] = [observe(estimated, tmp_path)]
    for line in draw(results).axes[0].lines:
        assert np.isfinite(line.get_ydata()[1:]).all()


def test_the_users_text_stays_text_in_the_tables():
    cells = [["a|b", "γ"], [r"[x] \input{y} 5% & $_^#", "<b>*1.5e-03*"]]
    assert markdown(cells, "").splitlines()[:3] == [
        r"| a\|b | γ |",
        "|---|---|",
        r"| \[x\] \\input{y} 5% \& \$\_^# | \<b\>\*1.5e-03\* |",
    ]
    assert r"f($\bar{x}$) $\Delta$$_{2}$ \\" in latex([["f(x̄) Δ₂"]], "")
    lines = latex(cells, "one\nline").splitlines()
    assert (lines[0], lines[3]) == ("% one line", r"a$|$b & $\gamma$ \\")
    assert lines[5] == (
        r"\begin{tabular}[t]{@{}l@{}} {[}x{]} \textbackslash{}input\{y\} \\ "
        r"5\% \& \$\_\textasciicircum{}\# \end{tabular} & $<$b$>${*}$1.5{\cdot}10^{-3}${*} \\"
    )


@pytest.mark.parametrize(
    ("figure", "said"),
    [
        ({"sweep": {}}, "sweep needs a setting"),
        ({"sweep": {"network.ignore": [[1], [2]]}}, "name each case"),
        ({"tune": {"algorithm.name": ["dgd"]}}, "both swept and tuned"),
        ({"tune": {"algorithm.stepsize": [1.0]}}, "Did you mean algorithm.step_size"),
        ({"panels": ["nodes"]}, "choose from algorithm.name"),
        ({"labels": {"los": "f"}}, "labels has los, but the figure has only"),
        ({"budget": 5}, "budget is in the unit of x"),
        ({"x": "time"}, "'steps', 'rounds' or 'bytes'"),
        ({"sweep": {"nodes": range(2, 9), "steps": range(1, 9)}, "panels": []}, "56 lines"),
        ({"x": "bytes", "budget": 5, "options": Options(sockets=True)}, "cannot stop at a budget"),
    ],
)
def test_a_slip_is_named(tmp_path, figure, said):
    with pytest.raises(InputError, match=said):
        plan_of(tmp_path, **figure)


def test_the_example_has_three_rules_on_two_networks_with_three_seeds():
    (figure,) = make_plan(EXAMPLE, Options()).figures
    assert (len(figure.trials), figure.warnings) == (3 * 2 * 6, [])
    assert {len(trials) for trials in figure.trials.values()} == {3}


@pytest.mark.thorough
def test_the_example_gives_the_first_seeds_figures_within_the_manuals_ranges(tmp_path):
    done = pulm("paper", EXAMPLE, "--seeds=1", "--set=algorithm.step_size=0.03")
    assert done.returncode == 0, done.stderr
    rows = rows_in(tmp_path / "runs/paper/sweep/bytes-table.csv")
    assert all(100_000 <= int(row["bytes"]) < 106_000 for row in rows)
    manual = (ROOT / "docs/guides/sweeps.md").read_text(encoding="utf-8")
    ranges = re.findall(r"(?m)^largest changes .*? kB +\S+ \((\S+) to (\S+)\)", manual)
    for row, (least, most) in zip(rows[4:], ranges, strict=True):
        assert 0.98 * float(least) < float(row["gradient_norm"]) < 1.02 * float(most)
    curves = tmp_path.glob("runs/paper/runs/*/curve.json")
    assert not any(json.loads(it.read_text())["diverged"] for it in curves)
