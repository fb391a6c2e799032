"""torch tensors as one flat vector and back, for built-in tasks and users' scripts alike."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from pulm.arrays import Vector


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
