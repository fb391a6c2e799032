"""Large models, timed periods and weights on seeded schedules. Here 80 numbers are five pieces."""

import itertools
import random
from functools import partial

import numpy as np
import pytest

from pulm.replay import replay
from pulm.runs.step_counts import read_step_counts
from pulm_net import wire
from pulm_node.api import averaging, transfer
from pulm_node.api.adapter import StepVectors
from tests.node import scripted
from tests.node.schedule import BuiltIn, Node, World
from tests.node.scripted import REAL_LINKS, Counter, Plan
from tests.node.test_schedules import small_task
from tests.node.test_script_schedules import SYNCS, judge_all, warnings  # noqa: F401
from tests.support import thorough

pytestmark = pytest.mark.usefixtures("on_schedule", "small_pieces")
PIECES, PIECE = 5, 16
MARKS = 1, 10, 100
ONE_STEP = {"epochs": 1, "batches": 1, "lines": (), "agrees": False, "size": PIECES * PIECE}
EXACT = REAL_LINKS | {"algorithm.rounds": 1}


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr("pulm.pieces.WHOLE_BYTES", 0)
    monkeypatch.setattr("pulm.pieces.SMALLEST_BYTES", 8 * PIECE)
    monkeypatch.setattr("pulm.pieces.MOST_PIECES", PIECES)
    monkeypatch.setattr("pulm.pieces.MORE_FOR_A_NODE", 0)


class Marking(Counter):
    """Each step of node i adds `MARKS[i]` to every number, so a result shows who is in it."""

    def open_step(self, mask, own):
        steps = self.slot.own_submitted if self.slot.timer else own
        g = np.full(len(self.x), -float(MARKS[self.node] * steps))
        return StepVectors(self.x, lambda part, _: g[part], True, self.draft(), [len(g)])


@pytest.fixture
def marking(monkeypatch):
    monkeypatch.setattr(scripted, "Counter", Marking)


def on_sending(monkeypatch, action):
    """Call `action` with each node and decoded frame. It returns the nodes that lose the frame."""

    def transmit(node, frame):
        deaf = action(node, wire.decode(node.inner.inbox.identity, frame)) or ()
        for other in node.world.nodes:
            if other and node.node in other.inner.inbox.peers and other.node not in deaf:
                node.world.deliver(node, other, other.on_message, frame)

    monkeypatch.setattr(Node, "transmit", transmit)


def by_piece(world, node):
    pieces = world.nodes[node].program.script.weights()[:].reshape(PIECES, PIECE)
    assert (pieces == pieces[:, :1]).all(), "a piece was mixed in parts"
    return pieces[:, 0].tolist()


def paced(sync):
    return {"runtime.sync": sync} | ({"runtime.pace": 0.1} if sync == "clock" else {})


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.usefixtures("marking")
def test_a_lost_piece_costs_only_itself_and_is_in_the_record(sync, tmp_path, monkeypatch):
    sent = itertools.count()

    def lose_one(node, frame):
        return [0] if (node.node, frame.kind) == (2, 8) and next(sent) == 3 else []

    on_sending(monkeypatch, lose_one)
    world = Plan(**ONE_STEP).world(tmp_path, settings=EXACT | paced(sync)).run()
    assert by_piece(world, 1) == pytest.approx([111 / 3] * 5)
    assert by_piece(world, 0) == pytest.approx([111 / 3] * 3 + [1 / 3 + 10 / 2, 111 / 3])
    heard = np.concatenate([it.mixed() >= 0 for it in world.run_folder.segments(0)])
    assert heard[-PIECES:].tolist() == [[1, 1]] * 3 + [[1, 0], [1, 1]]
    assert world.nodes[0].program.script.steps.certificate == pytest.approx(1 / 6 + 1 / 3)


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.usefixtures("marking")
def test_a_death_between_two_pieces_leaves_each_piece_a_mean(sync, tmp_path, monkeypatch):
    sent = itertools.count()

    def die(node, frame):
        if (node.node, frame.kind) == (2, 8) and next(sent) == 2:
            node.kill()
            node.done = True
            return [0, 1]
        return []

    on_sending(monkeypatch, die)
    settings = EXACT | paced(sync) | {"algorithm.rounds": 1}
    world = Plan(**ONE_STEP).world(tmp_path, settings=settings).run()
    assert by_piece(world, 0) == pytest.approx([111 / 3] * 2 + [1 / 3 + 10 / 2] * 3)
    assert by_piece(world, 1) == pytest.approx([111 / 3] * 2 + [10 / 3 + 1 / 2] * 3)
    assert by_piece(world, 2) == [0] * 5, "half a step reached the model"
    assert not any(it.error for it in world.nodes)


@pytest.mark.parametrize("dies_at", [0, 2, 4])
@pytest.mark.parametrize("weights", [(None,) * 3, (10, 1, 5)])
def test_an_average_with_a_death_between_pieces_is_of_the_same_members_throughout(
    dies_at, weights, tmp_path, monkeypatch
):
    def die(node, frame):
        is_average = node.node == 2 and frame.stamp.exchange == averaging.TOPIC
        if is_average and averaging.HEAD.unpack_from(frame.array)[1] == dies_at:
            node.kill()
            node.done = True
            return [0, 1]
        return []

    on_sending(monkeypatch, die)
    plan = Plan(0, epochs=1, numbers=PIECES * PIECE, weights=weights)
    plan.world(tmp_path, settings=EXACT).run()
    values = [plan.value(node, 2, 0) for node in (0, 1)]
    right = np.average(values, axis=0, weights=[it or 1 for it in weights[:2]])
    assert [(it.mean.members, it.mean.ok) for it in plan.results] == [((0, 1), True)] * 2
    for result in plan.results:
        np.testing.assert_allclose(result.mean.value, right, atol=1e-14)


