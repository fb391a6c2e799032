"""Link faults in a wrapper: the emulator on made-up time, and the wrappers on real sockets."""

import random
import socket
import time
from contextlib import closing
from itertools import groupby

import pytest
import zmq
from hypothesis import given
from hypothesis import strategies as st

from pulm_net import wire
from pulm_net.addresses import Address, listen
from pulm_net.faults import emulator
from pulm_net.faults.emulator import Emulator
from pulm_net.faults.rules import BARRIER, Impairment, RuleFile
from pulm_net.faults.wrappers import FaultyReceiver, FaultyTransport
from pulm_net.frames import Identity
from pulm_net.zeromq import ZeroMQ
from tests.support import wait_for

COUNT = 20_000


def through(rule, count=COUNT, ordered=False, size=4, gap=0.001):
    """When each numbered packet comes out, in the order of coming out."""
    link, out = Emulator(ordered, random.Random(0)), []
    for number in range(count + 1):
        now = number * gap if number < count else 1e9
        while (due := link.next_due) <= now:
            out.append((int.from_bytes(link.take(due)[1]), due))
        if number < count:
            link.put(0, number.to_bytes(size), rule, now)
    return out


@pytest.mark.parametrize(
    ("rule", "share"),
    [
        (Impairment(loss=1), 0),
        (Impairment(loss=0.3), 0.7),
        (Impairment(loss=0.5, corrupt=0.2), 0.4),
        (Impairment(duplicate=0.25), 1.25),
        (Impairment(burst_loss=0.2, burst=5), 0.8),
    ],
)
def test_the_share_that_comes_is_the_one_asked_for(rule, share):
    assert len(through(rule)) / COUNT == pytest.approx(share, rel=0.03)


def test_bursts_have_the_length_asked_for():
    came = {number for number, _ in through(Impairment(burst_loss=0.2, burst=5))}
    runs = [len([*run]) for lost, run in groupby(n not in came for n in range(COUNT)) if lost]
    assert sum(runs) / len(runs) == pytest.approx(5, rel=0.1)


def test_jitter_reorders_datagrams_but_not_a_stream():
    for ordered in (False, True):
        out = through(Impairment(delay=0.1, jitter=0.02), 500, ordered)
        assert all(0.08 <= at - number / 1000 <= 0.12 for number, at in out)
        assert ([number for number, _ in out] == [*range(500)]) is ordered


def test_a_narrow_link_carries_its_rate_and_shows_the_bytes_on_their_way():
    assert [at for _, at in through(Impairment(rate=8000), 3, size=500, gap=0)] == [0.5, 1, 1.5]
    link = Emulator(ordered=True)
    for _ in range(2):
        link.put(3, bytes(1000), Impairment(rate=8000), now=0)
    assert [*link.under_way(0.25)] == [(3, 250)]


def test_what_is_held_back_is_bounded_and_comes_in_order_when_the_link_heals(monkeypatch):
    monkeypatch.setattr(emulator, "MOST_HELD_BYTES", 10 * (100 + emulator.BOOKKEEPING_BYTES))
    link = Emulator(ordered=True)
    for number in range(50):
        link.put(1, number.to_bytes(100), Impairment(delay=60), now=0)
    link.release(1, now=1)
    assert [int.from_bytes(it) for _, it in iter(lambda: link.take(1), None)] == [*range(10)]


shares = st.floats(0, 1)
rules = st.builds(Impairment, shares, shares, st.floats(1, 9), *[shares] * 5, st.floats(1e3, 1e6))


@given(rules, st.booleans())
def test_no_packet_is_changed_or_comes_before_it_was_sent(rule, ordered):
    assert all(
        0 <= number < 50 and at >= number / 1000 for number, at in through(rule, 50, ordered)
    )


def test_a_nodes_file_holds_its_senders_and_the_coordinator(tmp_path, monkeypatch):
    launchers = RuleFile.create(tmp_path, 1, nodes=3)
    assert RuleFile.of_launcher(1) is None
    monkeypatch.setenv("PULM_FAULTS", str(tmp_path))
    nodes, wanted = RuleFile.of_launcher(1), {2: Impairment(delay=0.5), BARRIER: Impairment(1.0)}
    launchers.write(wanted)
    assert nodes.read() == wanted
    nodes.count_packet(BARRIER)
    assert launchers.packets() == {0: 0, 1: 0, 2: 0, BARRIER: 1}


def frame(sender, size=2000):
    return wire.encode_bytes(
        Identity(bytes(8), bytes(8)), 129, sender, wire.Stamp(0, 0), bytes(size)
    )


def test_over_zeromq_a_cut_link_gives_neither_frames_nor_bytes_and_spares_the_other(tmp_path):
    file, context = RuleFile.create(tmp_path, 2, nodes=3), zmq.Context()
    listeners = [listen(Address("127.0.0.1", 0)) for _ in range(3)]
    peers = {j: Address(*listeners[j].getsockname()) for j in (0, 1)}
    ends = [
        ZeroMQ(context, listener, peers if j == 2 else {}, None, 4000, 10**4, 5)
        for j, listener in enumerate(listeners)
    ]
    receiver = FaultyTransport(ends[2], file)

    def heard():
        for sender in (0, 1):
            ends[sender].broadcast(frame(sender))
        return {it[6] for it in iter(lambda: receiver.receive(0.05), None)}

    try:
        wait_for(lambda: heard() == {0, 1}, "both senders")
        before = receiver.received()
        file.write({0: Impairment(loss=1)})
        came = set()
        wait_for(lambda: came.update(heard()) or (came and file.packets()[0] >= 3), "three drops")
        assert came == {1}
        if before:  # Only Linux counts a connection's bytes.
            assert receiver.received()[0] == before[0]
            assert receiver.received()[1] > before[1]
        file.write({})
        wait_for(lambda: heard() == {0, 1}, "the healing")
    finally:
        for end in ends:
            end.close()
        context.destroy(linger=0)


def test_a_delayed_datagram_comes_late_though_no_other_follows(tmp_path):
    file = RuleFile.create(tmp_path, 0, nodes=2)
    with closing(socket.socket(type=socket.SOCK_DGRAM)) as listener:
        listener.bind(("127.0.0.1", 0))
        receiver = FaultyReceiver(listener, file)
        file.write({1: Impairment(delay=0.1)})
        sent = time.monotonic()
        listener.sendto(frame(1, 10), listener.getsockname())
        assert wait_for(lambda: receiver.wait(0.05) or [*receiver.datagrams()], "it") == [
            frame(1, 10)
        ]
        assert time.monotonic() - sent >= 0.1
