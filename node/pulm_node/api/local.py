"""A torch optimizer that steps by itself, and has only its updates averaged.

A message then has the size of one model. Let x be the weights after the last averaging, and y the
weights that `hand_in` submitted:

    the rule's x:   x
    the rule's g:   x − y

Steps taken since y was submitted are added to the average, so they can overlap with the exchange.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from pulm.arrays import Vector
from pulm.local import with_momentum
from pulm.tensors import count, read_values
from pulm_node.api.optimizer import TorchAdapter, after_each_step


class LocalStepsAdapter(TorchAdapter):
    """The optimizer adapter that lets the optimizer step locally, and averages its updates."""

    def __init__(
        self, optimizer: Optimizer, model: torch.nn.Module | None, momentum: float
    ) -> None:
        super().__init__(optimizer, model, None)
        self.momentum, self.gradient_norm = momentum, None
        # x and y are kept by tensor, since a script may freeze and unfreeze tensors. A tensor that
        # is missing here has not moved.
        self._x: dict[Tensor, Tensor] = {}
        self._y: dict[Tensor, Tensor] = {}
        self._m: Vector | None = None

    def attach(self, take_step: Callable[[], None]) -> None:
        """Install hooks that call `take_step` after each step of the optimizer."""

        def before(*_: object) -> None:
            weights = self._chosen(mask := self.trained())
            if all(weight in self._x for weight in weights):
                return  # Looking for buffers walks through the whole model.
            for tensor in self._state_of(mask):
                if tensor not in self._x:
                    self._x[tensor] = tensor.detach().clone()

        self.optimizer.register_step_pre_hook(before)
        after_each_step(self.optimizer, take_step)

    def hand_in(self) -> None:
        self._y = {tensor: tensor.detach().clone() for tensor in self._x}

    def take_back(self) -> None:
        for tensor, x in self._x.items():
            tensor.data.copy_(x)
        self._x, self._y = {}, {}

    def open_step(self, mask: int, own: bool) -> tuple[Vector, Vector]:
        state = self._state_of(mask)
        x, y = self._vector(state, self._x), self._vector(state, self._x | self._y)
        return x, x - y

    def close_step(self, mask: int, own: bool, x: Vector) -> None:
        state = self._state_of(mask)
        if self.momentum:
            before, trainable = self._vector(state, self._x), count(self._chosen(mask))
            x, self._m = with_momentum(before, x, self._m, self.momentum, trainable)
        since = self._vector(state, {}) - self._vector(state, self._x | self._y)
        self._write(state, x)
        self._x, self._y = {tensor: tensor.detach().clone() for tensor in state}, {}
        if since.any():
            self._write(state, x + since)

    def _vector(self, state: Sequence[Tensor], kept: dict[Tensor, Tensor]) -> Vector:
        tensors = [kept.get(tensor, tensor) for tensor in state]
        return read_values(tensors, into=np.empty(count(state), self._type))

    def describe(self, mask: int) -> tuple[str, int]:
        words, size = super().describe(mask)
        return words, size // 2

    def set_weights(self, x: Vector) -> None:
        super().set_weights(x)
        self._x, self._y = {}, {}

    def unpack(self, packed: bytes, mask: int) -> None:
        super().unpack(packed, mask)
        self._x, self._y = {}, {}
