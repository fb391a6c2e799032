"""Rounds by the clock, under seeded schedules on made-up time, judged by their results."""

import logging
import re
import shutil
from functools import partial

import numpy as np
import pytest

from pulm import load_experiment, simulate
from pulm.agent import Agent
from pulm.errors import RunIsOver
from pulm.replay import Mismatch, replay
from pulm.rules.base import Rule
from pulm.runs.analysis import absences, delivery
from pulm.runs.record import RecordWriter
from pulm.runs.summary import summarize
from pulm.tasks import build_task
from pulm_net import wire
from pulm_node.sync.clock import ClockPacer
from pulm_node.sync.clock_inbox import ClockInbox
from pulm_node.waits import DRAIN
from tests.node.schedule import BuiltIn, Node, World
from tests.node.test_neighbour_schedules import count_jumps_as_steps, finished, world_of
from tests.node.test_schedules import (
    DGD,
    PAPER,
    PULM,
    SMALL,
    TRIED_RULES,
    counting_whole_steps,
    judge_agents,
    small_task,
)
from tests.support import ROOT, also, thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
CLOCK = {"runtime.sync": "clock", "runtime.listen_seconds": 1.5}
FULL = {"network.kind": "full", "network.loss": 0}
LONG = CLOCK | FULL | DGD | {"steps": 300, "algorithm.step_size": 0.02, "runtime.pace": 0.05}
OWN = {"algorithm.name": f"{ROOT}/examples/own-rule/rule.py:Momentum"}


def longer(settings):
    """Twice the steps, so that a run outlasts the faults."""
    return settings | CLOCK | {"steps": 2 * (SMALL | settings)["steps"]}


