"""The schema exchange on the gossip layer, under seeded schedules of loss, cuts and restarts."""

import pytest

from pulm import InputError, load_experiment
from pulm.errors import RunIsOver
from pulm_node.schema_exchange import SCORES, SchemaExchange
from tests.node.schedule import RUNTIME, World
from tests.support import thorough

pytestmark = pytest.mark.usefixtures("on_schedule")
NODES = 5
SETTINGS = RUNTIME | {"nodes": NODES, "runtime.sync": "neighbours"}
EXPECTED = [{i: b"stage %d of %d" % (stage, i) for i in range(NODES)} for stage in range(SCORES)]


class Site:
    """Agrees, and then only serves the others, as a site does while it trains."""

    journal = None

    def __init__(self, node, folder, senders, extra=b"", stages=SCORES):
        self.exchange, self.extra, self.stages = SchemaExchange(node, NODES), extra, stages
        self.tables, self.said = self.exchange.tables, []

    def life(self, node):
        for stage in range(self.stages):
            own = b"stage %d of %d" % (stage, self.exchange.node) + self.extra
            self.said.append((yield from self.exchange.gather(node, stage, own, 100)))
        yield from node.gossip.until(lambda: False)


def world_of(kind, folder, seed=0):
    experiment = load_experiment(None, SETTINGS | {"network.kind": kind})
    return World(experiment, Site, folder, seed, faults=0)


@pytest.mark.parametrize("kind", ["full", "ring", "latent"])
def test_all_sites_learn_all_statements_and_one_that_lost_them_learns_them_again(kind, tmp_path):
    for seed in range(thorough(2, 40)):
        world = world_of(kind, tmp_path / str(seed), seed)
        world.loss = world.random.choice([0, 0.05, 0.3])
        world.at(world.random.uniform(0.5, 2), world.break_links)
        for time in (world.random.uniform(1, 3), 40):
            victim = world.random.randrange(NODES)
            world.at(time, lambda w=world, i=victim: w.kill(w.nodes[i], 1))
        for until in (39, 60):
            found = [node.program.said for node in world.run(until).nodes]
            assert found == [EXPECTED] * NODES, f"seed {seed}"


def test_sites_that_have_agreed_fall_silent(tmp_path):
    world = world_of("ring", tmp_path).run(until=20)
    sent = [node.inner.outbox.bytes_sent for node in world.nodes]
    assert min(sent) > 0
    assert [node.inner.outbox.bytes_sent for node in world.run(until=40).nodes] == sent


def test_a_site_that_comes_back_with_other_data_stops_and_changes_nothing(tmp_path):
    world = world_of("ring", tmp_path).run(until=20)
    world.program = lambda *arguments: Site(*arguments, extra=b", changed")
    world.kill(world.nodes[2], 1)
    assert isinstance(error := world.run(until=40).nodes[2].error, InputError)
    assert "node 2 has other data or settings" in str(error)
    world.program = Site
    world.start(2)
    assert world.run(until=60).nodes[2].program.said == EXPECTED


def test_a_site_that_comes_back_while_the_others_pool_their_scores_is_too_late(tmp_path):
    world = world_of("full", tmp_path)
    world.program = lambda node, *rest: Site(node, *rest, stages=SCORES + (node != 2))
    world.run(until=20).kill(world.nodes[2], 1)
    assert isinstance(world.run(until=30).nodes[2].error, RunIsOver)
