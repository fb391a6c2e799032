"""A script's run is served as a built-in task's is: summary, report, nodes and packages."""

import json
import os
import shutil
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from pulm import InputError, load_experiment
from pulm.experiment.file import fingerprint, run_name
from pulm.runs.folder import RunFolder
from pulm_cli.packages import python_for
from pulm_node.environment import folder_name, service_experiment
from tests.monitoring.watching import free_port, running
from tests.support import PULM, pulm, write_wheel

HOSTILE = r"<script>$\oops$"
SCRIPT = f"""
import sys
from pulm_node import join

cluster = join()
for step in range(1, 6):
    cluster.log({{{HOSTILE!r}: step}}, loss=(cluster.index + 1) / step, accuracy=0.25)
    mean = cluster.average([cluster.index, step])
if "fail" in sys.argv:
    sys.exit(3)
print(mean.value.round(6), sys.argv[1:])
"""


@pytest.fixture(scope="module")
def launched(tmp_path_factory):
    folder = tmp_path_factory.mktemp("launched")
    (folder / "own.py").write_text(SCRIPT)
    done = pulm("launch", "-n", 2, "--out", "run", "own.py", "a b", cwd=folder)
    assert sorted(done.stdout.splitlines()) == [f"[node {i}] [0.5 5. ] ['a b']" for i in (0, 1)]
    return folder / "run"


def test_a_launch_ends_with_a_summary_of_what_was_logged(launched, tmp_path):
    summary = RunFolder(launched).summary()
    assert (summary["script"], summary["steps"], summary["stopped"]) == ("own.py", 5, False)
    assert (summary["loss"], summary["accuracy"]) == (pytest.approx(0.3), 0.25)
    assert (summary["logged"], summary["absences"]) == ({HOSTILE: 5}, [])
    assert summary["consensus_error"] < 1e-15
    assert summary["delivered_share"] == 1
    assert not (launched / "model.json").exists()
    for node in ("node-0", "node-1"):
        shutil.copytree(launched / node, tmp_path / node)
    assert json.loads(pulm("summarize", tmp_path, "--json").stdout) == summary | {"seconds": None}


def test_the_report_names_the_script_and_draws_its_numbers_as_text(launched):
    assert pulm("report", launched).returncode == 0
    page = (launched / "report.html").read_text()
    assert "2 nodes running the script own.py" in page
    assert "Logged loss" in page
    assert r"Logged &lt;script&gt;$\oops$" in page
    assert not any(word in page for word in ("<script", "logistic", "synthetic", "not finished"))


@pytest.mark.parametrize(
    "words", [["replay", "."], ["run", "--resume", "."], ["simulate", "experiment.toml"]]
)
def test_what_needs_a_built_in_task_refuses_a_script(launched, words):
    done = pulm(*words, cwd=launched)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert "own.py" in done.stderr


@pytest.mark.thorough
def test_pulm_run_keeps_its_output_for_the_summary_and_a_failure_is_no_finish(tmp_path):
    (tmp_path / "own.py").write_text(SCRIPT)
    (tmp_path / "own.toml").write_text('nodes = 2\ntask.script = "own.py"\nruntime.restarts = 0')
    done = pulm("run", tmp_path / "own.toml", "--json", "--out", tmp_path / "good")
    assert json.loads(done.stdout)["steps"] == 5
    assert "[node 1] [0.5 5. ] []" in done.stderr
    done = pulm("run", "own.toml", '--set=task.arguments=["fail"]', "--out=bad", cwd=tmp_path)
    assert done.returncode == 1
    summary = RunFolder(tmp_path / "bad").summary()
    assert (summary["stopped"], summary["consensus_error"]) == (True, None)


@pytest.mark.thorough
def test_nodes_run_a_script_once_beside_a_plain_coordinator_and_again_when_edited(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/own.py").write_text("import beside\nopen('left', 'w').close()\n" + SCRIPT)
    (tmp_path / "code/beside.py").touch()
    barrier, *peers = (f"127.0.0.1:{free_port()}" for _ in range(3))
    place = "--peers", ",".join(peers), "--coordinator", barrier, "--out", "run"
    settings = "--set=nodes=2", "--set=task.script=code/own.py"

    def node(index):
        options = {"cwd": tmp_path, "env": os.environ | {"PULM_WORK": "work"}}
        done = pulm("node", "--index", index, *place, *settings, **options)
        assert done.returncode == 0, done.stderr
        return done.stdout

    command = [*PULM, "coordinator", "--set=nodes=2", "--listen", barrier]
    with running(command), ThreadPoolExecutor(2) as pool:
        assert list(pool.map(node, range(2))) == ["[0.5 5. ] []\n"] * 2
        assert RunFolder(tmp_path / "run").summary()["steps"] == 5
        assert (tmp_path / "run/work/left").exists()
        (tmp_path / "run/node-1/ended").unlink()  # As if it had been away at the end.
        assert list(pool.map(node, range(2))) == ["", ""]
        (tmp_path / "code/own.py").write_text(SCRIPT.replace("(1, 6)", "(1, 4)"))
        assert list(pool.map(node, range(2))) == ["[0.5 3. ] []\n"] * 2
    summary = RunFolder(tmp_path / "run").summary()
    assert (summary["steps"], summary["stopped"]) == (3, False)


def test_a_script_has_a_folder_of_its_own_but_the_plain_fingerprint(tmp_path, monkeypatch):
    (tmp_path / "train.py").touch()
    for name in ("PULM_MOUNT", "PULM_SCRIPT_MOUNT"):
        monkeypatch.setenv(name, str(tmp_path))
    names = {run_name(load_experiment())}
    for on_host in ("one/train.py", "other/train.py"):
        for name in ("PULM_SCRIPT", "PULM_EXPERIMENT"):  # As Compose gives a script alone.
            monkeypatch.setenv(name, on_host)
        experiment = service_experiment(None, {})
        assert experiment.task.script == str(tmp_path / "train.py")
        assert fingerprint(experiment) == fingerprint(load_experiment())
        names.add(folder_name(experiment))
    assert len(names) == 3


@pytest.fixture
def requirements(tmp_path, monkeypatch):
    monkeypatch.setenv("PULM_PACKAGES", str(tmp_path / "packages"))
    monkeypatch.setenv("PIP_NO_INDEX", "1")
    return tmp_path / "requirements.txt"


@pytest.mark.thorough
def test_packages_are_installed_once_on_our_torch_and_anew_when_edited(requirements, caplog):
    script = requirements.with_name("own.py")
    for installs, number in enumerate((7, 8), 1):
        wheel = write_wheel(script.parent, "tiny", f"number = {number}", ["torch"])
        requirements.write_text(f"./{wheel}\n")
        with ThreadPoolExecutor(3) as pool:
            (python,) = set(pool.map(python_for, [script] * 3))
        assert caplog.text.count("installing") == installs
        program = "import tiny, pulm_node; print(tiny.number)"
        assert int(subprocess.check_output([python, "-c", program])) == number
        assert not list(Path(python).parents[1].rglob("torch*"))


@pytest.mark.thorough
def test_another_torch_is_refused_and_only_the_first_node_tries(requirements):
    requirements.write_text("torch<2\n")
    with pytest.raises(InputError, match="torch stays at"):
        python_for(requirements.with_name("own.py"))
    with pytest.raises(InputError, match="a moment ago"):
        python_for(requirements.with_name("own.py"))
