"""What a release promised. tests/fixtures holds what it stored: only ever add to that."""

import csv
import json
import os
import re
import shutil
import subprocess
import sys

import numpy as np
import pytest

import pulm_cli
import pulm_node
from pulm import __all__ as public
from pulm import load_experiment, predict, simulate
from pulm.experiment.file import fingerprint
from pulm.replay import check, replay
from pulm.runs.folder import RunFolder
from pulm.runs.summary import summarize
from pulm.scores import Scores
from pulm_node.site import SchemaLog
from tests.support import ROOT, pulm

FIXTURES, SECOND, THIRD = (ROOT / "tests/fixtures" / it for it in ("0.1", "0.2", "0.3"))


@pytest.fixture
def stored(tmp_path):
    return RunFolder(shutil.copytree(FIXTURES / "run", tmp_path / "run"))


def copy_of(release, run, tmp_path):
    """A copy of a stored run. It names its model file by the whole path, as a release does."""
    copy = shutil.copytree(release, tmp_path / release.name)
    upward = re.compile(r'(?<=model = ")(\.\./)+')
    for file in (copy / run).rglob("experiment.toml"):
        file.write_text(upward.sub(f"{(copy / run).parent}/", file.read_text()))
    return RunFolder(copy / run)


def test_the_public_names_are_there():
    import pulm as library

    errors = {"InputError", "PulmError", "RunError"}
    assert set(public) >= {"Experiment", "Result", "load_experiment", "simulate"} | errors
    assert set(public) >= {"Predictions", "Rule", "check_rule", "predict"}
    assert set(pulm_node.__all__) >= {"Average", "Cluster", "join"}
    assert set(pulm_node.__all__) >= {"ClusterStatus", "Latest", "PacketTransport", "Readings"}
    assert ("Part" in public, "Agreement" in pulm_node.__all__) == (True, True)
    assert set(pulm_cli.__all__) >= {"run", "sweep"}
    for package in (library, pulm_node, pulm_cli):
        assert all(getattr(package, name).__doc__ for name in package.__all__)


def test_a_stored_experiment_opens_and_keeps_its_fingerprint():
    experiment = load_experiment(FIXTURES / "experiment.toml")
    assert (experiment.nodes, experiment.algorithm.rounds, experiment.network.loss) == (3, 2, 0.2)
    assert fingerprint(experiment).hex() == "51f629895fbe8b56"


@pytest.mark.thorough
def test_a_stored_run_gives_its_summary_and_a_report(stored):
    found, written = summarize(stored, None), stored.summary()
    for key in ("steps", "rounds", "rounds_per_second", "delivered_share", "certificate"):
        assert found[key] == pytest.approx(written[key])
    assert found["absences"] == written["absences"] == [{"node": 1, "left": 18, "back": 18}]
    assert pulm("report", stored.path).returncode == 0


def test_a_stored_run_replays_and_resumes(stored):
    # It averages, and so needs only sums and products, which every machine rounds alike.
    assert replay(stored) == 40
    done = pulm("run", "--resume", "--out", stored.path, "--set=steps=45")
    assert "resuming from step 40" in done.stderr
    assert replay(RunFolder(stored.path)) == 45


@pytest.mark.parametrize(
    ("file", "loss"), [("experiment.toml", 0.5727347), ("scripts/rule.toml", 0.5200734)]
)
def test_the_second_releases_settings_and_own_rule_give_its_numbers(tmp_path, file, loss):
    summary = simulate(load_experiment(SECOND / file), tmp_path / "run").summary
    assert summary["loss"] == pytest.approx(loss, abs=1e-4)
    assert fingerprint(load_experiment(SECOND / "experiment.toml")).hex() == "f19782569e71f792"


@pytest.mark.thorough
def test_a_folded_run_with_no_coordinator_replays_and_resumes(tmp_path):
    stored = RunFolder(shutil.copytree(SECOND / "run", tmp_path / "run"))
    found, written = summarize(stored, None), stored.summary()
    for key in ("steps", "rounds", "bytes_sent", "dropped_share", "certificate", "absences"):
        assert found[key] == pytest.approx(written[key])
    assert check(stored).spans == [(0, 565), (1700, 1800)]
    done = pulm("run", "--resume", "--out", stored.path, "--set=steps=1810", "--json")
    assert json.loads(done.stdout)["steps"] == 1810, done.stderr
    unbroken = simulate(RunFolder(stored.path).experiment, tmp_path / "unbroken")
    assert stored.parameters(0).tobytes() == unbroken.parameters[0].tobytes()


