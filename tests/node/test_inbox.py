import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pulm.arrays import Shape, all_finite
from pulm_net import wire
from pulm_net.frames import Identity
from pulm_node.gossip import Gossip
from pulm_node.inbox import Inbox

IDENTITY = Identity(b"e" * 8, b"r" * 8)


OURS = b"exchange"


def frame(round=50, sender=1, numbers=(1.0, 2.0), identity=IDENTITY, epoch=3, exchange=OURS):
    return wire.encode(identity, sender, wire.Stamp(epoch, round, exchange), np.array(numbers))


def take(inbox, expected):
    return inbox.take(expected, OURS, Shape(2, 8))


def inbox_at(round):
    inbox = Inbox(IDENTITY, [1, 2], float)
    inbox.move_to((3, round))
    return inbox


def having_sent(inbox):
    """From now on, a frame like this node's own takes the short cut."""
    inbox.expect_like(frame(sender=0), wire.Stamp(3, 50, OURS), np.zeros(2))
    return inbox


@pytest.fixture(params=[False, True], ids=["before sending", "after sending"])
def inbox(request):
    return having_sent(inbox_at(50)) if request.param else inbox_at(50)


@given(
    st.sampled_from([np.float32, np.float64]).flatmap(
        lambda dtype: arrays(
            dtype, st.integers(0, 9), elements={"allow_nan": False, "allow_infinity": False}
        )
    )
)
def test_a_message_crosses_the_wire_bit_for_bit(message):
    stamp = wire.Stamp(2**33, 2**40, OURS)
    _, sender, found, decoded, _ = wire.decode(
        IDENTITY, wire.encode(IDENTITY, 9999, stamp, message)
    )
    assert (sender, found, decoded.dtype) == (9999, stamp, message.dtype)
    assert decoded.tobytes() == message.tobytes()


def test_the_wire_format_is_fixed():
    header = b"PULM\x03\x08\x01\x00" + b"e" * 8 + b"r" * 8
    header += b"\x03" + bytes(7) + b"2" + bytes(7) + OURS + bytes(12) + b"\x01" + bytes(3)
    assert frame(numbers=[1.0]) == header + bytes(6) + b"\xf0\x3f"


@pytest.mark.parametrize(
    ("reason", "bad"),
    [
        ("cut_short", frame()[:-1]),
        ("cut_short", frame()[:20]),
        ("cut_short", b""),
        ("cut_short", frame(numbers=[1.0])),
        ("cut_short", frame()[:60] + b"\xff" * 4),
        ("too_large", frame() + b"x"),
        ("too_large", frame(numbers=[1.0] * 3)),
        ("cut_short", frame(numbers=np.ones(2, np.float32))),
        ("malformed", b"x" * 56),
        ("other_version", b"PULM\x01" + frame()[5:]),
        ("other_run", frame(identity=IDENTITY._replace(run=b"x" * 8))),
        ("other_experiment", frame(identity=IDENTITY._replace(experiment=b"x" * 8))),
        ("unknown_sender", frame(sender=3)),
        ("stale", frame(round=7)),
        ("future", frame(round=52)),
        ("stale", frame(epoch=1)),
        ("future", frame(epoch=5)),
        ("other_exchange", frame(exchange=b"another!")),
        ("not_finite", frame(numbers=[1.0, np.nan])),
        ("not_finite", frame(numbers=[-np.inf, 1.0])),
    ],
)
def test_a_bad_message_is_counted_by_reason_and_lost(inbox, reason, bad):
    inbox.put(bad, 0)
    inbox.put(frame(sender=2), 0)
    assert take(inbox, [1, 2])[0] == [2]
    assert +inbox.rejected == {reason: 1}


def test_a_repeated_message_does_not_replace_the_first(inbox):
    inbox.put(frame(), 0)
    inbox.put(frame(numbers=[5.0, 5.0]), 0)
    assert take(inbox, [1])[1][0].tolist() == [1, 2]
    assert +inbox.rejected == {"repeated": 1}


def test_an_early_message_is_kept_and_a_late_one_is_counted(inbox):
    inbox.put(frame(round=51), 0)
    assert take(inbox, [2]) == ([], [])
    inbox.move_to((3, 51))
    inbox.put(frame(round=50, sender=2), 0)
    assert take(inbox, [1, 2])[0] == [1]
    assert (inbox.peers[2].late, inbox.peers[2].missed, +inbox.rejected) == (1, 2, {})


def test_a_round_that_is_run_again_takes_only_the_new_epochs_messages(inbox):
    inbox.put(frame(), 0)
    inbox.put(frame(sender=2, epoch=4), 0)
    inbox.move_to((4, 50))
    inbox.put(frame(), 0)
    assert take(inbox, [1, 2])[0] == [2]


def test_a_node_that_is_not_yet_back_takes_later_rounds_for_a_greeting():
    inbox = Inbox(IDENTITY, [1, 2], float)
    inbox.put(frame(round=900), 5)
    assert (inbox.silent(since=0), +inbox.rejected) == ([2], {})


def test_a_peer_with_another_experiment_is_named_once(inbox, caplog):
    for second in range(5):
        inbox.clock = lambda second=second: second
        inbox.put(frame(sender=2, identity=IDENTITY._replace(experiment=b"x" * 8)), 0)
    assert caplog.text.count("node 2 runs another experiment") == 1


@given(st.lists(st.tuples(st.integers(0, 72), st.binary(max_size=8), st.integers(0, 8))))
def test_no_damage_to_a_frame_raises_or_lets_a_bad_array_in(edits):
    """And the short cut changes nothing."""
    inbox, quick = inbox_at(50), having_sent(inbox_at(50))
    for each in (inbox, quick):
        each.gossip = Gossip(None, float)
        for at, junk, cut in edits:
            each.put(frame()[:at] + junk + frame()[at + cut :], 0)
    messages = take(inbox, [1, 2])[1]
    assert np.array_equal(messages, take(quick, [1, 2])[1])
    assert inbox.rejected == quick.rejected
    for ours, theirs in zip(inbox.peers.values(), quick.peers.values(), strict=True):
        assert vars(ours) | {"early": 0, "in_step_at": 0} == vars(theirs) | {
            "early": 0,
            "in_step_at": 0,
        }
    for message in messages:
        assert message.shape == (2,)
        assert np.isfinite(message).all()


@given(st.integers(1, 5), st.sampled_from([3, 20_000]), st.booleans(), st.data())
def test_one_number_that_is_not_finite_is_found_in_any_of_the_vectors(
    count, size, one_thread, data
):
    vectors = [
        np.full(size, data.draw(st.sampled_from([0, 1, 1e300])), float) for _ in range(count)
    ]
    assert all_finite(vectors, one_thread)
    data.draw(st.sampled_from(vectors))[-1] = data.draw(st.sampled_from([np.nan, np.inf, -np.inf]))
    assert not all_finite(vectors, one_thread)


def test_when_all_senders_are_in_step_a_message_that_is_not_finite_is_still_lost():
    inbox = having_sent(inbox_at(50))
    inbox.put(frame(numbers=[0.0, np.inf]), 0)
    inbox.put(frame(sender=2, numbers=[0.0, 0.0]), 0)
    assert (take(inbox, [1, 2])[0], +inbox.rejected) == ([2], {"not_finite": 1})
