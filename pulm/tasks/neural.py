"""Training a torch module. One module instance serves all nodes, and x is loaded for each call."""

import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from pulm.arrays import Vector, dense, is_finite
from pulm.data.samples import Samples, check_size
from pulm.data.scaling import Scaling
from pulm.errors import InputError, RunError
from pulm.experiment import Experiment
from pulm.loading.shards import Loader
from pulm.machine import using_threads
from pulm.own_code import blamed
from pulm.seeds import stream
from pulm.tasks.base import Unavailable
from pulm.tasks.flat import FlatModule
from pulm.tasks.logistic import class_of
from pulm.tasks.models import BUILT_IN
from pulm.tasks.own import load_own
from pulm.tasks.seeding import seeded
from pulm.tasks.training import Training

TRIAL_SAMPLES = 4
CHUNK = 100


class Neural(Training):
    """The task of training a torch module, either a built-in network or the user's own."""

    def __init__(self, experiment: Experiment, nodes: Sequence[int], load: Loader) -> None:
        task = experiment.task
        self._device, self._name = _device(task.device), Path(task.model).name
        # On one thread, so that weights and data come out the same wherever they are made.
        with using_threads(1), seeded(experiment.seed, "model"):
            if task.model in BUILT_IN:
                shards, loss = load(experiment, nodes), None
                check_size(64 * math.prod(shards.shape), "the model", "Use smaller samples.")
                module = BUILT_IN[task.model](shards.shape, len(shards.classes) or 1)
            else:
                module, loss, shards = load_own(experiment, nodes, load)
        super().__init__(experiment, shards, 100)
        self._module, self._loss = module, loss or _default_loss
        self._input_type = input_type(module)
        misfit = f"{self._name} failed on samples of shape {shards.shape}"
        with blamed(misfit), using_threads(1), seeded(experiment.seed, "rehearsal"):
            if any(map(nn.parameter.is_lazy, (*module.parameters(), *module.buffers()))):
                self._dry_run(training=False, device=torch.device("cpu"))
            module.to(self._device)
            if isinstance(loss, nn.Module):  # It may hold tensors, such as class weights.
                loss.to(self._device)
                ours = {*map(id, module.parameters())}
                if any(it.requires_grad and id(it) not in ours for it in loss.parameters()):
                    self.notes.append(
                        "Warning: the loss has parameters of its own, which are not trained. "
                        "To train them, make them a part of the model."
                    )
            self._flat = FlatModule(module, lambda: self._dry_run(True, self._device))
        self._start, self.statistics = self._flat.read(), self._flat.size - self._flat.trainable
        self.tensors = self._flat.sizes
        self.signature += f"; {self._flat.signature}"
        megabytes = self._start.nbytes / 1e6
        self.notes.append(f"{self._name} sends {self._flat.size:,} numbers ({megabytes:.3g} MB).")
        self._trial_step()

    @torch.no_grad()
    def _dry_run(self, training: bool, device: torch.device) -> None:
        """Run the module on random inputs, which are the same on every node."""
        like = self._inputs_of(next(iter(self._shards.train.values())).features[:0])
        draw = stream(self.experiment.seed, "rehearsal").random((TRIAL_SAMPLES, *like.shape[1:]))
        self._module.train(training)
        self._module(torch.from_numpy(draw).to(device, like.dtype))

    def _trial_step(self) -> None:
        """Take a trial step, so that a model that does not fit the data fails before the run.

        The trial uses the smallest shard, since some layers refuse a batch of one, and the highest
        class as its label.
        """
        holders = [node for node in self._shards.train if self.samples(node)]
        if not holders:
            return
        node = min(holders, key=self.samples)
        batch = self._batch(node, 0)[:TRIAL_SAMPLES]
        if self._shards.classes:
            batch = Samples(batch.features, np.full(len(batch), len(self._shards.classes) - 1))
        elif batch.labels.ndim == 1:
            labels = (self._shards.train[holder].labels.max() for holder in holders)
            batch = Samples(batch.features, np.full(len(batch), max(labels)))
        what = f"{self._name} failed on node {node}'s batch of shape {batch.features.shape}"
        with blamed(what):
            loss, gradient = self._step(self._start, batch, node, 0)
        if not (math.isfinite(loss) and is_finite(gradient) and is_finite(self._start)):
            raise InputError(
                f"{what}: the loss ({loss}), a weight or a gradient is not finite. "
                "Check the model, and the data's scale (see task.standardize)."
            )

    def _inputs_of(self, features: Vector) -> Tensor:
        model = self.experiment.task.model
        features = prepared(features, self._shards.scaling, self._input_type, model)
        # Always a copy: the model may change its input, and torch aligns its own memory.
        return torch.tensor(features, device=self._device)

    def _loss_of(self, samples: Samples) -> Tensor:
        kind = self._input_type if samples.labels.dtype.kind == "f" else np.int64
        targets = torch.tensor(samples.labels.astype(kind, copy=False), device=self._device)
        loss = self._loss(self._module(self._inputs_of(samples.features)), targets)
        if not isinstance(loss, Tensor) or loss.numel() != 1:
            raise TypeError("the loss must be a tensor with one number, the mean of the batch")
        return loss

    def _step(self, x: Vector, batch: Samples, node: int, step: int) -> tuple[float, Vector]:
        self._flat.load(x, step)
        self._module.train()
        with (
            seeded(self.experiment.seed, "step", node, step, device=self._device),
            torch.enable_grad(),
        ):
            loss = self._loss_of(batch)
            loss.backward()
        return loss.item(), self._flat.gradient(x, self.experiment.algorithm.step_size)

    def start(self, node: int) -> Vector:
        return self._start.copy()

    def _on_batch(self, x: Vector, batch: Samples, node: int, step: int) -> tuple[float, Vector]:
        with blamed(f"{self._name} failed on node {node} in step {step}", RunError):
            return self._step(x, batch, node, step)

    def _chunks(self, x: Vector, samples: Samples) -> Iterator[Samples]:
        """Load x for evaluation, and give the samples in parts about as large as a batch."""
        self._flat.load(x)
        self._module.eval()
        size = min(CHUNK, max(self._batch_size or CHUNK, 16))
        return (samples[start : start + size] for start in range(0, len(samples), size))

    def _on_shard(self, x: Vector, shard: Samples) -> tuple[float, Vector]:
        total = 0.0
        with self._evaluating(), _without_cudnn(), torch.enable_grad():
            for chunk in self._chunks(x, shard):
                loss = self._loss_of(chunk) * (len(chunk) / len(shard))
                loss.backward()
                total += loss.item()
        return total, self._flat.gradient(x, 1.0)[: self._flat.trainable]

    def _predictions(self, x: Vector, samples: Samples) -> Vector | None:
        regression, predicted = self.experiment.task.regression, []
        if not regression and (samples.labels.dtype.kind == "f" or samples.labels.ndim != 1):
            return None
        with self._evaluating(), torch.no_grad():
            for chunk in self._chunks(x, samples):
                scores = self._module(self._inputs_of(chunk.features))
                if not isinstance(scores, Tensor) or scores.ndim not in (1, 2):
                    return None
                outputs = scores.reshape(len(chunk), -1).cpu().double().numpy()
                if regression and outputs.shape[1] > 1:
                    return None
                if not regression and outputs.shape[1] == 1 and chunk.labels.max() > 1:
                    return None
                predicted.append(outputs[:, 0] if regression else class_of(outputs))
        return np.concatenate(predicted)

    @contextmanager
    def _evaluating(self) -> Iterator[None]:
        with (
            blamed(f"{self._name} failed in evaluation", RunError),
            seeded(self.experiment.seed, "evaluation", device=self._device),
        ):
            yield

    def _safetensors(self, x: Vector) -> bytes:
        from safetensors.torch import save

        self._flat.load(x)
        # Copies, since the format has no shared tensors and a tied weight needs all its names.
        state = {
            name: value.to("cpu", copy=True).contiguous()
            for name, value in self._module.state_dict().items()
            if isinstance(value, Tensor)
        }
        return save(state)