def stormy_world(experiment, program, folder, seed):
    """Deaths, freezes, loss, cuts, moving links, late starts, slow nodes and drifting clocks."""
    nodes = range(experiment.nodes)
    starts = dict.fromkeys(nodes, 0) | {seed % len(nodes): seed % 7 // 4 * (1 + seed % 5)}
    world = World(experiment, program, folder, seed, seed % 4, starts)
    draw = world.random
    world.loss, world.delay = draw.choice([0, 0, 0.05, 0.3]), draw.choice([0, 0, 0.07])
    world.clocks = {i: (draw.uniform(0.99, 1.01), draw.uniform(0, 1000)) for i in nodes}
    world.stepping = {i: draw.choice([0, 0, 0, 0.04, 0.25, 1.0]) for i in nodes}
    for _ in range(seed % 3):
        world.at(draw.uniform(0.5, 6), world.break_links)
    if draw.random() < 0.3:
        world.at(draw.uniform(0, 3), world.move_links, 0.35)
    return world


def merging_world(experiment, program, folder, seed):
    """A long partition in which the clocks of one side are slow, so that it jumps at the end."""
    world = World(experiment, program, folder, seed, faults=0)
    world.clocks = dict.fromkeys([0, 1], (0.75, 0))
    world.at(2.5, world.partition, [0, 1], 9)
    return world


def judge_schedules(settings, seeds, folder, make_world=stormy_world):
    """Returns how many had a jump, a late message and an adoption, and left no node without a
    result."""
    counts = np.zeros(4, int)
    for seed in seeds:
        task = small_task(settings | ({"runtime.min_nodes": 2} if seed % 5 == 4 else {}))
        try:
            with counting_whole_steps():
                world = make_world(task.experiment, partial(BuiltIn, task), folder / "run", seed)
                counts += judge(world.run(), task)
        except BaseException as error:
            error.add_note(f"on the schedule with seed {seed}")
            raise
        shutil.rmtree(folder / "run")
    return counts


def judge(world, task):
    experiment, run = task.experiment, world.run_folder
    errors, agents = [node.error for node in world.nodes if node.error], finished(world)
    assert all(isinstance(error, RunIsOver) for error in errors)
    assert agents, "no node has a result"
    if experiment.algorithm.tolerance is None:
        exchanges = -(-experiment.steps // experiment.algorithm.local_steps)
        assert {agent.period for agent in agents} == {exchanges}, "they end at other exchanges"
    judge_agents(agents, task, all_steps=False)
    replay(run, task)
    summary, segments = summarize(run, task), [run.segments(i) for i in range(experiment.nodes)]
    if experiment.algorithm.tolerance is None:
        assert summary["steps"] == min(agent.step for agent in agents), "the summary overclaims"
        assert not summary["stopped"]
    for node, count in enumerate(summary["contributions"] or ()):
        assert count <= len(world.inputs[node]), "it counts a contribution that was never sent"
    late = any((it.mixed() > 0).any() for own in segments for it in own)
    return any(it.skipped for it in agents), late, bool(absences(run)), not errors


@pytest.fixture(autouse=True)
def note_what_is_sent(monkeypatch):
    """Keep the input with which each node has entered each exchange. It may have only one."""
    broadcast = Node.broadcast

    def noting(node, frame):
        kind, _, stamp, *_ = wire.decode(node.inner.outbox.identity, frame)
        if kind < wire.NO_MESSAGE and node.world.experiment.runtime.sync == "clock":
            x, inputs = node.program.agent.x.tobytes(), node.world.inputs[node.node]
            assert inputs.setdefault(stamp.exchange, x) == x, "it entered an exchange twice"
        broadcast(node, frame)

    monkeypatch.setattr(Node, "broadcast", noting)


@pytest.mark.parametrize("settings", TRIED_RULES, ids=str)
def test_every_schedule_gives_a_right_result_that_replays(settings, tmp_path):
    count = thorough(2, 350 if settings in (PAPER, DGD, PULM) else 100)
    jumps, late, adoptions, whole = judge_schedules(longer(settings), range(count), tmp_path)
    several_rounds = small_task(settings).experiment.algorithm.rounds_in(0) > 1
    assert jumps >= count // 25, "too few schedules have a jump"
    assert late >= count // 4 * several_rounds, "too few schedules mix a late message"
    assert adoptions >= count // 3, "too few schedules have a node that adopts"
    assert whole >= count // 2, "too few schedules leave every node with a result"


@pytest.mark.parametrize("sync", ["clock", "neighbours", "barrier"])
@pytest.mark.thorough
def test_a_rule_that_remembers_a_gradient_replays_though_nobody_heard_it(sync, tmp_path):
    task = small_task(longer(OWN) | {"runtime.sync": sync})
    for seed in thorough([0, 1, 2, 3, 55], range(60)):  # In 55, an empty segment is replaced.
        world = World(task.experiment, partial(BuiltIn, task), tmp_path / str(seed), seed, 4)
        assert replay(world.run().run_folder, task), seed


def begin_in_the_same_exchange(go_to):
    def mutant(pacer, round, outcome):
        return go_to(pacer, pacer.round if outcome.name == "RESUMED" else round, outcome)

    return mutant


def forget_lags(add):
    return lambda record, *arguments: add(record, *arguments[:4])


@pytest.mark.parametrize(
    ("target", "name", "mutant", "said"),
    [
        (Agent, "jump_to", count_jumps_as_steps, "nobody took"),
        (Rule, "adopt", lambda *_: None, "nobody took|not near"),
        (ClockPacer, "_go_to", begin_in_the_same_exchange(ClockPacer._go_to), "twice"),
        (RecordWriter, "add", forget_lags(RecordWriter.add), "differs at step"),
    ],
    ids=["jumps count as steps", "no adopting", "a restart enters again", "no lags are recorded"],
)
def test_the_oracle_catches_a_mutant(target, name, mutant, said, tmp_path, monkeypatch):
    monkeypatch.setattr(target, name, mutant)
    with pytest.raises((AssertionError, Mismatch), match=said):
        judge_schedules(longer(PAPER), range(100), tmp_path)


LBFGS = {"algorithm.name": "pulm-lbfgs", "steps": 8}
NEWTON = {"algorithm.name": "pulm-newton", "steps": 5}


@pytest.mark.parametrize("settings", [*TRIED_RULES, NEWTON, LBFGS, OWN], ids=str)
def test_with_no_fault_it_gives_the_simulators_bits(settings, tmp_path):
    settings = {key: it for key, it in settings.items() if key != "algorithm.tolerance"}
    experiment = load_experiment(None, SMALL | settings | CLOCK | {"runtime.compute_seconds": 0.2})
    world = world_of(build_task(experiment), tmp_path / "run")
    world.clocks = {0: (1.01, 500), 3: (0.99, 0)}
    world.stepping = {1: 0.15}
    expected = simulate(experiment, tmp_path / "calm").parameters
    assert np.array_equal([agent.x for agent in finished(world.run())], expected)
    assert summarize(world.run_folder, None)["warnings"] is None


def summary_of(world, task):
    judge(world.run(), task)
    return summarize(world.run_folder, task)


@pytest.mark.parametrize("seed", range(thorough(1, 10)))
@pytest.mark.thorough
def test_on_moving_links_the_rate_holds_and_the_run_is_complete(seed, tmp_path):
    task = small_task(LONG | {"nodes": 6, "steps": 600, "runtime.pace": 0.1})
    world = world_of(task, tmp_path, seed)
    world.at(2, world.move_links, 0.35)
    summary = summary_of(world, task)
    assert 0.25 < summary["delivered_share"] < 0.45
    assert (summary["steps"], summary["incomplete"], summary["warnings"]) == (600, [], None)
    assert world.now < 1 + 1.6 + 600 * 0.1 + 0.1


def test_a_node_that_is_held_up_until_its_round_is_over_mixes_all_that_has_arrived(
    tmp_path, monkeypatch
):
    """Node 0's frames lie in its socket, which it gets to read only when it does not wait."""
    unread, on_message, resume = [], Node.on_message, Node.resume

    def arrive(node, frame):
        on_message(node, frame) if node.node else unread.append(frame)

    def read_and_resume(node, resumed):
        while unread and not node.node and node.wait is DRAIN:
            on_message(node, unread.pop(0))
        resume(node, resumed)

    monkeypatch.setattr(Node, "on_message", arrive)
    monkeypatch.setattr(Node, "resume", read_and_resume)
    task = small_task(CLOCK | FULL | DGD)
    world = world_of(task, tmp_path, starts={0: 0, 1: 1, 2: 1, 3: 1})
    world.run()
    links = delivery(world.run_folder)
    assert [links[sender, 0] for sender in (1, 2, 3)] == [(40, 40)] * 3


def test_a_late_message_of_the_same_exchange_is_mixed(tmp_path):
    task = small_task(CLOCK | FULL | {"algorithm.rounds": 10})
    world = world_of(task, tmp_path)
    world.delay = 0.25
    with counting_whole_steps():
        summary = summary_of(world, task)
    lags = np.concatenate([world.run_folder.segments(i)[-1].mixed().ravel() for i in range(4)])
    assert 2 <= lags.max() <= 6
    assert (lags > 0).mean() > 0.3
    assert summary["incomplete"] == []


def test_the_sides_of_a_long_partition_both_learn_and_merge(tmp_path):
    task = small_task(LONG)
    world, seen = merging_world(task.experiment, partial(BuiltIn, task), tmp_path, 0), []
    for time in (3, 11.4, 12):
        world.at(time, lambda: seen.append([it.program.agent.x[0] for it in world.nodes]))
    summary = summary_of(world, task)
    early, apart, merged = np.array(seen)
    assert (apart > early + 100).all(), "a side stood still"
    assert apart[0] + 15 < merged[0] - 10 < apart[3] - 10, "one side's work was lost"
    assert absences(world.run_folder) == []
    assert summary["steps"] + summary["skipped_steps"] == 300
    assert summary["skipped_steps"] == pytest.approx(0.25 * 9 / 0.05, abs=5)


@pytest.mark.parametrize(
    "how", [also("new"), "new and out of reach", "killed", also("frozen"), also("frozen alone")]
)
@pytest.mark.thorough
def test_a_node_that_comes_or_comes_back_adopts_and_drags_nobody_back(how, tmp_path):
    task = small_task(LONG)
    world = world_of(task, tmp_path, starts={0: 4 * ("new" in how), 1: 0, 2: 0, 3: 0})
    if how == "killed":
        world.at(4, lambda: world.kill(world.nodes[0], 3))
    if "frozen" in how:
        world.at(7, lambda: setattr(world.nodes[0], "frozen_until", 8.5))
    if how in ("new and out of reach", "frozen alone"):
        world.at(2, world.partition, [0], 7)
    summary = summary_of(world, task)
    assert [agent.x[0] for agent in finished(world)] == pytest.approx([300] * 4)
    assert (summary["steps"], summary["incomplete"]) == (300, [])
    assert [absence["node"] for absence in summary["absences"]] == [0]
    assert summary["contributions"][0] < 290 < min(summary["contributions"][1:])


def test_a_node_that_hears_nobody_begins_alone_and_says_what_its_model_lacks(tmp_path):
    task = small_task(LONG)
    world = world_of(task, tmp_path, starts={2: 0}).run()
    assert world.now < 1 + 1.6 + 300 * 0.05 + 0.1
    summary = summarize(world.run_folder, task)
    assert summary["contributions"] == [0, 0, 300, 0]
    assert "lacks the data of nodes 0, 1, 3" in summary["incomplete"][0]


def test_when_all_are_killed_they_go_on_and_do_not_claim_the_steps_that_were_lost(tmp_path):
    task = small_task(LONG | {"runtime.checkpoint_every": 100})
    world = world_of(task, tmp_path)
    world.at(9, lambda: [world.kill(node, 1) for node in world.nodes])
    summary = summary_of(world, task)
    assert 30 < summary["skipped_steps"] < 55
    assert [agent.x[0] for agent in finished(world)] == pytest.approx([summary["steps"]] * 4)


@pytest.mark.parametrize(
    ("mutant", "drift"),
    [(False, 1.01), also(False, 0.99), also(True, 1.01)],
    ids=["ahead", "behind", "with no marks"],
)
@pytest.mark.thorough
def test_a_deaf_node_is_delivered_but_pulls_neither_model_nor_clock(
    mutant, drift, tmp_path, monkeypatch
):
    if mutant:
        monkeypatch.setattr(ClockInbox, "_follows", lambda *_: True)
    task = small_task(LONG | {"steps": 600})
    world = world_of(task, tmp_path)
    world.clocks[3] = drift, 0
    world.at(2, world.cut, [0, 1, 2], [3], 1000)
    summary = summary_of(world, task)
    # Node i pulls x[1] towards i / 10.
    assert world.nodes[0].program.agent.x[1] == pytest.approx(0.27 if mutant else 0.1, abs=0.03)
    assert (abs(world.nodes[0].ended - world.nodes[3].ended) > 0.2) != mutant
    if not mutant:
        link = delivery(world.run_folder)[3, 0]
        assert link.heard / link.expected > 0.95, "only its first unmarked seconds may be late"
        assert "lacks the data of node 3," in summary["incomplete"][0]


def test_a_node_that_hears_only_an_isolated_one_mixes_it(tmp_path):
    task = small_task(LONG | {"nodes": 2, "steps": 600})
    world = world_of(task, tmp_path)
    world.cut([0], [1], 1000)
    world.run()
    assert world.nodes[0].program.agent.x[1] == pytest.approx(0.1, abs=0.01)


@pytest.mark.parametrize("how", [also("killed"), "mute"])
@pytest.mark.parametrize("up", [1, 0.35])
@pytest.mark.thorough
def test_a_node_whose_data_is_missing_is_named(how, up, tmp_path):
    task = small_task(LONG | {"nodes": 6, "steps": 600, "runtime.pace": 0.1})
    world = world_of(task, tmp_path)
    world.at(2, world.move_links, up)
    if how == "killed":
        del world.starts[4]
        world.at(40, lambda: world.nodes[4].kill())
    else:
        world.at(40, world.cut, [4], range(6), 1000)
    summary = summarize(world.run().run_folder, task)
    assert "lacks the data of node 4," in summary["incomplete"][0]
    assert summary["shares"][4] < 0.1


def followed(warnings):
    """The settings that the warnings name, each at its largest value."""
    named = sorted((key, float(it)) for key, it in re.findall(r"Set (\S+) = (\S+)", str(warnings)))
    return dict(named)


@pytest.mark.parametrize(
    ("trouble", "setting"),
    [
        ({"stepping": {2: 1.0}}, "runtime.compute_seconds"),
        ({"stepping": dict.fromkeys(range(4), 0.5)}, "runtime.compute_seconds"),
        ({"delay": 0.3}, "runtime.pace"),
    ],
    ids=["one is slow", "all are slow", "the links are slow"],
)
@pytest.mark.thorough
def test_what_keeps_coming_late_is_named_with_a_value_that_does(trouble, setting, tmp_path):
    def run(settings, name):
        task = small_task(CLOCK | FULL | {"steps": 60} | settings)
        world = world_of(task, tmp_path / name)
        vars(world).update(trouble)
        return world.run(), summarize(world.run_folder, task)

    world, first = run({}, "first")
    advice = followed(first["warnings"])
    assert [*advice] == [setting]
    assert advice == followed(first["warnings"][:1]), "the largest value is not the first"
    assert first["steps"] == 60
    if trouble == {"stepping": {2: 1.0}}:
        assert world.nodes[0].ended < 2.5 + 60 * 0.3 + 0.2, "the others were held up"
        assert "lacks the data of node 2," in first["incomplete"][0]
    _, then = run(advice, "then")
    assert (then["warnings"], then["incomplete"], then["delivered_share"]) == (None, [], 1)


@pytest.mark.parametrize("up", [1, 0.35])
@pytest.mark.parametrize("there", [range(5), [0, 2, 3]], ids=["all", "elastic"])
def test_at_the_tolerance_all_end_at_one_exchange(there, up, tmp_path):
    settings = CLOCK | FULL | PULM | {"nodes": 5, "steps": "forever", "algorithm.tolerance": 1e-6}
    settings |= {"algorithm.mixing": "least-squares", "runtime.min_nodes": min(len(there), 5)}
    task = small_task(settings)
    world = world_of(task, tmp_path, starts=dict.fromkeys(there, 0))
    world.at(1, world.move_links, 1 - (1 - up) * len(there) / 5)
    assert len({agent.round for agent in finished(world.run())}) == 1
    summary = summarize(world.run_folder, task)
    assert (summary["incomplete"], summary["stopped"]) == ([], False)
    assert summary["average_error"] < 1e-5


@pytest.mark.parametrize("other", [{"pace": 0.2}, {"compute_seconds": 1.0}, {"sync": "neighbours"}])
def test_a_node_with_another_timetable_is_refused_by_name(other, tmp_path, caplog, monkeypatch):
    caplog.set_level(logging.ERROR, "pulm")
    task, build = small_task(CLOCK | FULL), Node.build
    runtime = task.experiment.runtime.model_copy(update=other)
    odd = task.experiment.model_copy(update={"runtime": runtime})
    monkeypatch.setattr(
        Node,
        "build",
        lambda it, setup: build(it, setup if it.node else setup._replace(experiment=odd)),
    )
    world = world_of(task, tmp_path).run(until=8)
    (name,) = other
    for node, named in (0, 1), (1, 0):
        said = world.nodes[node].inner.inbox.setup_errors["other_experiment", named]
        assert f"runtime.{name} (here" in said


def test_a_healthy_node_sends_one_frame_a_round_whoever_hears_it(tmp_path, monkeypatch):
    """Node 0 hears just what it heard in one run, while other nodes hear it than did then."""
    task, heard, said = small_task(LONG | {"steps": 100}), [], {}
    on_message, broadcast = Node.on_message, Node.broadcast

    def hear(node, frame):
        if node.world is first and not node.node:
            heard.append((first.now, frame))
        if node.world is first or node.node:
            on_message(node, frame)

    def say(node, frame):
        if not node.node:
            said.setdefault(node.world, []).append((node.world.now, frame))
        broadcast(node, frame)

    monkeypatch.setattr(Node, "on_message", hear)
    monkeypatch.setattr(Node, "broadcast", say)
    first = world_of(task, tmp_path / "first")
    first.run()
    again = world_of(task, tmp_path / "again")
    again.cut([0], {2, 3}, 1000)
    for time, frame in heard:
        again.at(time, lambda frame=frame: on_message(again.nodes[0], frame))
    again.run()
    assert [frame[5] for _, frame in said[first]] == [8] * 100
    assert said[again] == said[first]
