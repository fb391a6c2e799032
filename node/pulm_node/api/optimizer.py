"""Makes a torch optimizer step with the whole cluster.

Before a step, weights get plain gossip and gradients get PULM; the optimizer then works on both.
With plain SGD that is X ← A X − γ W G, which is PULM-DGD. All travel in one message:

    the rule's x:   weights, buffers,   0,            0
    the rule's g:   0,       0,         −gradients,   −marks

A tensor's marks say whether this node has a gradient for it, and whether that is sparse. So a
tensor that no node has a gradient for gets none, as in plain torch.
"""

import logging
import traceback
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.autograd.grad_mode import _unsafe_preserve_version_counter
from torch.optim import Optimizer

from pulm.arrays import Vector, is_finite
from pulm.errors import InputError
from pulm.tensors import Flat, count, flat_type, read_gradients, read_values, views
from pulm_node.api.adapter import StepVectors
from pulm_node.api.sharing import SharedModel

log = logging.getLogger("pulm")
WATCHED = ("lr", "momentum", "weight_decay")
DIFFERENT = 0.02
HOOKED_STEP = "Optimizer.profile_hook_step.<locals>.wrapper"


def innermost(optimizer: Any) -> Optimizer:
    """Return the optimizer that really steps, inside a wrapper such as Opacus's or Lightning's."""
    inside = getattr(optimizer, "__dict__", {})
    if "_optimizer_step_pre_hooks" in inside:
        return optimizer  # type: ignore[no-any-return]
    for value in inside.values():
        if isinstance(value, Optimizer):
            return innermost(value)
    raise InputError(f"wrap needs a torch optimizer, and got a {type(optimizer).__name__}.")


def is_inner_step(optimizer: Optimizer) -> bool:
    """Return whether the running hook belongs to a nested call of the optimizer's `step`.

    torch calls the hooks again where a subclass's `step` calls its parent's.
    """
    steps = (it for it, _ in traceback.walk_stack(None) if it.f_code.co_qualname == HOOKED_STEP)
    return sum(frame.f_locals.get("self") is optimizer for frame in steps) > 1


