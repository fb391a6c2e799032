"""The project's own rules, measured with packets between network namespaces."""

import socket
import struct
import time
from contextlib import suppress
from itertools import groupby, pairwise
from statistics import mean, median, quantiles
from typing import NamedTuple

import pytest

from pulm_net.addresses import BARRIER_PORT, DATA_PORT
from pulm_netem.plans.faults import BARRIER, Fault
from pulm_netem.rules import (
    CLEAR,
    NetemBackend,
    NetemDatagramBackend,
    NftBackend,
    NftDatagramBackend,
)
from tests.netem.lan import Lan

SO_RCVBUFFORCE, SO_SNDBUFFORCE, SO_TIMESTAMP = 33, 32, 29
SIZE = 1000
netem = pytest.mark.parametrize(
    "lan", [pytest.param(NetemBackend, marks=pytest.mark.netem)], indirect=True
)
both = pytest.mark.parametrize(
    "lan",
    [
        pytest.param(NetemBackend, marks=pytest.mark.netem),
        pytest.param(NftBackend, marks=pytest.mark.root),
    ],
    indirect=True,
)


@pytest.fixture(scope="module")
def wired():
    with Lan([0, 1, 10, "coordinator"]) as lan:
        for sender in lan.address:  # So that no measurement waits for ARP.
            for receiver in set(lan.address) - {sender}:
                assert send(lan, sender, receiver, 1).numbers == [0]
        yield lan


@pytest.fixture
def lan(wired, request):
    if getattr(wired, "backend", None) is not request.param:
        wired.take_over(request.param)
    yield wired
    wired.apply()


class Arrivals(NamedTuple):
    sent: int
    numbers: list[int]
    delays: list[float]
    times: list[float]

    @property
    def lost(self):
        return 1 - len(set(self.numbers)) / self.sent


def send(lan, sender, receiver, count, source=DATA_PORT, target=7000):
    """What arrives whole of `count` datagrams, timed by the kernel."""
    arrivals = Arrivals(count, [], [], [])
    with (
        lan.socket(sender, socket.SOCK_DGRAM, source) as out,
        lan.socket(receiver, socket.SOCK_DGRAM, target) as into,
    ):
        out.setsockopt(socket.SOL_SOCKET, SO_SNDBUFFORCE, 2**25)
        into.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 2**25)
        into.setsockopt(socket.SOL_SOCKET, SO_TIMESTAMP, 1)
        for number in range(count):
            packet = struct.pack("id", number, time.time()).ljust(SIZE)
            out.sendto(packet, (lan.address[receiver], target))
        into.settimeout(0.05)
        drained = False
        while True:
            with suppress(TimeoutError):
                while True:
                    data, ((*_, stamp),), *_ = into.recvmsg(SIZE, 64)
                    number, sent = struct.unpack_from("id", data)
                    seconds, micros = struct.unpack("ll", stamp)
                    arrivals.numbers.append(number)
                    arrivals.times.append(seconds + micros / 1e6)
                    arrivals.delays.append(arrivals.times[-1] - sent)
            if drained or arrivals.numbers == list(range(count)):
                return arrivals
            queues = lan.shell(sender, "tc -s qdisc show") + lan.shell(receiver, "tc -s qdisc show")
            drained = queues.count("backlog") == queues.count("backlog 0b")


def assert_clean(lan, *path, **ports):
    arrivals = send(lan, *path, 200, **ports)
    assert arrivals.numbers == list(range(200))
    assert median(arrivals.delays) < 0.02


def measure(lan, kind, count=2000, **amounts):
    """The arrivals on 0→1 under this fault, which must show on no other path."""
    lan.apply(Fault(kind, "", ((0, 1),), **amounts))
    assert_clean(lan, 1, 0)
    assert_clean(lan, 0, 10)
    assert_clean(lan, 0, 1, source=40000, target=DATA_PORT)  # as 1→0's acknowledgements go
    assert_clean(lan, 0, "coordinator", source=40000, target=BARRIER_PORT)
    assert_clean(lan, "coordinator", 1, source=BARRIER_PORT)
    return send(lan, 0, 1, count)


def runs_lost(arrivals):
    arrived = set(arrivals.numbers)
    runs = groupby(number in arrived for number in range(arrivals.sent))
    return [len(list(run)) for came, run in runs if not came]


# The kernel's draws take no seed, so each margin is at least five standard deviations.
@both
def test_loss_is_as_asked_and_independent(lan):
    arrivals = measure(lan, "loss", amount=0.3)
    assert arrivals.lost == pytest.approx(0.3, abs=0.055)
    assert mean(runs_lost(arrivals)) == pytest.approx(1 / 0.7, abs=0.2)


