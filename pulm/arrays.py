"""The array type of parameters and messages, and fast norms and checks of such arrays."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

Vector = np.ndarray[Any, np.dtype[Any]]
HEADER_BYTES = 64  # what the wire adds to a message
SERIAL_DOT = 10_000  # Up to this length, OpenBLAS takes a dot product on one thread.


class Shape(NamedTuple):
    """The length, item size and content that every message of an exchange must have."""

    numbers: int | None  # None for any
    itemsize: int
    fault: Callable[[Vector], str | None] | None = None  # the reason, if its content is wrong
    most: int = 0  # the numbers in the longest message, where they vary and have a limit


class Heard(list[Any]):
    """The `inbox` of `Rule.hear`: a list of the other nodes' messages that arrived in a round."""

    __slots__ = ("senders",)
    senders: Sequence[int]
    """The index of each message's sender. That says nothing of who hears this node."""

    def __init__(self, messages: Iterable[Any] = (), senders: Sequence[int] = ()) -> None:
        super().__init__(messages)
        self.senders = senders


def who_sent(inbox: Sequence[Any]) -> Sequence[int]:
    """Return the senders of a round's messages. A plain list names none."""
    return inbox.senders if isinstance(inbox, Heard) else ()


def norm(vector: Vector) -> float:
    """Return the 2-norm, also where squares would overflow or vanish."""
    largest = float(np.abs(vector).max(initial=0))
    return largest * float(np.linalg.norm(np.divide(vector, largest or 1, dtype=float)))


def quick_norm(vector: Vector) -> float:
    """Return the 2-norm to about three digits, in one pass where the squares allow it."""
    with np.errstate(all="ignore"):
        squares = float(np.einsum("i,i->", vector, vector))
    return squares**0.5 if 1e-20 < squares < math.inf else norm(vector)


def is_finite(vector: Vector) -> bool:
    # One sum answers for nearly every vector; only an overflow needs the long way. On a long one
    # a dot product would wake BLAS's threads, which then spin on the cores that the model needs.
    total = (
        np.vdot(vector, vector) if vector.size <= SERIAL_DOT else np.einsum("i->", vector.ravel())
    )
    return math.isfinite(total) or bool(np.isfinite(vector).all())


def all_finite(vectors: Sequence[Vector], one_thread: bool) -> bool:
    """Whether all these vectors of one length are finite. `one_thread` says that BLAS has one.

    A number that is not finite spoils any dot product, so one product checks two vectors.
    """
    if vectors and (one_thread or len(vectors[0]) <= SERIAL_DOT):
        pairs = map(np.vdot, vectors[::2], [*vectors[1::2], vectors[-1]])
        if all(map(math.isfinite, pairs)):
            return True
    return all(map(is_finite, vectors))


def dense(matrix: Any) -> Vector:
    """Return a numpy array as it is, and a sparse matrix with its zeros filled in."""
    return matrix if isinstance(matrix, np.ndarray) else np.asarray(matrix.toarray())


def parts_of_matrix(matrix: Any) -> tuple[Vector, ...]:
    """Return a numpy array itself, or the three arrays that make up a sparse matrix."""
    return (
        (matrix,)
        if isinstance(matrix, np.ndarray)
        else (matrix.data, matrix.indices, matrix.indptr)
    )
