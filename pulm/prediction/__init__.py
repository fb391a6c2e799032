"""Applying a run's model to new data."""

import dataclasses
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import listed
from pulm.data.split import hold_out
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings
from pulm.prediction.inputs import Inputs, read_inputs
from pulm.prediction.model import SavedModel
from pulm.prediction.output import Predictions
from pulm.tables.spellings import indices_in
from pulm.tasks.logistic import class_of, probabilities


def predict(run: str | Path, data: Any, settings: Mapping[str, Any] | None = None) -> Predictions:
    """Apply the model in a run folder, or in one node's folder, to `data`.

    `data` is a path, a numpy array, a pandas table or a dict of columns. `settings` say how to
    read a file, as in `{"task.decimal": ","}`, or where the user's own model file is now.
    """
    model = SavedModel.load(Path(run), settings or {})
    inputs = read_inputs(data, model)
    with np.errstate(all="ignore"):
        outputs = model.outputs(inputs.features)
    if not (finite := np.isfinite(outputs).all(axis=1)).all():
        raise InputError(f"sample {finite.argmin()} has numbers too large for the model. Check it.")
    if classes := model.classes_of(outputs):
        values, probability = np.array(classes, object)[class_of(outputs)], probabilities(outputs)
    else:
        numbers = outputs * model.card.label_scale + model.card.label_mean
        values, probability = numbers[:, 0] if numbers.shape[1] == 1 else numbers, None
    if unfinished := model.card.unfinished:
        said = "".join(filter(str.isprintable, unfinished))
        inputs.notes.append(f"Warning: this model is unfinished. {said}")
    found = Predictions(values, classes, probability, inputs.notes, inputs.columns)
    return _scored(found, inputs, model, data)


def _scored(found: Predictions, inputs: Inputs, model: SavedModel, data: Any) -> Predictions:
    """Add the accuracy or the error to the predictions, if the data has labels."""
    if inputs.labels is None or found.values.ndim > 1 or not inputs.labelled.any():
        return found
    labels, predicted = inputs.labels[inputs.labelled], found.values[inputs.labelled]
    node = model.node_with(Path(data)) if isinstance(data, str | Path) else None
    if found.classes:
        matched = _classes_of(labels, found.classes, model.task)
        per_sample, unknown = matched == predicted, np.array([it is None for it in matched])
        if node is not None and model.task.rare_classes == "skip":
            per_sample = per_sample[~unknown]  # as in training
        elif unknown.any():
            others = listed([*dict.fromkeys(labels[unknown].tolist())], 5)
            found.notes.append(
                f"Warning: the model lacks the class {others}, which counts as wrong."
            )
    elif labels.dtype.kind in "biuf":
        per_sample = (labels - predicted) ** 2
    else:
        return found
    scores, parts = {}, {"labelled": per_sample}
    if node is not None and (experiment := model.experiment):
        fraction, seed = experiment.task.test_fraction, experiment.seed
        _, held_out = hold_out(len(per_sample), inputs.test_size, fraction, seed, node)
        parts["held-out"] = per_sample[held_out]
    for name, part in parts.items():
        if len(part):
            scores[name] = value = float(part.mean() if found.classes else part.mean() ** 0.5)
            figure = f"Accuracy {value:.2%}" if found.classes else f"Error {value:,.4g}"
            found.notes.append(f"{figure} on the {len(part):,} {name} samples.")
    return dataclasses.replace(found, scores=scores)


def _classes_of(labels: Vector, classes: list[Any], task: TaskSettings) -> Vector:
    """Return the model's class for each label, or None if it has none."""
    texts = [str(int(it) if isinstance(it, bool) else it) for it in labels.tolist()]
    counts = dict.fromkeys(texts, 1)
    places = indices_in(counts, classes, task, is_label=True)
    rest = None if task.positive is None else classes[0]
    matched = [rest if (place := places[it]) is None else classes[place] for it in texts]
    return np.array(matched, object)
