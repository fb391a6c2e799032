"""A torch optimizer that steps by itself, and has only its updates averaged.

A message then has the size of one model. Let x be the weights after the last averaging, and y the
weights at the last `submit`:

    the rule's x:   x
    the rule's g:   x − y

Steps taken since y was submitted are added to the average, so they can overlap with the exchange.
Without overlap, y is the model itself, and the average is drafted in `TrainingWeights`' copy. So
the adapter keeps two model sizes.
"""

from collections.abc import Callable, Sequence
from copy import deepcopy
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from pulm.arrays import Vector
from pulm.experiment.settings import AlgorithmSettings
from pulm.local import with_momentum
from pulm.pieces import slices_of
from pulm.tensors import Flat, count
from pulm_node.api.adapter import StepVectors
from pulm_node.api.optimizer import TorchAdapter
from pulm_node.api.sharing import OURS


class LocalStepsAdapter(TorchAdapter):
    """The optimizer adapter that lets the optimizer step locally, and averages its updates."""

    def __init__(
        self, optimizer: Optimizer, model: torch.nn.Module | None, algorithm: AlgorithmSettings
    ) -> None:
        super().__init__(optimizer, model, None)
        self.momentum, self._overlaps = algorithm.momentum, algorithm.overlap
        self.gradient_norm = None
        # x and y are kept by tensor, since a script may freeze and unfreeze tensors. A tensor that
        # is missing here has not moved.
        self._x: dict[Tensor, Tensor] = {}
        self._y: dict[Tensor, Tensor] = {}
        self._draft: list[Tensor] = []

    def _copies(self) -> int:
        return 2 + 2 * self._overlaps

    def _vectors(self) -> int:
        return int(self.momentum > 0)

    def attach(self, take_step: Callable[[], None]) -> None:
        """Install hooks that call `take_step` after each step of the optimizer."""

        def before(*_: object) -> None:
            self._training.release()
            weights = self._chosen(mask := self.trained())
            if all(weight in self._x for weight in weights):
                return  # Looking for buffers walks through the whole model.
            self._note_start(self._state_of(mask))

        self._hook(before, take_step)

    def _note_start(self, state: Sequence[Tensor]) -> None:
        self._x |= {tensor: tensor.detach().clone() for tensor in state if tensor not in self._x}

    def state_dict(self) -> dict[str, Any]:
        """Return the momentum, and the weights from which the local steps since then began."""
        super().state_dict()
        kept = ((name, it) for name, it in self.named().items() if it in self._x)
        start = {
            k: self._x[it] for k, it in kept if not (it.requires_grad and it.equal(self._x[it]))
        }
        # Later steps change these tensors in place.
        return deepcopy({"start": start, **self.optimizer.state.get(OURS, {})})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        named = self.named()
        self._x = {named[k]: it.to(named[k], copy=True) for k, it in state.get("start", {}).items()}
        if "momentum" in state:
            self.optimizer.state[OURS] = {"momentum": state["momentum"].clone()}

    def shared(self, tensor: Tensor) -> Tensor:
        return self._x.get(tensor, super().shared(tensor))

    def submit(self) -> None:
        if self._overlaps:
            self._y = {}  # So that its memory is free first.
            self._y = {tensor: tensor.detach().clone() for tensor in self._x}

    def discard_work(self) -> None:
        for tensor, x in self._x.items():
            tensor.data.copy_(x)
        self._reset_local_state()

    def open_step(self, mask: int, own: bool) -> StepVectors:
        self._note_start(state := self._state_of(mask))
        starts, ends = [self._x[tensor] for tensor in state], state
        if self._overlaps:  # The script goes on with the model, and with its copy.
            ends = [self._y.get(tensor, self._x[tensor]) for tensor in state]
        self._draft = (
            [*map(torch.empty_like, starts)]
            if self._overlaps
            else [*map(self._training.spare, state)]
        )
        x, y, draft = (Flat(it, self._type) for it in (starts, ends, self._draft))

        def g(part: slice, x: Vector) -> Vector:
            return np.subtract(x, update := y[part], out=update)

        # A sum needs no memory, and is finite unless a number is not or it overflows.
        is_finite = all(it.detach().sum().isfinite() or it.isfinite().all() for it in ends)
        return StepVectors(x, g, is_finite, draft, [it.numel() for it in self._chosen(mask)])

    def adopt(self, mask: int, vectors: StepVectors) -> None:
        self._write(state := self._state_of(mask), self._draft)
        for tensor in state:
            self._x[tensor].copy_(tensor.detach())
        self._y = {}
        self.close_step(mask, False, vectors)

    def close_step(self, mask: int, own: bool, vectors: StepVectors) -> None:
        state, draft, self._draft = self._state_of(mask), self._draft, []
        if self.momentum:
            self._add_momentum(vectors, count(self._chosen(mask)))
        since = (
            [it.detach() - self._y.pop(it, self._x[it]) for it in state] if self._overlaps else []
        )
        self._write(state, draft)
        self._x, self._y = {it: self._x[it].copy_(it.detach()) for it in state}, {}
        if any(it.any() for it in since):
            self._write(state, map(torch.add, draft, since))

    def _add_momentum(self, vectors: StepVectors, trainable: int) -> None:
        # The momentum lies in the optimizer's state, so checkpoints and transfers include it.
        kept = self.optimizer.state[OURS]
        if "momentum" not in kept or len(kept["momentum"]) != trainable:
            kept["momentum"] = torch.from_numpy(np.zeros(trainable, self._type))
        m, x, draft = Flat([kept["momentum"]], self._type), vectors.x, vectors.draft
        for part in slices_of(trainable):
            draft[part], m[part] = with_momentum(
                x[part], draft[part], m[part], self.momentum, part.stop - part.start
            )

    def describe(self, mask: int) -> tuple[str, int]:
        words, size = super().describe(mask)
        return words, size // 2

    def _reset_local_state(self) -> None:
        self._x, self._y = {}, {}
