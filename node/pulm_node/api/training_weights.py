"""Keeps the weights that are trained apart from what a script puts into its model meanwhile.

A script may swap in other weights, such as a moving average for validation, and then wait in
`average` while other nodes still take steps. Those steps are taken on a copy of the weights as the
last step left them. A tensor that the script has not changed gets the result at once. Any other
stays the script's, and gets the result once the script has put it back.

While the model itself holds the trained weights, the copy is not needed. Its memory is then `spare`
for the result of an exchange.
"""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch import Tensor


class TrainingWeights:
    """A copy of one optimizer's weights and buffers between two of the script's steps."""

    def __init__(self, optimizer: torch.optim.Optimizer, model: torch.nn.Module | None) -> None:
        self._optimizer, self._model, self._hooks = optimizer, model, ExitStack()
        self._trained: dict[Tensor, Tensor] = {}
        self._copies: dict[Tensor, Tensor] = {}
        self._is_in_place = False
        self._shown: dict[Tensor, Tensor] = {}
        """For each tensor that lacks a result, its trained value as the script knows it."""

    def of(self, tensor: Tensor) -> Tensor:
        """Return where the tensor's trained value is now."""
        return self._trained.get(tensor, tensor)

    def spare(self, tensor: Tensor) -> Tensor:
        """Return the memory of the tensor's copy, which is the same from step to step."""
        if (copy := self._copies.get(tensor)) is None or not _alike(tensor, copy):
            with torch.inference_mode(False):
                copy = self._copies[tensor] = torch.empty_like(tensor.detach())
        return copy

    def remember(self, tensors: Sequence[Tensor]) -> None:
        self._trained = {tensor: self.spare(tensor).copy_(tensor.detach()) for tensor in tensors}
        if tensors:
            self._copies = self._trained.copy()

    @contextmanager
    def in_place(self) -> Iterator[None]:
        """Put the trained weights into the model for a while, and then the script's own again."""
        if self._is_in_place:
            yield
            return
        self.release(only_restored=True)
        tensors, own = [*self._trained], {}
        with torch.inference_mode(False):
            for tensor, was in self._trained.items():
                if _alike(tensor, was) and not tensor.equal(was):
                    own[tensor] = tensor.detach().clone()
                    tensor.data.copy_(was)
                    if self._shown.setdefault(tensor, was) is was:
                        del self._copies[tensor]
            self._trained, self._is_in_place = {}, True
            try:
                yield
            finally:
                self._is_in_place = False
                self.remember(tensors)
                for tensor, value in own.items():
                    tensor.data.copy_(value)
                self._watch()

    def release(self, only_restored: bool = False) -> None:
        """Give the model the results that it lacks. Unless `only_restored`, stop keeping the copy.

        What the script has changed for good, as by clamping, gets the difference that they make.
        """
        for tensor, shown in [*self._shown.items()]:
            if _alike(tensor, shown) and tensor.equal(shown):
                tensor.data.copy_(self._trained[tensor])
            elif only_restored:
                continue
            elif _alike(tensor, shown) and not shown.equal(self._trained[tensor]):
                tensor.data.add_(self._trained[tensor] - shown)
            del self._shown[tensor]
        if not only_restored:
            self._trained = {}
        if not self._shown:
            self.close()

    def _watch(self) -> None:
        """Look for restored weights before the script's next gradient is computed from them."""
        self.close()
        if not self._shown:
            return
        optimizer, zero_grad = self._optimizer, self._optimizer.zero_grad

        def look_first(*args: Any, **kwargs: Any) -> None:
            self.release(only_restored=True)
            zero_grad(*args, **kwargs)

        if "zero_grad" not in vars(optimizer):
            vars(optimizer)["zero_grad"] = look_first
            self._hooks.callback(vars(optimizer).pop, "zero_grad", None)
        if self._model is not None:
            hook = self._model.register_forward_pre_hook
            self._hooks.enter_context(hook(lambda *_: self.release(only_restored=True)))

    def close(self) -> None:
        self._hooks.close()


def _alike(tensor: Tensor, copy: Tensor) -> bool:
    return (tensor.shape, tensor.dtype, tensor.device) == (copy.shape, copy.dtype, copy.device)
