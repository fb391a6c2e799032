"""torch tensors as one flat vector and back, for built-in tasks and users' scripts alike."""

from collections.abc import Iterable, Sequence
from itertools import accumulate
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pulm.arrays import Vector
from pulm.pieces import overlaps


def flat_type(tensors: Iterable[Tensor]) -> np.dtype[Any]:
    wide = any(tensor.dtype == torch.float64 for tensor in tensors)
    return np.dtype(np.float64 if wide else np.float32)


def count(tensors: Iterable[Tensor]) -> int:
    return sum(tensor.numel() for tensor in tensors)


def views(x: Vector, tensors: Sequence[Tensor]) -> list[Tensor]:
    """Cut the start of x to the tensors' shapes. The parts share x's memory if it is writable."""
    flat = torch.from_numpy(np.require(x[: count(tensors)], requirements=["C", "A", "W"]))
    parts = flat.split([tensor.numel() for tensor in tensors]) if tensors else ()
    return [part.view(tensor.shape) for part, tensor in zip(parts, tensors, strict=True)]


def read_values(tensors: Sequence[Tensor], into: Vector) -> Vector:
    for part, tensor in zip(views(into, tensors), tensors, strict=True):
        part.copy_(tensor.detach())
    return into


def read_gradients(tensors: Sequence[Tensor], into: Vector) -> Vector:
    """Copy the tensors' gradients into `into`, with zeros for a tensor that has no gradient."""
    for part, tensor in zip(views(into, tensors), tensors, strict=True):
        if tensor.grad is None:
            part.zero_()
        else:
            part.copy_(tensor.grad.detach().to_dense())
    return into


def write_values(tensors: Sequence[Tensor], x: Vector) -> None:
    for part, tensor in zip(views(x, tensors), tensors, strict=True):
        tensor.data.copy_(part)


def read_part(tensor: Tensor, part: slice) -> Tensor:
    """Return a slice of the flattened tensor, without a copy of all of it."""
    rows, inside = _rows_with(tensor, part)
    return rows.reshape(-1)[inside]


def write_part(tensor: Tensor, part: slice, values: Tensor) -> None:
    rows, inside = _rows_with(tensor, part)
    (flat := rows.reshape(-1))[inside].copy_(values)
    if flat.data_ptr() != rows.data_ptr():  # Its memory has another order, as with channels last.
        rows.copy_(flat.view(rows.shape))


def _rows_with(tensor: Tensor, part: slice) -> tuple[Tensor, slice]:
    if tensor.is_contiguous():
        return tensor.data, part
    row = tensor[0].numel()
    first, last = part.start // row, -(-part.stop // row)
    return tensor.data[first:last], slice(part.start - first * row, part.stop - first * row)


class Flat:
    """Tensors as one vector that is read and written a slice at a time. A slice is a copy."""

    def __init__(self, tensors: Sequence[Tensor], dtype: np.dtype[Any]) -> None:
        self._tensors, self.dtype = tensors, dtype
        self._ends = [*accumulate(tensor.numel() for tensor in tensors)]

    def __len__(self) -> int:
        return self._ends[-1] if self._ends else 0

    def __getitem__(self, part: slice) -> Vector:
        values = np.empty(len(range(*part.indices(len(self)))), self.dtype)
        flat = torch.from_numpy(values)
        for at, inside, outside in overlaps(self._ends, part):
            flat[outside].copy_(read_part(self._tensors[at], inside))
        return values

    def __setitem__(self, part: slice, values: Vector) -> None:
        flat = torch.from_numpy(np.require(values, requirements=["C", "A", "W"]))
        for at, inside, outside in overlaps(self._ends, part):
            write_part(self._tensors[at], inside, flat[outside])
