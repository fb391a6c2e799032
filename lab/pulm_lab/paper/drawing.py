"""Drawing a figure: each line is the median over the seeds, in a band that shows their range."""

import math
import textwrap
import warnings

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from pulm_lab.paper.evidence import first_loss
from pulm_lab.paper.plan import uses_torch
from pulm_lab.paper.results import Line, Results
from pulm_lab.paper.words import MEASURES
from pulm_lab.plots import line_style, new_figure

WIDTH = 9.0
ESTIMATES = {"loss": "batch_loss", "accuracy": "sample_accuracy"}


def draw(results: Results) -> Figure:
    """Draw a figure with a column for each panel and a row for each measure.

    With only one panel, the measures stand side by side.
    """
    panels, lines = results.panels, results.lines
    exact = all(line.trials[0].exact for line in lines)
    measures = [m if exact else ESTIMATES.get(m, m) for m in results.plan.figure.measures]
    if len(panels) > 1:
        size = WIDTH, 1.9 + 2.2 * len(measures)
        figure, axes = new_figure(len(measures), len(panels), size, sharex=True, sharey="row")
    else:
        figure, axes = new_figure(1, len(measures), (WIDTH, 4.6 if len(measures) == 1 else 3.9))
    clock = _clock(lines)
    cells = [(measure, title) for measure in measures for title in panels]
    for ax, (measure, title) in zip(axes, cells, strict=True):
        for index, line in enumerate(panels[title]):
            _plot(ax, line, index, clock, measure)
        place = ax.get_subplotspec()
        assert place
        if place.is_first_row():
            ax.set_title(title + _divergence(panels[title]), fontweight="normal")
        if place.is_last_row():
            ax.set_xlabel(clock)
        if place.is_first_col() or len(panels) == 1:
            ax.set_ylabel(MEASURES[measure])
    for ax, (measure, _) in zip(axes, cells, strict=True):
        ax.update_datalim([(0, 0)], updatey=False)
        ax.margins(x=0.02)
        _scale(ax, measure, lines)
    handles, labels = axes[0].get_legend_handles_labels()
    columns = min(len(labels), max(1, 120 // (6 + max(map(len, labels)))))
    columns = math.ceil(len(labels) / math.ceil(len(labels) / columns))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, handlelength=3)
    figure.suptitle(_heading(results), x=0.01, ha="left", fontsize=10)
    return figure


def _clock(lines: list[Line]) -> str:
    if all(line.experiment.averages for line in lines):
        return "round"
    epochs = all(
        uses_torch(line.experiment) and "epoch" in line.curves[0].rows[0] for line in lines
    )
    return "epoch" if epochs else "step"


def _plot(ax: Axes, line: Line, index: int, clock: str, measure: str) -> None:
    values, style = line.columns(measure), line_style(index)
    if measure == "consensus_error" and not line.experiment.averages:
        values[:, 0] = np.nan  # All nodes start equal, and a log axis has no zero.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All-NaN columns warn.
        x = np.nanmedian(line.columns(clock), axis=0)
        least, middle, most = np.nanquantile(values, [0, 0.5, 1], axis=0)
    ax.fill_between(x, least, most, color=style["color"], alpha=0.14, linewidth=0)
    ax.plot(x, middle, label=line.labels[0], linewidth=1.4, **style)


def _scale(ax: Axes, measure: str, lines: list[Line]) -> None:
    values = np.concatenate([line.columns(measure).ravel() for line in lines])
    values = values[values > 0]
    if measure.endswith("accuracy"):
        ax.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.4g}%")
    elif measure.endswith("loss"):
        # A method that blows up leaves the plot, so that it does not flatten the other lines.
        top = 1.5 * max(map(first_loss, lines))
        if (values > top).any():
            ax.set_ylim(values.min() - (top - values.min()) / 20, top)
    elif len(values):
        ax.set_yscale("log")


def _divergence(lines: list[Line]) -> str:
    diverged = [curve.diverged for line in lines for curve in line.curves]
    return f" ({sum(diverged)} of {len(diverged)} runs diverged)" if any(diverged) else ""


def _heading(results: Results) -> str:
    """Return a heading with all that the figure must say when it is copied out of its page."""
    plan, seeds = results.plan, len(results.lines[0].curves)
    facts = [f"Data: {results.data}."] if results.shows_data else []
    facts.append(f"Median and range of {seeds} seeds." if seeds > 1 else "One seed.")
    if plan.scaled_down:
        facts.append(f"Scaled down: {'; '.join(plan.scaled_down)}.")
    if plan.changed:
        facts.append(f"Changed: {'; '.join(plan.changed)}.")
    if any(line.trials[0].sockets for line in results.lines):
        facts.append("Run over sockets.")
    return "\n".join(textwrap.wrap(f"{plan.figure.title}. {' '.join(facts)}", 115))
