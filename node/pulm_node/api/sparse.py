"""A torch optimizer whose progress travels as sparse updates. `pulm/sparse` has the rule.

x is the weights with all updates that have been applied. `submit` moves the steps taken since
into the residual, so they are counted once however often an exchange has to begin again. A tensor
of x is never changed in place. So a transfer reads the weights of one moment, which hold the
updates that its label names, while this node trains on.
"""

import logging
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.optim import Optimizer

from pulm.arrays import Vector, is_finite
from pulm.errors import InputError, Rejected
from pulm.experiment import Experiment
from pulm.pieces import slices_of
from pulm.sparse.codes import Layout, read_content, subtract_updates
from pulm.sparse.relay import Relay, message_bytes
from pulm.sparse.unsent import Unsent
from pulm.tensors import Flat
from pulm_node.api.local import LocalStepsAdapter

log = logging.getLogger("pulm")


class SparseAdapter(LocalStepsAdapter):
    """The optimizer adapter for `algorithm.top_k`. It is also the slot's `SparseModel`."""

    def __init__(
        self,
        optimizer: Optimizer,
        model: torch.nn.Module | None,
        experiment: Experiment,
        node: int,
        incarnation: int,
    ) -> None:
        super().__init__(optimizer, model, experiment.algorithm)
        self._experiment, self._incarnation = experiment, incarnation
        self.relay = Relay(experiment, node, self._layout_for(self.trained()))
        self.relay.incarnate(incarnation)
        self.relay.forget_updates()
        self.is_finite = True
        self._unsent, self._measured = Unsent(experiment.algorithm), dict[int, Vector]()
        self._has_published = self._has_stepped = self._is_ahead = self._has_warned = False

    def _copies(self) -> int:
        return 2 + self._overlaps

    def _vectors(self) -> int:
        return self._unsent.rows

    def _layout_for(self, mask: int) -> Layout:
        """Describe all tensors, so that an update still fits after some are frozen or thawed."""
        tensors, buffers = [*self.named().values()], set(self.saved_buffers().values())
        moving = set(self._state_of(mask))
        return Layout(
            tuple(it.numel() for it in tensors),
            frozenset(index for index, it in enumerate(tensors) if it in buffers),
            frozenset(index for index, it in enumerate(tensors) if it not in moving),
        )

    def message_bytes(self, mask: int) -> int:
        return message_bytes(self._experiment, self._layout_for(mask))

    def attach(self, take_step: Callable[[], None]) -> None:
        self._has_stepped = bool(self._x)  # It was saved in the middle of a period.
        self._note_start(self._state_of(self.trained()))
        super().attach(take_step)
        self._hooks.enter_context(self.optimizer.register_step_pre_hook(self._warn_of_an_edit))

    def _warn_of_an_edit(self, *_: object) -> None:
        """Warn if the weights differ from x before a period's first step, as after an edit."""
        has_moved, self._has_stepped = self._has_stepped or self._is_ahead, True
        if not (has_moved or self._has_warned) and any(it.requires_grad for it in self._edited()):
            self._has_warned = True
            log.warning(
                "the script has changed the weights between two steps. With algorithm.top_k that "
                "counts as progress, of which only a small share is sent. To load weights, do so "
                "before wrap, or call cluster.agree() afterwards."
            )

    def _edited(self) -> list[Tensor]:
        return [tensor for tensor, x in self._x.items() if not tensor.equal(x)]

    def is_edited(self) -> bool:
        self._training.release(only_restored=True)
        return bool(self._edited())

    def submit(self) -> None:
        with self.training_weights():
            layout, buffers = self._layout_for(self.trained()), set(self.saved_buffers().values())
            if self.relay.store.kept and not self.relay.layout.is_start_of(layout):
                self.relay.forget_updates()  # A buffer has changed its shape.
            self.relay.layout, mixed = layout, set(self.buffers().values())
            for index, tensor in enumerate(self.named().values()):
                if (since := self._y.get(tensor, self._x.get(tensor))) is None:
                    continue
                if index in layout.frozen:
                    self._unsent.tensors.pop(index, None)
                elif tensor not in buffers:
                    self._add_progress(index, since, tensor)
                elif tensor in mixed and not tensor.equal(since):
                    self._measured[index] = Flat([tensor], self._type)[:]
                    self.is_finite &= is_finite(self._measured[index])
                if tensor in buffers and (tensor not in mixed or tensor.shape != since.shape):
                    self._x[tensor] = tensor.detach().clone()
                if self._overlaps:
                    self._y[tensor] = tensor.detach().clone()
            if not self._overlaps:
                self.discard_work()

    def _add_progress(self, index: int, since: Tensor, now: Tensor) -> None:
        x, y = Flat([since], self._type), Flat([now], self._type)
        for part in slices_of(len(x)):
            progress = x[part] - y[part]
            if self._is_ahead:
                progress -= self._unsent.head_start(index, part)
            if is_finite(progress):
                self._unsent.add(index, len(x), part, progress)
            else:
                self.is_finite = False

    def publish(self, factor: float) -> None:
        if not self._has_published:
            self.relay.name_weights()
            statistics = self._measured if factor else {}
            self.relay.publish(self._unsent.take(statistics, factor / self.relay.divisor()))
            self._has_published, self._measured = True, {}

    def apply(self, goes_ahead: bool) -> None:
        self._has_published, tensors = False, [*self.named().values()]
        arrived = [read_content(it.content, self.relay.layout) for it in self.relay.take_arrived()]
        statistics = self.relay.store.statistics(self.relay.layout) if arrived else {}
        changed = {index for update in arrived for index, _ in update.blocks} | {*statistics}
        with torch.inference_mode(False):
            self._note_start([tensors[index] for index in changed])
            for tensor in (tensors[index] for index in changed):
                self._x[tensor] = self._x[tensor].clone()
        weights = [Flat([self._x.get(it, it)], self._type) for it in tensors]
        subtract_updates(arrived, weights)
        for index, values in statistics.items():
            weights[index][:] = values
        buffers = {tensors[index] for index in self.relay.layout.statistics}
        for tensor, x in self._x.items():
            # With overlap, the script has gone on from y.
            if (y := self._y.pop(tensor, None)) is None or tensor.equal(y):
                tensor.data.copy_(x)
            elif tensor not in buffers:
                tensor.data.copy_(x + (tensor.detach() - y))
        if goes_ahead and self._experiment.algorithm.head_start:
            self._is_ahead = True
            for index in self._unsent.tensors:
                own = Flat([tensors[index]], self._type)
                for part in slices_of(len(own)):
                    own[part] = own[part] - self._unsent.head_start(index, part)

    def fall_behind(self) -> None:
        self.relay.fall_behind()
        self._unsent.tensors, self._measured, self._has_published = {}, {}, False
        self.discard_work()

    def discard_work(self) -> None:
        for tensor, x in self._x.items():
            if tensor.shape == x.shape:
                tensor.data.copy_(x)
        self._y, self._is_ahead, self._has_stepped = {}, False, False

    def _lacks_state(self, returning: bool) -> bool:
        """Keep this node's moments, if it has any. They would triple a transfer on a thin link."""
        return not self.optimizer.state

    def _held_for_transfer(self, tensor: Tensor) -> Tensor:
        return self._x[tensor] if tensor in self._x else super()._held_for_transfer(tensor)

    def _reset_local_state(self) -> None:
        super()._reset_local_state()
        self._has_stepped = self._is_ahead = False
        with torch.inference_mode(False):
            self._note_start(self._state_of(self.trained()))

    def state_dict(self) -> dict[str, Any]:
        """Return the local steps' state, the residual, and which updates the weights hold."""
        sparse = {
            "relay": torch.frombuffer(bytearray(self.relay.state()), dtype=torch.uint8),
            "unsent": {index: torch.tensor(it) for index, it in self._unsent.tensors.items()},
            "is_ahead": self._is_ahead,
        }
        return super().state_dict() | {"sparse": sparse}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        super().load_state_dict(state)
        if "sparse" not in state:
            return
        relay, saved, sizes = self.relay, state["sparse"], self.relay.layout.sizes
        try:
            relay.restore(saved["relay"].cpu().numpy().tobytes())
            self._is_ahead = bool(saved["is_ahead"])
            for index, rows in saved["unsent"].items():
                rows = rows.cpu().reshape(len(rows), sizes[index]).numpy()[: self._unsent.rows]
                self._unsent.tensors[index] = np.zeros(
                    (self._unsent.rows, sizes[index]), self._type
                )
                self._unsent.tensors[index][: len(rows)] = rows
        except (Rejected, LookupError, TypeError, AttributeError, RuntimeError):
            raise InputError(
                "the sparse updates in the loaded state are damaged, or are of another model or "
                "of more nodes. Leave load_state_dict out, and give wrap the step."
            ) from None
        relay.hear([])  # An update that was on its way keeps its name.
        relay.incarnate(self._incarnation)
