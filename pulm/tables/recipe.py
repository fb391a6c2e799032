"""The settings that `pulm train` chooses. They aim at good results, and are not the paper's."""

import math
from collections.abc import Callable, Mapping
from typing import Any

from pulm.data.samples import listed
from pulm.experiment import Experiment
from pulm.experiment.task import MOST_FOR_NEWTON
from pulm.tables.schema import Agreement

BEFORE_READING = {
    "network.kind": "full",
    "network.loss": 0,
    "task.weighting": "samples",
    "task.standardize": True,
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
# Newton's method needs exact averages, so under the clock an exchange must outlast links' outages.
NEWTON_EXCHANGE_SECONDS = 8.0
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
RIDGE = {"logistic": 1.0, "linear": 0.01}  # 1.0 is scikit-learn's default for logistic.
AGREED = (
    *("label", "features", "categories", "ignore", "classes", "regression", "shape"),
    *("mean", "scale", "total_samples", "label_mean", "label_scale"),
)


def first_settings(given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the settings needed to read the data. `recipe` adds the algorithm and steps later."""
    later = ("algorithm.", "steps")
    first = BEFORE_READING | {key: it for key, it in given.items() if not key.startswith(later)}
    if given.get("task.regression") is True:
        first.setdefault("task.model", "linear")
    return {"task.standardize_label": True} | first


def guesses_regression(given: Mapping[str, Any]) -> bool:
    telling = {"task.regression", "task.classes", "task.positive"}
    return given.get("task.model") not in RIDGE and telling.isdisjoint(given)


def recipe(
    given: Mapping[str, Any], agreement: Agreement, pace_for: Callable[[int], float]
) -> dict[str, Any]:
    """Return every setting that differs from its default. What the user has `given` wins.

    `pace_for` gives the length of a round under the clock, for a message of so many bytes.
    """
    task = agreement.experiment.task
    model = given.get("task.model") or ("linear" if task.regression else "logistic")
    outputs = len(task.classes or ()) if task.positive is None else 1
    size = (agreement.features + 1) * (outputs if outputs > 2 else 1)
    chosen: dict[str, Any] = dict(NEWTON if model in RIDGE and size <= MOST_FOR_NEWTON else DESCENT)
    if given.get("algorithm.name", chosen.get("algorithm.name")) != chosen.get("algorithm.name"):
        chosen = {}  # These settings are tuned for our rule, and the user chose another.
    if "algorithm.tolerance" in chosen and given.get("runtime.sync") == "clock":
        pace = pace_for(8 * (size + 2) * (size + 3) // 2)  # about the Hessian's upper half
        chosen["algorithm.rounds"] = max(4, math.ceil(NEWTON_EXCHANGE_SECONDS / max(pace, 1e-3)))
    if "algorithm.step_size" in chosen and task.regression:
        # With standardized features, the loss's curvature is at most the number of features.
        chosen["algorithm.step_size"] = min(0.02, 1 / agreement.features)
    chosen["task.model"] = model
    if model in RIDGE:
        chosen["task.ridge"] = RIDGE[model]
    if task.regression:
        chosen["task.standardize_label"] = True
    agreed = {f"task.{key}": getattr(task, key) for key in AGREED}
    settings = BEFORE_READING | chosen | dict(given) | agreed
    return {key: value for key, value in settings.items() if value is not None}


def what_it_predicts(experiment: Experiment) -> str:
    task = experiment.task
    if task.regression:
        return f"Predicting a number, by {task.model}. For classes, give --model logistic."
    words = any(isinstance(it, str) for it in task.classes or ())
    other = "" if words else " For a number, give --model linear."
    return f"Predicting classes ({listed(task.classes or ())}), by {task.model}.{other}"
