"""Cutting a long vector into the pieces in which it is exchanged, without ever holding it whole.

Each piece is an averaging of its own, with its own w. So a piece that is lost costs only itself,
and z = w · X holds for every other.
"""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator, Sequence
from itertools import accumulate, pairwise
from typing import Any, Protocol

import numpy as np

from pulm.arrays import Vector, is_finite

WHOLE_BYTES, SMALLEST_BYTES, LARGEST_BYTES = 2**23, 2**20, 2**27
MOST_PIECES, MORE_FOR_A_NODE = 64, 16
READ_AT_ONCE = 2**18  # numbers, in a pass over a vector that only looks at it


class Readable(Protocol):
    """A vector of which slices can be read. An array is one, and so are a model's tensors."""

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __len__(self) -> int: ...

    def __getitem__(self, part: slice, /) -> Vector: ...


class Writable(Readable, Protocol):
    """A vector of which slices can be written too."""

    def __setitem__(self, part: slice, values: Vector, /) -> None: ...


def count_pieces(size: int, nodes: int) -> int:
    """Return the number of pieces for a vector of `size` bytes.

    Each piece costs a round trip, and a node holds a few pieces for each of its senders at once.
    """
    if size <= WHOLE_BYTES:
        return 1
    most = MOST_PIECES + MORE_FOR_A_NODE * nodes
    return max(-(-size // LARGEST_BYTES), min(-(-size // SMALLEST_BYTES), most))


def piece_bytes(size: int, nodes: int) -> int:
    return -(-size // count_pieces(size, nodes))


def cut(length: int, pieces: int) -> list[slice]:
    """Cut `length` numbers into `pieces` slices of nearly equal length."""
    return [slice(*ends) for ends in pairwise(length * k // pieces for k in range(pieces + 1))]


def overlaps(ends: Sequence[int], part: slice) -> Iterator[tuple[int, slice, slice]]:
    """Yield each segment that shares numbers with `part`: its index, and where they lie in both.

    The segments lie one after the other from 0, and have these `ends`.
    """
    start, stop, _ = part.indices(ends[-1] if ends else 0)
    for index in range(bisect_right(ends, start), min(len(ends), bisect_left(ends, stop) + 1)):
        begin = ends[index - 1] if index else 0
        if (first := max(start, begin)) < (last := min(stop, ends[index])):
            yield index, slice(first - begin, last - begin), slice(first - start, last - start)


def slices_of(length: int) -> Iterator[slice]:
    """Yield the slices in which to pass over `length` numbers, without a large temporary."""
    return (slice(at, min(at + READ_AT_ONCE, length)) for at in range(0, length, READ_AT_ONCE))


def parts_of(vector: Readable) -> Iterator[Vector]:
    return (vector[part] for part in slices_of(len(vector)))


def has_only_finite(vector: Readable) -> bool:
    return all(map(is_finite, parts_of(vector)))


class Joined:
    """A view of several vectors as their concatenation, without a copy."""

    def __init__(self, vectors: Sequence[Writable]) -> None:
        self._vectors, self._ends = vectors, [*accumulate(map(len, vectors))]
        self.dtype = np.result_type(*(vector.dtype for vector in vectors))

    def __len__(self) -> int:
        return self._ends[-1]

    def __getitem__(self, part: slice) -> Vector:
        found = [self._vectors[at][inside] for at, inside, _ in overlaps(self._ends, part)]
        if len(found) == 1:
            return found[0].astype(self.dtype, copy=False)
        return np.concatenate([np.empty(0, self.dtype), *found])

    def __setitem__(self, part: slice, values: Vector) -> None:
        for at, inside, outside in overlaps(self._ends, part):
            self._vectors[at][inside] = values[outside]
