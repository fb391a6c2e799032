"""Whose data a run's result holds, what its nodes say while they wait, and starts with a node off.

These are schedules on made-up time. tests/cli/test_incomplete.py has the same on real processes.
"""

import logging
import re
from collections import Counter
from functools import partial

import pytest

from pulm.runs.completeness import shortfalls
from pulm.runs.summary import summarize
from pulm_node.training import train
from pulm_node.waits import Source, Wait
from tests.node.schedule import BuiltIn, World
from tests.node.test_schedules import DGD, PAPER, PULM, TRIED_RULES, small_task
from tests.support import also, thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
every_sync = pytest.mark.parametrize("sync", ["barrier", "neighbours", "auto"])
FULL, FOR_GOOD = {"network.kind": "full"}, 1000
LONG = DGD | {"steps": 80, "runtime.pace": 0.05, "runtime.checkpoint_every": 1000}


def world_of(settings, folder, starts=None, seed=0):
    task = small_task(settings)
    world = World(task.experiment, partial(BuiltIn, task), folder, seed, 0, starts)
    world.task = task
    return world


def summary_of(world):
    return summarize(world.run().run_folder, world.task)


def own_shares(world, node):
    return world.nodes[node].program.journal.contributions.shares()


def own_verdict(world, node):
    """What `pulm node` would say on a machine that has only its own folder."""
    agent, measured = world.nodes[node].program.agent, {node: own_shares(world, node)}
    return " ".join(shortfalls(world.experiment, agent.certificate(), measured))


def at_step(world, step, action):
    def look():
        if world.nodes[0] and world.nodes[0].program.agent.step >= step:
            action()
        else:
            world.at(world.now + 0.01, look)

    look()


def switch_off(world, node):
    world.nodes[node].kill()
    del world.starts[node]


@every_sync
@pytest.mark.parametrize(
    "settings",
    [
        *TRIED_RULES,
        DGD | {"network.kind": "ring", "nodes": 12, "network.disconnect": 0.8},
        DGD | {"network.kind": "ring", "nodes": 12, "steps": 3},
        DGD | {"network.kind": "random", "network.density": 0.05},
        DGD | FULL | {"steps": 1},
        DGD | {"nodes": 1},
    ],
    ids=str,
)
@pytest.mark.thorough
def test_an_undisturbed_run_is_complete_however_poor_the_simulated_network(
    settings, sync, tmp_path
):
    world = world_of(settings | {"runtime.sync": sync}, tmp_path)
    summary, nodes = summary_of(world), world.experiment.nodes
    # An average that ends at its tolerance gives each node's weight as its share.
    off = nodes * settings.get("algorithm.tolerance", 0)
    assert (summary["shares"], summary["incomplete"]) == (pytest.approx([1] * nodes, abs=off), [])
    assert not any(own_verdict(world, node) for node in range(nodes))


@every_sync
@pytest.mark.parametrize(("step", "share"), [(5, 0), (65, 0.25), (75, 0.75)])
def test_a_dead_nodes_share_is_the_part_of_the_last_quarter_that_it_lived(
    step, share, sync, tmp_path
):
    world = world_of(LONG | FULL | {"runtime.sync": sync}, tmp_path)
    at_step(world, step, lambda: switch_off(world, 3))
    summary = summary_of(world)
    assert summary["shares"] == pytest.approx([1, 1, 1, share], abs=0.051)
    for said in (" ".join(summary["incomplete"]), own_verdict(world, 0)):
        assert "lacks the data of node 3," in said if share < 0.5 else not said


@every_sync
@pytest.mark.parametrize("settings", [PAPER | {"steps": 30}, LONG], ids=["pulm-dgd", "dgd"])
def test_a_node_that_nobody_hears_is_named_also_by_itself(settings, sync, tmp_path):
    world = world_of(settings | FULL | {"runtime.sync": sync}, tmp_path)
    at_step(world, 5, lambda: world.cut([2], [0, 1, 3], FOR_GOOD))
    assert summary_of(world)["shares"] == [1, 1, 0, 1]
    assert all("lacks the data of node 2," in own_verdict(world, node) for node in range(4))


