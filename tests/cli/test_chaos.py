"""pulm chaos, as a user runs it."""

import json
import os
import re
import signal
import subprocess

import pytest

from pulm_netem.timeline import read_timeline
from pulm_netem.verdict import read_verdict
from tests.support import PULM, pulm

SMALL = """
[experiment]
nodes = 2
steps = {steps}
task.data = "data $1/rows.csv"
[[fault]]
kind = "cut"
links = "all"
start = "step 5"
"""


def left_behind(errors):
    """Whatever the engine still has of the project that the command named."""
    project, found = re.search(r"Starting (pulm-chaos-\w+)", errors)[1], []
    for kind in ["ps", "-a"], ["network", "ls"], ["volume", "ls"]:
        command = ["docker", *kind, "-q", f"--filter=name={project}"]
        found += subprocess.check_output(command, text=True).split()
    return found


def small(folder, steps):
    """Two nodes with a table of their own, cut apart for good."""
    (folder / "data $1").mkdir(mode=0o755)
    rows = [f"{n % 7},{n % 5},{int(n % 7 > n % 4)}" for n in range(60)]
    (folder / "data $1" / "rows.csv").write_text("\n".join(["a,b,label", *rows]))
    (folder / "small.toml").write_text(SMALL.format(steps=steps))
    return folder / "small.toml"


def test_a_dry_run_prints_the_seeded_plan_and_needs_no_engine(tmp_path):
    nowhere = os.environ | {"DOCKER_HOST": f"unix://{tmp_path}/none"}
    done = pulm("chaos", "storm", "--dry-run", "--seed", 7, cwd=tmp_path, env=nowhere)
    assert done.stdout.startswith("storm, seed 7: 6 nodes")
    assert len(re.findall(r"^step \d+ ", done.stdout, re.MULTILINE)) == 12
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize(
    ("arguments", "complaint"),
    [
        (["chaos", "partiton"], "Did you mean partition?"),
        (["chaos", "partition", "--set", "nodes=4"], "no node 4"),
        (["chaos", "partition"], "no Docker engine answers"),
        (["netem", "cut", 1, 2], "no Docker engine answers"),
    ],
)
def test_bad_input_or_no_engine_gives_one_line_and_changes_nothing(tmp_path, arguments, complaint):
    nowhere = os.environ | {"DOCKER_HOST": f"unix://{tmp_path}/none"}
    done = pulm(*arguments, cwd=tmp_path, env=nowhere)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (2, "", 1)
    assert complaint in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.docker
@pytest.mark.timeout(600)
@pytest.mark.parametrize(("name", "kind"), [("partition", "partition"), ("crash", "kill")])
def test_a_shipped_scenario_passes_and_leaves_only_its_run_folder(tmp_path, name, kind):
    done = pulm("chaos", name, "--json", "--out", tmp_path / "run")
    assert done.returncode == 0, done.stdout + done.stderr
    assert [check["passed"] for check in json.loads(done.stdout)["checks"]] == [True] * 6
    assert read_verdict(tmp_path / "run").passed
    (episode,) = read_timeline(tmp_path / "run")
    assert episode.kind == kind
    assert episode.end_round - 150 >= episode.start_round >= 190
    assert pulm("replay", tmp_path / "run").returncode == 0
    assert left_behind(done.stderr) == []


@pytest.mark.docker
def test_a_cut_that_never_heals_fails_the_verdict(tmp_path):
    done = pulm("chaos", small(tmp_path, 70), "--out", tmp_path / "run")
    assert done.returncode == 1, done.stderr
    assert re.search(r"^FAILED +consensus came back", done.stdout, re.MULTILINE), done.stderr
    assert re.search(r"^ok +cut of all links took effect", done.stdout, re.MULTILINE)
    assert read_timeline(tmp_path / "run")[0].end_round is None


@pytest.mark.docker
def test_a_fault_that_the_back_end_cannot_make_is_refused_before_anything_starts(tmp_path):
    done = pulm(
        "chaos", "slow-links", cwd=tmp_path, env=os.environ | {"PULM_NETEM_BACKEND": "nftables"}
    )
    assert done.returncode == 2
    assert "needs tc-netem" in done.stderr
    assert list(tmp_path.iterdir()) == []


@pytest.mark.docker
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_a_stopped_scenario_is_cleaned_up_by_itself_or_by_the_next_heal(tmp_path, number):
    command = [*PULM, "chaos", small(tmp_path, 5000), "--out", tmp_path / "run"]
    heal = "netem", "heal", "--project", "pulm-test-none"
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            errors = ""
            while "cut of" not in errors:
                errors += (line := process.stderr.readline())
                assert line, errors
            pulm(*heal)
            assert left_behind(errors), "the cluster of a live command was taken for abandoned"
        finally:
            process.send_signal(number)
        process.communicate()
    if number == signal.SIGKILL:
        assert left_behind(errors)
        assert pulm(*heal).returncode == 0
    else:
        assert process.returncode == 130
        assert [episode.kind for episode in read_timeline(tmp_path / "run")] == ["cut"]
    assert left_behind(errors) == []
