"""A script's torch model as its nodes compare and share it: names, checksums and bytes."""

import hashlib
import json
import logging
from functools import partial
from typing import Any

import torch
from torch import Tensor

from pulm.errors import InputError
from pulm.pieces import slices_of
from pulm.tensors import read_part
from pulm_node.api.adapter import Manifest
from pulm_node.api.parcel import Packed, Unpacked
from pulm_node.api.training_weights import TrainingWeights

log = logging.getLogger("pulm")
STATE = 1  # The mask's bit for the optimizer's state. The tensors have the higher bits.
OURS: Any = "pulm"  # The key in `optimizer.state` of what pulm adds to an optimizer.


class SharedModel:
    """A model and its optimizer, which nodes compare by manifest and copy to each other."""

    def __init__(self, optimizer: torch.optim.Optimizer, model: torch.nn.Module | None) -> None:
        self.optimizer, self.model = optimizer, model
        self._training = TrainingWeights(optimizer, model)
        self._takes_settings = False
        self._compared = False

    def held(self) -> list[Tensor]:
        return [weight for group in self.optimizer.param_groups for weight in group["params"]]

    def saved_buffers(self) -> dict[str, Tensor]:
        """Return the buffers that the model saves in its state dict, which leaves out caches."""
        if self.model is None or not (buffers := dict(self.model.named_buffers())):
            return {}
        # Match buffers by identity, since a compiled or wrapped model may save them under other
        # names.
        saved = set(map(id, self.model.state_dict(keep_vars=True).values()))
        return {name: buffer for name, buffer in buffers.items() if id(buffer) in saved}

    def buffers(self) -> dict[str, Tensor]:
        """Return the buffers that are mixed: those of finite floats, and so no mask."""
        floats = ((name, b) for name, b in self.saved_buffers().items() if b.is_floating_point())
        return {name: buffer for name, buffer in floats if not buffer.isinf().any()}

    def shared(self, tensor: Tensor) -> Tensor:
        """Return the tensor as the cluster has it, without this node's steps since."""
        return self._training.of(tensor)

    def named(self) -> dict[str, Tensor]:
        """Return every tensor once by name, including frozen tensors."""
        own = () if self.model is None else self.model.named_parameters()
        held = ((f"the optimizer's tensor {i}", it) for i, it in enumerate(self.held()))
        found: dict[int, tuple[str, Tensor]] = {}
        for name, tensor in (*own, *self.saved_buffers().items(), *held):
            found.setdefault(id(tensor), (name, tensor))
        return dict(found.values())

    def manifest(self) -> Manifest:
        tensors = [
            [name, list(it.shape), _checksum(self.shared(it))] for name, it in self.named().items()
        ]
        state = sum(it.nbytes for it in self._state()[0].values())
        return {"tensors": tensors, "settings": self._settings(), "state": state}

    def lacking(self, theirs: Manifest, source: int, returning: bool) -> tuple[int, int]:
        ours, mask, size = self.named(), 0, 0
        buffers, mixed = self.saved_buffers(), self.buffers()
        for bit, ((name, tensor), (_, shape, checksum)) in enumerate(
            zip(ours.items(), theirs["tensors"], strict=False), 1
        ):
            if name in buffers and (returning or name not in mixed):
                # An observer's buffers change their shapes and lose their infinities in training.
                mask, size = mask | returning << bit, size + tensor.nbytes * returning
                continue
            if list(tensor.shape) != shape:
                raise InputError(
                    f"the models differ: {name} has the shape {tuple(tensor.shape)} on one node, "
                    f"and {tuple(shape)} on node {source}. Build the same model on every node, "
                    "from the classes and columns of all."
                )
            # The source goes on training until it packs the tensors.
            if (returning and tensor.requires_grad) or _checksum(tensor) != checksum:
                mask, size = mask | 1 << bit, size + tensor.nbytes
        if surplus := [*list(ours)[len(theirs["tensors"]) :], *theirs["tensors"][len(ours) :]]:
            name = surplus[0] if isinstance(surplus[0], str) else surplus[0][0]
            raise InputError(
                f"the models differ: one node has {len(ours)} tensors and node {source} has "
                f"{len(theirs['tensors'])}; only one has {name}. Build the same model on all."
            )
        own = self._settings()
        same_kind = own["class"] == theirs["settings"]["class"]
        takes = same_kind and theirs["state"] and self._lacks_state(returning)
        # A restarted script's scheduler has yet to catch up, so the script keeps its own settings.
        self._takes_settings = takes and not returning
        if not (returning or self._compared):
            self._name_differences(own, theirs["settings"], source)
        self._compared = True
        return (mask | STATE, size + theirs["state"]) if takes else (mask, size)

    def _lacks_state(self, returning: bool) -> bool:
        """Return whether to take another node's optimizer state along with its weights."""
        return returning or not self.optimizer.state

    def _name_differences(self, own: dict[str, Any], theirs: dict[str, Any], source: int) -> None:
        if differing := [key for key in own if key in theirs and own[key] != theirs[key]]:
            log.warning(
                "the optimizers differ: %s. %s",
                "; ".join(
                    f"{k} is {own[k]} here and {theirs[k]} on node {source}" for k in differing
                ),
                f"Node {source} has resumed, so this node takes its settings and state."
                if self._takes_settings
                else "Give all nodes the same, or their weights drift apart.",
            )

    def _settings(self) -> dict[str, Any]:
        groups = self.optimizer.param_groups
        settings = {"class": type(self.optimizer).__name__, "the number of groups": len(groups)}
        for number, group in enumerate(groups):
            for key in group.keys() - {"params", "param_names"}:
                settings[f"{key} of group {number}" if number else key] = group[key]
        plain: dict[str, Any] = json.loads(json.dumps(settings, sort_keys=True, default=_plain))
        return plain

    def _state(self) -> tuple[dict[str, Tensor], dict[str, Any]]:
        """Return the tensors and the numbers in the optimizer's state.

        Both are empty if the state holds anything but dense tensors, numbers and None.
        """
        tensors, numbers = {}, {}
        for number, state in self.optimizer.state_dict()["state"].items():
            for key, value in state.items():
                if isinstance(value, Tensor) and not value.is_sparse:
                    tensors[f"{number} {key}"] = value
                elif isinstance(value, int | float | None):
                    numbers[f"{number} {key}"] = value
                else:
                    return {}, {}
        return tensors, numbers

    def pack(self, mask: int, nodes: int) -> Packed:
        tensors, notes = {}, None
        for bit, tensor in enumerate(self.named().values(), 1):
            if mask >> bit & 1:
                tensors[str(bit)] = partial(self.shared, self._held_for_transfer(tensor))
        if mask & STATE:
            state, numbers = self._state()
            tensors |= {name: partial(self.shared, it) for name, it in state.items()}
            notes = [numbers, self._settings()]
        return Packed(tensors, notes, nodes)

    def _held_for_transfer(self, tensor: Tensor) -> Tensor:
        """Return what to read the pieces from. A buffer may change its shape until then."""
        is_weight = isinstance(tensor, torch.nn.Parameter) or tensor.requires_grad
        return tensor if is_weight else self.shared(tensor).clone()

    def unpack(self, mask: int) -> Unpacked:
        named, (state, _) = dict(enumerate(self.named().values(), 1)), self._state()

        def place(name: str, shape: list[int], dtype: torch.dtype) -> Tensor:
            own = named[int(name)] if name.isdecimal() else state.get(name)
            if own is None or list(own.shape) != shape:
                return torch.empty(shape, dtype=dtype)
            # An optimizer's moments are of use even if only some of them have been replaced.
            return self._training.spare(own) if name.isdecimal() else own

        def keep(tensors: dict[str, Tensor], notes: Any) -> None:
            for name in filter(str.isdecimal, tensors):
                if (own := named[int(name)]).shape != tensors[name].shape:
                    own.resize_(tensors[name].shape)
                own.data.copy_(tensors[name])
            if mask & STATE:
                self._load_state(tensors, *notes)
            self._reset_local_state()

        return Unpacked(place, keep)

    def _reset_local_state(self) -> None:
        """Note that the model has been given the cluster's weights."""

    def _load_state(
        self, tensors: dict[str, Tensor], numbers: dict[str, Any], settings: dict[str, Any]
    ) -> None:
        saved: dict[str, Any] = self.optimizer.state_dict() | {"state": {}}
        for name, value in (tensors | numbers).items():
            index, _, key = name.partition(" ")
            if key:
                owner = index if index == OURS else int(index)
                saved["state"].setdefault(owner, {})[key] = value
        for number, group in enumerate(saved["param_groups"] if self._takes_settings else ()):
            for key, own in group.items():
                theirs = settings.get(f"{key} of group {number}" if number else key, own)
                if isinstance(own, float | tuple) and not isinstance(theirs, str | None):
                    group[key] = tuple(theirs) if isinstance(theirs, list) else theirs
        self.optimizer.load_state_dict(saved)


def _checksum(tensor: Tensor) -> str:
    dense, checksum = tensor.detach().to_dense(), hashlib.sha256()
    for part in (read_part(dense, it) for it in slices_of(dense.numel())):
        # Storage that numpy has seen can never be resized, as an observer does with its buffers.
        checksum.update(part.to("cpu", copy=True).view(torch.uint8).numpy().data)
    return checksum.hexdigest()[:16]


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else type(value).__name__
