"""The curves behind one figure."""

import csv
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.errors import RunError
from pulm.experiment import Experiment
from pulm_lab.paper.curves import Curve, curve_path, read_curve
from pulm_lab.paper.datasets import describe_data
from pulm_lab.paper.plan import FigurePlan, Trial
from pulm_lab.paper.study import Value
from pulm_lab.paper.words import MEASURES, label


@dataclass(frozen=True)
class Line:
    """One point of a sweep, with a curve for each seed."""

    swept: dict[str, Value]
    trials: list[Trial]
    curves: list[Curve]
    data: str

    @property
    def experiment(self) -> Experiment:
        return self.trials[0].experiment

    @property
    def labels(self) -> list[str]:
        """Return the line's name in the legend, and then its panel's name if there are panels."""
        return [label(key, value, self.experiment) for key, value in self.swept.items()]

    def last(self, measure: str) -> Vector:
        return np.array([curve.last(measure) for curve in self.curves])

    def columns(self, name: str) -> Vector:
        """Return a measure with one row a seed. A curve that diverged is padded with NaN."""
        table = np.full((len(self.curves), max(len(curve.rows) for curve in self.curves)), np.nan)
        for row, curve in zip(table, self.curves, strict=True):
            row[: len(curve.rows)] = curve.column(name)
        return table


@dataclass(frozen=True)
class Results:
    """The plan of one figure, with the lines that its trials gave."""

    plan: FigurePlan
    lines: list[Line]

    @property
    def data(self) -> str:
        return "; ".join(dict.fromkeys(line.data for line in self.lines))

    @property
    def shows_data(self) -> bool:
        """Return whether the figure depends on the data. The W error is the same for all data."""
        return self.plan.figure.measures != ["w_error"]

    def along(self, key: str) -> dict[str, list[Line]]:
        """Group the lines that differ only in the setting `key`, by their other labels."""
        groups: dict[str, list[Line]] = {}
        for line in self.lines:
            others = [it for other, it in zip(line.swept, line.labels, strict=True) if other != key]
            groups.setdefault(", ".join(others), []).append(line)
        return groups

    @property
    def panels(self) -> dict[str, list[Line]]:
        return self.along(next(iter(self.plan.figure.sweep)))

    def write_csv(self, path: Path) -> None:
        rows = [
            line.swept | {"seed": trial.experiment.seed} | row | {"diverged": int(curve.diverged)}
            for line in self.lines
            for trial, curve in zip(line.trials, line.curves, strict=True)
            for row in curve.rows
        ]
        present = {name for row in rows for name in row}
        measures = [name for name in ("epoch", *MEASURES) if name in present]
        with path.open("w", newline="", encoding="utf-8") as file:
            header = [*self.plan.figure.sweep, "seed", "step", "round", *measures, "diverged"]
            writer = csv.DictWriter(file, header)
            writer.writeheader()
            writer.writerows(rows)


def stored_curve(trial: Trial, store: Path) -> Curve:
    path = curve_path(store, trial.key)
    if not (curve := read_curve(path)):
        raise RunError(f"{path} has gone. Give the same command again.")
    return curve


def load_results(plan: FigurePlan, store: Path) -> Results:
    lines = []
    for values, trials in plan.trials.items():
        swept = dict(zip(plan.figure.sweep, values, strict=True))
        curves = [stored_curve(trial, store) for trial in trials]
        name = str((plan.settings | swept).get("task.data", "synthetic"))
        data = describe_data(name, trials[0].experiment.task.data, curves[0].samples)
        lines.append(Line(swept, trials, curves, data))
    return Results(plan, lines)
