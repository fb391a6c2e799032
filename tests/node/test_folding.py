"""Nodes fold their records each by itself, while they crash, return and go back."""

import pytest

from pulm.replay import Mismatch, check
from pulm.runs import analysis, record
from pulm.runs.summary import summarize
from tests.node.test_schedules import DGD, PAPER, small_task, world_of

pytestmark = pytest.mark.usefixtures("on_schedule")


@pytest.fixture(autouse=True)
def small_files(monkeypatch):
    """Of about six rounds each."""
    monkeypatch.setattr(record, "BLOCK_BYTES", 190)


def finished(settings, megabytes, folder, seed, faults):
    task = small_task(settings)
    runtime = task.experiment.runtime.model_copy(update={"record_megabytes": megabytes})
    task.experiment = task.experiment.model_copy(update={"runtime": runtime})
    world = world_of(task, folder, seed, faults).run()
    world.run_folder.experiment = task.experiment
    return world, task


@pytest.mark.parametrize("settings", [DGD | {"steps": 70}, PAPER | {"steps": 24}], ids=str)
@pytest.mark.thorough
def test_a_folded_record_tells_what_a_whole_one_does(settings, tmp_path):
    count, ends, folded_absences = 24, 0, 0
    for seed in range(count):
        (world, task), (twin, _) = (
            finished(settings, size, tmp_path / f"{seed}-{size}", seed, faults=2 + seed % 5)
            for size in (0.0012, "all")
        )
        run, whole = world.run_folder, twin.run_folder
        ours, theirs = summarize(run, None), summarize(whole, None)
        assert (ours["rounds"], ours["absences"]) == (theirs["rounds"], theirs["absences"]), seed
        restarts = [[node.program.journal.restarts for node in it.nodes] for it in (world, twin)]
        assert restarts[0] == restarts[1], seed
        if not ours["rounds_uncounted"]:
            assert analysis.delivery(run) == analysis.delivery(whole), seed
            assert ours["dropped_share"] == theirs["dropped_share"], seed
        checked = check(run, task)
        assert not checked.whole
        assert checked.steps < check(whole, task).steps == settings["steps"]
        ends += checked.to_the_end
        folded_absences += any(
            s.recovering for it in analysis.records(run) for s in it.tally.intervals
        )
    assert min(ends, folded_absences) >= count / 8


def test_the_end_is_checked_from_the_oldest_checkpoint(tmp_path):
    world, task = finished(DGD | {"steps": 90}, 0.002, tmp_path, 0, faults=0)
    run = world.run_folder
    head = min(it.tally.intervals[0].first for it in analysis.records(run))
    assert check(run, task) == ([(0, head), (84, 90)], False, True)
    final = run.node(2) / "parameters.npy"
    final.write_bytes(final.read_bytes()[:-1] + b"\x01")
    with pytest.raises(Mismatch, match="node 2 differs at step 90"):
        check(run, task)