@pytest.mark.parametrize("size", [2, PIECES * PIECE])
@pytest.mark.parametrize("links", [REAL_LINKS, {}], ids=["all hear all", "a lossy ring"])
def test_a_weighted_average_is_within_its_certificate(size, links, tmp_path):
    plan = Plan(0, epochs=2, numbers=size, weights=(10, 0, 1))
    plan.world(tmp_path, settings=links).run()
    assert len(plan.results) == 6
    for it in plan.results:
        values = np.array([plan.value(node, it.line, it.turn) for node in range(3)])
        error = np.linalg.norm(it.mean.value - np.average(values, axis=0, weights=plan.weights))
        assert it.mean.ok
        assert error <= it.mean.certificate * np.linalg.norm(values, axis=1).max() + 1e-14


def test_an_average_in_which_nothing_has_weight_is_not_ok(tmp_path, warnings):  # noqa: F811
    plan = Plan(0, epochs=1, weights=(0, 0, 0))
    plan.world(tmp_path, settings=REAL_LINKS).run()
    assert [it.mean.ok for it in plan.results] == [False] * 3
    assert "all its members have a weight of 0" in warnings.text


@pytest.mark.usefixtures("marking")
def test_where_all_hear_all_agree_sends_each_piece_once_and_no_parcel(tmp_path, monkeypatch):
    sent = []
    on_sending(monkeypatch, lambda node, it: sent.append((it.stamp.exchange, len(it.array))))
    plan = Plan(**ONE_STEP | {"agrees": True}, weights=(10, 1, 5), apart=True)
    world = plan.world(tmp_path, settings=EXACT).run()
    assert sum(topic == averaging.TOPIC for topic, _ in sent) == 3 * PIECES
    assert max(size for topic, size in sent if topic == transfer.TOPIC) < 100  # only manifests
    stepped, apart = (np.average(it, weights=plan.weights) for it in (MARKS, range(3)))
    assert [by_piece(world, node) for node in range(3)] == [by_piece(world, 0)] * 3
    assert by_piece(world, 0) == pytest.approx([stepped + apart] * PIECES)


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.parametrize("overlap", [False, True])
@pytest.mark.usefixtures("marking")
def test_timed_scripts_weigh_a_slow_node_in_full_and_end_together(sync, overlap, tmp_path):
    plan = Plan(**ONE_STEP | {"batches": 6, "size": PIECE}, seconds=0.095, slowness=(1, 1, 5))
    settings = EXACT | paced(sync) | {"algorithm.local_seconds": 1, "algorithm.overlap": overlap}
    world = plan.world(tmp_path, settings=settings).run()
    entries = np.array([read_step_counts(world.run_folder.node(it)) for it in range(3)])
    counts, lengths = entries["count"], entries["count"] * entries["scale"]
    # The schedule runs an overlapping exchange in the steps' time, so then fewer fit.
    assert counts.tolist() == [[10] * 6, [10] * 6, [2] * 6] or overlap
    assert (counts[0] >= 4 * counts[2]).all()
    np.testing.assert_allclose(lengths, lengths[[1, 2, 0]], rtol=0.05)
    for node in world.nodes:
        (slot,) = node.program.script.slots
        assert (node.error, slot.steps) == (None, 6)
        assert slot.adapter.x[-1] == pytest.approx(lengths[0].sum() * np.mean(MARKS), rel=0.02)


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.thorough
def test_scripts_in_pieces_are_right_through_storms(sync, tmp_path, warnings, monkeypatch):  # noqa: F811
    def draw(*arguments, draw=Plan.draw):
        plan = draw(*arguments)
        plan.size = plan.numbers = 3 * PIECE
        return plan

    monkeypatch.setattr(Plan, "draw", draw)
    judge_all(thorough([7, 9], range(1, 21)), tmp_path, warnings, sync)


class Timed(BuiltIn):
    """A built-in task whose steps take random times, so no process repeats another's counts."""

    def __init__(self, draw, *arguments):
        super().__init__(*arguments)
        now = itertools.accumulate(iter(lambda: draw.uniform(0, 0.05), None))
        self.agent.local.timer.clock = partial(next, now)


@pytest.mark.parametrize("sync", SYNCS)
@pytest.mark.parametrize("overlap", thorough([True], [False, True]))
def test_a_timed_task_replays_through_storms(sync, overlap, tmp_path):
    settings = {"algorithm.local_seconds": 0.1, "algorithm.overlap": overlap, "runtime.sync": sync}
    task = small_task(settings | {"algorithm.step_size": 0.01, "steps": 16})
    for seed in thorough([2], range(12)):
        program = partial(Timed, random.Random(seed), task)
        world = World(task.experiment, program, tmp_path / str(seed), seed, 1 + seed % 3).run()
        assert replay(world.run_folder, task) > 0, seed
        assert len({*read_step_counts(world.run_folder.node(0))["count"].tolist()}) > 1
        ends = {it.program.agent.period for it in world.nodes if not it.error}
        assert len(ends) == 1 or world.self_paced, seed
