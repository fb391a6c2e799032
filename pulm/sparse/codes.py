"""The content of one sparse update: which entries it has, and their bytes.

    update:   a factor (float32), then for each tensor that it changes, its index and its content
    a tensor of weights: for each block, a count; and unless that is 0, two sizes (float32), the
              Rice parameter r (1 byte), and a field of bits with its length
    the bits: for each entry its sign, which size it has, and the lowest r bits of the gap before
              its index; then for each entry the rest of that gap, in unary
    a tensor of statistics: all its numbers (float32)

Fields with no size given are varints. No block runs across two tensors, so a large tensor never
sets the sizes of a small one, nor crowds it out. At a share of 1/64 an entry takes 9.5 bits.

Running statistics are measured and not learned. A sum of late differences could overshoot, and
make a variance negative. So they travel as values, and a node takes the mean of the newest.
"""

import math
import struct
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.errors import Rejected
from pulm.pieces import Writable, cut
from pulm.varints import Reader, sized, varint

BLOCK = 2**16
FEWEST = 8  # the entries that each block sends at least, so that a short bias sends more than one
DECAY = 0.95  # of the residual in each period, since old progress is of outdated weights
FLOAT, HEAD = np.dtype("<f4"), struct.Struct("<ffB")
LARGEST = float(np.finfo(FLOAT).max)


class Layout(NamedTuple):
    """A model's tensors. An update names each by its index."""

    sizes: tuple[int, ...]
    statistics: frozenset[int] = frozenset()
    frozen: frozenset[int] = frozenset()  # New updates leave these out.

    def is_start_of(self, other: "Layout") -> bool:
        """Return whether all updates for this layout fit the other too."""
        return other.sizes[: len(self.sizes)] == self.sizes


class Block(NamedTuple):
    """The entries of one block, as they travel."""

    length: int
    entries: int
    small: float
    large: float
    rice: int
    bits: bytes

    def decode(self) -> tuple[Vector, Vector]:
        """Return the entries' indexes within the block, and their values."""
        bits = np.unpackbits(np.frombuffer(self.bits, np.uint8))
        ends = np.flatnonzero(bits[(fixed := self.entries * (2 + self.rice)) :])
        if len(ends) != self.entries:
            raise Rejected("bad_index")
        fields = bits[:fixed].reshape(2 + self.rice, self.entries)
        lows = (1 << np.arange(self.rice)) @ fields[2:]
        order = np.arange(self.entries)
        indexes = ((ends - order) << self.rice) + lows.cumsum() + order
        if indexes[-1] >= self.length:
            raise Rejected("bad_index")
        values = np.array([self.small, self.large, -self.small, -self.large])
        return indexes, values[2 * fields[0] + fields[1]]


class Content(NamedTuple):
    """An update's bytes, cut into their fields."""

    factor: float
    blocks: dict[tuple[int, int], Block]  # by tensor and by the block's start
    statistics: dict[int, Vector]  # by tensor


