"""The budget of restarts, of a process that dies again and again."""

import sys

import pytest

from pulm import load_experiment
from pulm.runs.folder import RunFolder
from pulm.runs.record import RecordWriter
from pulm_cli import supervisor as supervising
from pulm_cli.children import Child, Children
from tests.support import wait_for


@pytest.mark.parametrize(
    ("steady_seconds", "rounds_a_life", "restarted"),
    [(0, [1, 2, 3, 4, 5, 6], 6), (1000, [1, 2, 3, 4, 5, 6], 2), (0, [3] * 6, 2), (0, [0] * 6, 2)],
    ids=["far apart", "close together", "always at the same round", "never in the run"],
)
def test_only_steady_progress_refills_the_restarts(
    steady_seconds, rounds_a_life, restarted, tmp_path, monkeypatch
):
    monkeypatch.setattr(supervising, "STEADY_SECONDS", steady_seconds)
    run = RunFolder.create(tmp_path, load_experiment(None, {"nodes": 1}))
    with Children() as children:
        supervisor, answers = supervising.Supervisor(children, run, metrics=False), []
        command = [sys.executable, "-c", "raise SystemExit(70)"]
        supervisor.start(0, Child("node 0", command, supervisor.listeners[0], run.node(0), {}))
        for rounds in rounds_a_life:
            record = RecordWriter(run.node(0), [], 1, durable=True)
            record.begin(0, restored=0, recovering=False)
            for _ in range(rounds):
                record.add([], [], 0)
            record.close()
            answers.append(supervisor.revive(0, wait_for(supervisor.ended, "its end")[0], 2))
            if answers[-1]:
                assert answers[-1].startswith("node 0 failed 3 times and was given up")
                break
    assert answers.count(None) == restarted


def test_a_log_keeps_its_newest_lines_within_a_megabyte(tmp_path):
    run = RunFolder.create(tmp_path, load_experiment(None, {"nodes": 1}))
    with Children() as children:
        supervisor = supervising.Supervisor(children, run, metrics=False)
        talk = "print(*range(400_000), 'error: the last words', sep='\\n'); raise SystemExit(70)"
        command = [sys.executable, "-c", talk]
        supervisor.start(0, Child("node 0", command, supervisor.listeners[0], run.node(0), {}))
        child = wait_for(supervisor.ended, "its end")[0]
        supervisor.ended()
        assert child.last_error() == "the last words"
    assert 400_000 < (run.node(0) / "log.txt").stat().st_size <= 1_000_000


def test_a_log_loses_no_line_that_is_written_while_it_is_trimmed(tmp_path):
    talk = "import os\nfor i in range(400_000): os.write(1, b'%9d\\n' % i)"
    with Children() as children:
        child = Child("node 0", [sys.executable, "-c", talk], children.listener(), tmp_path, {})
        children.start(child)
        while child.process.poll() is None:
            child.trim_log()
            lines = (tmp_path / "log.txt").read_text().split("\n")[:-1]
            assert not lines or int(lines[-1]) - int(lines[0]) == len(lines) - 1
    assert int((tmp_path / "log.txt").read_text().split()[0]) > 0, "it was never trimmed"
