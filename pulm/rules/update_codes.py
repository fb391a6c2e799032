"""Quantization of a model's tensors, for a receiver that holds nearly the same numbers.

A number z is sent as the integer k = ⌊z / level + u⌋, where u is a uniform *dither* that the
receiver knows too. Each block of 256 numbers lies within one tensor, and has its own `level`.

- *Whole:* the level is the block's largest entry over 127, and any receiver can read k.
- *Within a window:* the level is finer, and only the last 8 bits of k travel. The receiver takes
  the k with those bits that is nearest to its own number. That is right if the two numbers differ
  by less than the window, and a checksum of the tensor shows whether it was. The error then follows
  the window, however large the weights are. This is Moniqua's modulo code (Lu and De Sa, 2020).

The receiver computes how far z is from its own number, without bias. Where it has not moved that
number itself, it rounds it as the sender would and takes the difference of the integers. So a
number that neither node has changed gives exactly zero. With 16 bits, read 32,767 for 127.
"""

import zlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import CHUNK
from pulm.rules.codes import BLOCK

FINEST = 2.0**-23  # A level is at least this share of its block's largest entry.
LARGEST_INTEGER = 2.0**24
# Any CHUNK numbers in a row of this table are spread evenly between 0 and 1, and two such rows are
# unrelated. `RandomState` gives the same numbers in every version of numpy.
DITHER = np.tile((np.random.RandomState(0).permutation(CHUNK) + 0.5) / CHUNK, 2).astype(np.float32)


class Span(NamedTuple):
    """A part of one tensor that is worked on at once."""

    tensor: int
    numbers: slice
    blocks: slice


class Parts(NamedTuple):
    """Views of an encoded message."""

    exact: Vector  # numbers at full precision, for the caller to fill in
    levels: Vector  # for each block; negative if it is sent within a window
    checks: Vector  # the dither's seed, and a checksum for each tensor
    codes: Vector


class UpdateCodes:
    """The byte layout of a quantized message with tensors of these sizes, and `exact` more."""

    def __init__(self, bits: int, tensors: Sequence[int], exact: int, dtype: np.dtype[Any]) -> None:
        self.tensors, self.numbers = len(tensors), sum(tensors)
        self._type, self._code = dtype.newbyteorder("<"), np.dtype(f"<i{bits // 8}")
        self._bits, self._most = bits, 2 ** (bits - 1) - 1.5
        self._spans: list[Span] = []
        at = blocks = 0
        for tensor, size in enumerate(tensors):
            for length in (min(CHUNK, size - done) for done in range(0, size, CHUNK)):
                after = blocks + -(-length // BLOCK)
                self._spans.append(Span(tensor, slice(at, at + length), slice(blocks, after)))
                at, blocks = at + length, after
        self._exact, self._floats_end = exact, (exact + blocks) * dtype.itemsize
        self._checks_end = self._floats_end + 4 * (1 + self.tensors)
        self.size = self._checks_end + self.numbers * self._code.itemsize

    def views(self, encoded: Vector) -> Parts:
        floats = encoded[: self._floats_end].view(self._type)
        checks = encoded[self._floats_end : self._checks_end].view("<u4")
        codes = encoded[self._checks_end :].view(self._code)
        return Parts(floats[: self._exact], floats[self._exact :], checks, codes)

    def largest(self, vector: Vector) -> Vector:
        """Return each tensor's largest entry in size."""
        found = np.zeros(self.tensors)
        for tensor, numbers, _ in self._spans:
            found[tensor] = max(found[tensor], vector[numbers].max(), -vector[numbers].min())
        return found

    def encode(
        self, offset: Vector, origin: Vector, share: float, windows: Vector | None, seed: int
    ) -> Vector:
        """Quantize z = share * origin + offset, with a window for each tensor, or all whole."""
        encoded = np.zeros(self.size, np.uint8)
        _, levels, checks, codes = self.views(encoded)
        checks[0], limits = seed, np.finfo(self._type)
        for tensor, numbers, blocks in self._spans:
            z = share * origin[numbers] + offset[numbers]
            largest = np.maximum.reduceat(np.abs(z), np.arange(0, len(z), BLOCK))
            level = levels[blocks] = np.maximum(largest / self._most, limits.tiny)
            if windows is not None:
                fine = min(float(windows[tensor]) / self._most, float(limits.max))
                fine_levels = np.maximum(largest * FINEST, max(fine, float(limits.tiny)))
                levels[blocks] = np.where(fine_levels < level, -fine_levels, level)
            z /= _each(np.abs(levels[blocks]), len(z))
            z += _dither(seed, numbers)
            integers = np.floor(z, out=z).astype(np.int32)
            codes[numbers] = integers
            if windows is not None:
                checks[1 + tensor] = self._checksum(integers, checks[1 + tensor])
        return encoded

    def decode(
        self, encoded: Vector, origin: Vector, share: float, own: Vector | None, into: Vector
    ) -> Vector:
        """Write z − share * origin into `into`, and return for each tensor whether that is right.

        `own` is the receiver's own offset from the origin, if it has one.
        """
        _, levels, checks, codes = self.views(encoded)
        found, in_windows = np.zeros_like(checks[1:]), bool((levels < 0).any())
        for tensor, numbers, blocks in self._spans:
            reference, dither = share * origin[numbers], _dither(int(checks[0]), numbers)
            level = _each(np.abs(levels[blocks]), len(reference))
            with np.errstate(over="ignore"):
                place = reference / level
            place.clip(-LARGEST_INTEGER, LARGEST_INTEGER, out=place)
            place += dither
            ours, integers = np.floor(place), codes[numbers].astype(np.int32)
            if in_windows:
                centre = ours.astype(np.int32)
                if not (is_windowed := levels[blocks] < 0).all():
                    centre *= _each(is_windowed, len(ours))
                integers = centre + (integers - centre).astype(self._code)
                found[tensor] = self._checksum(integers, found[tensor])
            theirs = integers.astype(self._type)
            moved = False if own is None else own[numbers] != 0
            # z lies in an interval of one level: take its middle, or our own place in ours.
            place -= ours
            place += moved * (0.5 - place)
            place -= dither
            place += theirs
            place *= level
            place -= reference
            np.multiply(place, moved | (theirs != ours), out=into[numbers])
        return np.asarray((found == checks[1:]) | (not in_windows))

    def _checksum(self, integers: Vector, so_far: int) -> int:
        """Cover the bits above those that travel. Only they can be read wrongly."""
        return zlib.crc32((integers >> self._bits).astype(np.int8).data, so_far)

    def error_bound(self, encoded: Vector) -> float:
        """Return a bound on the 2-norm of the error. Each number is off by less than its level."""
        levels = np.abs(self.views(encoded).levels, dtype=float)
        top = float(levels.max(initial=0))
        return top and top * (BLOCK * float(np.square(levels / top).sum())) ** 0.5

    def fault(self, encoded: Vector) -> str | None:
        """Return why these bytes, of the right length, are not a valid encoding, or None."""
        exact, levels, *_ = self.views(encoded)
        if not np.isfinite(exact).all():
            return "not_finite"
        sizes, limits = np.abs(levels), np.finfo(self._type)
        fit = (sizes >= limits.tiny) & (sizes <= limits.max / 2 ** (self._bits + 1))
        return None if fit.all() else "bad_scale"


def _each(by_block: Vector, length: int) -> Vector:
    return np.repeat(by_block, BLOCK)[:length]


def _dither(seed: int, numbers: slice) -> Vector:
    start = (seed + numbers.start // BLOCK * 7919) % CHUNK
    return DITHER[start : start + numbers.stop - numbers.start]
