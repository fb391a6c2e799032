"""Scripts under seeded schedules of crashes, freezes, cuts, slow links and late starts."""

import logging
import random
import re
import shutil
from itertools import product

import numpy as np
import pytest

from pulm_node.api.calls import Call
from pulm_node.api.collective import Collective
from pulm_node.api.steps import Steps
from pulm_node.api.weights import AGREE_TOLERANCE
from pulm_node.sync.timing import Timing
from tests.node.schedule import LIMIT
from tests.node.scripted import REAL_LINKS, Counter, Plan
from tests.support import also, thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
SYNCS = ["barrier", "neighbours", "clock", *thorough([], ["auto"])]


@pytest.fixture
def warnings(caplog):
    caplog.set_level(logging.WARNING, "pulm")
    return caplog


def wrong_means(plan):
    """Return the results that are not the mean of their members' values in that very pass."""
    wrong = []
    for it in plan.results:
        inputs = np.array([plan.value(node, it.line, it.turn) for node in it.mean.members])
        bound = it.mean.certificate * np.linalg.norm(inputs, axis=1).max() + 1e-9
        if np.linalg.norm(it.mean.value - inputs.mean(axis=0)) > bound:
            wrong.append(it)
    return wrong


def add_troubles(world, seed, draw):
    """Some seeds freeze nodes in place of killing them, and most with faults also break links."""
    if seed % 3 == 0:
        world.kill = lambda victim, pause: setattr(victim, "frozen_until", world.now + 2 * pause)
    world.troubled_until = 0

    def break_links():
        world.break_links()
        world.troubled_until = world.now + 6

    for _ in range(seed % 4 and seed % 5 and 1):
        world.at(draw.uniform(0.5, 4), break_links)


def draw_world(seed, folder, sync):
    plan = Plan.draw(seed, (0, 1, 1) if sync == "clock" else (0, 1, 1, 2))
    draw, faults = random.Random(-seed), seed % 4
    settings = {
        "runtime.sync": sync,
        "algorithm.mixing": draw.choice(["uniform", "least-squares", "least-squares"]),
        "algorithm.local_steps": draw.choice([1, 1, 3] if plan.loop == "while" else [1, 1, 2, 4]),
        "algorithm.overlap": draw.random() < 0.3,
    } | (REAL_LINKS if draw.random() < 0.6 else {})
    late = draw.random() < 0.15
    slow = draw.random() < 0.15 and plan.optimizers == 1 and sync != "clock"
    settings |= {"runtime.min_nodes": 2, "network.kind": "full"} if late else {}
    if sync == "clock":
        settings |= {
            "runtime.pace": 0.05,
            "runtime.compute_seconds": plan.seconds * 1.2 * settings["algorithm.local_steps"],
        }
    starts = {0: 0, 1: 0, 2: draw.uniform(2, 5)} if late else None
    world = plan.world(folder, seed, faults, settings, starts)
    if slow:  # A message takes longer than the timeout.
        plan.size, world.rate = 8000, 50_000
    add_troubles(world, seed, draw)
    return plan, world, bool(faults or late)


def check_error(plan, world, node):
    """An error is right only if the script is wrong, or no quorum was left for this node."""
    error, others = str(node.error), [it for it in world.nodes if it is not node]
    if "different calls" in error or "without making that call" in error:
        assert plan.strays, error
    elif "many more batches" in error:
        skipped = [len(it) * plan.optimizers for it in plan.skips.values()]
        assert not plan.agrees, error
        assert max(skipped) - min(skipped) > 10, error
    else:
        assert re.search("and lacks|reaches no node|heard no other|run ended", error), error
        over = all(it.ended <= node.ended + 2 or it.error for it in others)
        # In the default network three nodes are a ring, which any node's absence breaks.
        broken = world.experiment.network.kind != "full" and (
            world.killed or any(it.ended <= node.ended or it.frozen_until for it in others)
        )
        assert over or broken or node.ended < world.troubled_until + 1, f"it had a quorum: {error}"


