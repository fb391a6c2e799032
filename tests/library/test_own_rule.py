"""A user's own rule, on every way to run it."""

import csv
import json
import shutil
import signal

import pytest

from pulm import InputError, RunError, check_rule, load_experiment, simulate
from pulm.experiment.file import fingerprint, run_name
from pulm.rules.gossip import Dgd
from pulm.runs.folder import RunFolder
from pulm_lab.paper.observe import observe
from pulm_lab.paper.plan import Options, make_plan
from tests.cli.running import Running
from tests.support import ROOT, flags, pulm

SMALL = {"nodes": 3, "steps": 20, "task.samples": 50}
SCENARIO = """
experiment = "mine/experiment.toml"
[[fault]]
kind = "kill"
nodes = [1]
start = "step 20"
end = "step 35"
"""


@pytest.fixture(autouse=True)
def mine(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return shutil.copytree(ROOT / "examples/own-rule", tmp_path / "mine")


def edit(folder, old, new):
    text = (folder / "rule.py").read_text(encoding="utf-8")
    assert old in text
    (folder / "rule.py").write_text(text.replace(old, new), encoding="utf-8")


def load(settings=(), folder="mine"):
    return load_experiment(f"{folder}/experiment.toml", SMALL | dict(settings))


def bits(folder):
    return b"".join(RunFolder(folder).parameters(node).tobytes() for node in range(3))


def test_its_settings_reach_it_and_without_momentum_it_is_plain_dgd():
    plain = simulate(load_experiment(None, SMALL | {"algorithm.name": "dgd"})).parameters
    without = simulate(load({"algorithm.beta": 0, "algorithm.rounds": 1})).parameters
    assert without == pytest.approx(plain, abs=1e-12)
    assert simulate(load({"algorithm.rounds": 1})).parameters != pytest.approx(plain, abs=0.01)


def test_a_rule_that_averages_implies_its_task_and_may_stop_at_a_tolerance(mine):
    (mine / "exact.py").write_text("from pulm.rules.pulm import Pulm\nclass Mine(Pulm): pass")
    settings = {"nodes": 3, "algorithm.tolerance": 1e-6}
    own, ours = (
        simulate(load_experiment(None, settings | {"algorithm.name": name}))
        for name in ("mine/exact.py:Mine", "pulm")
    )
    assert own.summary["steps"] == ours.summary["steps"] < 300
    assert own.parameters.tobytes() == ours.parameters.tobytes()


@pytest.mark.parametrize(
    ("settings", "said"),
    [
        ({"algorithm.beta": 1}, "algorithm.beta = 1: should be less than 1"),
        ({"algorithm.betta": 0.5}, r"Did you mean algorithm.beta\?"),
        ({"algorithm.name": "pulm-dgd", "algorithm.beta": 0.5}, "algorithm.beta is not a setting"),
        ({"algorithm.name": "mine/rule.py:Momentun"}, r"Did you mean Momentum\?"),
        ({"algorithm.tolerance": 0.1}, "takes none"),
        ({"algorithm.mixing": "least-squares"}, "remove mixing"),
        ({"task.model": "average"}, "trains a model"),
    ],
)
def test_a_wrong_setting_is_refused(settings, said):
    with pytest.raises(InputError, match=said):
        load(settings)


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("several_rounds = True", "needs_out_degree = True", "asks for an out-degree"),
        ("def end(", "def finish(", "lacks end"),
        ("def end(", "def parts(self): pass\n    def end(", "Write @property above it"),
        ("beta: float", "rounds: float", "declares rounds, which pulm has"),
        ("Settings(pulm.Rule.Settings)", "Settings", "Derive them from pulm.Rule.Settings"),
        ("import pulm", "import plum", r'(?s)rule.py", line 4.*No module named'),
        ("def end(self):", "def end(self)", "SyntaxError"),
    ],
)
def test_a_wrong_class_is_refused_when_it_is_loaded(mine, old, new, said):
    edit(mine, old, new)
    with pytest.raises(InputError, match=said):
        load()


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("step_size * self.m", "step_size * self.m[:, None]", r"shape \(31, 31\). Make it"),
        ("axis=0)", "axis=0).astype('f4')", "self.message is float32"),
        ("axis=0)", "axis=0).tolist()", "self.message is an object of the type list"),
        ("axis=0)", "axis=0) / 0", "self.message is not finite"),
        ("self.x = self.message", "self.x = None", "self.x is not set"),
        ("self.message = np", "for m in inbox: m *= 2\n        self.message = np", "read-only"),
        ("title =", "parts = property(lambda it: {'z': 31 + it.i})\n    title =", "on node 0"),
        ("title =", "certificate = lambda it: np.nan\n    title =", r"certificate\(\) is not"),
    ],
)
def test_a_rule_that_breaks_the_contract_ends_the_run(mine, old, new, said):
    edit(mine, old, new)
    with pytest.raises(RunError, match=said):
        simulate(load())


@pytest.mark.parametrize("command", ["simulate", "run"])
def test_an_error_in_the_rule_shows_the_users_lines_and_none_of_ours(mine, command):
    edit(mine, "self.m + g", "self.m + g * (5 // (5 - step))")
    done = pulm(command, "mine/experiment.toml", *flags(SMALL))
    assert done.returncode == 1
    assert "in step 5" in done.stderr
    assert "ZeroDivisionError" in done.stderr
    assert done.stderr.count('File "') == done.stderr.count('rule.py", line 22') == 1