@pytest.mark.thorough
def test_a_run_with_the_released_rounding_and_weighting_replays_and_resumes_with_todays(tmp_path):
    stored = copy_of(SECOND, "rounded/run", tmp_path)
    assert replay(stored) == 12
    done = pulm("run", "--resume", "--out", stored.path, "--set=steps=20")
    assert "resuming from step 12" in done.stderr
    assert [it.rounds_by_tensor for it in stored.segments(0)] == [False, True]
    assert replay(RunFolder(stored.path)) == 20


@pytest.mark.parametrize(
    ("release", "nodes", "stages"), [(SECOND, 3, 3), (THIRD, 2, 4)], ids=["0.2", "0.3"]
)
def test_a_sites_folder_gives_its_predictions_and_its_schema_log(release, nodes, stages):
    sites = release / "sites"
    rows = [*csv.DictReader((sites / "predicted.csv").read_text().splitlines())]
    found = predict(sites / "run", sites / f"site-{nodes - 1}.csv")
    assert [*found.values] == [row["prediction"] for row in rows]
    worn = [float(row["probability_worn"]) for row in rows]
    assert found.probabilities[:, found.classes.index("worn")] == pytest.approx(worn, abs=1e-6)
    schema_log = SchemaLog.model_validate_json((sites / "run/node-1/sites.json").read_bytes())
    assert [len(said) for said in schema_log.turns] == [nodes] * stages
    assert (
        Scores.load(sites / "run").summary().items() <= RunFolder(sites / "run").summary().items()
    )


@pytest.mark.parametrize(
    ("file", "loss"), [("experiment.toml", 0.5201148), ("scripts/rule.toml", 0.5294876)]
)
def test_the_third_releases_settings_graph_and_rule_give_its_numbers(tmp_path, file, loss):
    summary = simulate(load_experiment(THIRD / file), tmp_path / "run").summary
    assert summary["loss"] == pytest.approx(loss, abs=1e-4)
    assert fingerprint(load_experiment(THIRD / "experiment.toml")).hex() == "ce580be3d3221747"


@pytest.mark.thorough
@pytest.mark.parametrize(("name", "steps"), [("clock", 12), ("sparse", 24)])
def test_runs_by_the_clock_and_with_sparse_updates_replay_and_resume(tmp_path, name, steps):
    stored = copy_of(THIRD, name, tmp_path)
    found, written = summarize(stored, None), stored.summary()
    for key in ("steps", "rounds", "bytes_sent", "shares", "contributions", "updates", "warnings"):
        assert found.get(key) == written.get(key)
    assert replay(stored) == steps
    assert pulm("report", stored.path).returncode == 0
    done = pulm("run", "--resume", "--out", stored.path, f"--set=steps={2 * steps}")
    assert f"resuming from step {steps}" in done.stderr
    assert replay(RunFolder(stored.path)) == 2 * steps


@pytest.mark.thorough
@pytest.mark.parametrize(
    "run", ["0.1/run", "0.2/run", "0.2/rounded/run", "0.3/clock", "0.3/sparse"]
)
def test_a_stored_run_replays_without_this_processors_vector_instructions(run):
    found = np.show_config(mode="dicts")["SIMD Extensions"].get("found", [])
    plain = {"NPY_DISABLE_CPU_FEATURES": " ".join(found), "ATEN_CPU_CAPABILITY": "default"}
    done = pulm("replay", FIXTURES.parent / run, env=os.environ | plain)
    assert (done.returncode, "match, bit for bit" in done.stdout) == (0, True), done.stderr


@pytest.mark.thorough
def test_a_stored_sweep_gives_its_table(tmp_path):
    table = pulm_cli.sweep(THIRD / "scripts/sweep.toml", tmp_path, jobs=1)["bytes"].table
    assert [(row["rule"], row["bytes"]) for row in table] == [("paper", 2064), ("own", 2042)]
    assert [row["loss"] for row in table] == pytest.approx([0.5249000, 0.5124015])


@pytest.mark.thorough
def test_a_script_resumes_from_its_stored_state_to_the_unbroken_runs_weight(tmp_path):
    scripts = shutil.copytree(THIRD / "scripts", tmp_path / "scripts")
    done = pulm("launch", "--experiment=script.toml", "every_call.py", 12, ".", cwd=scripts)
    assert done.stdout.count("starts at step 7") == 2, done.stderr
    assert done.stdout.count("mean 0.75 of (0, 1) True, agreed (0, 1) running") == 2
    ends = re.findall(r"ends at step 12 with w (\S+)", done.stdout)
    assert [*map(float, ends)] == pytest.approx([0.6080264] * 2)


def test_a_script_with_readings_prints_what_it_did():
    printed = subprocess.check_output([sys.executable, THIRD / "scripts/readings.py"], text=True)
    assert printed == "True {0: 21.5} [0] {0: 3} ['temperature'] True\n" + "21.5 " * 5 + "1\n"
