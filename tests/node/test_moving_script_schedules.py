"""Scripts under the clock, on seeded links that move, with the default timeouts."""

import pytest

from tests.node.schedule import LIMIT
from tests.node.scripted import REAL_LINKS, Plan
from tests.support import thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
SETTINGS = REAL_LINKS | {
    "nodes": 4,
    "algorithm.rounds": 4,
    "runtime.sync": "clock",
    "runtime.death_timeout": 2.5,
}


def final_weights(world):
    """Run the scripts, none of which may fail, and return the different weights that they hold."""
    world.run()
    assert [it.error for it in world.nodes] == [None] * 4
    return {tuple(it.program.agreed) for it in world.nodes}


def once(world, test, action, *arguments):
    """Take an action as soon as any node's status passes the test."""
    if any(test(it.program.script.board.own) for it in filter(None, world.nodes)):
        action(*arguments)
    else:
        world.at(world.now + 0.005, once, world, test, action, *arguments)


def is_near_the_end(status):
    return status.step >= 14


def has_agreed_on_a_mean(status):
    return any(it.call.kind == "agree" and it.members for it in status.operations)


def short_script(folder, seed=0, settings=None, **plan):
    return Plan(epochs=2, batches=8, **plan).world(folder, seed, 0, SETTINGS | (settings or {}))


@pytest.mark.parametrize("seed", range(thorough(3, 12)))
def test_all_scripts_end_with_the_same_weights(seed, tmp_path):
    world = short_script(tmp_path, seed, named=True, timeout=10)
    world.move_links(up=0.35)
    assert len(final_weights(world)) == 1


@pytest.mark.parametrize("links", [([3], range(3)), (range(3), [3])], ids=["mute", "deaf"])
def test_a_node_that_is_silent_for_two_timeouts_at_the_end_is_in_the_mean(links, tmp_path):
    world = short_script(tmp_path, lines=())
    once(world, is_near_the_end, world.cut, *links, 5)
    assert len(final_weights(world)) == 1
    assert {it.program.agreement.members for it in world.nodes} == {(0, 1, 2, 3)}


def test_a_death_holds_up_the_end_for_four_timeouts_in_all(tmp_path):
    world, died = short_script(tmp_path), []
    once(world, is_near_the_end, lambda: died.append(world.now) or world.nodes[3].kill())
    for node in world.run(until=30).nodes[:3]:
        assert (node.error, node.program.agreement.members) == (None, (0, 1, 2))
        assert node.ended - died[0] == pytest.approx(4 * 2.5, abs=2)


@pytest.mark.parametrize("seed", [0, 2])
def test_a_node_that_just_misses_agree_takes_the_agreed_bits(seed, tmp_path):
    """Under simulated loss, the members' means differ until they have taken node 0's copy."""
    world = short_script(tmp_path, seed, {"network.loss": 0.4}, lines=(), apart=True)
    from_node_3 = [(3, 0), (3, 1), (3, 2)]
    once(world, is_near_the_end, world.cuts.update, from_node_3)
    once(world, has_agreed_on_a_mean, world.cuts.subtract, from_node_3)
    once(world, has_agreed_on_a_mean, world.cut, [0], range(4), 4)
    assert len(final_weights(world)) == 1
    assert not world.nodes[3].program.agreement.ok


def test_a_deaf_node_takes_its_share_of_a_step_while_it_is_mixed_and_then_whole_steps(tmp_path):
    """The others mix it for two seconds. Whole steps would then count its data four times."""
    world = Plan(epochs=1, batches=200, lines=(), agrees=False).world(tmp_path, 0, 0, SETTINGS)
    slot = world.run(until=6).nodes[3].program.script.slots[0]
    world.cut(range(3), [3], LIMIT)

    def length_of_a_step(since, until):
        world.run(until=since)
        counted, taken = slot.steps, slot.adapter.x[0]
        world.run(until=until)
        return (slot.adapter.x[0] - taken) / (slot.steps - counted)

    assert length_of_a_step(6.5, 7.5) == pytest.approx(1 / 4)
    assert length_of_a_step(8.5, 9.5) == pytest.approx(1)


def test_a_script_that_names_pulm_keeps_the_timetable_of_its_steps(tmp_path):
    """Its steps go by PULM-DGD, with several rounds each, although a step of PULM has one."""
    weights = []
    for name in ("pulm-dgd", "pulm"):
        world = short_script(tmp_path / name, 0, {"algorithm.name": name}, lines=())
        weights.append(final_weights(world))
        assert not any(it.program.script.board.node.inbox.rejected.total() for it in world.nodes)
    assert weights[0] == weights[1]