@contextmanager
def _without_cudnn() -> Iterator[None]:
    """Turn cuDNN off, which refuses `backward` through a recurrent layer in evaluation mode."""
    before, torch.backends.cudnn.enabled = torch.backends.cudnn.enabled, False
    try:
        yield
    finally:
        torch.backends.cudnn.enabled = before


def input_type(module: nn.Module) -> type[np.floating]:
    floats = (p.dtype for p in module.parameters() if p.dtype in (torch.float32, torch.float64))
    return np.float64 if next(floats, None) == torch.float64 else np.float32


def prepared(features: Vector, scaling: Scaling | None, kind: type, model: str) -> Vector:
    """Scale and cast features for the model. A user's model gets unscaled integers as they are."""
    if scaling:
        return dense(scaling.apply(features, kind))
    features = dense(features)
    floats = features.dtype.kind == "f" or model in BUILT_IN
    return features.astype(kind, copy=False) if floats else features


def _default_loss(outputs: Any, targets: Tensor) -> Tensor:
    """Return the cross-entropy for classes, or the mean squared error for numbers."""
    if not isinstance(outputs, Tensor):
        raise TypeError(
            f"the model gave a {type(outputs).__name__}; return a tensor, or give a loss"
        )
    if targets.is_floating_point():
        if outputs.numel() != targets.numel():
            raise ValueError(
                f"outputs {tuple(outputs.shape)} do not match targets {tuple(targets.shape)}; "
                "targets that are classes must have an integer type"
            )
        return nn.functional.mse_loss(outputs.reshape(targets.shape), targets.to(outputs.dtype))
    if outputs.numel() == targets.numel():
        if targets.max() > 1:
            raise ValueError("the model has one output; it needs one for each class")
        scores = outputs.reshape(targets.shape)
        return nn.functional.binary_cross_entropy_with_logits(scores, targets.to(scores.dtype))
    return nn.functional.cross_entropy(outputs, targets)


def _device(name: str) -> torch.device:
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except Exception as error:
        reason = str(error).strip().partition("\n")[0][:200]
        raise Unavailable(
            f'task.device = "{name}" cannot be used on this machine: {reason.rstrip(".")}. '
            "To compute on the CPU, give --set task.device=cpu."
        ) from None
    return device
