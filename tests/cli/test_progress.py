"""What the progress bar says when steps, or rounds, are far apart."""

import pytest

from pulm import load_experiment
from pulm.agent import Agent
from pulm.runs.folder import RunFolder
from pulm.tasks import build_task
from pulm_cli.progress import Follower
from pulm_node import snapshots
from pulm_node.journal import FolderJournal


def cluster(folder, settings=()):
    experiment = load_experiment(None, {"nodes": 3, "steps": "forever", **dict(settings)})
    run, task, journals = RunFolder.create(folder, experiment), build_task(experiment), []
    for node in range(3):
        run.node(node).mkdir()
        journals.append(FolderJournal(run.node(node), experiment, Agent(task, node), [], 1))
    return run, journals


def test_the_step_moves_between_entries_of_the_history_and_after_most_nodes_died(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(snapshots, "SNAPSHOT_SECONDS", 1e-9)  # As if each step took long.
    run, journals = cluster(tmp_path)
    follower = Follower(run, now=0)
    for step, alive in [(10**6 + 1, 3), *((10**6 + more, 1) for more in range(2, 6))]:
        for journal in journals[:alive]:
            journal.learner.step, journal.learner.loss = step, 0.25
            journal.note_step()
        assert follower.describe(now=1).startswith("loss 0.2500  consensus error")
        assert follower.step == (step if step == 10**6 + 5 else 10**6 + 1)
    assert run.history(0) == []


def test_within_a_step_the_round_moves_and_within_a_round_the_seconds(tmp_path):
    run, (journal, *_) = cluster(tmp_path)
    follower = Follower(run, now=0)
    assert [follower.describe(now) for now in (1, 60)] == ["starting", "starting for 60 s"]
    journal.skip_to(0, 0, keeps_state=False)
    for round in (1, 2):
        journal.record.add([], [], 0)
        assert follower.describe(now=100 * round) == f"round {round}"
    assert follower.describe(now=380) == "round 2 for 180 s"
    journal.record.close()


@pytest.mark.parametrize(("rounds", "shown"), [(1, "round 1"), (10, "round 19")])
def test_the_round_does_not_run_ahead_of_the_step_whose_figures_are_shown(tmp_path, rounds, shown):
    run, (journal, *_) = cluster(tmp_path, {"algorithm.rounds": rounds})
    journal.skip_to(0, 0, keeps_state=False)
    for round in range(1, 401):
        journal.learner.send()
        journal.learner.hear([])
        journal.record.add([], [], 0)
        if round == rounds:
            journal.note_step()
    journal.record.close()
    follower = Follower(run, now=0)
    assert (follower.describe(now=1).split("  ")[-1], follower.step) == (shown, 1)


def test_steps_that_take_no_round_are_progress_too(tmp_path):
    """That is how a script averages small values on a network with no simulated loss."""
    run, (journal, *_) = cluster(tmp_path)
    follower = Follower(run, now=0)
    for step in (1, 2):
        journal.learner.step = step
        journal.history.note_latest()
        assert follower.describe(now=100 * step).endswith("  running")
    assert follower.describe(now=230).endswith("  running for 30 s")