def test_machines_agree_by_the_files_text_and_not_by_its_place(mine):
    copy = shutil.copytree(mine, "elsewhere")
    (mine / "rule.py").write_bytes((mine / "rule.py").read_bytes().replace(b"\n", b"\r\n"))
    assert fingerprint(load()) == fingerprint(load(folder=copy))
    assert fingerprint(load()) != fingerprint(load({"algorithm.beta": 0.1}))
    edit(mine, "+ g", "+ 2 * g")
    assert fingerprint(load()) != fingerprint(load(folder=copy))
    assert run_name(load()) != run_name(load(folder=copy))


@pytest.mark.thorough
def test_it_runs_resumes_and_replays_with_the_simulators_bits_wherever_its_file_is(mine):
    edit(mine, "        self.x = self.message", "        self.x = self.message; print('noise')")
    simulate(load({"steps": 30}), "simulated")
    done = pulm("run", "mine/experiment.toml", *flags(SMALL), "--out=run", "--json")
    assert json.loads(done.stdout)["rounds"] == 60
    moved = mine.rename("moved")
    again = "run", "--resume", "--out=run", "--set=steps=30"
    done = pulm(*again, "--set=algorithm.name=moved/rule.py:Momentum")
    assert done.returncode == 0, done.stderr
    assert bits("run") == bits("simulated")
    assert "over 30 steps" in pulm("replay", "run").stdout
    edit(moved, "+ g", "+ 2 * g")
    assert "differs at step 0" in pulm("replay", "run").stderr
    assert "has changed since the run" in pulm(*again).stderr


@pytest.mark.thorough
def test_a_killed_node_comes_back_and_the_run_replays(tmp_path):
    settings = SMALL | {"algorithm.name": "mine/rule.py:Momentum", "algorithm.rounds": 2}
    with Running(tmp_path / "run", settings | {"steps": 300, "runtime.pace": 0.005}) as running:
        running.reach(120)
        running.signal(signal.SIGKILL, 1)
        assert [absence["node"] for absence in running.finish()["absences"]] == [1]
    assert "over 300 steps" in pulm("replay", "run").stdout


@pytest.mark.thorough
def test_a_report_neither_runs_the_file_nor_needs_it(mine, tmp_path):
    simulate(load(), "own")
    simulate(load_experiment(None, SMALL), "ours")
    (tmp_path / "own/summary.json").unlink()
    (mine / "rule.py").write_text("open('ran', 'w')")
    assert pulm("report", "own").returncode == 0
    assert not (tmp_path / "ran").exists()
    shutil.rmtree(mine)
    done = pulm("report", "ours", "own")
    assert done.returncode == 0, done.stderr
    assert "algorithm.beta" in (tmp_path / "report.html").read_text(encoding="utf-8")


@pytest.mark.thorough
def test_a_sweep_draws_it_beside_the_papers_rule(tmp_path):
    done = pulm("paper", "mine/sweep.toml", "--seeds=1", "--jobs=1", *flags(SMALL))
    assert done.returncode == 0, done.stderr
    (table,) = tmp_path.glob("runs/paper/**/momentum.csv")
    rows = csv.DictReader(table.read_text(encoding="utf-8").splitlines())
    last = {(row["algorithm.name"], row["algorithm.beta"]): float(row["loss"]) for row in rows}
    assert last["pulm-dgd", "0.5"] == last["pulm-dgd", "0.9"]
    expected = simulate(load({"algorithm.beta": 0.9})).summary["loss"]
    assert last["rule.py:Momentum", "0.9"] == pytest.approx(expected, rel=1e-12)
    assert len(set(last.values())) == 3


def test_in_a_sweep_a_rule_that_diverges_is_a_result(mine, tmp_path):
    edit(mine, "self.m + g", "self.m + g / (step < 5)")
    trial = make_plan(mine / "sweep.toml", Options(seeds=1, settings=SMALL)).trials[-1]
    curve = observe(trial, tmp_path)
    assert (curve.diverged, curve.rows[-1]["step"]) == (True, 5)


def test_an_edit_renews_the_rules_stored_curves_and_no_others(mine):
    def keys():
        return {trial.key for trial in make_plan(mine / "sweep.toml", Options(seeds=1)).trials}

    before = keys()
    edit(mine, "+ g", "- g")
    assert (len(before), len(before & keys())) == (3, 1)


@pytest.mark.docker
@pytest.mark.timeout(600)
def test_it_runs_in_containers_and_outlives_a_crash(mine, tmp_path):
    mine.chmod(0o755)
    (tmp_path / "crash.toml").write_text(SCENARIO)
    done = pulm("chaos", "crash.toml", "--set=steps=250", "--set=nodes=3", "--out=run")
    assert done.returncode == 0, done.stdout + done.stderr
    assert "over 250 steps" in pulm("replay", "run").stdout


def test_a_misspelt_name_in_remembers_is_named():
    class Misspelt(Dgd):
        remembers = ("x", "momentun")

    with pytest.raises(AssertionError, match="`remembers` names 'momentun'"):
        check_rule(Misspelt)


def test_a_rule_that_needs_the_loss_refuses_local_steps():
    class NeedsLoss(Dgd):
        takes_loss = True

    with pytest.raises(InputError, match="needs the loss at x itself"):
        load_experiment(None, {"algorithm.name": NeedsLoss, "algorithm.local_steps": 2})
