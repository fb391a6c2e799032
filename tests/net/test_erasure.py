from math import comb

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pulm_net.datagrams.erasure import (
    DELIVERY_TARGET,
    Piece,
    data_pieces,
    parity_for,
    parity_pieces,
)
from pulm_net.datagrams.format import Layout


@given(
    k=st.sampled_from([1, 2, 3, 7, 100, 256]),
    parity=st.integers(0, 300),
    numbers=st.integers(1, 700),
    values=st.sampled_from([[0], [65535], [0, 1, 65535], range(65536)]),
    seed=st.integers(0, 2**32),
)
def test_any_k_pieces_in_any_order_give_back_the_block(k, parity, numbers, values, seed):
    draw = np.random.default_rng(seed)
    block = list(map(bytes, draw.choice(values, (k, numbers)).astype("<u2")))
    pieces = [*map(Piece, block), *parity_pieces(block, parity)]
    for chosen in draw.permutation(k + parity)[:k], range(parity, k + parity):
        assert data_pieces({int(it): pieces[it] for it in chosen}) == block


def test_a_spare_value_of_65536_survives():
    """The line through (0, 1) and (1, 0) is -1 at 2. Its neighbours take 1 and 2."""
    block = [np.array(row, "<u2").tobytes() for row in ([1, 1, 2], [0, 1, 2])]
    first, second = parity_pieces(block, 2)
    assert first.escape == 3
    assert data_pieces({2: first, 3: second}) == block


@pytest.mark.parametrize("loss", [0, 0.1, 0.5, 0.9])
@pytest.mark.parametrize(("k", "blocks"), [(1, 1), (7, 1), (60, 16)])
def test_the_spares_are_the_fewest_that_are_enough(k, blocks, loss):
    def whole(n):
        return (
            sum(comb(n, j) * (1 - loss) ** j * loss ** (n - j) for j in range(k, n + 1)) ** blocks
        )

    n = k + parity_for(k, blocks, loss)
    assert whole(n - 1) < DELIVERY_TARGET <= whole(n)


@given(st.integers(1, 2**32 - 1) | st.integers(1, 5000), st.integers(470, 8906), st.floats(0, 0.9))
def test_every_frame_has_a_layout_that_fits_and_that_a_reader_takes(length, room, loss):
    layout = Layout.of(length, room, loss)
    assert layout.is_possible()
    assert layout.size <= room
    assert layout.blocks * layout.k * layout.size >= length
    assert layout.datagrams < 2**32
