"""The settings that `pulm train` chooses. They are tuned for tables, and not the paper's."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from pulm.data.samples import listed
from pulm.experiment import Experiment
from pulm.experiment.settings import FOR_TRAINING
from pulm.experiment.task import MOST_FOR_NEWTON
from pulm.tables.encode import feature_names
from pulm.tables.schema import Agreement

BEFORE_READING = {
    "network.kind": "full",
    "network.loss": 0,
    "task.weighting": "samples",
    "task.standardize": True,
    "task.standardize_categories": False,
    "task.regularization": 0,
    "runtime.history_every": 1,
}
NEWTON = {
    "steps": 100,
    "algorithm.name": "pulm-newton",
    "algorithm.rounds": 4,
    "algorithm.tolerance": 1e-5,
    "runtime.checkpoint_every": 1,
}
LBFGS = {
    "steps": 3000,
    "algorithm.name": "pulm-lbfgs",
    "algorithm.rounds": 4,
    "algorithm.tolerance": 1e-5,
    "runtime.history_every": 10,
}
# Under the clock, an exact average and early stopping's patience must outlast the links' outages.
OUTAGE_SECONDS = 8.0
LOSSY_ROUNDS = 16  # for L-BFGS, which makes no progress on an inexact average
# Momentum on the averaged update, since a node's own Adam would favour some sites' classes.
DESCENT = {
    "steps": 600,
    "algorithm.mixing": "least-squares",
    "algorithm.rounds": 2,
    "algorithm.step_size": 0.05,
    "algorithm.momentum": 0.9,
    "algorithm.decay": "cosine",
    "runtime.history_every": 10,
}
EARLY_STOPPING = {"steps": 10_000, "algorithm.patience": 50, "algorithm.tolerance": 1e-3}
HIDDEN_BYTES = 4 * 64  # what the mlp sends for each input and output
ONLY_FOR_DESCENT = {f"algorithm.{it}" for it in (*FOR_TRAINING, "bits", "top_k", "patience")}
RIDGE = {"logistic": 1.0, "linear": 0.01}  # 1.0 is scikit-learn's default for logistic.
AGREED = (
    *("label", "features", "categories", "ignore", "classes", "regression", "shape"),
    *("mean", "scale", "total_samples", "label_mean", "label_scale", "numbers", "min_count"),
)


def first_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings needed to read the data. `recipe` adds the algorithm and steps later."""
    later = ("algorithm.", "steps")
    first = BEFORE_READING | {key: it for key, it in given.items() if not key.startswith(later)}
    if given.get("task.regression") is True:
        first.setdefault("task.model", "linear")
    return {"task.standardize_label": True} | first


def guesses_regression(given: Mapping[str, Any]) -> bool:
    """Return whether the settings leave it to the data if the label is a number or a class."""
    telling = {"task.regression", "task.classes", "task.positive"}
    return given.get("task.model") not in RIDGE and telling.isdisjoint(given)


def recipe(
    given: Mapping[str, Any], agreement: Agreement, pace_for: Callable[[int], float]
) -> dict[str, Any]:
    """Return every setting that differs from its default. What the user has `given` wins.

    `pace_for` gives the length of a round under the clock, for a message of so many bytes.
    """
    task = agreement.task
    model = given.get("task.model") or ("linear" if task.regression else "logistic")
    outputs = len(task.classes or ()) if task.positive is None else 1
    features = math.prod(task.shape) if task.shape else len(feature_names(task))
    size = (features + 1) * (outputs if outputs > 2 else 1)
    chosen = _rule(given, model, size)
    is_exact = chosen.get("algorithm.name") is not None
    if is_exact and given.get("runtime.sync") == "clock":
        numbers = (size + 2) * (size + 3) // 2 if chosen == NEWTON else 2 * size + 1
        rounds = math.ceil(OUTAGE_SECONDS / max(pace_for(8 * numbers), 1e-3))
        chosen["algorithm.rounds"] = max(4, rounds)
    elif "algorithm.patience" in chosen and given.get("runtime.sync") == "clock":
        step = chosen["algorithm.rounds"] * max(pace_for(HIDDEN_BYTES * (features + outputs)), 1e-3)
        patience = math.ceil(OUTAGE_SECONDS / step)
        chosen["algorithm.patience"] = max(chosen["algorithm.patience"], patience)
    elif chosen == LBFGS and any(key.startswith("network.") for key in given):
        chosen["algorithm.rounds"] = LOSSY_ROUNDS
    if "algorithm.step_size" in chosen and task.regression:
        # With standardized features, the loss's curvature is at most the number of columns.
        columns = len(task.features) if task.features else features
        chosen["algorithm.step_size"] = min(0.02, 1 / columns)
    chosen["task.model"] = model
    if model in RIDGE:
        chosen["task.ridge"] = RIDGE[model]
    if task.regression:
        chosen["task.standardize_label"] = True
    agreed = {f"task.{key}": getattr(task, key) for key in AGREED}
    settings = BEFORE_READING | chosen | dict(given) | agreed
    return {key: value for key, value in settings.items() if value is not None}


def _rule(given: Mapping[str, Any], model: str, size: int) -> dict[str, Any]:
    """Return the settings of the rule for a model with this many parameters."""
    if name := given.get("algorithm.name"):  # DESCENT is not tuned for a user's choice of rule.
        return {**next((it for it in (NEWTON, LBFGS) if it["algorithm.name"] == name), {})}
    if model in RIDGE and ONLY_FOR_DESCENT.isdisjoint(given):
        if size <= MOST_FOR_NEWTON:
            return {**NEWTON}
        if given.get("task.batch_size", "full") == "full":
            return {**LBFGS}
    is_plain_mlp = model == "mlp" and "steps" not in given and ONLY_FOR_DESCENT.isdisjoint(given)
    return DESCENT | (EARLY_STOPPING if is_plain_mlp or "algorithm.patience" in given else {})


def announcements(experiment: Experiment) -> list[str]:
    """Say what the model predicts, with the way to overrule that, and how its training ends."""
    task = experiment.task
    words = any(isinstance(it, str) for it in task.classes or ())
    other = "" if words else " For a number, give --model linear."
    found = [f"Predicting classes ({listed(task.classes or ())}), by {task.model}.{other}"]
    if task.regression:
        other = "--model logistic" if task.model in RIDGE else "--set task.regression=false"
        found = [f"Predicting a number, by {task.model}. For classes, give {other}."]
    if experiment.algorithm.tolerance is None:
        found.append(
            f"Warning: training ends after {experiment.steps} steps, whether or not it has "
            "converged. To stop by the held-out loss, set algorithm.patience."
        )
    return found
