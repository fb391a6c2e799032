"""Every check passes on a sound record, and fails on one that breaks it."""

import json
import shutil
import time
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from pulm import simulate
from pulm.experiment.file import with_script
from pulm.measures import Projector
from pulm.network import channels
from pulm.replay import replay
from pulm.runs import history, record
from pulm.runs.folder import RunFolder, save_experiment, save_parameters
from pulm.runs.summary import conclude
from pulm.simulator import make_agents
from pulm.tasks import build_task
from pulm_netem.plans.scenario import load_scenario, shipped
from pulm_netem.verdicts.checks import (
    RunWithFaults,
    judge,
    other_links_delivered,
    rounds_went_on,
    took_effect,
)
from pulm_netem.verdicts.timeline import Episode, read_timeline, write_timeline
from pulm_netem.verdicts.verdict import read_verdict, write_verdict

SCENARIO = load_scenario(shipped()["partition"])
ACROSS = SCENARIO.plan[0].fault.links
INSIDE = (1, 0)
BEGAN, PACE = 1e9, 0.1


def at(round):
    return BEGAN + (round + 0.5) * PACE


def episode(kind, first, end, **more):
    start, stop = at(first), end and at(end)
    return Episode(kind, "it", start, stop, fault=kind, sure_start=start, sure_end=stop, **more)


def partition(first=200, end=500):
    return episode("partition", first, end, links=[list(it) for it in ACROSS], max_delivered=0.05)


def split(first=200, end=500):
    return lambda round, link: first <= round < end and link in ACROSS


def write_run(folder, lost, stalls=()):
    """The scenario's run on a made-up clock, with the messages for which `lost` holds missing."""
    task, now = build_task(SCENARIO.experiment), BEGAN
    network = channels(task.experiment, range(task.experiment.nodes))
    run, agents = RunFolder.create(folder, task.experiment), make_agents(task, network)
    projector = Projector(task.experiment.seed)
    clock = SimpleNamespace(
        time=lambda: now, monotonic_ns=lambda: round(now * 1e9), monotonic=time.monotonic
    )
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(record, "time", clock)
        patch.setattr(history, "time", clock)
        nodes = []
        for agent, channel in zip(agents, network, strict=True):
            (own := run.node(agent.node)).mkdir()
            heard = record.RecordWriter(own, channel.senders, 1, durable=False)
            heard.begin(0, restored=0, recovering=False)
            nodes.append((agent, channel, heard, history.HistoryWriter(own, agent, projector)))
        while not agents[0].finished:
            number, messages = agents[0].round, [agent.send() for agent in agents]
            now += PACE + dict(stalls).get(number, 0)
            for agent, channel, heard, steps in nodes:
                expected = channel.expected(number)
                senders = [each for each in expected if not lost(number, (each, agent.node))]
                if agent.hear([messages[sender] for sender in senders]):
                    steps.add()
                heard.add(expected, senders, agent.check())
    for agent, _, heard, _ in nodes:
        heard.close()
        save_parameters(run.node(agent.node), agent.node, agent.step, agent.rule.x)
    conclude(run, task, now - BEGAN)
    return run


@pytest.fixture(scope="module")
def undisturbed(tmp_path_factory):
    return RunFolder(simulate(SCENARIO.experiment, tmp_path_factory.mktemp("calm")).folder)


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    return write_run(tmp_path_factory.mktemp("sound"), split())


@pytest.fixture
def failed(undisturbed):
    """The names of the checks that fail. Replay, the slow one, is only run if asked for."""

    def names(run, *episodes, replayed=lambda: 100):
        verdict = judge(SCENARIO, RunWithFaults(run, episodes), undisturbed, replayed)
        found = [check.name for check in verdict.checks if not check.passed]
        assert verdict.passed == (not found)
        return found

    return names


def test_a_partition_that_heals_passes(sound, failed):
    assert failed(sound, partition(), replayed=lambda: replay(sound)) == []


def test_a_partition_that_never_heals_fails(tmp_path, failed):
    run = write_run(tmp_path, split(end=10**6))
    assert "consensus came back" in failed(run, partition(end=None))
    said_to_heal = failed(run, partition())
    assert {"consensus came back", "other links were left alone"} <= set(said_to_heal)


def test_a_fault_that_did_nothing_fails(sound, failed):
    assert not took_effect(RunWithFaults(sound, []), partition(600, 700)).passed
    mild = episode("delay", 600, 700, links=[list(INSIDE)])
    assert took_effect(RunWithFaults(sound, []), replace(mild, packets=70)).passed
    assert not took_effect(RunWithFaults(sound, []), mild).passed


def test_a_fault_that_was_never_made_fails(sound, failed):
    assert "every fault was made" in failed(sound)
    late = RunWithFaults(sound, [partition(2000, 2100)])
    assert not took_effect(late, late.episodes[0]).passed


@pytest.mark.parametrize("name", [2, "coordinator"])
def test_a_container_that_ran_on_through_its_fault_fails(sound, name):
    check = took_effect(RunWithFaults(sound, []), episode("pause", 600, 700, containers=[name]))
    assert not check.passed
    assert "ran 100 rounds" in check.figure


