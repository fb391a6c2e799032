"""What a release promised. tests/fixtures holds what it stored: only ever add to that."""

import shutil

import pytest

import pulm_cli
import pulm_node
from pulm import __all__ as public
from pulm import load_experiment
from pulm.experiment.file import fingerprint
from pulm.replay import replay
from pulm.runs.folder import RunFolder
from pulm.runs.summary import summarize
from tests.support import ROOT, pulm

FIXTURES = ROOT / "tests/fixtures/0.1"


@pytest.fixture
def stored(tmp_path):
    return RunFolder(shutil.copytree(FIXTURES / "run", tmp_path / "run"))


def test_the_public_names_are_there():
    import pulm as library

    errors = {"InputError", "PulmError", "RunError"}
    assert set(public) >= {"Experiment", "Result", "load_experiment", "simulate"} | errors
    assert set(pulm_node.__all__) >= {"Average", "Cluster", "join"}
    assert "run" in pulm_cli.__all__
    for package in (library, pulm_node, pulm_cli):
        assert all(getattr(package, name).__doc__ for name in package.__all__)


def test_a_stored_experiment_opens_and_keeps_its_fingerprint():
    experiment = load_experiment(FIXTURES / "experiment.toml")
    assert (experiment.nodes, experiment.algorithm.rounds, experiment.network.loss) == (3, 2, 0.2)
    assert fingerprint(experiment).hex() == "51f629895fbe8b56"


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