@pytest.mark.parametrize("sync", ["barrier", "neighbours", also("auto"), "clock"])
@pytest.mark.parametrize("silent_from", [also(55), 68])
@pytest.mark.parametrize("heard", [False, True])
def test_exchanges_with_no_news_do_not_change_whether_a_node_thinks_it_is_heard(
    heard, silent_from, sync, tmp_path
):
    """The last quarter begins at step 60, so the silence covers its start or its middle."""
    world = world_of(LONG | FULL | {"runtime.sync": sync, "runtime.pace": 0.1}, tmp_path)
    if not heard:
        at_step(world, 5, lambda: world.cut([2], [0, 1, 3], FOR_GOOD))
    links = Counter((sender, 2) for sender in (0, 1, 3))
    at_step(world, silent_from, lambda: world.cuts.update(links))
    at_step(world, silent_from + 9, lambda: world.cuts.subtract(links))
    shares = own_shares(world.run(), 2)
    assert shares[0] <= 0.8, "there was no silence"
    if heard:  # Without the barrier, some messages of a node that hears nobody are not mixed.
        assert shares[2] == 1 if sync in ("barrier", "clock") else shares[2] > 0.8
    else:
        assert shares[2] == 0


def test_what_a_node_knows_of_being_heard_outlasts_a_stop_of_all_nodes(tmp_path):
    world = world_of(LONG | FULL | {"runtime.checkpoint_every": 1}, tmp_path)
    at_step(world, 5, lambda: world.cut([2], [0, 1, 3], FOR_GOOD))
    at_step(world, 72, lambda: world.cut([0, 1, 3], [2], FOR_GOOD))
    at_step(world, 75, lambda: [world.kill(node, 2) for node in world.nodes])
    assert own_shares(world.run(), 2)[2] == 0


def test_a_mute_node_that_jumps_and_takes_its_last_steps_alone_has_no_share(tmp_path):
    world = world_of(LONG | FULL | {"runtime.sync": "neighbours"}, tmp_path)
    at_step(world, 5, lambda: world.cut([2], [0, 1, 3], FOR_GOOD))
    at_step(world, 65, lambda: setattr(world.nodes[2], "frozen_until", world.now + 0.4))
    shares = own_shares(world.run(), 2)
    assert shares[0] < 0.9, "it did not jump"
    assert shares[2] == 0


@every_sync
def test_data_that_comes_through_a_relay_is_not_missing(sync, tmp_path):
    world = world_of(LONG | FULL | {"runtime.sync": sync}, tmp_path)
    at_step(world, 5, lambda: world.cut([2], [0, 1], FOR_GOOD))
    assert summary_of(world)["incomplete"] == []
    assert not any(own_verdict(world, node) for node in range(4))


@every_sync
def test_a_deaf_nodes_model_makes_the_mean_incomplete(sync, tmp_path):
    world = world_of(LONG | FULL | {"runtime.sync": sync}, tmp_path)
    at_step(world, 5, lambda: world.cut([0, 1, 3], [2], FOR_GOOD))
    assert "node 2" in " ".join(summary_of(world)["incomplete"])
    assert "lacks the data of nodes 0, 1, 3," in own_verdict(world, 2)


def test_a_node_that_is_far_away_is_missed_too(tmp_path):
    world = world_of(LONG | {"nodes": 8, "network.density": 0.4}, tmp_path)
    victim = next(node for node in range(1, 8) if node not in world.channels[0].senders)
    at_step(world, 5, lambda: switch_off(world, victim))
    assert summary_of(world)["shares"][victim] == 0
    assert own_shares(world, 0)[victim] == 0


@every_sync
@pytest.mark.parametrize("step", [10, 72])
@pytest.mark.thorough
def test_a_node_that_crashed_and_came_back_leaves_the_run_complete(step, sync, tmp_path):
    """It comes back from its first checkpoint, and so has lost its counts."""
    world = world_of(LONG | FULL | {"runtime.sync": sync}, tmp_path)
    at_step(world, step, lambda: world.kill(world.nodes[3], 0.3))
    summary = summary_of(world)
    assert (summary["nodes_at_end"], summary["incomplete"]) == (4, [])
    assert not any(own_verdict(world, node) for node in range(4))