def check_ends(plan, world):
    """Judge the errors and the agreements. Returns the programs that agreed, by node."""
    programs = [node.program for node in world.nodes]
    for node in world.nodes:
        if node.error:
            check_error(plan, world, node)
    agreed = {it.node: it for it in programs if it.agreement and it.agreement.ok}
    for it in agreed.values():
        assert len(it.agreement.members) >= 2
        for other in (agreed[j] for j in it.agreement.members if j in agreed):
            same = other.agreement.members == it.agreement.members
            assert not same or other.agreed.tobytes() == it.agreed.tobytes(), "they disagree"
    return agreed


def judge(seed, folder, sync, warnings):
    """Returns what happened, for a census."""
    plan, world, troubled = draw_world(seed, folder, sync)
    warnings.clear()
    world.run()
    warned = "give each its own name=" in warnings.text
    # Nothing tells the passes of an unnamed line apart, if one node's loop leaves a pass out.
    warned |= any(len(lines) != len(plan.lines) for lines in plan.strays.values())
    assert not wrong_means(plan) or (warned and not plan.named), "two averages mixed in silence"
    for it in plan.results:
        assert it.mean.ok == (it.mean.nodes >= 2 and it.mean.certificate <= 1e-3)
        assert (it.mean.ok and it.mean.nodes == 3) or troubled or plan.strays, it
    algorithm, programs = world.experiment.algorithm, [node.program for node in world.nodes]
    for program in programs:
        for number, slot in enumerate(it for it in program.script.slots if it.shared):
            taken, mark = slot.adapter.x[:2]
            right = pytest.approx(100 * number, rel=2 * AGREE_TOLERANCE)
            assert mark == right, "two optimizers' weights were mixed"
            if algorithm.mixing == "least-squares":
                # The counter leaves out the period that `agree` cuts short.
                claimed = round(slot.steps - taken, 2)
                assert claimed < algorithm.local_steps, "it claims steps that nobody took"
                assert claimed >= 0 or (world.self_paced and troubled), "it has lost steps"
    agreed = check_ends(plan, world)
    if plan.agrees and plan.optimizers and not (troubled or plan.strays):
        assert [it.agreement.members for it in agreed.values()] == [(0, 1, 2)] * 3
    failed, away = (
        any(it.error for it in world.nodes),
        any(it.script.board.own.absences for it in programs),
    )
    return {"error": failed, "caught up": away and not failed, "slow": bool(world.rate)}


def judge_all(seeds, folder, warnings, sync="barrier"):
    census = []
    for seed in seeds:
        try:
            census.append(judge(seed, folder / "run", sync, warnings))
        except BaseException as error:
            error.add_note(f"on the schedule with seed {seed}")
            raise
        shutil.rmtree(folder / "run")
    return {key: np.mean([each[key] for each in census]) for key in census[0]}


@pytest.mark.parametrize("sync", thorough(["barrier"], SYNCS))
@pytest.mark.parametrize("part", range(thorough(1, 2)))
def test_every_outcome_is_right_and_an_error_only_where_none_is(part, sync, tmp_path, warnings):
    count = thorough(16, 80)
    shares = judge_all(range(part * count, (part + 1) * count), tmp_path, warnings, sync)
    assert shares["caught up"] > 0, shares
    assert shares["slow"] > 0 or sync == "clock" or count < 80, shares


@pytest.mark.parametrize(
    ("seed", "sync"),
    [(620, "barrier"), (620, "neighbours"), (235, "neighbours"), (629, "barrier"), (641, "auto")],
    ids=["queued statuses", "a halted step", "a source lags", "no steps", "a restart's first pass"],
)
def test_rare_schedules(seed, sync, tmp_path, warnings):
    judge(seed, tmp_path, sync, warnings)


