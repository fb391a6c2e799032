"""Drawing a figure: each line is the median over the seeds, in a band that shows their range."""

import math
import re
import textwrap
import warnings
from collections.abc import Iterable
from itertools import chain
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import EngFormatter, NullFormatter

from pulm_lab.paper.evidence import first_loss
from pulm_lab.paper.plan import uses_torch
from pulm_lab.paper.results import Line, Results
from pulm_lab.paper.study import AXES
from pulm_lab.paper.words import AXIS_NAMES, MEASURES
from pulm_lab.plots import line_style, new_figure

WIDTH, MOST_COLUMNS, MOST_IN_A_PANEL = 9.0, 4, 4
OVER_LINES: dict[str, Any] = {"frameon": True, "edgecolor": "none", "framealpha": 0.8}
ESTIMATES = {"loss": "batch_loss", "accuracy": "sample_accuracy"}


def draw(results: Results) -> Figure:
    """Draw a figure with a column for each panel and a row for each measure.

    With only one panel, the measures stand side by side. Many panels wrap into further rows.
    """
    panels, lines, asked = results.panels, results.lines, results.plan.figure
    figure, cells = _grid(results)
    exact, x_column = all(line.trials[0].exact for line in lines), _x_column(results)
    shown: dict[str, str] = {it: it if exact else ESTIMATES.get(it, it) for it in asked.measures}
    for ax, measure, title in cells:
        for index, line in enumerate(panels[title]):
            # In a sweep over models, only some lines may have estimates in place of the measure.
            _plot(ax, line, index, x_column, measure if line.trials[0].exact else shown[measure])
        place = ax.get_subplotspec()
        assert place
        if measure == asked.measures[0] or len(panels) == 1:
            text = title + _divergence(panels[title])
            ax.set_title(textwrap.fill(text, _letters_across(ax, 13)), fontweight="normal")
        if place.is_last_row():
            ax.set_xlabel(asked.labels.get(asked.x, AXIS_NAMES[asked.x]) if asked.x else x_column)
        if place.is_first_col() or len(panels) == 1:
            ax.set_ylabel(asked.labels.get(measure, MEASURES[shown[measure]]))
    for ax, measure, _ in cells:
        _scale_x(ax, x_column, asked.log_x)
        _scale_y(ax, shown[measure], lines)
        if measure in asked.limits:
            ax.set_ylim(asked.limits[measure])
    _add_legends(figure, results, {title: ax for ax, _, title in reversed(cells)})
    figure.suptitle(_heading(results, figure.get_figwidth()), x=0.01, ha="left", fontsize=10)
    return figure