def test_a_node_that_is_back_only_for_the_last_steps_knows_that_its_data_is_missing(tmp_path):
    world = world_of(LONG | FULL, tmp_path)
    at_step(world, 5, lambda: world.nodes[3].kill())
    at_step(world, 73, lambda: world.start(3))
    assert 0 < summary_of(world)["shares"][3] < 0.5
    assert "lacks the data of node 3," in own_verdict(world, 3)


def test_a_node_that_is_back_for_the_last_steps_does_not_judge_by_those_alone(tmp_path):
    world = world_of(LONG | FULL | {"runtime.pace": 0.3}, tmp_path)
    at_step(world, 73, lambda: (switch_off(world, 2), world.kill(world.nodes[3], 0.3)))
    assert summary_of(world)["incomplete"] == []
    shares = own_shares(world, 3)
    assert shares == pytest.approx([1, 1, 0.7, 1], abs=0.11)


@pytest.mark.parametrize(("steps", "killed_at"), [(100, 60), (24, None)])
@pytest.mark.thorough
def test_a_long_ring_does_not_hide_a_missing_node(steps, killed_at, tmp_path):
    settings = DGD | {"network.kind": "ring", "nodes": 12, "steps": steps}
    world = world_of(settings, tmp_path, dict.fromkeys(range(12 - (not killed_at)), 0))
    if killed_at:
        at_step(world, killed_at, lambda: switch_off(world, 11))
    summary = summary_of(world)
    assert summary["shares"][11] <= 0.25
    assert summary["incomplete"]


def test_steps_that_a_merge_has_taken_back_do_not_count_against_the_other_side(tmp_path):
    world = world_of(LONG | FULL | {"runtime.sync": "neighbours", "steps": 200}, tmp_path)
    world.computing[0] = 0

    def split():
        world.partition([0, 1], 3.2)
        world.computing[0] = 1
        world.at(world.now + 3.2, world.computing.update, {0: 0})

    at_step(world, 152, split)
    assert summary_of(world)["incomplete"] == []
    assert world.nodes[3].program.agent.skipped > 30
    assert min(own_shares(world, 3)) > 0.85


def test_the_counts_outlast_a_stop_of_all_nodes(tmp_path):
    """Node 3 is there only for the few steps after it."""
    world = world_of(LONG | FULL | {"runtime.checkpoint_every": 1}, tmp_path)
    at_step(world, 5, lambda: world.nodes[3].kill())
    at_step(world, 76, lambda: [world.kill(world.nodes[node], 2) for node in range(3)])
    at_step(world, 76, lambda: world.at(world.now + 2, world.start, 3))
    assert "lacks the data of node 3," in " ".join(summary_of(world)["incomplete"])


def test_absences_under_min_nodes_leave_the_run_complete(tmp_path):
    world = world_of(LONG | {"runtime.min_nodes": 2}, tmp_path, dict.fromkeys(range(3), 0))
    summary = summary_of(world)
    assert (summary["shares"][3], summary["incomplete"]) == (0, [])


@pytest.mark.parametrize(("step", "complete"), [(None, False), (20, True)])
def test_an_average_keeps_the_input_of_a_node_that_dies_late(step, complete, tmp_path):
    world = world_of(PULM | FULL, tmp_path, dict.fromkeys(range(3 + complete), 0))
    if step:
        at_step(world, step, lambda: switch_off(world, 3))
    summary = summary_of(world)
    assert (not summary["incomplete"], summary["average_error"] < 1e-6) == (complete, complete)


