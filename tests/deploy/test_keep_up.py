"""The image's entry point, which holds the budget of restarts."""

import os
import subprocess
import sys

import pytest

from tests.monitoring.watching import free_port, get
from tests.support import ROOT, wait_for

KEEP_UP = ["bash", ROOT / "cli/keep-up.sh", "sh", "-c"]


def start(folder, script, stdin=subprocess.DEVNULL, **environment):
    return subprocess.Popen(
        [*KEEP_UP, f"echo >>lives; life=$(wc -l <lives); {script}"],
        cwd=folder,
        stdin=stdin,
        env=os.environ | {"PULM_RESTARTS": "2"} | environment,
    )


def ending(folder, process):
    with process:
        return process.wait(60), len((folder / "lives").read_text())


@pytest.mark.parametrize(
    ("script", "status", "lives"),
    [
        ("exit 0", 0, 1),
        ("exit 2", 2, 1),
        ("exit 1", 1, 3),
        ("echo why >$PULM_INCOMPLETE_FILE; exit 1", 1, 1),
        ("kill -9 $$", 137, 3),
        ("[ $life = 3 ]", 0, 3),
    ],
)
def test_failures_are_tried_again_within_the_budget(tmp_path, script, status, lives):
    assert ending(tmp_path, start(tmp_path, script)) == (status, lives)


def test_a_long_life_refills_the_budget(tmp_path):
    # The clock counts whole seconds, so a short life may read as one.
    process = start(tmp_path, "[ $life = 3 ] && sleep 3; exit 70", PULM_RESTARTS_REFILL="3")
    assert ending(tmp_path, process) == (70, 5)


@pytest.mark.parametrize("how", [{"stdin": subprocess.PIPE}, {"PULM_RESTARTS": ""}])
def test_a_command_by_hand_runs_once(tmp_path, how):
    assert ending(tmp_path, start(tmp_path, "exit 1", **how)) == (1, 1)


def test_a_stop_is_passed_on_and_waited_for(tmp_path):
    script = "trap 'sleep 0.2; exit 9' TERM; touch up; while :; do sleep 0.05; done"
    process = start(tmp_path, script)
    wait_for((tmp_path / "up").exists, "the service")
    process.terminate()
    assert ending(tmp_path, process) == (9, 1)


def test_under_swarm_a_run_that_finished_incomplete_stays_and_a_crash_ends(tmp_path):
    swarm = {"PULM_RESTARTS": "", "PULM_STAY_INCOMPLETE": "1", "PULM_SLOT": "3"}
    assert ending(tmp_path, start(tmp_path, "exit 70", **swarm)) == (70, 1)
    address, python = f"127.0.0.1:{free_port()}", os.path.dirname(sys.executable)
    swarm |= {"PULM_METRICS": address, "PATH": f"{python}:{os.environ['PATH']}"}
    settings = "--set nodes=1 --set steps=1 --set algorithm.name=pulm-newton"
    command = f"unset PULM_SLOT PULM_METRICS; python -m pulm_cli node --peers {address} --index 0"
    process = start(tmp_path, f"{command} {settings} --set algorithm.tolerance=1e-12", **swarm)
    try:
        wait_for(lambda: [*tmp_path.glob("runs/*/summary.json")], "the node's end")
        assert 'pulm_state{node="2"} 4' in wait_for(lambda: get(address, "/metrics"), "it to stay")
    finally:
        process.terminate()
    assert ending(tmp_path, process) == (0, 2)
