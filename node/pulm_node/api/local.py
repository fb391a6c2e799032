"""A torch optimizer that steps by itself, and has only its updates averaged.

A message then has the size of one model. Let x be the weights after the last averaging, and y the
weights that `hand_in` submitted:

    the rule's x:   x
    the rule's g:   x − y

Steps taken since y was submitted are added to the average, so they can overlap with the exchange.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from pulm.arrays import Vector
from pulm.local import with_momentum
from pulm.tensors import count, read_values
from pulm_node.api.optimizer import TorchAdapter
from pulm_node.api.sharing import OURS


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

    def attach(self, take_step: Callable[[], None]) -> None:
        """Install hooks that call `take_step` after each step of the optimizer."""

        def before(*_: object) -> None:
            self._training.release()
            weights = self._chosen(mask := self.trained())
            if all(weight in self._x for weight in weights):
                return  # Looking for buffers walks through the whole model.
            for tensor in self._state_of(mask):
                if tensor not in self._x:
                    self._x[tensor] = tensor.detach().clone()

        self._hook(before, take_step)

    def state_dict(self) -> dict[str, Any]:
        """Return the momentum, and the weights from which the local steps since then began."""
        super().state_dict()
        start = {name: self._x[it] for name, it in self.named().items() if it in self._x}
        return {"start": start, **self.optimizer.state.get(OURS, {})}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        named = self.named()
        self._x = {named[k]: it.to(named[k], copy=True) for k, it in state.get("start", {}).items()}
        if "momentum" in state:
            self.optimizer.state[OURS] = {"momentum": state["momentum"]}

    def shared(self, tensor: Tensor) -> Tensor:
        return self._x.get(tensor, tensor)

    def adopt(self, mask: int, x: Vector) -> None:
        self._write(self._state_of(mask), x)
        self._x, self._y = {}, {}
        self.close_step(mask, False, x)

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
            # The momentum lies in the optimizer's state, so checkpoints and transfers include it.
            kept = self.optimizer.state[OURS]
            m = kept["momentum"].numpy(force=True) if kept else None
            x, m = with_momentum(before, x, m, self.momentum, trainable)
            kept["momentum"] = torch.from_numpy(m)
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
