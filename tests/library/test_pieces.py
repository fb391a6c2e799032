"""Vectors and tensors, a piece at a time."""

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from pulm.measures import Projector
from pulm.pieces import LARGEST_BYTES, READ_AT_ONCE, WHOLE_BYTES, Joined, count_pieces, cut
from pulm.tensors import Flat
from pulm_node.api.parcel import Packed, Unpacked
from pulm_node.api.piece_mean import exact_mean, shares_of
from tests.library.matrices import seeds


def odd_tensors(seed):
    draw = torch.Generator().manual_seed(seed)
    image = torch.randn(3, 4, 2, 2, generator=draw).to(memory_format=torch.channels_last)
    others = (torch.randn(shape, generator=draw) for shape in [(), (0, 3), (5, 3), (9,)])
    number, empty, matrix, row = others
    return [number, image, empty, matrix.T, row.bfloat16()]


@given(st.integers(0, 2**40), st.integers(1, 1000))
def test_pieces_cover_a_vector_of_any_size_and_none_is_large(size, nodes):
    parts = cut(size, count_pieces(size, nodes))
    assert [it.start for it in parts] + [size] == [0] + [it.stop for it in parts]
    assert max(it.stop - it.start for it in parts) <= min(
        LARGEST_BYTES, max(WHOLE_BYTES, size / 60)
    )


@given(st.integers(1, 80), seeds)
def test_tensors_of_any_order_and_type_are_read_and_written_in_pieces(pieces, seed):
    given, taking = odd_tensors(seed), odd_tensors(seed + 1)
    source = Flat(given, dtype := np.dtype(np.float32))
    target = Joined([Flat(taking[:2], dtype), Flat(taking[2:], dtype)])
    for part in cut(len(source), pieces):
        target[part] = source[part]
    assert all(map(torch.equal, given, taking))
    assert target[:].tolist() == [it for tensor in given for it in tensor.flatten().tolist()]
    assert taking[1].is_contiguous(memory_format=torch.channels_last)


@pytest.fixture
def packed(monkeypatch):
    monkeypatch.setattr("pulm.pieces.WHOLE_BYTES", 0)
    monkeypatch.setattr("pulm.pieces.SMALLEST_BYTES", 40)
    tensors = dict(zip("abcde", odd_tensors(0), strict=True)) | {"a count": torch.tensor([2**60])}
    return tensors, Packed({name: lambda it=it: it for name, it in tensors.items()}, [1, "b"], 2)


def unpacking(kept):
    return Unpacked(
        lambda _, shape, kind: torch.empty(shape, dtype=kind), lambda *it: kept.extend(it)
    )


def test_a_parcel_gives_back_its_tensors_and_notes(packed):
    (tensors, pieces), taker = packed, unpacking(kept := [])
    assert len(pieces) > 5
    assert all(taker.add(pieces[at]) for at in range(len(pieces)))
    assert taker.finish()
    assert kept[1] == [1, "b"]
    assert all(kept[0][name].equal(it) for name, it in tensors.items())


def test_a_parcel_with_a_piece_missing_changes_nothing(packed):
    (_, pieces), taker = packed, unpacking(kept := [])
    assert taker.add(pieces[0])
    assert not taker.add(pieces[2])
    assert not taker.add(pieces[1][:-1])
    assert not taker.finish()
    assert not kept


@given(st.lists(st.floats(0, 1e300), min_size=1, max_size=6).filter(any), seeds)
def test_the_exact_mean_is_the_weighted_one_and_keeps_what_all_have_alike(weights, seed):
    inputs = np.random.default_rng(seed).normal(size=(len(weights), 50))
    inputs[:, :10], inputs[:, 10] = inputs[0, :10], 1.5e308 * np.sign(inputs[:, 10])
    mean = exact_mean([*inputs], shares := shares_of(weights))
    assert shares == pytest.approx(np.array(weights) / sum(weights))
    np.testing.assert_allclose(mean[11:], shares @ inputs[:, 11:], atol=1e-14)
    assert mean[10] == pytest.approx(shares @ inputs[:, 10], abs=1e294)
    assert exact_mean([*inputs[:, :10]], shares).tobytes() == inputs[0, :10].tobytes()


def test_a_long_vectors_projections_estimate_its_size_though_its_parts_are_alike():
    x = np.tile(np.random.default_rng(0).normal(size=READ_AT_ONCE).astype(np.float32), 4)
    estimates = [np.square(Projector(seed)(x)).sum() for seed in range(60)]
    assert np.mean(estimates) == pytest.approx(1, abs=0.45)
