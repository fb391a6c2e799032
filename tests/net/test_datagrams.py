"""Writer and reader, with no sockets between them."""

import logging
import random
import tracemalloc
from collections import Counter
from itertools import islice

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm import InputError
from pulm_net.datagrams import format
from pulm_net.datagrams.format import HEADER
from pulm_net.datagrams.reader import SILENCE, Reader
from pulm_net.datagrams.reception import Reception
from pulm_net.datagrams.writer import Writer
from pulm_net.frames import Identity, Rejected

IDENTITY, KEY = Identity(b"e" * 8, b"r" * 8), b"k" * 32
with_and_without_keys = pytest.mark.parametrize("key", [KEY, None], ids=["key", "checksum"])


@pytest.fixture
def clock(monkeypatch):
    """Every sender's, in milliseconds."""
    monkeypatch.setattr(format, "milliseconds", lambda: now[0])
    return (now := [10**6])


def writer(node=1, key=KEY, loss=0.3, identity=IDENTITY, mtu=1400):
    return Writer(node, identity, key, mtu, loss)


class Listener:
    def __init__(self, key=KEY, largest=10**6):
        self.reader, self.rejected = Reader(writer(0, key), [1, 2], largest), Counter()

    def hear(self, datagrams, now=0.0):
        frames = []
        for datagram in datagrams:
            try:
                if whole := self.reader.put(datagram, now):
                    frames.append(whole.frame())
            except Rejected as rejection:
                self.rejected[rejection.reason] += 1
        return frames


def noise(size, seed=0):
    return random.Random(seed).randbytes(size)


@with_and_without_keys
@given(
    size=st.integers(1, 400_000), mtu=st.sampled_from([234, 576, 1400, 9000]), seed=st.integers()
)
def test_a_frame_arrives_once_and_whole_or_not_at_all(key, size, mtu, seed):
    draw = random.Random(seed)
    datagrams = [*writer(key=key, mtu=mtu).datagrams(frame := noise(size))]
    assert max(map(len, datagrams)) + 28 <= mtu
    assert sum(len(it) + 28 for it in datagrams) == writer(key=key, mtu=mtu).bytes_for(size)
    assert Listener(key).hear(draw.sample(2 * datagrams, 2 * len(datagrams))) == [frame]
    some = draw.sample(datagrams, draw.randint(0, len(datagrams)))
    assert Listener(key).hear(some) in ([], [frame])


@pytest.mark.parametrize("loss", [0.1, 0.3, 0.5])
@pytest.mark.parametrize("size", [400, 8192, 250_000])
def test_97_in_100_frames_arrive_at_the_loss_that_they_are_coded_for(size, loss):
    draw, datagrams = random.Random(0), [*writer(loss=loss).datagrams(noise(size))]
    whole = 0
    for _ in range(100):
        reader = Listener().reader
        whole += any(reader.put(it, 0) for it in datagrams if draw.random() >= loss)
    assert whole >= 97


def test_a_large_frame_costs_at_most_1_4_bytes_a_byte_at_a_tenth_lost():
    assert writer(loss=0.1).bytes_for(250_000) < 1.3 * 250_000


def test_a_burst_of_loss_is_shared_among_the_blocks():
    datagrams = [*writer(loss=0.1).datagrams(frame := noise(10**6))]
    del datagrams[100:200]
    assert Listener().hear(datagrams) == [frame]


def test_frames_keep_their_order_and_an_overtaken_one_is_lost():
    source = writer()
    first, second, third = ([*source.datagrams(noise(5000, seed))] for seed in range(3))
    assert Listener().hear(first[:1] + second[:1] + first[1:] + second[1:]) == [
        noise(5000, 0),
        noise(5000, 1),
    ]
    assert Listener().hear(first[:1] + third + first[1:] + second) == [noise(5000, 2)]


@with_and_without_keys
def test_a_flipped_bit_or_a_cut_anywhere_costs_only_that_datagram(key):
    first, *rest = writer(key=key, mtu=576).datagrams(frame := noise(1000))
    flipped = (int.from_bytes(first) ^ 1 << bit for bit in range(8 * len(first)))
    spoilt = [it.to_bytes(len(first)) for it in flipped] + [first[:at] for at in range(len(first))]
    listener = Listener(key)
    assert listener.hear(spoilt) == []
    assert not any(link.incarnations for link in listener.reader.links.values())
    assert listener.hear(rest) == [frame]


@pytest.mark.parametrize(
    ("stranger", "reason"),
    [
        ({"key": b"x" * 32}, "other_keys"),
        ({"key": None}, "other_keys"),
        ({"identity": IDENTITY._replace(run=b"x" * 8)}, "other_run"),
        ({"identity": IDENTITY._replace(experiment=b"x" * 8)}, "other_experiment"),
    ],
)
@pytest.mark.parametrize("node", [0, 1])
def test_a_stranger_changes_nothing(stranger, reason, node):
    ours = [*writer().datagrams(frame := noise(8000))]
    theirs, listener = [*writer(node, **stranger).datagrams(noise(8000, 1))], Listener()
    assert listener.hear(it for pair in zip(theirs, ours, strict=True) for it in pair) == [frame]
    assert listener.rejected == {reason: len(theirs)}


