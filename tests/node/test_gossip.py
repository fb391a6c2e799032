"""The gossip layer by itself, with no node around it."""

import itertools
import math
import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm.gossip import Entry
from pulm_coordinator.protocol import decode_vote
from pulm_coordinator.rounds import Outcome
from pulm_net.frames import Rejected
from pulm_node.gossip import PACKET_BYTES, Gossip, Table, keep_first
from pulm_node.sync.rendezvous import Presence
from pulm_node.sync.vote import next_epoch

TOPIC = b"the test"


def table_of(node, nodes=4, **options):
    return Table(TOPIC, node, nodes, bytes, **options)


def passed_on(sender, receiver, now=0.0):
    for packet in sender.packets(now):
        receiver.receive(sender.node, packet, now)
    return receiver.values(now)


class Network:
    """Nodes on directed links that lose packets, with each node's clock set to another time."""

    def __init__(self, links, nodes, loss=0.0, seed=0, **options):
        self.links, self.loss, self.random, self.now = links, loss, random.Random(seed), 0.0
        self.options, self.count, self.sent = options, nodes, []
        self.nodes, self.tables = {}, {}
        for node in range(nodes):
            self.start(node)

    def start(self, node):
        offset = self.random.uniform(0, 1e6)

        def broadcast(topic, packet):
            self.sent.append((self.now, node))
            for sender, receiver in self.links:
                if sender == node and receiver in self.nodes and self.random.random() >= self.loss:
                    other = self.nodes[receiver]
                    other.receive(node, topic, packet, other.clock())
            return 0.0

        self.nodes[node] = Gossip(broadcast, lambda: self.now + offset)
        self.tables[node] = table_of(node, self.count, **self.options)
        self.nodes[node].open(self.tables[node])

    def publish(self, node, value):
        self.tables[node].publish(value, self.nodes[node].clock())

    def run(self, seconds, refresh=False):
        for _ in range(round(seconds * 100)):
            self.now += 0.01
            for node, gossip in self.nodes.items():
                if refresh:
                    self.tables[node].refresh(gossip.clock())
                gossip.send_due()
        return [self.tables[node].values(it.clock()) for node, it in self.nodes.items()]


def ring(nodes):
    return [(node, (node + 1) % nodes) for node in range(nodes)]


@pytest.mark.parametrize("seed", range(5))
def test_every_value_goes_round_a_one_way_ring_that_loses_half(seed):
    network, values = Network(ring(12), 12, 0.5, seed), {i: b"of %d" % i for i in range(12)}
    for node, value in values.items():
        network.publish(node, value)
    assert network.run(20) == [values] * 12


def test_a_node_that_only_listens_gets_all_and_one_that_only_sends_is_counted():
    network = Network([(0, 1), (1, 2)], 3)
    for node in (0, 1):
        network.publish(node, b"%d" % node)
    assert network.run(1) == [{0: b"0"}, {0: b"0", 1: b"1"}, {0: b"0", 1: b"1"}]


