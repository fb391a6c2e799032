"""Quantization to 8 or 16 bits: each block is scaled by its largest entry and rounded at random.

Rounding up with the probability of the fraction leaves the expected value as it was.
"""

from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import CHUNK

BLOCK = 256


class Codes:
    """The byte layout of a quantized message.

    First come `whole` numbers at full precision, then a scale for each block, then the integer
    codes of the `numbers` quantized values.
    """

    def __init__(self, bits: int, numbers: int, whole: int, dtype: np.dtype[Any]) -> None:
        self.levels, self.numbers, self.whole = 2 ** (bits - 1) - 1, numbers, whole
        self._type, self._code = dtype.newbyteorder("<"), np.dtype(f"<i{bits // 8}")
        self._exact = whole + -(-numbers // BLOCK)
        self.size = self._exact * dtype.itemsize + numbers * self._code.itemsize

    def views(self, encoded: Vector) -> tuple[Vector, Vector, Vector]:
        """Return views of the full-precision numbers, the scales and the codes."""
        exact = encoded[: self._exact * self._type.itemsize].view(self._type)
        return exact[: self.whole], exact[self.whole :], encoded[exact.nbytes :].view(self._code)

    def encode(self, z: Vector, draw: np.random.Generator) -> Vector:
        """Quantize z. The full-precision numbers are left zero, for the caller to fill in."""
        encoded = np.zeros(self.size, np.uint8)
        _, scales, codes = self.views(encoded)
        for at in range(0, self.numbers, CHUNK):
            chunk = z[at : at + CHUNK].astype(float)
            largest = np.maximum.reduceat(np.abs(chunk), np.arange(0, len(chunk), BLOCK))
            scales[at // BLOCK :][: len(largest)] = largest
            chunk /= np.repeat(np.where(largest > 0, largest, 1), BLOCK)[: len(chunk)]
            chunk = np.floor(chunk * self.levels + draw.random(len(chunk)))
            codes[at : at + CHUNK] = chunk.clip(-self.levels, self.levels)
        return encoded

    def decode(self, encoded: Vector, into: Vector) -> Vector:
        """Write the rounded numbers into the start of `into`."""
        _, scales, codes = self.views(encoded)
        for at in range(0, self.numbers, CHUNK):
            chunk = codes[at : at + CHUNK] / self.levels  # Divided first, so nothing overflows.
            chunk *= np.repeat(scales[at // BLOCK :][: CHUNK // BLOCK], BLOCK)[: len(chunk)]
            into[at : at + len(chunk)] = chunk
        return into

    def fault(self, encoded: Vector) -> str | None:
        """Return why these bytes, of the right length, are not a valid encoding, or None."""
        whole, scales, codes = self.views(encoded)
        if not np.isfinite(whole).all():
            return "not_finite"
        if not (np.isfinite(scales).all() and (scales >= 0).all()):
            return "bad_scale"
        return "malformed" if codes.min(initial=0) < -self.levels else None