@pytest.mark.parametrize("sync", ["neighbours", "auto"])
@pytest.mark.parametrize("kind", ["full", "ring", "latent"])
@pytest.mark.parametrize("gap", [also(0), 4, also(9)])
def test_one_machine_that_is_off_does_not_stop_the_others(gap, kind, sync, tmp_path):
    for seed in range(thorough(1, 5)):
        off, settings = seed % 4, PAPER | {"runtime.sync": sync, "network.kind": kind}
        starts = {node: gap * rank for rank, node in enumerate({0, 1, 2, 3} - {off})}
        world = world_of(settings, tmp_path / str(seed), starts, seed)
        summary = summary_of(world)
        assert [world.nodes[node].error for node in starts] == [None] * 3, seed
        assert (summary["nodes_at_end"], summary["steps"], summary["shares"][off]) == (3, 12, 0)
        assert all(own_verdict(world, node) for node in starts)
        if kind == "full":  # They begin together, when the first has waited long enough.
            assert summary["shares"].count(1) == 3
            assert [it["node"] for it in summary["absences"]] == [off]
            assert world.now < 20 + 3 + 36 * 0.1 + 2


@pytest.fixture
def said(caplog):
    caplog.set_level(logging.WARNING, "pulm")
    return lambda node: [it for it in caplog.messages if it.startswith(f"node {node} ")]


@every_sync
def test_a_node_says_what_it_waits_for_at_the_start_and_that_it_goes_on(sync, said, tmp_path):
    world_of(PAPER | FULL | {"runtime.sync": sync}, tmp_path, {0: 0, 1: 0, 2: 0, 3: 10}).run()
    *waiting, going_on = said(0)
    hears = "It hears nodes 1, 2, but not node 3."
    assert waiting == [f"node 0 is waiting for node 3 to start. {hears}"] * 2
    assert going_on in [f"node 0 has ended its wait, after {it} s" for it in (9, 10, 11)]
    assert said(3) == []


@pytest.mark.parametrize(
    ("sync", "what"),
    [
        ("barrier", "a slower node to reach the barrier"),
        ("auto", "a slower node to reach the barrier"),
        ("neighbours", "node 3 to reach this round"),
    ],
)
def test_a_node_that_is_slow_in_every_round_is_waited_for_aloud_but_not_each_time(
    sync, what, said, tmp_path
):
    world = world_of(DGD | FULL | {"runtime.sync": sync, "steps": 8}, tmp_path)
    world.computing[3] = 5
    world.run()
    assert said(0) == [
        f"node 0 is waiting for {what}. It hears nodes 1, 2, 3.",
        "node 0 has ended its wait, after 5 s",
    ]


@every_sync
def test_a_node_says_when_a_sender_falls_silent_and_when_it_is_back(sync, said, tmp_path):
    world = world_of(LONG | FULL | {"runtime.sync": sync, "steps": 500}, tmp_path)
    world.at(5, lambda: world.kill(world.nodes[3], 15))
    world.run()
    silent, back = (it for it in said(0) if "wait" not in it)
    assert re.fullmatch(r"node 0 has not heard node 3 for \d s\. That node is down.*", silent)
    assert re.fullmatch(r"node 0 hears node 3 again, after 1[56] s", back)


def test_a_recovering_node_that_hears_nobody_says_so(said, tmp_path):
    world = world_of(LONG | FULL | {"steps": 200}, tmp_path)
    world.at(2, lambda: world.kill(world.nodes[3], 1.5))
    world.at(2, world.cut, [0, 1, 2], [3], 7)
    world.run()
    awaited = "the parameters of a node that is up to date. It hears no other node."
    assert f"node 3 is waiting for {awaited}" in said(3)
    assert said(3)[-1].startswith("node 3 has ended its wait")


@every_sync
def test_a_long_pace_is_no_wait_worth_a_word(sync, said, tmp_path):
    world_of(DGD | {"runtime.sync": sync, "runtime.pace": 10, "steps": 3}, tmp_path).run()
    assert said(0) == []


def test_a_node_that_computes_for_long_before_its_first_round_is_not_waiting(
    said, tmp_path, monkeypatch
):
    def slowly(journal, engine):
        yield Wait(Source.NOTHING, engine.pacer.clock() + 20)
        yield from train(journal, engine)

    monkeypatch.setattr("tests.node.schedule.train", slowly)
    world_of(DGD | {"steps": 3}, tmp_path).run()
    assert said(0) == []