class TorchAdapter(SharedModel):
    """The optimizer adapter that averages weights and gradients before each optimizer step."""

    def __init__(
        self, optimizer: Optimizer, model: torch.nn.Module | None, max_grad_norm: float | None
    ) -> None:
        super().__init__(optimizer, model)
        self.max_grad_norm = max_grad_norm
        self.gradient_norm: float | None = 0.0
        self._type = flat_type(self.named().values())
        self._serving = False
        self._named: set[str] = set()
        self._kept: list[tuple[Tensor, Tensor | None]] = []
        self._hooks = ExitStack()
        self.training_weights = self._training.in_place

    def memory_needed(self) -> int:
        """Return the least that training with the cluster adds to this process, in bytes."""
        state, weights = self._state_of(mask := self.trained()), self._chosen(mask)
        gradients = [weight for weight in weights if weight.grad is None]
        copies = sum(it.nbytes for it in (*state * self._copies(), *gradients) if it.is_cpu)
        return copies + self._vectors() * count(state) * self._type.itemsize

    def _copies(self) -> int:
        """Return how many copies of the trained tensors are kept, on their own devices."""
        return 1

    def _vectors(self) -> int:
        """Return how many flat vectors of their size a step fills."""
        return 3

    def check_types(self) -> None:
        for name, tensor in self.named().items():
            if tensor.requires_grad and not tensor.is_floating_point():
                raise InputError(f"{name} is of type {tensor.dtype}. Only real floats are trained.")

    def attach(self, take_step: Callable[[], None]) -> None:
        """Install hooks that call `take_step` before each step of the optimizer."""

        def before(_: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
            if self._serving or is_inner_step(self.optimizer):
                return None
            closure = args[1] if len(args) > 1 else kwargs.get("closure")
            with torch.enable_grad():
                loss = closure() if closure else None
            self._training.release()
            take_step()
            return (args[:1], {"closure": lambda: loss}) if closure else None

        self._hook(before, self._show_gradients)

    def _hook(self, before: Callable[..., Any], after: Callable[[], None]) -> None:
        def after_step(*_: object) -> None:
            if not (self._serving or is_inner_step(self.optimizer)):
                after()
                self._training.remember(self._stepped)

        self._hooks.enter_context(self.optimizer.register_step_pre_hook(before))
        self._hooks.enter_context(self.optimizer.register_step_post_hook(after_step))
        self.settle()

    def count_steps(self, count_step: Callable[[], None]) -> None:
        """Only count the optimizer's steps, as a cluster of one node does."""

        def after_step(*_: object) -> None:
            if not is_inner_step(self.optimizer):
                count_step()

        self._hooks.enter_context(self.optimizer.register_step_post_hook(after_step))

    def detach(self) -> None:
        self._training.release(only_restored=True)
        self._training.close()
        self._hooks.close()

    def settle(self) -> None:
        self._training.release()
        self._training.remember(self._state_of(self.trained()))

    def state_dict(self) -> dict[str, Any]:
        """Return what a resumed script needs besides the model's and the optimizer's state."""
        self._training.release(only_restored=True)
        return {"pending": 0}  # A step that was interrupted has not changed the weights.

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Do nothing, since this adapter keeps nothing between steps."""

    def _hide_gradients(self) -> None:
        self._kept = [(weight, weight.grad) for weight in self.held()]
        for weight, _ in self._kept:
            weight.grad = None

    def _show_gradients(self) -> None:
        while self._kept:
            weight, gradient = self._kept.pop()
            weight.grad = gradient

    def trained(self) -> int:
        return sum(1 << bit for bit, weight in enumerate(self.held()) if weight.requires_grad)

    def _chosen(self, mask: int) -> list[Tensor]:
        return [weight for bit, weight in enumerate(self.held()) if mask >> bit & 1]

    def _state_of(self, mask: int) -> list[Tensor]:
        self._stepped = [*self._chosen(mask), *self.buffers().values()]
        return self._stepped

    def describe(self, mask: int) -> tuple[str, int]:
        state = self._state_of(mask)
        shapes = zlib.crc32(str([tuple(tensor.shape) for tensor in state]).encode())
        words = f"{count(state):,} {self._type} in {len(state)} tensors ({shapes:08x})"
        return words, 2 * count(state) * self._type.itemsize

    def submit(self) -> None:
        """Do nothing, since the gradients stay in their tensors until the step is over."""

    def discard_work(self) -> None:
        self._hide_gradients()

    def open_step(self, mask: int, own: bool) -> StepVectors:
        weights, state = self._chosen(mask), self._state_of(mask)
        x, g = np.zeros((2, count([*state, *weights]) + 2 * len(weights)), self._type)
        read_values(state, into=x)
        gradients, marks = self._parts(g, weights, state)
        # A fused optimizer is called even after an overflow, and with its gradients still scaled.
        scale, overflow = (getattr(self.optimizer, it, None) for it in ("grad_scale", "found_inf"))
        if own and not (overflow is not None and bool(overflow)):
            read_gradients(weights, into=gradients)
            gradients /= -1 if scale is None else -float(scale)
            marks[:] = [(-(w.grad is not None), -_is_sparse(w)) for w in weights] or 0
            self.gradient_norm = float(np.linalg.norm(gradients))
        return StepVectors(x, lambda part, _: g[part], is_finite(x) and is_finite(g), draft=x)

    @staticmethod
    def _parts(x: Vector, weights: Sequence[Tensor], state: Sequence[Tensor]) -> list[Vector]:
        """Return views of the gradients and the marks in a message's vector."""
        _, gradients, marks = np.split(x, np.cumsum([count(state), count(weights)]))
        return [gradients, marks.reshape(-1, 2)]

    def close_step(self, mask: int, own: bool, vectors: StepVectors) -> None:
        weights, state, x = self._chosen(mask), self._state_of(mask), vectors.draft[:]
        gradients, marks = self._parts(x, weights, state)
        if self.max_grad_norm and (norm := float(np.linalg.norm(gradients))) > self.max_grad_norm:
            gradients *= self.max_grad_norm / norm
        # A step may be served in the middle of an evaluation.
        with torch.inference_mode(False), torch.no_grad():
            self._write(state, views(x, state))
            if not own:
                self._hide_gradients()
            for weight, gradient, mark in zip(
                weights, views(gradients, weights), marks, strict=True
            ):
                _set_gradient(weight, gradient if mark[0] else None, sparse=bool(mark[1]))
            if own and hasattr(self.optimizer, "found_inf"):
                self.optimizer.grad_scale = self.optimizer.found_inf = None  # type: ignore[attr-defined]
            if not own:
                with self._on_behalf():
                    self.optimizer.step()

    def adopt(self, mask: int, vectors: StepVectors) -> None:
        self.close_step(mask, False, vectors)

    @contextmanager
    def _on_behalf(self) -> Iterator[None]:
        """Let the optimizer serve another node's step, without changing the version counters.

        The script may be between a forward and a backward pass, which torch would refuse to finish
        if it saw that the weights have changed.
        """
        self._serving = True
        try:
            with ExitStack() as stack:
                for weight in self.held():
                    stack.enter_context(_unsafe_preserve_version_counter(weight))
                yield
        finally:
            self._serving = False
            self._show_gradients()

    def watched(self) -> list[float]:
        groups = self.optimizer.param_groups
        values = [[group.get(key) for group in groups] for key in WATCHED]
        return [
            max(float(it) if isinstance(it, float | Tensor) else 0 for it in row) for row in values
        ]

    def compare_settings(self, own: Sequence[float], theirs: Sequence[float]) -> None:
        """Warn once of each watched setting in which a sender differs.

        This runs at every step, since schedulers and checkpoints may change settings at any time.
        """
        for key, here, there in zip(WATCHED, own, theirs, strict=False):
            if abs(here - there) > DIFFERENT * max(here, there) + 1e-30 and key not in self._named:
                self._named.add(key)
                log.warning(
                    "the optimizers differ: %s is %.3g here, and %.3g on another node. Give all "
                    "the same, and let schedulers follow cluster.step or an average.",
                    *(key, here, there),
                )

    def weights(self) -> Flat:
        return Flat(self._state_of(self.trained()), self._type)

    def draft(self) -> Flat:
        self._drafted = self._state_of(self.trained())
        return Flat([*map(self._training.spare, self._drafted)], self._type)

    def take_draft(self) -> None:
        self._write(self._drafted, map(self._training.spare, self._drafted))
        self._reset_local_state()

    def _write(self, state: Sequence[Tensor], values: Iterable[Tensor]) -> None:
        """Copy the values into the tensors of `state`.

        Where negative mixing weights leave a running variance that is not positive, keep this
        node's own variance.
        """
        variances = {b for name, b in self.buffers().items() if name.endswith("running_var")}
        for tensor, value in zip(state, values, strict=True):
            if tensor in variances:
                value = torch.where((value := value.to(tensor)) > 0, value, tensor)
            tensor.data.copy_(value)


def _is_sparse(weight: Tensor) -> bool:
    return weight.grad is not None and weight.grad.is_sparse


def _set_gradient(weight: Tensor, gradient: Tensor | None, sparse: bool) -> None:
    own = weight.grad
    if gradient is None:
        weight.grad = None
    elif own is not None and not own.is_sparse:
        own.copy_(gradient)
    else:
        dense = torch.empty_like(weight).copy_(gradient)
        weight.grad = dense.to_sparse(1 if own is None else own.sparse_dim()) if sparse else dense