def _grid(results: Results) -> tuple[Figure, list[tuple[Axes, str, str]]]:
    """Return the figure, and each of its axes with the measure and the panel that it shows."""
    asked, titles = results.plan.figure, [*results.panels]
    measures = asked.measures
    if len(titles) == 1:
        size = asked.size or (WIDTH, 4.6 if len(measures) == 1 else 3.9)
        figure, axes = new_figure(1, len(measures), size)
        return figure, [(ax, it, titles[0]) for ax, it in zip(axes, measures, strict=True)]
    bands = math.ceil(len(titles) / MOST_COLUMNS)
    rows, columns = bands * len(measures), math.ceil(len(titles) / bands)
    size = asked.size or (WIDTH, 1.9 + 2.2 * rows)
    figure, axes = new_figure(rows, columns, size, sharex=True, sharey="row")
    cells: list[tuple[Axes, str, str]] = []
    for at, ax in enumerate(axes):
        (band, row), column = divmod(at // columns, len(measures)), at % columns
        cells += [(ax, measures[row], it) for it in titles[band * columns + column :][:1]]
        ax.set_visible(band * columns + column < len(titles))
    return figure, cells


def _letters_across(ax: Axes, per_inch: float) -> int:
    """Return about how many letters fit across a panel."""
    grid = ax.get_gridspec()
    assert grid
    return max(3, int(per_inch * ax.figure.bbox.width / ax.figure.dpi / grid.ncols))


def _add_legends(figure: Figure, results: Results, tops: dict[str, Axes]) -> None:
    """Name the lines and their tuned values. `tops` has each panel's first axes.

    Tuned values differ between panels. A few short names stand in their panel. Otherwise the legend
    below the figure has each line's values, in the order of the panels.
    """

    def name(line: Line, keys: Iterable[str]) -> str:
        text = ", ".join(map(line.label, keys))
        return re.sub("^_", "\u200b_", text)  # matplotlib would hide a name that begins with "_".

    names = {
        title: [name(line, [*results.line_keys, *line.tuned]) for line in lines]
        for title, lines in results.panels.items()
    }
    first, *others = names
    room = _letters_across(ax := tops[first], 9)
    if all(names[it] == names[first] for it in others):
        labels = names[first]
    elif len(names[first]) <= MOST_IN_A_PANEL and max(map(len, chain(*names.values()))) <= room:
        for title, ax in tops.items():
            ax.legend(ax.lines, names[title], fontsize="small", handlelength=3, **OVER_LINES)
        return
    else:
        labels = []
        for across in zip(*results.panels.values(), strict=True):
            tuned = " | ".join(name(line, line.tuned) or "–" for line in across)
            labels.append(f"{name(across[0], results.line_keys)}: {tuned}")
    room = int(120 * figure.get_figwidth() / WIDTH)
    columns = min(len(labels), max(1, room // (6 + max(map(len, labels)))))
    labels = [textwrap.fill(it, max(10, room - 6)) for it in labels]
    rows = math.ceil(len(labels) / columns)
    if not results.plan.figure.size:
        lines = rows + sum(it.count("\n") for it in labels)
        figure.set_figheight(figure.get_figheight() + 0.2 * max(0, lines - 3))
    columns = math.ceil(len(labels) / rows)
    figure.legend(ax.lines, labels, loc="outside lower center", ncols=columns, handlelength=3)


def _scale_x(ax: Axes, x_column: str, is_log: bool) -> None:
    if is_log:
        ax.set_xscale("log", nonpositive="mask")
    else:
        ax.update_datalim([(0, 0)], updatey=False)
    if x_column == "bytes":
        ax.xaxis.set_major_formatter(EngFormatter("B"))
        ax.xaxis.set_minor_formatter(NullFormatter())
        if not is_log:
            ax.locator_params("x", nbins=min(8, _letters_across(ax, 1.3)))
    ax.margins(x=0.02)


def _x_column(results: Results) -> str:
    """Return the column of the curves that the figure is drawn against."""
    if x := results.plan.figure.x:
        return AXES[x]
    if all(line.experiment.averages for line in results.lines):
        return "round"
    epochs = all(
        uses_torch(line.experiment) and "epoch" in line.curves[0].rows[0] for line in results.lines
    )
    return "epoch" if epochs else "step"


def _plot(ax: Axes, line: Line, index: int, x_column: str, measure: str) -> None:
    (x, values), style = line.against(x_column, measure), line_style(index)
    if measure == "consensus_error" and not line.experiment.averages:
        values[:, 0] = np.nan  # All nodes start equal, and a log axis has no zero.
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # All-NaN columns warn.
        least, middle, most = np.nanquantile(values, [0, 0.5, 1], axis=0)
    ax.fill_between(x, least, most, color=style["color"], alpha=0.14, linewidth=0)
    ax.plot(x, middle, linewidth=1.4, **style)


def _scale_y(ax: Axes, measure: str, lines: list[Line]) -> None:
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


def _heading(results: Results, inches: float) -> str:
    """Return a heading with all that the figure must say when it is copied out of its page."""
    plan, seeds = results.plan, len(results.lines[0].curves)
    facts = [f"Data: {results.data}."] if results.shows_data else []
    facts.append(f"Median and range of {seeds} seeds." if seeds > 1 else "One seed.")
    if plan.figure.tune:
        facts.append(results.tuning)
    facts = facts if plan.figure.details else []
    if plan.scaled_down:
        facts.append(f"Scaled down: {'; '.join(plan.scaled_down)}.")
    if plan.changed:
        facts.append(f"Changed: {'; '.join(plan.changed)}.")
    if any(line.trials[0].sockets for line in results.lines):
        facts.append("Run over sockets.")
    text = ". ".join(filter(None, [plan.figure.title, " ".join(facts)]))
    return "\n".join(textwrap.wrap(text, int(115 * inches / WIDTH)))
