"""A report's two figures: the curves on one time axis, and a run's links."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, MaxNLocator, PercentFormatter

from pulm.arrays import Vector
from pulm_lab.plots import COLOURS, line_style, new_figure
from pulm_lab.report.reading import LOGGED, Run, Span

WIDTH = 10
MOST_LANES = 12
MOST_CELLS = 200  # on a side of a matrix; beyond that, a cell is a block of links
MOST_LABELLED = 12
# A diverging run reaches numbers at which matplotlib's ticks overflow.
SMALLEST, LARGEST = 1e-100, 1e100
GREY = "#6e7781"


class Panel(NamedTuple):
    """The title, axis scale and explanatory note of one measure's plot."""

    title: str
    scale: str
    note: str


PANELS = {
    "loss": Panel("Loss", "either", "Loss is the mean of the nodes' losses on their own batches."),
    "accuracy": Panel(
        "Accuracy", "percent", "Accuracy is that of the nodes' own models, on a sample."
    ),
    "average_error": Panel(
        "Average error",
        "log",
        "Average error is ‖Z − x̄‖ / ‖X − x̄‖, estimated from 32 projections.",
    ),
    "consensus_error": Panel(
        "Consensus error",
        "log",
        "Consensus error is the parameters' mean variance across nodes, estimated from 32 "
        "projections; the paper's measure is the root mean square of those variances.",
    ),
    "w_error": Panel("W error", "log", "W error is ‖W − 1/n‖."),
    "updates_lacking": Panel(
        "Updates lacking",
        "percent",
        "Updates lacking is the share of the sparse updates so far that a node's weights lack, on "
        "the node that lacks most.",
    ),
    "delivered": Panel(
        "Delivered",
        "percent",
        "Delivered is the share heard in time, of the messages that the channel model let through.",
    ),
}


def panel_of(key: str) -> Panel:
    if not key.startswith(LOGGED):
        return PANELS[key]
    scale = "percent" if key == LOGGED + "accuracy" else "either"
    note = "A logged number is the mean of what the nodes had last given to cluster.log."
    return Panel(shorten("Logged " + key.removeprefix(LOGGED), 80), scale, note)


def shown_panels(runs: Sequence[Run]) -> list[str]:
    """List the panels with something to show. A flat line at 100% delivered is left out."""

    def has_something_to_show(key: str, values: Vector) -> bool:
        if key == "delivered":
            return bool((values < 1).any())
        return bool(np.isfinite(_drawable(values, panel_of(key).scale == "log")).any())

    logged = dict.fromkeys(key for run in runs for key in run.curves if key.startswith(LOGGED))
    return [
        key
        for key in (*logged, *PANELS)
        if any(
            key in run.curves and has_something_to_show(key, run.curves[key].values) for run in runs
        )
    ]


def _drawable(values: Vector, log: bool) -> Vector:
    return np.where((values > (SMALLEST if log else -LARGEST)) & (values < LARGEST), values, np.nan)


def curves(
    runs: Sequence[Run], labels: Sequence[str], keys: Sequence[str], in_bytes: bool = False
) -> Figure:
    # Rounds compare fairly across machines. But a scenario is planned in seconds, and a fault
    # that stops the rounds would have no width.
    in_seconds = len(runs) == 1 and bool(runs[0].faults)
    axis = "bytes" if in_bytes else "seconds" if in_seconds else "rounds"
    # A node that is away sends nothing, so absences have no place among bytes.
    lanes = {} if in_bytes else _lanes(runs)
    heights = [1.55] * len(keys) + [0.22 * len(lanes) + 0.1] * bool(lanes)
    legend = 0.22 * len(runs) if len(runs) > 1 else 0
    size = WIDTH, sum(heights) + 0.3 * len(heights) + 0.4 + legend
    figure, axes = new_figure(len(heights), size=size, sharex=True, height_ratios=heights)
    for key, panel in zip(keys, axes, strict=False):
        _draw_panel(panel, key, runs, axis)
    if lanes:
        _draw_lanes(axes[-1], lanes, in_seconds)
    if len(runs) > 1:
        lines = [Line2D([], [], **line_style(index)) for index in range(len(runs))]
        names = [shorten(label, 110) for label in labels]
        figure.legend(lines, names, loc="outside upper left", handlelength=3)
    elif not in_bytes:
        _shade(axes[: len(keys)], runs[0], in_seconds)
    if in_bytes:
        _label_bytes(axes[-1], runs)
    else:
        axes[-1].set_xlabel(axis)
        axes[-1].set_xlim(
            0, max(run.seconds[-1] if in_seconds else run.rounds for run in runs) or 1
        )
    return figure


def _label_bytes(axes: Axes, runs: Sequence[Run]) -> None:
    totals = [run.sent.values.max() for run in runs]
    if max(totals) > 10 * min(totals):  # A linear axis would hide the run that sent least.
        axes.set_xscale("log", nonpositive="mask")
    else:
        axes.set_xlim(0, max(totals))
    axes.xaxis.set_major_formatter(EngFormatter("B"))
    axes.set_xlabel("bytes broadcast by a node, on average")


def _placed(run: Run, rounds: Vector, axis: str) -> Vector:
    if axis == "bytes":  # A run begun by an earlier release has no byte counts at first.
        return np.asarray(np.interp(rounds, *run.sent, left=np.nan, right=np.nan))
    return run.seconds_at(rounds) if axis == "seconds" else rounds


