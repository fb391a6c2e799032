import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from pulm_coordinator.protocol import Identity
from pulm_node import wire
from pulm_node.inbox import Inbox

IDENTITY = Identity(b"e" * 8, b"r" * 8)


def frame(round=50, sender=1, numbers=(1.0, 2.0), identity=IDENTITY):
    return wire.encode(identity, sender, round, np.array(numbers))


@pytest.fixture
def inbox():
    inbox = Inbox(IDENTITY, [1, 2], 50)
    inbox.joined = True
    return inbox


@given(
    st.sampled_from([np.float32, np.float64]).flatmap(
        lambda dtype: arrays(
            dtype, st.integers(0, 9), elements={"allow_nan": False, "allow_infinity": False}
        )
    )
)
def test_a_message_crosses_the_wire_bit_for_bit(message):
    _, sender, round, decoded = wire.decode(IDENTITY, wire.encode(IDENTITY, 9999, 2**40, message))
    assert (sender, round, decoded.dtype) == (9999, 2**40, message.dtype)
    assert decoded.tobytes() == message.tobytes()


def test_the_wire_format_is_fixed():
    header = b"PULM\x01\x08\x01\x00" + b"e" * 8 + b"r" * 8 + b"2" + bytes(7) + b"\x01" + bytes(7)
    assert frame(numbers=[1.0]) == header + bytes(6) + b"\xf0\x3f"


@pytest.mark.parametrize(
    ("reason", "bad"),
    [
        ("cut_short", frame()[:-1]),
        ("cut_short", frame()[:20]),
        ("cut_short", b""),
        ("cut_short", frame(numbers=[1.0])),
        ("cut_short", frame()[:32] + b"\xff" * 8),
        ("too_large", frame() + b"x"),
        ("too_large", frame(numbers=[1.0] * 3)),
        ("cut_short", frame(numbers=np.ones(2, np.float32))),
        ("malformed", b"x" * 56),
        ("other_version", b"PULM\x02" + frame()[5:]),
        ("other_run", frame(identity=IDENTITY._replace(run=b"x" * 8))),
        ("other_experiment", frame(identity=IDENTITY._replace(experiment=b"x" * 8))),
        ("unknown_sender", frame(sender=3)),
        ("stale", frame(round=7)),
        ("future", frame(round=52)),
        ("not_finite", frame(numbers=[1.0, np.nan])),
        ("not_finite", frame(numbers=[-np.inf, 1.0])),
    ],
)
def test_a_bad_message_is_counted_by_reason_and_lost(inbox, reason, bad):
    inbox.put(bad, 0)
    inbox.put(frame(sender=2), 0)
    assert inbox.take([1, 2], (2, 8))[0] == [2]
    assert +inbox.rejected == {reason: 1}


def test_a_repeated_message_does_not_replace_the_first(inbox):
    inbox.put(frame(), 0)
    inbox.put(frame(numbers=[5.0, 5.0]), 0)
    assert inbox.take([1], (2, 8))[1][0].tolist() == [1, 2]
    assert +inbox.rejected == {"repeated": 1}


def test_an_early_message_is_kept_and_a_late_one_is_counted(inbox):
    inbox.put(frame(round=51), 0)
    assert inbox.take([2], (2, 8)) == ([], [])
    inbox.move_to(51)
    inbox.put(frame(round=50, sender=2), 0)
    assert inbox.take([1, 2], (2, 8))[0] == [1]
    assert (inbox.senders[2].late, inbox.senders[2].missed, +inbox.rejected) == (1, 2, {})


def test_a_node_that_is_not_yet_back_takes_later_rounds_for_a_greeting():
    inbox = Inbox(IDENTITY, [1, 2], 0)
    inbox.put(frame(round=900), 5)
    assert (inbox.silent(since=0), +inbox.rejected) == ([2], {})


def test_a_peer_with_another_experiment_is_named_once(inbox, caplog):
    for _ in range(3):
        inbox.put(frame(sender=2, identity=IDENTITY._replace(experiment=b"x" * 8)), 0)
    assert caplog.text.count("node 2 runs another experiment") == 1


@given(st.lists(st.tuples(st.integers(0, 56), st.binary(max_size=8), st.integers(0, 8))))
def test_no_damage_to_a_frame_raises_or_lets_a_bad_array_in(edits):
    inbox = Inbox(IDENTITY, [1], 50)
    for at, junk, cut in edits:
        inbox.put(frame()[:at] + junk + frame()[at + cut :], 0)
    for message in inbox.take([1], (2, 8))[1]:
        assert message.shape == (2,)
        assert np.isfinite(message).all()
