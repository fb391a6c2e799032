import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm_coordinator.protocol import ARRIVED, Intent, Report
from pulm_net.frames import Rejected
from pulm_node.sync.word import Word, decode_word, encode_word, new_turn
from tests.node.schedule import IDENTITY

REPORT = Report(ARRIVED, 3, 0, 9, new_turn(0, 4, 1, b"call"), Intent(True, call=b"call", view=7))


@given(st.data(), st.integers(1, 300), st.integers(0, 2**31), st.booleans())
def test_a_word_arrives_as_it_was_said(data, nodes, number, differ):
    seats = data.draw(st.lists(st.integers(0, 2**nodes - 1), max_size=4))
    word = Word(REPORT, number, differ, tuple(seats))
    assert decode_word(IDENTITY, nodes, encode_word(IDENTITY, nodes, word)) == word


def test_a_word_that_is_cut_lengthened_or_names_a_seat_too_many_is_rejected():
    whole = encode_word(IDENTITY, 10, Word(REPORT, seats=(5,)))
    too_many = encode_word(IDENTITY, 10, Word(REPORT, seats=(1 << 10,)))
    for encoded in (*(whole[:end] for end in range(len(whole))), whole + b"\0", too_many):
        with pytest.raises(Rejected):
            decode_word(IDENTITY, 10, encoded)


def test_different_turns_from_one_era_begin_different_later_eras():
    first = new_turn(5, 9, 1, b"a")
    epochs = {
        new_turn(first.epoch, round, why, b"a").epoch for round in range(9) for why in range(3)
    }
    assert len(epochs) == 27
    assert min(epochs) > first.epoch > 5
