"""The picture at the top of docs/reference/measurements.md."""

import math
import statistics
from collections.abc import Mapping
from pathlib import Path

from pulm_lab.plots import COLOURS, new_figure

GREYS = "#57606a", "#8c959f", "#afb8c1"


def draw(seconds: Mapping[str, Mapping[str, list[float]]], cap: float, path: Path) -> None:
    figure, panels = new_figure(1, len(seconds), size=(11, 2.5), sharey=True)
    for axes, (title, results) in zip(panels, seconds.items(), strict=True):
        longest = max(min(max(it), cap) for it in results.values() if min(it) < math.inf)
        for row, (times, colour) in enumerate(
            zip(results.values(), (*GREYS, COLOURS[0]), strict=True)
        ):
            if (median := statistics.median(times)) == math.inf:
                words = "stops" if "killed" in title else f"over {cap} s"
                axes.text(longest / 30, row, words, va="center", color=COLOURS[1])
                continue
            most = min(max(times), cap)
            axes.barh(row, median, 0.65, color=colour)
            axes.plot([min(times), most], [row, row], color="black", linewidth=0.8)
            axes.text(most + longest / 30, row, f"{median:.1f}", va="center")
        axes.set(title=title, xlim=(0, 1.3 * longest), xlabel="seconds to 95%")
        axes.set_yticks(range(len(results)), [*results])
        axes.grid(False, axis="y")
    panels[0].set_ylim(len(results) - 0.5, -0.5)
    figure.savefig(path, dpi=110)
