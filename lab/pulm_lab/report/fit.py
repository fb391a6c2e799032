"""How well a run's model does: where it has_errors on held-out samples, and its largest weights."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pulm.data.card import CARD
from pulm.experiment.task import WITHOUT_TORCH
from pulm.prediction.model import SavedModel
from pulm.scores import Scores
from pulm_lab.plots import COLOURS, new_figure
from pulm_lab.report.charts import GREY, WIDTH, shorten

MOST_CLASSES, MOST_WEIGHTS = 20, 12


def fit(folder: Path) -> Figure | None:
    if not (folder / CARD).exists():
        return None
    model, scores = SavedModel.load(folder, {}), Scores.load(folder)
    has_errors = scores and (scores.total.confusion or scores.points)
    has_weights = model.card.model in WITHOUT_TORCH and model.card.features
    if not (panels := bool(has_errors) + bool(has_weights)):
        return None
    figure, axes = new_figure(1, panels, size=(WIDTH * panels / 2, 4.2))
    if scores and has_errors:
        which = "held-out" if scores.held_out else "training"
        if scores.points:
            _residuals(axes[0], scores, which)
        else:
            _confusion(axes[0], scores, model, which)
    if has_weights:
        _weights(axes[-1], model)
    return figure


def _confusion(axes: Axes, scores: Scores, model: SavedModel, which: str) -> None:
    """Draw the confusion matrix. Of many classes, show those that are most often mistaken."""
    labels, guesses, counts = np.array(scores.total.confusion).T
    wrong = counts * (labels != guesses)
    present = np.union1d(labels, guesses)
    errors = [wrong[(labels == it) | (guesses == it)].sum() for it in present]
    shown = np.sort(present[np.argsort(errors, kind="stable")[-MOST_CLASSES:]]).tolist()
    matrix = np.zeros((len(shown), len(shown)), int)
    for label, guess, count in zip(labels, guesses, counts, strict=True):
        if label in shown and guess in shown:
            matrix[shown.index(label), shown.index(guess)] = count
    shares = matrix / np.maximum(1, matrix.sum(axis=1, keepdims=True))
    axes.imshow(shares, cmap="Blues", vmin=0, vmax=1, aspect="auto", interpolation="none")
    for row, column in np.argwhere(matrix):
        colour, size = "white" if shares[row, column] > 0.55 else "black", 9 - len(shown) / 6
        text = f"{matrix[row, column]:,}"
        axes.text(column, row, text, ha="center", va="center", color=colour, size=size)
    known = dict(enumerate(model.card.classes))
    names = [shorten(str(known.get(it, it)), 16) for it in shown]
    crowded = len(names) * max(map(len, names)) > 45
    axes.set_xticks(range(len(names)), names, rotation=90 * crowded)
    axes.set_yticks(range(len(names)), names)
    some = f", {len(shown)} of {len(present):,} classes" * (len(shown) < len(present))
    axes.set(title=f"Confusion on {which} samples{some}", xlabel="predicted", ylabel="true")
    axes.grid(False)


def _residuals(axes: Axes, scores: Scores, which: str) -> None:
    labels, guesses = np.array(scores.points).T
    axes.scatter(guesses, labels - guesses, 12, COLOURS[0], alpha=0.6, linewidths=0)
    axes.axhline(0, color=GREY, linewidth=1)
    title = f"Residuals of {len(labels):,} {which} samples"
    axes.set(title=title, xlabel="predicted", ylabel="true − predicted")


def _weights(axes: Axes, model: SavedModel) -> None:
    card = model.card
    weights = model.linear_weights()[0] * card.label_scale
    largest = np.argsort(-np.abs(weights), axis=None, kind="stable")[:MOST_WEIGHTS]
    outputs, features = np.unravel_index(largest, weights.shape)
    names = [shorten((card.features or [])[it], 26) for it in features]
    if len(weights) > 1:
        classes = (shorten(str(card.classes[it]), 14) for it in outputs)
        names = [f"{name} → {label}" for name, label in zip(names, classes, strict=True)]
    values = weights.flat[largest]
    axes.barh(range(len(names)), values, color=[COLOURS[int(it < 0)] for it in values])
    axes.set_yticks(range(len(names)), names)
    axes.invert_yaxis()
    axes.grid(False, axis="y")
    towards = f" towards {shorten(str(card.classes[1]), 16)}" if len(card.classes) == 2 else ""
    effect = f"score{towards}" if card.classes else "change in the label"
    unit = "standard deviation" if card.mean else "unit"
    if card.mean and any("=" in (card.features or [])[it] and not card.mean[it] for it in features):
        unit += " or category"
    axes.set(
        title="Largest weights",
        xlabel=f"{effect}, per {unit}",
    )