def test_a_fault_that_spread_to_another_link_fails(tmp_path, failed):
    run = write_run(tmp_path, lambda r, link: 200 <= r < 500 and link in (*ACROSS, INSIDE))
    assert failed(run, partition()) == ["other links were left alone"]


def test_other_links_do_not_pass_when_nothing_was_measured(sound):
    everywhere = [[sender, receiver] for sender in range(6) for receiver in range(6)]
    check = other_links_delivered(
        RunWithFaults(sound, [episode("loss", 0, None, links=everywhere)]), 0.95
    )
    assert not check.passed
    assert "nothing was measured" in check.figure


@pytest.mark.parametrize("name", shipped())
def test_a_shipped_scenario_leaves_links_to_measure_even_if_nothing_heals(name, sound):
    scenario, episodes = load_scenario(shipped()[name]), []
    for planned in scenario.plan:
        assert planned.start.in_steps
        first = planned.start.amount * scenario.experiment.algorithm.rounds_in(0)
        episodes.append(episode("kill", first, None, containers=list(range(6))))
    assert other_links_delivered(RunWithFaults(sound, episodes), 0.95).value is not None


def test_a_stall_fails_unless_the_coordinator_was_away(tmp_path, failed):
    run = write_run(tmp_path, split(), stalls={600: 20})
    assert failed(run, partition()) == ["rounds went on"]
    away = episode("kill", 600, 795, containers=["coordinator"])
    assert rounds_went_on(RunWithFaults(run, [away]), 15).passed
    assert took_effect(RunWithFaults(run, []), away).passed
    # A node that was only slow was not killed.
    assert not took_effect(RunWithFaults(run, []), replace(away, containers=[2])).passed
    assert took_effect(RunWithFaults(run, []), replace(away, kind="pause", containers=[2])).passed
    (run.node(3) / "parameters.npy").unlink()
    assert not rounds_went_on(RunWithFaults(run, [away]), 15).passed


def test_a_fault_that_leaves_no_time_to_recover_fails(sound, failed):
    too_late = episode("delay", 900, 950, links=[list(INSIDE)], packets=1)
    assert "consensus came back" in failed(sound, partition(), too_late)


def test_a_wrong_result_fails_and_so_does_its_replay(tmp_path, failed):
    run = write_run(tmp_path, split())
    for node in range(6):
        np.save(run.node(node) / "parameters.npy", run.parameters(node) / 3)
    conclude(run, build_task(run.experiment), 1)
    assert failed(run, partition(), replayed=lambda: replay(run)) == [
        "result is near the undisturbed one",
        "replay matches",
    ]


def test_the_timeline_and_the_verdict_are_read_as_they_were_written(sound, undisturbed, tmp_path):
    assert (read_timeline(tmp_path), read_verdict(tmp_path)) == ([], None)
    found = RunWithFaults(sound, [partition()])
    verdict = judge(SCENARIO, found, undisturbed, lambda: 100)
    write_timeline(tmp_path, found.episodes)
    write_verdict(tmp_path, verdict)
    assert read_verdict(tmp_path) == verdict
    assert read_timeline(tmp_path) == [replace(partition(), start_round=200, end_round=500)]


def as_script(run, folder, **changes):
    """A copy of the run as a script's. Each of `changes` gives a key's value from an entry."""
    shutil.copytree(run.path, folder)
    save_experiment(folder, with_script(run.experiment, folder / "own.py"))
    for node in range(run.experiment.nodes):
        entries = [it | {key: how(it) for key, how in changes.items()} for it in run.history(node)]
        lines = history.HEADER + "".join(json.dumps(entry) + "\n" for entry in entries)
        (RunFolder(folder).node(node) / history.NAME).write_text(lines)
    return RunFolder(folder)


NEAR = "result is near the undisturbed one"


@pytest.mark.parametrize(
    ("both", "disturbed", "failing"),
    [
        ({}, {}, []),
        ({}, {"loss": lambda it: 1.05 * it["loss"]}, [NEAR]),
        ({}, {"loss": lambda it: it["loss"] if it["step"] < 99 else None}, [NEAR]),
        ({"loss": lambda it: None}, {}, [NEAR]),
        ({"loss": lambda it: 0.5}, {}, [NEAR]),
        ({"projections": lambda it: [0.0]}, {}, ["consensus came back"]),
    ],
    ids=["sound", "worse", "not finite", "never logged", "logged once", "no weights"],
)
def test_a_script_passes_only_on_what_was_measured(
    sound, undisturbed, tmp_path, both, disturbed, failing
):
    run = as_script(sound, tmp_path / "run", **both, **disturbed)
    calm = as_script(undisturbed, tmp_path / "calm", **both)
    verdict = judge(SCENARIO, RunWithFaults(run, [partition()]), calm, pytest.fail)
    assert [check.name for check in verdict.checks if check.passed is False] == failing
    assert [check.name for check in verdict.checks if check.passed is None] == ["replay matches"]
    assert verdict.passed == (not failing)
