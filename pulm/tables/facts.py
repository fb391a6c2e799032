"""Everything that a site sends about its data in the schema exchange.

A site sends the values of a text column only after all sites have decided to use that column, so
columns of names and identifiers never leave the site.
"""

from collections import Counter
from pathlib import Path
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from pulm.data import columns, libsvm
from pulm.data.cells import NO_TEXT, tidy
from pulm.data.classes import meaning_of
from pulm.data.encoding import labels_of, plain_numbers
from pulm.data.pool import pool_of
from pulm.data.samples import Source
from pulm.data.scaling import moments
from pulm.data.sources import read_source
from pulm.data.split import hold_out
from pulm.data.table import Column, Table
from pulm.experiment import Experiment
from pulm.experiment.task import TaskSettings


class Facts(BaseModel):
    """The base class of what sites send in the schema exchange. It refuses NaN and infinity."""

    model_config = ConfigDict(allow_inf_nan=False)


class ColumnFacts(Facts):
    """A column's name, its kind and its counts, without any of its values."""

    name: str | int
    kind: Literal["empty", "numbers", "row numbers", "dates", "text"]
    filled: NonNegativeInt = 0
    distinct: NonNegativeInt = 0  # counted only for text columns and the label
    whole: bool = False  # whether all values are integers; set only for the label


class Outline(Facts):
    """The first message of the schema exchange: what kind of data each column holds."""

    settings: dict[str, Any] = {}  # the settings that all sites must share
    label: ColumnFacts | None = None  # None if the site has no rows
    header: bool = False
    columns: list[ColumnFacts] = []
    shape: list[int] | None = None  # a sample's shape, if the data is not a table
    sparse: bool = False


class Values(Facts):
    """The second message: the values of the text columns in use, and the label's classes if any."""

    categories: list[list[str]]
    classes: list[int | float | str]


class Moments(Facts):
    """The third message: the number of training rows, and their statistics for standardizing.

    Each tuple is a count, a mean and a variance. There is one for each feature if the features are
    to be standardized, and one for the label in regression.
    """

    samples: NonNegativeInt
    features: list[tuple[float, float, float]] = []
    label: list[tuple[float, float, float]] = []


class Site:
    """One node's own data, from which it computes its messages for the schema exchange."""

    def __init__(self, path: Path, task: TaskSettings) -> None:
        self.data, self.task = read_source(path, task), task

    def outline(self, settings: dict[str, Any]) -> Outline:
        data = self.data
        if not len(data if isinstance(data, Table) else data.samples):
            return Outline(settings=settings)
        if isinstance(data, Source):
            shape = [libsvm.features_in([data])] if data.sparse else data.samples.features.shape[1:]
            label = self._label_facts("label")
            return Outline(settings=settings, label=label, shape=[*shape], sparse=data.sparse)
        columns.check_width(data)
        names = data.columns()
        label = self._label_facts(names.pop(self._label_index(data)))
        found = [self._column_facts(data, name) for name in names if self._is_wanted(data, name)]
        return Outline(settings=settings, label=label, header=bool(data.names), columns=found)

    def _label_index(self, table: Table) -> int:
        return table.find(-1 if self.task.label is None else self.task.label)

    def _is_wanted(self, table: Table, name: Column) -> bool:
        features, ignore = self.task.features, self.task.ignore or []
        chosen = features is None or table.find(name) in map(table.find, features)
        return chosen and not _is_among(table, name, ignore)

    def _column_facts(self, table: Table, name: Column) -> ColumnFacts:
        index = table.find(name)
        if _is_among(table, name, list(self.task.categories or ())) or columns.holds_text(
            [table], name
        ):
            cells = Counter(table.cells[:, index].tolist())
            filled = sum(n for cell, n in cells.items() if tidy(cell).lower() not in NO_TEXT)
            values = columns.texts_of([table], name)
            kind: Any = "dates" if columns.are_dates(values) else "text"
            return ColumnFacts(
                name=name, kind=kind if filled else "empty", filled=filled, distinct=len(values)
            )
        filled = int(np.sum(~np.isnan(plain_numbers(table, index))))
        kind = (
            "row numbers" if table.width > 2 and columns.numbers_rows([table], name) else "numbers"
        )
        return ColumnFacts(name=name, kind=kind if filled else "empty", filled=filled)

    def _label_facts(self, name: Column) -> ColumnFacts:
        labels = self._labels()
        text, distinct = labels.dtype.kind not in "biuf", len(set(labels.tolist()))
        whole = not text and bool((labels == np.floor(labels)).all())
        kind: Any = "text" if text else "numbers"
        return ColumnFacts(name=name, kind=kind, filled=len(labels), distinct=distinct, whole=whole)

    def _labels(self) -> Any:
        if isinstance(self.data, Source):
            return self.data.samples.labels
        labels, present = labels_of(self.data, self._label_index(self.data), self.task)
        return labels[present]

    def values(self, texts: list[Column], classes: bool) -> Values:
        data = self.data
        if isinstance(data, Source):
            return Values(
                categories=[], classes=_spelled(self._labels().tolist()) if classes else []
            )
        if not len(data):
            return Values(categories=[[] for _ in texts], classes=[])
        categories = [columns.texts_of([data], name) for name in texts]
        if not classes:
            return Values(categories=categories, classes=[])
        index = self._label_index(data)
        labels, present = labels_of(data, index, self.task)
        cells = data.cells[present, index].tolist()
        # Keep a number's spelling, such as 007, if every site would parse it to the same value.
        if labels.dtype.kind == "f":
            exact = dict(zip(cells, labels[present].tolist(), strict=True))
            cells = [*map({it: _as_written(it, exact[it]) for it in exact}.get, cells)]
        return Values(categories=categories, classes=_spelled(cells))

    def moments(self, experiment: Experiment, node: int) -> Moments:
        """Compute the training rows' statistics. `experiment` must hold the agreed columns."""
        task = experiment.task
        (source,) = pool_of([self.data], task, partial=True).sources
        size, labels = len(source.samples), source.samples.labels
        train, _ = hold_out(size, source.test_size, task.test_fraction, experiment.seed, node)
        found = Moments(samples=len(train))
        if task.standardize and task.mean is None:
            found.features = [*map(tuple, moments([(source.samples.features, train)]).T.tolist())]
        if task.regression:
            found.label = [
                *map(tuple, moments([(labels.astype(float)[:, None], train)]).T.tolist())
            ]
        return found


def _is_among(table: Table, name: Column, given: list[Column]) -> bool:
    """Return whether the column is among `given`, which may name columns that this table lacks."""
    return table.find(name) in map(table.look_for, given)


def _as_written(cell: str, value: float) -> int | float | str:
    text, meaning = tidy(cell).replace(",", "."), meaning_of(value)
    return text if text != str(meaning) and meaning_of(text) == meaning else meaning


def _spelled(labels: list[Any]) -> list[int | float | str]:
    """Return the distinct classes, each in its commonest spelling."""
    found: dict[Any, int | float | str] = {}
    for label, _ in Counter(labels).most_common():
        meaning = meaning_of(label)
        found.setdefault(meaning, tidy(label) if isinstance(label, str) else meaning)
    return sorted(found.values(), key=str)
