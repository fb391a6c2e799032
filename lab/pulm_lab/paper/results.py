"""The curves behind one figure."""

import csv
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.errors import RunError
from pulm.experiment import Experiment
from pulm.experiment.file import flatten
from pulm_lab.paper.curves import Curve, curve_path, read_curve
from pulm_lab.paper.datasets import describe_data
from pulm_lab.paper.plan import FigurePlan, Trial
from pulm_lab.paper.sweeps import Value, are_named
from pulm_lab.paper.words import MEASURES, label, setting_name


@dataclass(frozen=True)
class Line:
    """One point of a sweep, with a curve for each seed."""

    swept: dict[str, Value]
    trials: list[Trial]
    curves: list[Curve]
    data: str
    tuned: dict[str, Value] = field(default_factory=dict)
    named: frozenset[str] = frozenset()
    """The dimensions whose values are the names of cases."""
    renamed: Mapping[str, str] = field(default_factory=dict)
    """The user's names for settings."""

    @property
    def experiment(self) -> Experiment:
        return self.trials[0].experiment

    @property
    def labels(self) -> list[str]:
        """Return a label for each dimension of the sweep."""
        return [*map(self.label, self.swept)]

    def label(self, key: str) -> str:
        value = (self.swept | self.tuned)[key]
        if key in self.named:
            return str(value)
        if key in self.renamed and not isinstance(value, str):
            return f"{self.renamed[key]} = {value}"
        return label(key, value, self.experiment)

    def last(self, measure: str) -> Vector:
        return np.array([curve.last(measure) for curve in self.curves])

    def columns(self, name: str) -> Vector:
        """Return a measure with one row a seed. A curve that diverged is padded with NaN."""
        table = np.full((len(self.curves), max(len(curve.rows) for curve in self.curves)), np.nan)
        for row, curve in zip(table, self.curves, strict=True):
            row[: len(curve.rows)] = curve.column(name)
        return table

    def against(self, x_column: str, measure: str) -> tuple[Vector, Vector]:
        """Return x values, and the measure interpolated at them with one row a seed.

        Seeds send different bytes if messages vary, so x is that of the curve that goes furthest.
        """
        x = max((curve.column(x_column) for curve in self.curves), key=lambda column: column[-1])
        rows = []
        for curve in self.curves:
            beyond = np.nan if curve.diverged else None
            rows.append(np.interp(x, curve.column(x_column), curve.column(measure), right=beyond))
        return x, np.array(rows)


@dataclass(frozen=True)
class Results:
    """The plan of one figure, with the lines that its trials gave."""

    plan: FigurePlan
    lines: list[Line]
    """For each point of the sweep, the best of those that were `tried`."""
    tried: list[Line] = field(default_factory=list)

    @property
    def tuning(self) -> str:
        """Say how the lines were chosen."""
        figure = self.plan.figure
        tried = " and ".join(
            f"{figure.labels.get(key, setting_name(key))} ({', '.join(map(str, cases))})"
            for key, cases in figure.tune.items()
        )
        measure = figure.labels.get(figure.measures[0], MEASURES[figure.measures[0]])
        return f"Each line has its best {tried}, by the median final {measure} on these seeds."

    def is_at_the_edge(self, line: Line, key: str) -> bool:
        """Return whether a tuned number is the least or the greatest: one beyond it may win."""
        values = [*self.plan.figure.tune[key]]
        are_numbers = len(values) > 1 and all(type(it) in (int, float) for it in values)
        return are_numbers and line.tuned[key] in (min(values), max(values))

    @property
    def data(self) -> str:
        return "; ".join(dict.fromkeys(line.data for line in self.lines))

    @property
    def shows_data(self) -> bool:
        """Return whether the figure depends on the data. The W error is the same for all data."""
        return self.plan.figure.measures != ["w_error"]

    def along(self, *keys: str) -> dict[str, list[Line]]:
        """Group the lines that differ only in these dimensions, by their other labels."""
        groups: dict[str, list[Line]] = {}
        for line in self.lines:
            others = [line.label(other) for other in line.swept if other not in keys]
            groups.setdefault(", ".join(others), []).append(line)
        return groups

    @property
    def line_keys(self) -> list[str]:
        return [key for key in self.plan.figure.sweep if key not in self.plan.figure.panel_keys]

    @property
    def panels(self) -> dict[str, list[Line]]:
        return self.along(*self.line_keys)

    def write_csv(self, path: Path) -> None:
        rows = [
            {**line.swept, **line.tuned, "seed": trial.experiment.seed, **row}
            | {"diverged": int(curve.diverged)}
            for line in self.lines
            for trial, curve in zip(line.trials, line.curves, strict=True)
            for row in curve.rows
        ]
        present = {name for row in rows for name in row}
        measures = [name for name in ("epoch", *MEASURES) if name in present]
        with path.open("w", newline="", encoding="utf-8") as file:
            header = [*self.plan.figure.sweep, "seed", "step", "round", *measures, "diverged"]
            writer = csv.DictWriter(file, [*header, "bytes", *self.plan.figure.tune])
            writer.writeheader()
            writer.writerows(rows)


def stored_curve(trial: Trial, store: Path) -> Curve:
    path = curve_path(store, trial.key)
    if not (curve := read_curve(path)):
        raise RunError(f"{path} is missing or damaged. Run the same command again.")
    return curve


def load_results(plan: FigurePlan, store: Path) -> Results:
    figure, candidates = plan.figure, dict[tuple[Value, ...], list[Line]]()
    varied = figure.sweep | figure.tune
    named = frozenset(key for key, cases in varied.items() if are_named(key, cases))
    for values, trials in plan.trials.items():
        at, tuned = values[: len(figure.sweep)], values[len(figure.sweep) :]
        curves = [stored_curve(trial, store) for trial in trials]
        data = describe_data(plan.data[values], trials[0].experiment.task.data, curves[0].samples)
        swept = dict(zip(figure.sweep, at, strict=True))
        # A rule's own setting means nothing to the rules that do not declare it.
        used = {*named, "topology", *flatten(trials[0].experiment)}
        chosen = {key: it for key, it in zip(figure.tune, tuned, strict=True) if key in used}
        line = Line(swept, trials, curves, data, chosen, named, figure.labels)
        candidates.setdefault(at, []).append(line)
    best = [min(lines, key=partial(_rank, figure.measures[0])) for lines in candidates.values()]
    return Results(plan, best, [line for lines in candidates.values() for line in lines])


def _rank(measure: str, line: Line) -> tuple[int, float]:
    """Rank a line by how many of its runs blew up, and then by its median at the end."""
    median = float(np.median(line.last(measure)))
    return sum(it.blew_up for it in line.curves), -median if measure == "accuracy" else median