def _blocks(size: int) -> list[slice]:
    return cut(size, -(-size // BLOCK)) if size else []


def _entries_in(length: int, share: float) -> int:
    return min(length, max(FEWEST, round(share * length)))


@lru_cache(16)
def most_bytes(layout: Layout, share: float) -> int:
    """Return how large an update can be."""
    total = FLOAT.itemsize
    for tensor, size in enumerate(layout.sizes):
        if tensor in layout.frozen:
            continue
        total += len(varint(tensor))
        if tensor in layout.statistics:
            total += size * FLOAT.itemsize
            continue
        for length in (it.stop - it.start for it in _blocks(size)):
            entries = _entries_in(length, share)
            bits = min(entries * (3 + r) + ((length - entries) >> r) for r in range(17))
            total += 2 * len(varint(length)) + HEAD.size + -(-bits // 8)
    return total


def take_update(
    residuals: Mapping[int, Vector], statistics: Mapping[int, Vector], share: float, factor: float
) -> bytes:
    """Return an update with this share of each residual, and take it out of the residuals.

    Both mappings are by tensor. `factor` multiplies the entries when they are applied. Raises
    OverflowError if a number is too large to travel.
    """
    fields = [struct.pack("<f", factor)]
    for tensor in sorted({*residuals, *statistics}):
        if tensor in statistics:
            if not np.abs(statistics[tensor]).max(initial=0) <= LARGEST:
                raise OverflowError
            fields += [varint(tensor), statistics[tensor].astype(FLOAT).tobytes()]
            continue
        residual = residuals[tensor]
        blocks = [_take_block(residual[it], share, factor) for it in _blocks(len(residual))]
        if any(it != varint(0) for it in blocks):
            fields += [varint(tensor), *blocks]
    return b"".join(fields)


def _take_block(residual: Vector, share: float, factor: float) -> bytes:
    magnitudes = np.abs(residual)
    if not float(magnitudes.max()) * max(1.0, 2 * factor) <= LARGEST:
        raise OverflowError
    indexes = _largest(magnitudes, _entries_in(len(residual), share))
    if not len(indexes):
        return varint(0)
    chosen, is_negative = magnitudes[indexes].astype(float), residual[indexes] < 0
    is_large = chosen >= min(chosen.mean(), chosen.max())
    sizes = np.array([chosen[it].mean() if it.any() else 0 for it in (~is_large, is_large)], FLOAT)
    residual[indexes] -= np.where(is_negative, -1, 1) * sizes[is_large.astype(int)]
    residual *= DECAY

    gaps = np.diff(indexes, prepend=-1) - 1
    usual = max(0, int(math.log2(gaps.mean() + 1)) - 1)
    near = range(max(0, usual - 1), usual + 2)
    rice = min(near, key=lambda r: len(gaps) * r + int((gaps >> r).sum()))
    ends = ((gaps >> rice) + 1).cumsum() - 1
    (unary := np.zeros(ends[-1] + 1, bool))[ends] = True
    lows = (gaps >> np.arange(rice)[:, None] & 1).astype(bool).ravel()
    bits = np.packbits(np.concatenate([is_negative, is_large, lows, unary]))
    return varint(len(indexes)) + HEAD.pack(*sizes, rice) + sized(bits.tobytes())


def _largest(magnitudes: Vector, count: int) -> Vector:
    """Return the indexes of the largest numbers, in order. Zeros are left out, and of equal
    numbers the first are taken, so that every machine chooses the same."""
    least = np.partition(magnitudes, -count)[-count]
    indexes = np.flatnonzero(magnitudes >= least if least else magnitudes)
    if (surplus := len(indexes) - count) > 0:
        indexes = np.delete(indexes, np.flatnonzero(magnitudes[indexes] == least)[-surplus:])
    return indexes


def read_content(payload: bytes, layout: Layout) -> Content:
    """Cut an update into its fields, and raise Rejected if one is impossible."""
    reader, last = Reader(payload), -1
    content = Content(struct.unpack("<f", reader.take(FLOAT.itemsize))[0], {}, {})
    if not 0 <= content.factor <= LARGEST:
        raise Rejected("bad_scale")
    while not reader.is_at_end:
        if not last < (tensor := reader.number()) < len(layout.sizes):
            raise Rejected("bad_index")
        last, size = tensor, layout.sizes[tensor]
        if tensor in layout.statistics:
            content.statistics[tensor] = np.frombuffer(reader.take(size * FLOAT.itemsize), FLOAT)
            if not np.isfinite(content.statistics[tensor]).all():
                raise Rejected("not_finite")
            continue
        for part in _blocks(size):
            if entries := reader.number():
                head = HEAD.unpack(reader.take(HEAD.size))
                block = Block(part.stop - part.start, entries, *head, reader.sized())  # type: ignore[call-arg]
                if not 0 <= block.small <= block.large <= LARGEST / max(1, content.factor):
                    raise Rejected("bad_scale")
                if entries > block.length or 1 << block.rice > BLOCK:
                    raise Rejected("bad_index")
                content.blocks[tensor, part.start] = block
    return content


def check_update(payload: bytes, layout: Layout) -> None:
    """Raise Rejected unless the whole update can be applied to a model of this layout."""
    for block in read_content(payload, layout).blocks.values():
        block.decode()


def subtract_updates(updates: Sequence[Content], tensors: Sequence[Writable]) -> None:
    """Subtract the updates from the weights, a block at a time."""
    blocks = defaultdict(list)
    for update in updates:
        for place, block in update.blocks.items():
            blocks[place].append((update.factor, block))
    for (tensor, start), its in blocks.items():
        part = slice(start, start + its[0][1].length)
        total = np.zeros(part.stop - start)
        for factor, block in its:
            indexes, values = block.decode()
            total[indexes] += factor * values
        weights = tensors[tensor][part]
        tensors[tensor][part] = (weights - total).astype(weights.dtype)
