"""A Reed-Solomon code modulo 65537: any k pieces of a block give back its k data pieces.

Read as 16-bit numbers, piece i holds the values at i of polynomials of a degree below k. The
libraries for this are faster, but abort on bad input or lack wheels for arm64 or a new Python.
"""

from collections.abc import Mapping, Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector

PRIME, GENERATOR = 65537, 3
MOST_PIECES = 256
DELIVERY_TARGET = 0.995
"""The share of messages that should arrive whole at the packet loss that they are coded for."""


class Piece(NamedTuple):
    """A data piece or a parity piece of a block, as 16-bit numbers."""

    data: bytes
    escape: int = 0
    """The number in `data` that stands for 65536, which 16 bits cannot hold, or 0 for none."""


@lru_cache(maxsize=256)
def parity_for(k: int, blocks: int, loss: float) -> int:
    """Return the fewest parity pieces for each block that meet DELIVERY_TARGET.

    The number of pieces lost before k of them arrive has a negative binomial distribution.
    """
    parity, enough = 0, DELIVERY_TARGET ** (1 / blocks)
    chance = total = (1 - loss) ** k
    while total < enough:
        parity += 1
        chance *= loss * (k - 1 + parity) / parity
        total += chance
    return parity


def parity_pieces(pieces: Sequence[bytes], parity: int) -> list[Piece]:
    if len(pieces) == 1 or not parity:  # A constant polynomial.
        return [Piece(pieces[0])] * parity
    values = _evaluate(_to_parity(len(pieces), parity), _rows(pieces))
    escapes = [0] * parity
    for row in np.flatnonzero(values.max(axis=1) == PRIME - 1):
        escapes[row] = min(set(range(1, values.shape[1] + 1)) - set(values[row].tolist()))
        values[row, values[row] == PRIME - 1] = escapes[row]
    return list(map(Piece, map(bytes, values.astype("<u2")), escapes))


def data_pieces(known: Mapping[int, Piece]) -> list[bytes]:
    """Recover a block's k data pieces from exactly k of its pieces, given by their numbers."""
    found = {number: piece.data for number, piece in known.items()}
    if len(known) == 1:
        return [*found.values()]
    if lost := [number for number in range(len(known)) if number not in known]:
        rows = _rows([*found.values()])
        for row, piece in enumerate(known.values()):
            if piece.escape:
                rows[row, rows[row] == piece.escape] = PRIME - 1
        values = _evaluate(_lagrange(np.array([*known]), np.array(lost)), rows)
        found.update(zip(lost, map(bytes, values.astype("<u2")), strict=True))
    return [found[number] for number in range(len(known))]


def _rows(pieces: Sequence[bytes]) -> Vector:
    return np.frombuffer(b"".join(pieces), "<u2").reshape(len(pieces), -1).astype(float)


def _evaluate(weights: Vector, rows: Vector) -> Vector:
    """Multiply the matrices modulo PRIME. float64 is exact here, since the sums stay below 2⁴¹."""
    values = (weights @ rows).astype(np.int64)
    values -= values // PRIME * PRIME  # Several times as fast as %.
    return values


@lru_cache(maxsize=8)
def _to_parity(k: int, parity: int) -> Vector:
    return _lagrange(np.arange(k), np.arange(k, k + parity))


def _lagrange(known: Vector, wanted: Vector) -> Vector:
    """Return the weights that take a polynomial's values at `known` to those at `wanted`."""
    powers, logarithms = _tables()
    above = logarithms[wanted[:, None] - known]  # A negative index wraps, as the residue does.
    below = logarithms[known[:, None] - known].sum(axis=1)
    weights: Vector = powers[(above.sum(axis=1, keepdims=True) - above - below) % (PRIME - 1)]
    return weights.astype(float)


@cache
def _tables() -> tuple[Vector, Vector]:
    """Return the powers of GENERATOR modulo PRIME, and the discrete logarithms.

    Zero gets the logarithm 0, which leaves it out of a product.
    """
    powers = np.ones(1, np.int64)
    while len(powers) < PRIME - 1:
        powers = np.r_[powers, powers * pow(GENERATOR, len(powers), PRIME) % PRIME]
    logarithms = np.zeros(PRIME, np.int64)
    logarithms[powers] = np.arange(PRIME - 1)
    return powers, logarithms