@pytest.mark.thorough
@pytest.mark.parametrize(
    ("target", "name", "mutant", "said"),
    [
        (Call, "is_like", lambda *_: True, "mixed in silence"),
        (Counter, "finish", lambda _: True, "nobody took|they disagree"),
        (Collective, "_may_come", lambda *_: False, r"\(0, 1, 2\)"),
        (Steps, "counts", lambda steps: tuple(0 for it in steps.slots if it.shared), "lost steps"),
    ],
    ids=["any calls meet", "no weights travel", "nobody is waited for", "steps are not told"],
)
def test_the_oracle_catches_a_mutant(target, name, mutant, said, tmp_path, monkeypatch, warnings):
    monkeypatch.setattr(target, name, mutant)
    with pytest.raises(AssertionError, match=said):
        judge_all(range(160), tmp_path, warnings)


def freeze(world, node, at, seconds):
    world.at(at, lambda: setattr(world.nodes[node], "frozen_until", at + seconds))


def finished(world):
    assert [node.error for node in world.run().nodes] == [None] * len(world.nodes)
    return [node.program for node in world.nodes]


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.parametrize("loop", ["while", "straight", "range"])
@pytest.mark.parametrize("named", [True, also(False)])
@pytest.mark.thorough
def test_a_node_that_is_back_delays_nobody_and_changes_nothing(sync, loop, named, tmp_path):
    plan = Plan(epochs=12, batches=10, loop=loop, named=named, seconds=0.1)
    settings = REAL_LINKS | {"runtime.sync": sync, "runtime.compute_seconds": 0.12}
    world = plan.world(tmp_path, settings=settings)
    freeze(world, 2, at=3, seconds=7)
    programs = finished(world)
    assert not wrong_means(plan)
    for node in (0, 1):
        own = [it for it in plan.results if it.node == node]
        assert [(it.turn, it.mean.ok) for it in own] == [(turn, True) for turn in range(12)]
        times = np.array(plan.steps_at[node])
        assert np.diff(times[times > 10]).max() < 0.6, "it has waited for node 2"
    assert programs[0].agreement.members == ((0, 1, 2) if loop == "while" else (0, 1))
    assert len({program.agreed.tobytes() for program in programs}) == 1
    late = [it for it in plan.results if it.node == 2 and it.began > 10]
    assert all(it.seconds < 0.6 for it in late if not it.mean.ok)
    assert loop != "while" or late[-1].mean.members == (0, 1, 2)


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.parametrize("links", [REAL_LINKS, {"network.kind": "full"}], ids=["gossip", "pulm"])
def test_a_death_costs_one_timeout_and_then_nothing(sync, links, tmp_path):
    plan = Plan(optimizers=0, epochs=20, seconds=0.3)
    world = plan.world(tmp_path, settings=links | {"runtime.sync": sync})
    world.at(4, lambda: world.nodes[2].kill())
    world.run(until=60)
    own = [it for it in plan.results if it.node == 0]
    assert [it.mean.ok for it in own] == [True] * 20
    assert own[-1].mean.members == (0, 1)
    assert not wrong_means(plan)
    assert sum(it.seconds > 1 for it in own if it.began > 3) == 1


def seem_slow(node, seconds):
    """Lengthen one node's timeout, as its own estimate of a slow link does."""
    pacer = node.inner.pacer
    runtime = pacer.timing.runtime.model_copy(update={"death_timeout": seconds})
    pacer.timing = Timing.of(runtime, 0, loopback=False)


@pytest.mark.parametrize("nodes", [3, 5])
@pytest.mark.parametrize(("rounds", "late"), [(50, 3), (500, 3), (500, 8), also(10_000, 8)])
def test_a_member_that_begins_late_costs_the_others_few_rounds(nodes, rounds, late, tmp_path):
    """Node 1 still waits for the dead node 0 when the others begin, and relays their messages."""
    plan = Plan(optimizers=0, epochs=6, seconds=0.9, numbers=100, rounds=rounds)
    world = plan.world(
        tmp_path, settings=REAL_LINKS | {"nodes": nodes, "runtime.sync": "neighbours"}
    )
    world.at(2, lambda: seem_slow(world.nodes[1], late))
    world.at(2.5, lambda: world.nodes[0].kill())
    world.run(until=60)
    means = [it.mean for it in plan.results if it.began > 2.5]
    assert max(it.seconds for it in plan.results) > late
    assert {(it.members, it.ok) for it in means} == {(tuple(range(1, nodes)), True)}
    assert max(it.rounds for it in means) < 200
    assert not wrong_means(plan)


