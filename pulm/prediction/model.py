"""A model as a run leaves it: model.json, model.safetensors, and the experiment if it is there."""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np
from safetensors import SafetensorError
from safetensors.numpy import load_file

from pulm.arrays import Vector
from pulm.data.card import CARD, Card
from pulm.data.scaling import Scaling
from pulm.errors import InputError
from pulm.experiment import Experiment, load_experiment
from pulm.experiment.task import FILE_FORM, WITHOUT_TORCH, TaskSettings
from pulm.runs.folder import EXPERIMENT, RunFolder
from pulm.tasks import check_torch

WEIGHTS = "model.safetensors"
CHANGEABLE = (*FILE_FORM, "image_size", "model")


@dataclass(frozen=True)
class SavedModel:
    """A trained model in a run folder, with the settings for reading its inputs."""

    folder: Path
    card: Card
    experiment: Experiment | None
    given: dict[str, Any]
    """The task settings that the user overrides for this prediction."""

    @classmethod
    def load(cls, path: Path, settings: Mapping[str, Any]) -> Self:
        for key in settings.keys() - {f"task.{name}" for name in CHANGEABLE}:
            raise InputError(f"predict cannot change {key}, only task.{', '.join(CHANGEABLE)}.")
        task = load_experiment(None, settings).task
        given = {name: getattr(task, name) for name in CHANGEABLE if f"task.{name}" in settings}
        folder = _find(path)
        homes = (folder, *[folder.resolve().parent] * _is_node_folder(folder))
        kept = (it for it in homes if (it / EXPERIMENT).exists() or any(it.glob("node-*/*.toml")))
        experiment = next((RunFolder(it).experiment for it in kept), None)
        return cls(folder, Card.load(folder), experiment, given)

    @property
    def task(self) -> TaskSettings:
        stored = self.experiment.task if self.experiment else load_experiment().task
        model = stored.model if self.experiment else self.card.model
        label = stored.label if self.card.label is None else self.card.label
        # A new spelling of a known value is that value, however common it is in the new data.
        own = {"model": model, "label": label, "merge_case": stored.merge_case is not False}
        return stored.model_copy(update=own | self.given)

    def node_with(self, data: Path) -> int | None:
        """Return the node that trained on this very file, or None if none did or it has changed."""
        task, nodes = self.task, self.experiment.nodes if self.experiment else 0
        if data.exists() and data.stat().st_mtime <= (self.folder / CARD).stat().st_mtime:
            for node in range(nodes if task.per_node else 1):
                if task.is_in_reach(node) and data.samefile(task.file_of(node)):
                    return node
        return None

    @property
    def scaling(self) -> Scaling | None:
        card = self.card
        return Scaling(np.array(card.mean), np.array(card.scale)) if card.mean else None

    def classes_of(self, outputs: Vector) -> list[int | float | str]:
        """Return the model's classes, or an empty list if it predicts numbers.

        If the model's file supplied its own data, the classes are known only by their indices.
        """
        if not self.card.classes:
            accuracy = (RunFolder(self.folder).summary() or {}).get("accuracy")
            return [] if accuracy is None else [*range(max(2, outputs.shape[1]))]
        if max(2, outputs.shape[1]) != len(self.card.classes):
            raise self._misfit()
        return self.card.classes

    def linear_weights(self) -> tuple[Vector, Vector]:
        """Return a row of weights and a bias for each output of `logistic` or `linear`."""
        with suppress(OSError, SafetensorError, KeyError):
            tensors = load_file(self.folder / WEIGHTS)
            weight, bias = tensors["weight"], tensors["bias"]
            if weight.shape == (bias.size, math.prod(self.card.shape)):
                return weight, bias
        raise self._misfit()

    def outputs(self, features: Vector) -> Vector:
        """Run the model on the features, and return a row of outputs for each sample."""
        if self.card.model not in WITHOUT_TORCH:
            check_torch(self.card.model)
            from pulm.prediction.torch_model import outputs_of

            sizes = self.card.shape, len(self.card.classes) or 1
            return outputs_of(self.task.model, sizes, self.folder / WEIGHTS, features, self.scaling)
        weight, bias = self.linear_weights()
        scaled = self.scaling.apply(features, float) if self.scaling else features
        return np.asarray(scaled.reshape(features.shape[0], weight.shape[1]) @ weight.T + bias)

    def _misfit(self) -> InputError:
        return InputError(
            f"{self.folder / WEIGHTS} is missing, damaged or another model's. Restore it, or use "
            "`pulm summarize`."
        )


def _is_node_folder(folder: Path) -> bool:
    return bool(re.fullmatch(r"node-\d+", folder.resolve().name))


def _find(path: Path) -> Path:
    """Return the folder that holds model.json: `path`, its run folder, or its only node with one.

    Under `pulm run`, the model is in the run folder and not in the nodes' folders. On one machine
    of a deployment, it is only in the node's folder.
    """
    if not path.is_dir():
        raise InputError(f"{path} is not a folder. Give the run folder first, and then the data.")
    above = [path.resolve().parent] * _is_node_folder(path)
    below = [it.parent for it in path.glob(f"node-*/{CARD}")]
    for folder in (path, *above, *below * (len(below) == 1)):
        if (folder / CARD).is_file():
            return folder
    raise InputError(
        f"{path} has no {CARD}. If it is a run that trained one of pulm's models, `pulm summarize` "
        "writes it. A script saves its own."
    )