def test_another_version_is_refused_by_name():
    datagram, listener = next(writer().datagrams(b"frame")), Listener()
    listener.hear([datagram[:4] + b"\x02" + datagram[5:]])
    assert listener.rejected == {"other_version": 1}


def test_no_key_and_nonce_are_used_twice_even_if_the_clock_stands_still(clock):
    sources = writer(), writer()
    sealed = [it for source in 2 * sources for it in source.datagrams(bytes(8000))]
    assert len({it[HEADER.size : HEADER.size + 16] for it in sealed}) == len(sealed)


def test_a_restart_is_heard_at_once_and_no_recording_is_heard_again(clock):
    listener, recorded = Listener(), [*writer().datagrams(b"before")]
    unheard = [*writer().datagrams(b"from a start that the listener missed")]
    assert listener.hear(2 * recorded) == [b"before"]
    clock[0] += 1
    restarted = writer()
    assert listener.hear(live := [*restarted.datagrams(b"after")]) == [b"after"]
    counts = [(link.due, link.came) for link in listener.reader.links.values()]
    assert listener.hear(recorded + unheard + live) == []
    assert listener.hear(recorded + live, now=100) == []
    assert [(link.due, link.came) for link in listener.reader.links.values()] == counts
    assert listener.hear(restarted.datagrams(b"more"), now=100) == [b"more"]


def test_a_restart_whose_clock_went_back_is_heard_after_a_silence(clock):
    listener = Listener()
    listener.hear(writer().datagrams(b"before"))
    clock[0] = 0
    restarted = writer()
    assert listener.hear(restarted.datagrams(b"early"), now=1) == []
    assert listener.hear(restarted.datagrams(b"later"), now=SILENCE) == [b"later"]


def test_of_two_nodes_with_one_index_the_younger_stops(clock):
    elder = Listener()
    recorded = [*elder.reader.own.datagrams(b"an earlier start's")]
    clock[0] += 5000
    younger = Listener()
    clock[0] += 10
    assert younger.hear(recorded) == elder.hear(younger.reader.own.datagrams(b"hello")) == []
    assert (set(elder.rejected), set(younger.rejected)) == ({"twin"}, {"stale"})
    with pytest.raises(InputError, match=r"another node 0 .* --run"):
        younger.hear(elder.reader.own.datagrams(b"hello"))


def test_a_flood_of_unfinished_frames_and_of_starts_takes_bounded_memory(clock):
    listener, source, frame = Listener(largest=250_000), writer(loss=0), noise(250_000)
    tracemalloc.start()
    for _ in range(30):
        assert listener.hear(islice(source.datagrams(frame), 190)) == []
    for _ in range(2000):
        clock[0] += 1
        assert listener.hear(islice(writer(2).datagrams(frame), 1)) == []
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * len(frame)
    assert listener.hear(source.datagrams(frame + b"!")) == []
    assert set(listener.rejected) == {"too_large"}
    assert listener.hear(source.datagrams(frame)) == [frame]


small = st.integers(0, 4) | st.integers(0, 2**16 - 1)


@given(st.lists(st.tuples(*[small] * 6, st.binary(max_size=6))))
def test_no_header_with_a_right_checksum_breaks_the_reader(cuts):
    source, listener = writer(key=None), Listener(None, largest=1000)
    lead = format.MAGIC, format.VERSION, False, 1, source.identity, source.incarnation_id, 0
    close = source._seal.close
    frames = listener.hear(close(HEADER.pack(*lead, *cut), 0, piece) for *cut, piece in cuts)
    assert all(len(frame) <= 1000 for frame in frames)


def received(caplog, loss, overflowing=False):
    """What a node makes of a link coded for 10%, where it lacks so many datagrams."""
    listener, source, draw = Listener(), writer(loss=0.1), random.Random(0)
    sent = [it for _ in range(10) for it in source.datagrams(bytes(250_000))]
    listener.hear(came := [it for it in sent if draw.random() >= loss])
    reception = Reception(listener.reader.links, 0.1, 425_984)
    with caplog.at_level(logging.WARNING):
        reception.update(overflowing * (len(sent) - len(came)), now=0)
    return reception.worst_loss


def test_loss_as_coded_for_is_measured_and_passes_in_silence(caplog):
    assert received(caplog, 0.1) == pytest.approx(0.1, abs=0.02)
    assert not caplog.text


def test_loss_past_the_code_names_the_setting_and_a_value(caplog):
    assert received(caplog, 0.3) == pytest.approx(0.3, abs=0.02)
    assert "from node 1" in caplog.text
    assert "Raise runtime.expected_loss to 0.35" in caplog.text


def test_our_own_overflow_is_not_blamed_on_the_network(caplog):
    assert received(caplog, 0.3, overflowing=True) == 0
    assert "rmem_max" in caplog.text
    assert "expected_loss" not in caplog.text


def test_a_cut_is_no_packet_loss():
    listener, source = Listener(), writer()
    frames = [[*source.datagrams(bytes(8000))] for _ in range(10)]
    listener.hear(frames[0], now=0)
    listener.hear(frames[-1], now=5)
    assert listener.reader.links[1].due == listener.reader.links[1].came == 2 * len(frames[0])
