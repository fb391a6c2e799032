"""A torch optimizer that steps by itself, and has only its updates averaged.

A message is then one model. With x the weights of the last averaging and y those handed in:

    the rule's x:   x
    the rule's g:   x − y

Steps that were taken since y was handed in are added to the average, which lets them overlap.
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
    def __init__(
        self, optimizer: Optimizer, model: torch.nn.Module | None, momentum: float
    ) -> None:
        super().__init__(optimizer, model, None)
        self.momentum, self.gradient_norm = momentum, None
        # By tensor, since a script may freeze and thaw them. One that is missing has not moved.
        self._x: dict[Tensor, Tensor] = {}
        self._y: dict[Tensor, Tensor] = {}
        self._m: Vector | None = None

    def attach(self, take_step: Callable[[], None]) -> None:
        """From now on `take_step` is called after each step."""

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