@pytest.mark.parametrize("sync", ["neighbours", "clock"])
@pytest.mark.thorough
def test_the_others_keep_getting_means_while_one_node_is_deaf(sync, tmp_path):
    plan = Plan(optimizers=0, epochs=100, seconds=0.1)
    settings = REAL_LINKS | {"nodes": 4, "runtime.sync": sync, "runtime.min_nodes": 2}
    world = plan.world(tmp_path, settings=settings)
    world.at(4, world.cut, range(3), [3], LIMIT)
    world.run(until=60)
    healthy = [it for it in plan.results if it.node < 3]
    assert len(healthy) == 300
    assert all(it.mean.ok and it.mean.nodes >= 3 for it in healthy)
    assert not any(it.mean.ok for it in plan.results if it.node == 3 and it.began > 4.5)
    assert not wrong_means(plan)


@pytest.mark.parametrize("seed", range(thorough(1, 4)))
@pytest.mark.thorough
def test_under_the_clock_steps_and_means_keep_coming_on_moving_links(seed, tmp_path):
    plan = Plan(epochs=8, batches=20, named=True, timeout=3.0)
    settings = REAL_LINKS | {"nodes": 6, "runtime.sync": "clock", "runtime.death_timeout": 5.0}
    world = plan.world(tmp_path, seed, settings=settings | {"runtime.pace": 0.05})
    world.at(3, world.move_links, 0.35)
    programs = finished(world)
    assert not wrong_means(plan)
    assert max(it.seconds for it in plan.results) < 3.2
    assert np.mean([it.mean.ok for it in plan.results]) > 0.7
    assert min(program.script.slots[0].steps for program in programs) == 160
    assert np.median(np.diff(plan.steps_at[0])) < 0.11  # two rounds of the pace


@pytest.mark.parametrize("links", [REAL_LINKS, {"network.kind": "full"}], ids=["gossip", "pulm"])
def test_an_average_returns_by_its_timeout_and_is_not_ok_without_a_quorum(links, tmp_path):
    plan = Plan(optimizers=0, epochs=10, seconds=0.5, timeout=0.4)
    world = plan.world(tmp_path, settings=links | {"runtime.sync": "clock"})
    world.at(3, world.partition, [0], LIMIT)
    finished(world)
    cut_off = [it for it in plan.results if it.node == 0 and it.began > 3]
    assert len(cut_off) > 3
    assert not any(it.mean.ok for it in cut_off)
    assert max(it.seconds for it in plan.results) < 0.5
    assert not wrong_means(plan)


def test_a_step_in_which_nobody_was_heard_is_reported_and_is_whole(tmp_path, warnings):
    plan = Plan(epochs=10, batches=5, lines=(), agrees=False, seconds=0.1)
    world = plan.world(tmp_path, settings=REAL_LINKS)
    world.at(3, world.cut, [1, 2], [0], LIMIT)
    slot = world.run(until=60).nodes[0].program.script.slots[0]
    assert slot.adapter.x[0] == pytest.approx(slot.steps)
    assert slot.steps == 50
    assert "node 0 heard no other node in step" in warnings.text


