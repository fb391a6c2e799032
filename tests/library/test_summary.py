"""Which parameters a summary is of, and what it says of the network."""

import os
import signal

import numpy as np
import pytest

from pulm import load_experiment, simulate
from pulm.interrupts import deferred_interrupts
from pulm.network import channels
from pulm.runs.analysis import absences
from pulm.runs.checkpoint import save_checkpoint, task_digest
from pulm.runs.folder import RunFolder, save_parameters
from pulm.runs.record import RecordWriter
from pulm.runs.summary import conclude
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks import build_task
from pulm_lab.figures import summary_lines


@pytest.mark.parametrize("rule", ["pulm-dgd", "pulm"])
@pytest.mark.parametrize(
    ("saved", "special", "step", "nodes"),
    [
        ([(7, 8), (7, 8), (7, 8)], {}, 8, [0, 1, 2]),
        ([(7, 8), (6, 7), (7, 8)], {}, 7, [0, 1, 2]),
        ([(2, 7, 8), (2,), (2, 7, 8)], {}, 8, [0, 2]),
        ([(7, 8), (7, 8), (7, 8)], {"listening": 1}, 8, [0, 2]),
        ([(7, 8), (7, 8), (3,)], {"finished": {2: 3}}, 8, [0, 1]),
        ([(9,), (9,), (3,)], {"finished": {0: 9, 1: 9, 2: 3}}, 9, [0, 1]),
    ],
    ids=["level", "a step apart", "one died", "one listens", "former result", "two results"],
)
def test_all_nodes_are_taken_at_one_step(rule, saved, special, step, nodes, tmp_path):
    task = build_task(load_experiment(None, {"nodes": 3, "steps": 9, "algorithm.name": rule}))
    run, network = RunFolder.create(tmp_path, task.experiment), channels(task.experiment, range(3))
    agents, truth = make_agents(task, network), {}
    for done in simulated_steps(agents, network):
        truth[done] = np.array([agent.rule.x for agent in agents])
        for node, agent in enumerate(agents):
            run.node(node).mkdir(exist_ok=True)
            if done in saved[node]:
                snapshot = agent.snapshot()._replace(
                    recovery_rounds=int(special.get("listening") == node)
                )
                save_checkpoint(run.node(node), snapshot, task_digest(task, node))
            if special.get("finished", {}).get(node) == done:
                save_parameters(run.node(node), node, done, agent.rule.x)
    result = conclude(run, task, 1)
    assert result.parameters.tobytes() == truth[step][nodes].tobytes()
    told = [result.summary[key] for key in ("steps", "stopped", "nodes_at_end")]
    assert told == [step, step < 9, len(nodes)]


def test_reaching_the_tolerance_is_not_being_stopped(tmp_path):
    settings = {"nodes": 3, "steps": "forever", "algorithm.name": "pulm"}
    experiment = load_experiment(None, settings | {"algorithm.tolerance": 1e-6})
    assert simulate(experiment, tmp_path).summary["stopped"] is False


def test_the_summary_counts_what_the_simulated_network_took(tmp_path):
    experiment = load_experiment(None, {"nodes": 5, "steps": 70, "network.loss": 0.25})
    summary, network = simulate(experiment, tmp_path).summary, channels(experiment, range(5))
    sent = sum(len(channel.linked(r)) for channel in network for r in range(700))
    passed = sum(len(channel.expected(r)) for channel in network for r in range(700))
    assert summary["dropped_share"] == (sent - passed) / sent == pytest.approx(0.25, abs=0.03)
    assert summary["links_down_share"] == 1 - sent / (6 * 700) == pytest.approx(0.4, abs=0.03)
    assert network[0].count_linked(250, 600) == sum(
        len(network[0].linked(r)) for r in range(250, 600)
    )
    screen = "\n".join(summary_lines(summary | {"delivered_share": 0.97}, tmp_path))
    assert f"dropped          {summary['dropped_share']:.2%}" in screen
    assert "late             3.00%" in screen
    assert "stopped" not in screen


def test_the_screen_shows_a_certificate_only_where_it_judges_the_result(tmp_path):
    def screen(name, settings):
        summary = simulate(load_experiment(None, {"nodes": 3} | settings), tmp_path / name).summary
        assert summary["certificate"] is not None
        return "\n".join(summary_lines(summary, tmp_path))

    assert "certificate" not in screen("training", {"steps": 3})
    assert "bound on that error" in screen("average", {"steps": 3, "algorithm.name": "pulm"})
    newton = {"steps": 9, "algorithm.name": "pulm-newton", "algorithm.tolerance": 1e-3}
    assert "which needs 0.001 or less" in screen("newton", newton)


@pytest.mark.parametrize(
    ("changes", "is_called_complete"),
    [
        ({}, True),
        ({"shares": None}, False),
        ({"shares": [1.0, 0.6]}, False),
        ({"incomplete": ["It has not converged."]}, False),
        ({"warnings": ["Node 1 is faulty."]}, False),
    ],
)
def test_the_screen_calls_a_result_complete_only_if_that_was_measured(changes, is_called_complete):
    summary = {"nodes": 2, "steps": 5, "loss": 0.5, "shares": [1.0, 1.0], "incomplete": []}
    lines = summary_lines(summary | changes, "runs/one")
    assert any("complete" in line for line in lines) == is_called_complete
    assert lines[-1] == "run folder       runs/one"


def test_the_first_ctrl_c_waits_and_the_second_does_not():
    reached = []

    def interrupted(times):
        with deferred_interrupts():
            for _ in range(times):
                os.kill(os.getpid(), signal.SIGINT)
            reached.append(times)

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        for times in (1, 2):
            with pytest.raises(KeyboardInterrupt):
                interrupted(times)
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        signal.signal(signal.SIGINT, before)
    assert reached == [1]


def test_a_node_that_is_too_late_for_the_round_that_it_came_back_to_was_away_once(tmp_path):
    run = RunFolder.create(tmp_path / "run", load_experiment(None, {"nodes": 1}))
    run.node(0).mkdir(exist_ok=True)
    record = RecordWriter(run.node(0), [], 1, durable=False)
    for first, end, restored in (0, 5, 0), (9, 9, 0), (11, 14, None), (16, 20, None):
        record.begin(first, restored, recovering=first > 0)
        for _ in range(first, end):
            record.add([], [], 0)
    record.close()
    assert absences(run) == [(0, 5, 11), (0, 14, 16)]


@pytest.mark.parametrize(("stay", "expected"), [(1, [(0, 8, 30)]), (4, [(0, 8, 20), (0, 24, 30)])])
def test_a_node_that_slips_again_after_a_single_round_was_not_yet_back(stay, expected, tmp_path):
    run = RunFolder.create(tmp_path, load_experiment(None, {"nodes": 1, "algorithm.rounds": 4}))
    run.node(0).mkdir()
    record = RecordWriter(run.node(0), [], 1, durable=False)
    for first, rounds, restored in (0, 8, 0), (20, stay, 2), (30, 10, None):
        record.begin(first, restored=restored, recovering=first > 0)
        for _ in range(rounds):
            record.add([], [], 0)
    record.close()
    assert absences(run) == expected