@given(st.lists(st.tuples(st.integers(1, 3), st.binary(max_size=2)), max_size=8), st.randoms())
def test_neither_order_nor_repeats_change_what_is_merged(published, random):
    tables, packets = {node: table_of(node) for node in (1, 2, 3)}, []
    for node, value in published:
        tables[node].publish(value, 0)
        passed_on(tables[node], tables[node % 3 + 1])
        packets += tables[node].packets(0)
    listener, packets = table_of(0), packets + random.sample(packets, len(packets) // 2)
    for packet in random.sample(packets, len(packets)):
        listener.receive(1, packet, 0)
    assert listener.values(0) == dict(published)


def test_a_restarted_node_that_remembers_nothing_is_believed_again():
    network = Network(ring(5), 5)
    for version in range(9):
        network.publish(2, b"old %d" % version)
    network.run(1)
    network.start(2)
    network.publish(2, b"new")
    assert network.run(2) == [{2: b"new"}] * 5


def test_in_a_table_that_may_not_change_the_first_value_stays_and_its_node_is_told():
    network = Network(ring(3), 3, supersedes=keep_first)
    network.publish(0, b"first")
    network.run(1)
    network.start(0)
    network.publish(0, b"second")
    assert network.run(2)[1:] == [{0: b"first"}] * 2
    assert network.tables[0].own_as_heard == b"first"


def test_a_dead_nodes_entry_drops_out_everywhere_and_the_living_stay():
    network = Network([*itertools.permutations(range(4), 2)], 4, 0.3, max_age=2, slowest=0.2)
    for node in range(4):
        network.publish(node, b"here")
    assert [len(it) for it in network.run(5, refresh=True)] == [4] * 4
    del network.nodes[3]
    assert [sorted(it) for it in network.run(2.1, refresh=True)] == [[0, 1, 2]] * 3


def test_a_table_is_sent_ever_more_rarely_and_not_at_all_unless_it_is_wanted():
    wanted = [True]
    network = Network([], 1, slowest=4, wanted=lambda _: wanted[0])
    network.publish(0, b"")
    network.run(12)
    gaps = [later - sooner for (sooner, _), (later, _) in itertools.pairwise(network.sent)]
    assert gaps == pytest.approx([0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2, 4], abs=0.011)
    wanted[0], network.sent = False, []
    network.run(12)
    assert network.sent == []


def test_a_thousand_equal_values_take_one_record():
    table = table_of(0, 1000)
    for node in range(1, 1000):
        table.merge(node, Entry(1, b"ready"), 0)
    assert [len(packet) for packet in table.packets(0)] == [4 + 18 + 125 + 5]
    assert len(passed_on(table, table_of(0, 1000))) == 999


def test_a_large_table_is_spread_over_packets_that_each_serve_alone():
    table, listener = table_of(0, 12), table_of(0, 12)
    for node in range(1, 12):
        table.merge(node, Entry(1, bytes([node]) * (PACKET_BYTES // 2)), 0)
    assert [len(passed_on(table, listener)) for _ in range(3)] == [4, 8, 11]


@pytest.mark.parametrize(("depth", "records"), [(0, [100, 1, 1, 1, 100]), (1, [100] * 5)])
def test_a_table_of_many_records_sends_only_its_news_in_between(depth, records):
    table, sent = table_of(0, 101), []
    table.depth = depth
    for node in range(1, 101):
        table.merge(node, Entry(1, b"%d" % node), 0)
    for quarter in range(5):
        table.merge(7, Entry(2 + quarter, b"news"), quarter / 4)
        sent.append(passed_on(table, table_of(0, 101), quarter / 4))
    assert [len(it) for it in sent] == records
    assert all(it[7] == b"news" for it in sent)


def test_a_packet_that_comes_before_its_table_is_open_is_kept():
    gossip, table, early = Gossip(None, float), table_of(0), table_of(1)
    early.publish(b"early", 0)
    gossip.receive(1, TOPIC, early.packets(0)[0], 0)
    gossip.open(table)
    assert table.values(0) == {1: b"early"}


def test_waiting_ends_when_the_test_says_so_or_the_time_is_up():
    now = [0.0]
    gossip = Gossip(None, lambda: now[0])
    for done_at, done in ((1.5, True), (math.inf, False)):
        now[0], waiting = 0.0, gossip.until(lambda at=done_at: now[0] >= at, 2)
        for now[0] in (0.0, 1.0):
            assert next(waiting).deadline == 2
        now[0] = 2
        with pytest.raises(StopIteration) as stop:
            next(waiting)
        assert stop.value.value is done


@pytest.mark.parametrize("decode", [Presence.decode, decode_vote])
@given(st.integers(0, 70), st.binary(max_size=12), st.integers(0, 12))
def test_no_damage_to_a_packet_breaks_a_table(decode, at, junk, cut):
    sender, table = table_of(1), Table(TOPIC, 0, 4, decode)
    sender.publish(value := Presence(True, False, 1, 5, (0, 5)).encode(), 0)
    table.publish(value, 0)
    (packet,) = sender.packets(0)
    try:
        table.receive(1, packet[:at] + junk + packet[at + cut :], 0)
    except Rejected:
        assert table.values(0).keys() == {0}
    table.refresh(0)
    assert (
        passed_on(table, table_of(3)).keys() | {3} == table.values(0).keys() | {3} <= {0, 1, 2, 3}
    )


def test_different_decisions_in_one_epoch_begin_different_later_epochs():
    first, causes = next_epoch(5, 9, Outcome.SWITCH, b"a"), list(Outcome)[1:4]
    numbers = {
        next_epoch(first.number, round, it, b"a").number for round in range(9) for it in causes
    }
    assert len(numbers) == 27
    assert min(numbers) > first.number > 5
