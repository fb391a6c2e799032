"""Hooks that make a torch optimizer step with the whole cluster.

Before a step, weights get plain gossip and gradients get PULM; the optimizer then works on both.
With plain SGD that is X ← A X − γ W G, which is PULM-DGD. Both travel in one message: the rule is
given (x, 0) as parameters and (0, −g) as gradient.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch

from pulm.arrays import Vector
from pulm.errors import InputError

Tensors = Sequence[torch.Tensor]


def hook(
    optimizer: torch.optim.Optimizer,
    model: torch.nn.Module | None,
    share: Callable[[Vector], Vector],
    step: Callable[[int, Vector, Vector], Vector],
) -> None:
    def held() -> list[torch.Tensor]:
        return [weight for group in optimizer.param_groups for weight in group["params"]]

    def buffers() -> dict[str, torch.Tensor]:
        """Those that the model saves, and so no caches; and neither whole numbers nor masks."""
        saved = model.state_dict().keys() if model else ()
        named = model.named_buffers() if model else ()
        floats = ((name, b) for name, b in named if b.is_floating_point() and name in saved)
        return {name: b for name, b in floats if not b.isinf().any()}

    weights = [*held(), *(model.parameters() if model else ())]
    everything = list({id(t): t for t in (*weights, *buffers().values())}.values())
    for tensor in everything:
        if not tensor.is_floating_point():
            names = {id(t): name for name, t in (model.named_parameters() if model else ())}
            name = names.get(id(tensor), "a weight")
            raise InputError(f"{name} is of type {tensor.dtype}. Only real floats can be averaged.")
    dtype = torch.float64 if any(t.dtype == torch.float64 for t in everything) else torch.float32
    _assign(everything, share(_flatten(everything, dtype)))
    steps = itertools.count()

    def mix_gradients(_: object, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
        closure = args[1] if len(args) > 1 else kwargs.get("closure")
        with torch.enable_grad():
            loss = closure() if closure else None
        trained, statistics = [w for w in held() if w.requires_grad], buffers()
        gradients = [torch.zeros_like(w) if w.grad is None else w.grad.to_dense() for w in trained]
        state = [*trained, *statistics.values()]
        x, g = _flatten(state, dtype), _flatten(gradients, dtype)
        mixed = step(next(steps), np.append(x, np.zeros_like(g)), np.append(np.zeros_like(x), -g))
        with _valid_variances(statistics):
            _assign([*state, *gradients], mixed)
        for weight, gradient in zip(trained, gradients, strict=True):
            if weight.grad is not None and weight.grad.is_sparse:
                weight.grad = gradient.to_sparse(weight.grad.sparse_dim())
            elif weight.grad is None and gradient.any():
                weight.grad = gradient
        return (args[:1], {"closure": lambda: loss}) if closure else None

    before: list[Vector] = []

    def remember(*_: object) -> None:
        before[:] = [_flatten([*held(), *buffers().values()], dtype)]

    def mix_updates(*_: object) -> None:
        state = [*held(), *buffers().values()]
        with _valid_variances(buffers()):
            _assign(state, step(next(steps), before[0], before[0] - _flatten(state, dtype)))

    if isinstance(optimizer, torch.optim.LBFGS):
        # It takes many gradients in one step, so its whole update stands in for the gradient.
        optimizer.register_step_pre_hook(remember)
        optimizer.register_step_post_hook(mix_updates)
    else:
        optimizer.register_step_pre_hook(mix_gradients)


@contextmanager
def _valid_variances(buffers: dict[str, torch.Tensor]) -> Iterator[None]:
    """Where negative weights leave a variance that is not positive, keep the node's own."""
    own = {name: b.clone() for name, b in buffers.items() if name.endswith("running_var")}
    yield
    for name, variance in own.items():
        buffers[name].data.copy_(torch.where(buffers[name] > 0, buffers[name], variance))


def _flatten(tensors: Tensors, dtype: torch.dtype) -> Vector:
    return torch.cat([t.detach().reshape(-1).to("cpu", dtype) for t in tensors]).numpy()


def _assign(tensors: Tensors, flat: Vector) -> None:
    pieces = torch.from_numpy(np.require(flat, requirements="W")).split(
        [t.numel() for t in tensors]
    )
    for tensor, piece in zip(tensors, pieces, strict=True):
        tensor.data.copy_(piece.view(tensor.shape))