@netem
def test_loss_in_bursts_has_its_share_and_its_length(lan):
    arrivals = measure(lan, "loss", 6000, amount=0.3, burst=5)
    assert arrivals.lost == pytest.approx(0.3, abs=0.08)
    assert mean(runs_lost(arrivals)) == pytest.approx(5, abs=1.3)


@netem
def test_delay_is_as_asked(lan):
    arrivals = measure(lan, "delay", 100, amount=0.5)
    assert arrivals.numbers == list(range(100))
    assert 0.5 <= min(arrivals.delays) < 0.6


@netem
def test_jitter_spreads_the_delay(lan):
    arrivals = measure(lan, "delay", 300, amount=1.5, jitter=1.0)
    low, middle, high = quantiles(arrivals.delays)
    assert arrivals.lost == 0
    assert min(arrivals.delays) >= 0.5
    assert (middle, high - low) == pytest.approx((1.5, 1.0), abs=0.35)


@netem
def test_reordered_packets_overtake(lan):
    numbers = measure(lan, "reorder", 500, amount=0.3).numbers
    assert sorted(numbers) == list(range(500)) != numbers
    # Behind a long delay, those that overtake can be counted.
    link = ((0, 1),)
    lan.apply(Fault("reorder", "", link, amount=0.3), Fault("delay", "", link, amount=1.0))
    delays = send(lan, 0, 1, 1000).delays
    assert mean(delay < 1 for delay in delays) == pytest.approx(0.3, abs=0.075)


@netem
def test_duplication_is_as_asked(lan):
    arrivals = measure(lan, "duplicate", amount=0.3)
    assert arrivals.lost == 0
    assert len(arrivals.numbers) / 2000 == pytest.approx(1.3, abs=0.055)


@netem
def test_duplication_goes_with_other_faults_on_the_same_node(lan):
    twice = Fault("duplicate", "", ((0, 1), (0, 10)), amount=1.0)
    lan.apply(twice, Fault("delay", "", ((0, 1),), amount=0.3))
    slow = send(lan, 0, 1, 50)
    assert len(slow.numbers) == 100
    assert min(slow.delays) >= 0.3
    lan.apply()
    assert_clean(lan, 0, 10)
    assert not lan.shell(0, "ip link show type ifb")


@netem
def test_corrupted_packets_fail_their_checksums(lan):
    def failed():
        names, counts = (
            line.split() for line in lan.shell(1, "grep ^Udp: /proc/net/snmp").splitlines()
        )
        return int(counts[names.index("InCsumErrors")])

    before = failed()
    assert measure(lan, "corrupt", amount=0.3).lost == pytest.approx(0.3, abs=0.055)
    assert (failed() - before) / 2000 == pytest.approx(0.29, abs=0.055)


@netem
def test_a_rate_limit_is_as_asked(lan):
    arrivals = measure(lan, "rate", 120, amount=5e5)
    on_the_wire = 8 * (SIZE + 42)
    assert arrivals.lost == 0
    gaps = [later - earlier for earlier, later in pairwise(arrivals.times)]
    assert on_the_wire / mean(gaps) == pytest.approx(5e5, rel=0.2)


@both
def test_a_flapping_link_is_down_and_up_in_turns(lan):
    assert measure(lan, "flap", 50, period=4).lost == 1
    for age, lost in (2.1, 0), (4.1, 1):
        lan.apply(Fault("flap", "", ((0, 1),), period=4), age=age)
        assert send(lan, 0, 1, 50).lost == lost


@both
def test_moving_links_are_drawn_anew_in_each_period(lan):
    fault = Fault("move", "", ((0, 1), (1, 0)), amount=0.5, period=1, seed=1)
    found = []
    for age in range(6):
        lan.apply(fault, age=age + 0.5)
        found.append(tuple(link for link in fault.links if send(lan, *link, 5).lost))
    assert found == [fault.links_down(age) for age in range(6)]
    assert len(set(found)) > 2


@both
def test_a_one_way_cut_leaves_tcp_the_other_way_working(lan):
    assert measure(lan, "cut", 50).lost == 1
    for publisher, subscriber in (1, 0), (0, 1):
        with (
            lan.socket(publisher, socket.SOCK_STREAM, DATA_PORT) as listener,
            lan.socket(subscriber, socket.SOCK_STREAM) as dialer,
        ):
            listener.listen()
            dialer.settimeout(30 if publisher == 1 else 0.5)
            assert (dialer.connect_ex(listener.getsockname()) == 0) == (publisher == 1)