def _draw_panel(axes: Axes, key: str, runs: Sequence[Run], axis: str) -> None:
    title, scale, _ = panel_of(key)
    if scale == "either":
        values = np.concatenate([run.curves[key].values for run in runs if key in run.curves])
        scale = "log" if 0 < values.min() < values.max() / 30 else "linear"
    for index, run in enumerate(runs):
        if key in run.curves:
            rounds, values = run.curves[key]
            axes.plot(
                _placed(run, rounds, axis),
                _drawable(values, scale == "log"),
                marker="o" if len(rounds) < 12 else "",
                markersize=4,
                **line_style(index),
            )
    axes.set_title(title, parse_math=False)
    if scale == "log":
        axes.set_yscale("log")
    elif scale == "percent":
        axes.yaxis.set_major_formatter(lambda share, _: f"{100 * share:.6g}%")
        axes.set_ylim(top=min(axes.get_ylim()[1], 1.02))
    if key == "delivered":
        axes.set_ylim(0, 1.05)


def _colours(run: Run) -> dict[str, str]:
    """Give each kind of fault a colour. The palette's first colour is kept for the curve."""
    kinds = dict.fromkeys(span.kind for span in run.faults)
    others = COLOURS[1:]
    return {kind: others[i % len(others)] for i, kind in enumerate(kinds)} | {"absent": GREY}


def _shade(panels: Sequence[Axes], run: Run, in_seconds: bool) -> None:
    colours = _colours(run)
    for axes in panels:
        for span in run.faults or run.absences:
            start, end = span.seconds if in_seconds else span.rounds
            axes.axvspan(start, end, color=colours[span.kind], alpha=0.13, linewidth=0.8)


def _lanes(runs: Sequence[Run]) -> dict[str, list[tuple[Span, str]]]:
    """Group faults and absences into the rows of the timeline, each span with its colour.

    Spans that find no room share the last row.
    """
    lanes: dict[str, list[tuple[Span, str]]] = {}
    for number, run in enumerate(runs, 1):
        colours = _colours(run)
        if len(runs) > 1:  # A lane then has the colour of its run's curves.
            colours = dict.fromkeys(colours, line_style(number - 1)["color"])
        for span in (*run.faults, *run.absences):
            name = f"{number}: {span.name}" if len(runs) > 1 else span.name
            name = name if name in lanes or len(lanes) < MOST_LANES else "others"
            lanes.setdefault(name, []).append((span, colours[span.kind]))
    return lanes


def _draw_lanes(axes: Axes, lanes: dict[str, list[tuple[Span, str]]], in_seconds: bool) -> None:
    for row, spans in enumerate(lanes.values()):
        for span, colour in spans:
            start, end = span.seconds if in_seconds else span.rounds
            # The edge keeps a span of no length in sight.
            axes.barh(row, end - start, 0.6, start, color=colour, edgecolor=colour, linewidth=1.5)
    axes.set_yticks(range(len(lanes)), [shorten(name, 32) for name in lanes])
    axes.set_ylim(len(lanes) - 0.5, -0.5)
    axes.set_title("Faults and absences")


def links(run: Run) -> Figure:
    nodes = run.experiment.nodes
    block = -(-nodes // MOST_CELLS)
    side = -(-nodes // block)
    offered, expected, heard = np.zeros((3, side, side))
    for (sender, receiver), link in run.links.items():
        cell = receiver // block, sender // block
        offered[cell] += run.rounds
        expected[cell] += link.expected
        heard[cell] += link.heard
    figure, axes = new_figure(1, 2, size=(WIDTH, 4.2))
    titles = "Heard, of all rounds", "Delivered, of what the channel model let through"
    for panel, title, whole in zip(axes, titles, (offered, expected), strict=True):
        shares = heard / np.where(whole, whole, np.nan)
        edge = side * block - 0.5
        image = panel.imshow(
            shares,
            cmap=colormaps["cividis_r"].with_extremes(bad="#f6f8fa"),
            vmin=0,
            vmax=1,
            extent=(-0.5, edge, edge, -0.5),
            aspect="auto",
            interpolation="none",
        )
        blocks = f", in blocks of {block}" * (block > 1)
        panel.set(title=title, xlabel="sender" + blocks, ylabel="receiver" + blocks)
        panel.grid(False)
        for axis in (panel.xaxis, panel.yaxis):
            axis.set_major_locator(MaxNLocator(MOST_LABELLED, integer=True, steps=[1, 2, 5, 10]))
        if nodes <= MOST_LABELLED:
            _label_cells(panel, shares)
    figure.colorbar(image, ax=axes, format=PercentFormatter(1), shrink=0.8)
    return figure


def _label_cells(axes: Axes, shares: Vector) -> None:
    for receiver, sender in np.argwhere(np.isfinite(shares)):
        share = shares[receiver, sender]
        colour = "white" if share > 0.45 else "black"
        # Rounded down, so that 100 means every message.
        percent = str(int(100 * share + 1e-9))
        axes.text(sender, receiver, percent, ha="center", va="center", color=colour, size=8.5)


def shorten(text: str, most: int) -> str:
    text = " ".join(text.split())
    return text if len(text) <= most else text[: most - 1] + "…"