def run_with_an_absence(fault, leaves_at, sync, folder):
    """Run 160 steps, in which node 2 has a fault of three seconds from step `leaves_at` on."""
    plan = Plan(epochs=1, batches=160, lines=(), seconds=0.1)
    settings = {"runtime.sync": sync, "runtime.compute_seconds": 0.12}
    world = plan.world(folder, settings=REAL_LINKS | settings)
    faults = {
        "freeze": lambda: setattr(world.nodes[2], "frozen_until", world.now + 3),
        "kill": lambda: world.kill(world.nodes[2], 3),
        "cut": lambda: world.partition([2], 3),
    }

    def leave_when_due():
        if len(plan.steps_at.get(0, ())) >= leaves_at:
            faults[fault]()
        else:
            world.at(world.now + 0.05, leave_when_due)

    world.at(0, leave_when_due)
    assert [it.agreement.members for it in finished(world)] == [(0, 1, 2)] * 3
    return plan


@pytest.mark.thorough
@pytest.mark.parametrize("sync", ["neighbours", "clock", "auto"])
@pytest.mark.parametrize("leaves_at", [20, 125])
def test_without_a_barrier_a_node_that_is_cut_off_is_not_away_but_warns_that_it_trains_alone(
    leaves_at, sync, tmp_path, warnings
):
    plan = run_with_an_absence("cut", leaves_at, sync, tmp_path)
    assert len(plan.steps_at[2]) >= 160
    assert "node 2 heard no other node in step" in warnings.text
    assert "was away" not in warnings.text


@pytest.mark.parametrize(
    ("fault", "sync"),
    [("cut", "barrier"), *product(["freeze", "kill"], thorough(["barrier"], SYNCS))],
)
@pytest.mark.parametrize(("leaves_at", "is_late"), [(20, False), (125, True)])
def test_a_node_warns_just_if_it_was_away_towards_the_end(
    leaves_at, is_late, fault, sync, tmp_path, warnings
):
    plan = run_with_an_absence(fault, leaves_at, sync, tmp_path)
    said = re.findall(r"node (\d) was away for up to (\d+)%", warnings.text)
    missed = len(plan.steps_at[0]) - len(plan.steps_at[2])
    assert missed > 4
    assert [node for node, _ in said] == ["2"] * is_late
    # The last quarter is 40 steps. A restarted node does not know that it took the first five.
    most = missed + 2 + 5 * (fault == "kill")
    assert all(missed <= round(int(percent) * 0.4) <= most for _, percent in said)


@pytest.mark.parametrize("sync", ["barrier", "neighbours"])
def test_a_message_that_takes_longer_than_the_timeout_is_waited_for(sync, tmp_path, warnings):
    plan = Plan(epochs=2, size=16_000)
    world = plan.world(tmp_path, settings=REAL_LINKS | {"runtime.sync": sync})
    world.rate = 40_000  # Over three timeouts for a message.
    assert [it.agreed[0] for it in finished(world)] == pytest.approx([6] * 3)
    assert "heard no other" not in warnings.text


def test_a_restarted_script_goes_on_in_the_channel_model_where_the_others_are(tmp_path):
    world = Plan(batches=10, lines=(), agrees=False, seconds=0.05).world(tmp_path)
    world.at(2, lambda: world.kill(world.nodes[2], 1.5))
    scripts = [program.script for program in finished(world)]
    assert len({script.steps.channel_round for script in scripts}) == 1
    assert scripts[2].slots[0].missed


@pytest.mark.thorough
def test_scripts_end_together_after_the_fast_side_has_taken_the_slow_sides_count(tmp_path):
    """A freeze gives the slow side more epoch changes, so it is the fast side that jumps."""
    plan = Plan(epochs=1, batches=200, lines=(), agrees=False, loop="straight")
    settings = {"nodes": 4, "network.kind": "full", "runtime.sync": "neighbours"}
    world = plan.world(tmp_path, settings=settings | {"algorithm.mixing": "least-squares"})
    world.computing[0] = 0.08
    world.at(2, world.partition, [0, 1], 8)
    freeze(world, 1, at=4, seconds=2)
    slots = [program.script.slots[0] for program in finished(world)]
    assert [slot.steps for slot in slots] == [slots[0].steps] * 4
    assert all(slot.steps < slot.adapter.x[0] + 1e-6 <= 200.01 for slot in slots)