@both
def test_healing_one_link_leaves_another_as_it_was(lan):
    cut, loss = (
        Fault("cut", "", ((0, 1), (1, 0))),
        Fault("loss", "", ((0, 10), (10, 0)), amount=0.5),
    )
    lan.apply(cut, loss)
    assert send(lan, 0, 1, 50).lost == send(lan, 1, 0, 50).lost == 1
    lan.apply(loss)
    for link in cut.links:
        assert_clean(lan, *link)
    for link in loss.links:
        assert send(lan, *link, 1000).lost == pytest.approx(0.5, abs=0.08)


@netem
def test_healing_one_fault_leaves_nothing_of_it_under_another(lan):
    link = ((0, 1),)
    slow = Fault("delay", "", link, amount=0.2)
    mangling = [Fault(kind, "", link, amount=0.5) for kind in ("reorder", "corrupt", "duplicate")]
    bursts = Fault("loss", "", link, amount=0.5, burst=3)
    lan.apply(slow, bursts, Fault("rate", "", link, amount=1e4), *mangling)
    lan.apply(slow)
    arrivals = send(lan, 0, 1, 200)
    assert arrivals.numbers == list(range(200))
    assert 0.2 <= min(arrivals.delays) <= max(arrivals.delays) < 5


@both
def test_a_rule_follows_its_peer_to_a_new_address(lan, monkeypatch):
    cut = Fault("cut", "", ((0, 1), (1, 0)))
    lan.apply(cut)
    with monkeypatch.context() as patch:
        patch.setitem(lan.address, 1, lan.address[10])
        lan.apply(cut)
    there, back = (lan.backend.ends((0, peer)) for peer in (10, 1))
    assert send(lan, *there, 50).lost == 1
    assert_clean(lan, *back)


@both
def test_the_kernel_counts_the_packets_that_met_a_rule(lan):
    holder, peer = lan.backend.ends((0, 10))
    lan.apply(Fault("loss", "", ((0, 10),), amount=0.5))
    before = lan.rules[holder].packets()[peer]
    send(lan, 0, 10, 100)
    send(lan, 10, 0, 7)
    lan.apply()
    assert lan.rules[holder].packets()[peer] - before == 100


@both
def test_a_fresh_process_heals_what_a_dead_one_left(lan):
    lan.apply(Fault("cut", "", ((0, 1), (1, 0))))
    lan.shell(0, CLEAR)
    assert "pulm" not in lan.shell(0, "nft list ruleset || true")
    assert "htb" not in lan.shell(0, "tc qdisc show")
    lan.take_over(lan.backend)
    assert_clean(lan, 0, 1)
    assert_clean(lan, 1, 0)


@netem
def test_the_probes_pass_where_the_rules_work(lan):
    lan.shell("coordinator", NetemBackend.probe + NetemBackend.duplicate_probe + CLEAR)
    assert not lan.shell("coordinator", "ip link show type ifb")


@pytest.mark.parametrize(
    "lan",
    [
        pytest.param(NetemDatagramBackend, marks=pytest.mark.netem),
        pytest.param(NftDatagramBackend, marks=pytest.mark.root),
    ],
    indirect=True,
)
def test_faults_on_datagrams_are_made_and_counted_at_one_receiver(lan, monkeypatch):
    link = ((0, 1),)
    lan.shell("coordinator", lan.backend.probe + "\n" + CLEAR)
    lan.apply(Fault("loss", "", link, amount=0.3))
    assert not lan.rules[0].applied
    assert send(lan, 0, 1, 2000, source=40000).lost == pytest.approx(0.3, abs=0.055)
    for path in (1, 0), (0, 10), (10, 1):
        assert_clean(lan, *path)
    lan.apply()
    assert_clean(lan, 0, 1)
    assert lan.rules[1].packets()[0] == 2000
    if not lan.backend.only_drops:
        lan.apply(Fault("duplicate", "", link, amount=1.0), Fault("delay", "", link, amount=0.3))
        slow = send(lan, 0, 1, 50)
        assert (len(slow.numbers), min(slow.delays) >= 0.3) == (100, True)
        lan.apply(Fault("delay", "", link, amount=0.1))
        assert send(lan, 0, 1, 50).numbers == list(range(50))
    monkeypatch.setitem(lan.address, BARRIER, lan.address["coordinator"])
    lan.apply(Fault("cut", "", ((1, BARRIER),)))
    assert send(lan, "coordinator", 1, 50, source=BARRIER_PORT).lost == 1
    assert_clean(lan, "coordinator", 0, source=BARRIER_PORT)
    lan.shell(1, CLEAR)
    assert not lan.shell(1, "ip link show type ifb")
    assert_clean(lan, "coordinator", 1, source=BARRIER_PORT)
    monkeypatch.undo()
    lan.take_over(lan.backend)
