"""A torch module's changing state as one flat vector: trainable weights, then statistics."""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.tensors import count, flat_type, read_gradients, read_values, views, write_values

LOG_LIMIT = 60.0


@dataclass
class _Buffer:
    name: str
    owner: nn.Module
    tensor: Tensor
    initial: Tensor

    @property
    def attribute(self) -> str:
        return self.name.rpartition(".")[2]

    @property
    def is_variance(self) -> bool:
        return self.attribute == "running_var"

    def current(self) -> Tensor:
        # A module may replace a buffer instead of changing it in place.
        tensor: Tensor = getattr(self.owner, self.attribute)
        return tensor.detach()

    def set(self, value: Tensor) -> None:
        self.tensor.copy_(value)
        if getattr(self.owner, self.attribute) is not self.tensor:
            setattr(self.owner, self.attribute, self.tensor)

    def encoded(self) -> Tensor:
        """Return the buffer's values as they are sent.

        A variance is sent as its logarithm, so that no mixing can make it negative.
        """
        value = self.current().flatten()
        return value.log().clamp(-LOG_LIMIT, LOG_LIMIT) if self.is_variance else value

    def set_encoded(self, part: Tensor) -> None:
        # The clamp's fresh result also keeps the last bits of exp from depending on x's address.
        value = part.clamp(-LOG_LIMIT, LOG_LIMIT).exp() if self.is_variance else part
        self.set(value.view_as(self.tensor))


class FlatModule:
    """Copies a module's trainable weights and running statistics to and from one flat vector.

    Tied weights are in the vector once. Frozen weights, constants and counters are left out.
    """

    def __init__(self, module: nn.Module, dry_run: Callable[[], object]) -> None:
        """`dry_run` runs the module in training mode, to show which buffers are statistics."""
        weights = {name: p for name, p in module.named_parameters() if p.requires_grad}
        if not weights:
            raise InputError("the model has no trainable weights. Unfreeze some of them.")
        buffers = [
            _Buffer(name, module.get_submodule(name.rpartition(".")[0]), tensor, tensor.clone())
            for name, tensor in module.named_buffers()
        ]
        _check_types(weights)
        if any(buffer.tensor.is_floating_point() for buffer in buffers):
            dry_run()
        self._weights = list(weights.values())
        self._statistics = [buffer for buffer in buffers if _is_statistic(buffer)]
        moving = {buffer.name: buffer.tensor for buffer in self._statistics}
        self._fixed = [buffer for buffer in buffers if buffer.name not in moving]
        _check_types(moving)
        with torch.no_grad():
            for buffer in buffers:
                buffer.set(buffer.initial)
        tensors = weights | moving
        self.dtype, self.size = flat_type(tensors.values()), count(tensors.values())
        self.sizes = [weight.numel() for weight in self._weights]
        self.trainable = sum(self.sizes)
        layout = str([(name, tuple(tensor.shape)) for name, tensor in tensors.items()])
        digest = hashlib.sha256(layout.encode()).hexdigest()[:8]
        self.signature = f"{self.size} {self.dtype} in layout {digest}"

    def _read_statistics(self, into: Vector) -> Vector:
        read_values([buffer.encoded() for buffer in self._statistics], into[self.trainable :])
        return into

    def read(self) -> Vector:
        return self._read_statistics(read_values(self._weights, np.empty(self.size, self.dtype)))

    @torch.no_grad()
    def load(self, x: Vector, step: int = 0) -> None:
        """Load x into the module, and reset any gradients and buffers left by earlier calls."""
        write_values(self._weights, x)
        self._forget_gradients()
        parts = views(x[self.trainable :], [buffer.tensor for buffer in self._statistics])
        for part, buffer in zip(parts, self._statistics, strict=True):
            buffer.set_encoded(part)
        for buffer in self._fixed:
            counts_steps = buffer.attribute == "num_batches_tracked"
            buffer.set(buffer.initial + step if counts_steps else buffer.initial)

    @torch.no_grad()
    def gradient(self, x: Vector, step_size: float) -> Vector:
        """Return the weights' gradient, followed by a pseudo-gradient for the running statistics.

        A step of `step_size` against the pseudo-gradient takes the statistics from x to their new
        values.
        """
        gradient = read_gradients(self._weights, np.empty(self.size, self.dtype))
        self._read_statistics(gradient)
        self._forget_gradients()
        moved = gradient[self.trainable :]
        moved[:] = (x[self.trainable :] - moved) / step_size
        return gradient

    def _forget_gradients(self) -> None:
        for weight in self._weights:
            weight.grad = None


def _is_statistic(buffer: _Buffer) -> bool:
    if not buffer.tensor.is_floating_point():
        return False
    if buffer.current().shape != buffer.initial.shape:
        raise InputError(f"the buffer {buffer.name} changes its shape. Give it a fixed one.")
    tracked = buffer.owner.training and getattr(buffer.owner, "track_running_stats", False)
    return tracked or not torch.allclose(buffer.current(), buffer.initial, 0, 0, equal_nan=True)


def _check_types(tensors: Mapping[str, Tensor]) -> None:
    for name, tensor in tensors.items():
        if tensor.dtype not in (torch.float32, torch.float64):
            raise InputError(
                f"the model's {name} has the type {tensor.dtype}, and only float32 and float64 can "
                "be averaged. Call .float() on it; torch.autocast still computes in half precision."
            )
