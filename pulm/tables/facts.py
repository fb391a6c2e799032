"""Everything that a site says about its data in the schema exchange.

A site names a column's values only after all sites have decided to use that column, and then only
those that `task.min_count` of its rows have.
"""

import dataclasses
import difflib
from typing import Any, Literal

import numpy as np
from pydantic import BaseModel, ConfigDict, NonNegativeInt

from pulm.data.samples import Samples, Source, counted
from pulm.data.scaling import moments
from pulm.data.split import hold_out
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import TaskSettings
from pulm.tables import encode, libsvm
from pulm.tables.cells import TEXT, WITH_UNIT, are_dates
from pulm.tables.privacy import IDENTIFIER, is_personal_value, looks_personal
from pulm.tables.read import Column, Table
from pulm.tables.spellings import Counts, canonical_label, is_gap

MAX_COLUMNS = 20_000
FOR_TABLES = ("features", "ignore", "categories", "header", "separator", "decimal", "sheet")
# What a column's cells suggest. "serial": distinct whole numbers under a name such as "id".
# "counts up": consecutive numbers under any other name. "first": those, in the first column.
Sign = Literal[
    "fractions", "leading zeros", "units", "dates", "serial", "counts up", "first", "personal"
]


class Facts(BaseModel):
    """The base class of what sites say. It refuses NaN and infinity."""

    model_config = ConfigDict(allow_inf_nan=False)


class ColumnFacts(Facts):
    """A column's name, its counts of cells, and the signs of its kind, but none of its values."""

    name: str | int
    numbers: NonNegativeInt = 0
    words: NonNegativeInt = 0
    distinct: NonNegativeInt = 0  # not counted for features with fractions
    signs: list[Sign] = []


class Outline(Facts):
    """The first statement: what kind of data each column holds."""

    settings: dict[str, Any] = {}  # those that all sites must share
    rows: NonNegativeInt = 0
    form: str = ""
    shape: list[int] = []  # of a sample, if the data is not a table
    label: ColumnFacts | None = None
    columns: list[ColumnFacts] = []


class Values(Facts):
    """The second statement: the values of the text columns in use, and the classes."""

    categories: dict[str, dict[str, NonNegativeInt]] = {}
    classes: dict[str, NonNegativeInt] = {}


class Moments(Facts):
    """The third statement: the number of training rows, and their statistics for standardizing.

    Each tuple is a count, a mean and a variance, and is zero for a feature that is left as it is.
    """

    samples: NonNegativeInt
    features: list[tuple[float, float, float]] = []
    label: list[tuple[float, float, float]] = []


def statement(facts: BaseModel) -> dict[str, Any]:
    """Return the facts as they are sent and logged."""
    return facts.model_dump(mode="json", exclude_defaults=True)


class Site:
    """One node's data. If that is not a table, it is in `arrays`, and `table` has its labels."""

    def __init__(self, data: Source | Table) -> None:
        self.arrays = data if isinstance(data, Source) else None
        self.table = _label_table(data) if isinstance(data, Source) else data

    def resolve_columns(self, task: TaskSettings, notes: list[str]) -> dict[str, Any]:
        """Return the settings that refer to columns, with this table's names for positions."""
        table = self.table
        if self.arrays:
            for name in (it for it in FOR_TABLES if getattr(task, it) is not None):
                raise InputError(f"task.{name} is for tables, and {task.data} is none. Remove it.")
            return {}
        if not 2 <= table.width <= MAX_COLUMNS:
            raise InputError(
                f"{table.path} has {counted(table.width, 'column')}, and a table needs a label and "
                f"features, {MAX_COLUMNS:,} at most. Check the file. Or set task.separator."
            )

        def named(column: Column) -> Column:
            """With `task.files`, each file may have its own spelling, so a name stays as given."""
            index = table.find(column)
            is_name = task.files and isinstance(column, str) and not column.isdecimal()
            return column if is_name else table.columns[index]

        ignored = {column: table.look_for(column) for column in task.ignore or ()}
        for column in (column for column, index in ignored.items() if index is None):
            if difflib.get_close_matches(str(column), table.names or [], cutoff=0.8):
                table.find(column)  # Raises, so that a typo cannot let a column leave the site.
            notes.append(f"Warning: {table.path.name} has no column {column!r} to ignore.")
        wanted = [named(it) for it in task.features or () if table.find(it) not in ignored.values()]
        label = named(-1 if task.label is None else task.label)
        if table.find(label) in map(table.find, wanted):
            raise InputError(f"{label!r} is the label. Take it out of task.features.")
        return {
            "label": label,
            "features": wanted if task.features else None,
            "ignore": [named(column) for column, index in ignored.items() if index is not None],
            "numbers": task.numbers and [*map(named, task.numbers)],
            "categories": {str(named(key)): it for key, it in (task.categories or {}).items()},
        }

    @property
    def form(self) -> str:
        """A description of the file's format, which is the same for compatible files."""
        if not self.arrays:
            header = "a header" if self.table.names else f"{self.table.width} columns and no header"
            return f"a table with {header}"
        features = self.arrays.samples.features
        pixels = f" and type {features.dtype.kind}" * (features.ndim > 2)
        return (
            "in LIBSVM's format" if self.arrays.sparse else f"of shape {features.shape[1:]}{pixels}"
        )

    def outline(self, task: TaskSettings, settings: dict[str, Any]) -> Outline:
        table, source = self.table, self.arrays
        if not (rows := len(table)):
            return Outline(settings=settings)
        label = self._facts(at := self._label(task), task, is_label=True)
        if 0 < label.numbers + label.words < task.threshold:
            self._check_enough(sum(self.counts(task).values()), task)
        outline = Outline(settings=settings, rows=rows, form=self.form, label=label)
        if source:
            shape = source.samples.features.shape[1:]
            outline.shape = [libsvm.features_in(source)] if source.sparse else [*shape]
        else:
            unused = {at, *map(table.look_for, task.ignore or ())}
            wanted = range(table.width) if task.features is None else map(table.find, task.features)
            outline.columns = [self._facts(index, task) for index in wanted if index not in unused]
        for column in outline.columns if task.threshold > 1 and task.header is None else ():
            if "personal" in column.signs and is_personal_value(str(column.name)):
                raise InputError(
                    f"{table.path} may have no header: {column.name!r} looks like the cells below "
                    "it, and a header leaves the site. Set task.header to true or false."
                )
        return outline

    def _check_enough(self, rows: int, task: TaskSettings) -> None:
        if 0 < rows < task.threshold:
            raise InputError(
                f"{self.table.path} has only {counted(rows, 'row')} to learn from, and sums over "
                f"so few give them away. Choose: --set task.min_count={rows} takes part anyway. "
                "With only the header in its file, a site gives no data and still gets the model."
            )

    def _label(self, task: TaskSettings) -> int:
        return 0 if self.arrays else self.table.find(task.label or 0)

    def _facts(self, index: int, task: TaskSettings, is_label: bool = False) -> ColumnFacts:
        table, header = self.table, self.table.names[index] if self.table.names else None
        values, words = table.numbers(index)
        if is_label and not words.any():
            encode.plain_numbers(table, index)
        numbers, texts = values[~np.isnan(values)], list[str]()
        signs: dict[Sign, Any] = {"fractions": (numbers != np.floor(numbers)).any()}
        if words.any():
            texts = [it for it in table.texts(index)[0] if not is_gap(it, task)]
            some = {*table.cells[(first := words.argmax()) : first + 200, index].tolist()}
            with_unit = sum(bool(WITH_UNIT.fullmatch(it.strip())) for it in some)
            signs["dates"] = are_dates(texts)
            signs["units"] = with_unit > max(10, len(some) / 2) and not signs["dates"]
        is_counted = is_label or not signs["fractions"]
        distinct = len(texts) or (len(np.unique(numbers)) if is_counted else 0)
        if distinct and not signs["fractions"]:
            cells = np.strings.strip(table.cells[:, index])
            padded = cells[np.strings.startswith(cells, "0") & (np.strings.str_len(cells) > 1)]
            signs["leading zeros"] = np.strings.isdigit(padded).any()
        if len(numbers) == len(table) and not signs["fractions"]:
            is_named = header is not None and IDENTIFIER.fullmatch(header)
            signs["serial"] = is_named and distinct == len(table)
            signs["counts up"] = not is_named and (np.diff(numbers) == 1).all()
            signs["first"] = signs["counts up"] and index == 0
        if distinct and not is_label and not signs.get("dates"):
            shown = texts or [f"{it:g}" for it in np.unique(numbers)[:3]]
            signs["personal"] = looks_personal(header or "", shown)
        counts = {"numbers": len(numbers), "words": int(words.sum()), "distinct": distinct}
        shows = [sign for sign, holds in signs.items() if holds]
        return ColumnFacts(name=table.columns[index], signs=shows, **counts)

    def counts(self, task: TaskSettings, column: Column | None = None) -> Counts:
        """Count a column's values, or the label's. `NA` is counted, as it may prove a value."""
        if not len(self.table):
            return {}
        index = self._label(task) if column is None else self.table.find(column)
        counts, _ = self.table.texts(index, is_label=column is None)
        kept = (it for it in counts if (it and self.arrays) or it == "NA" or not is_gap(it, task))
        return {text: counts[text] for text in kept}

    def values(self, task: TaskSettings, texts: list[Column], classes: bool) -> Values:
        def common(counts: Counts) -> Counts:
            return {text: rows for text, rows in counts.items() if rows >= task.threshold}

        categories = {str(column): common(self.counts(task, column)) for column in texts}
        return Values(categories=categories, classes=common(self.counts(task)) if classes else {})

    def source(self, task: TaskSettings, dtype: Any = float) -> Source:
        """Encode the data by the agreed schema. `dtype` is for an empty file among arrays."""
        table, source = dataclasses.replace(self.table, notes=[*self.table.notes]), self.arrays
        if not task.shape:
            return encode.source_of(table, task)
        labels, used = encode.labels_of(table, 0, task.model_copy(update={"missing": []}))
        if not source:
            return Source(table.path, Samples(np.empty((0, *task.shape), dtype), labels))
        features = (
            libsvm.widened(source, task.shape[0]) if source.sparse else source.samples.features
        )
        samples = Samples(features, labels)[slice(None) if used.all() else used]
        return dataclasses.replace(source, samples=samples, notes=source.notes + table.notes)

    def moments(self, experiment: Experiment, node: int) -> Moments:
        task = experiment.task
        size = len((source := self.source(task)).samples)
        self._check_enough(size, task)
        train, _ = hold_out(size, source.test_size, task.test_fraction, experiment.seed, node)
        found = Moments(samples=len(train))
        if task.standardize and task.mean is None:
            part = source.samples.features, train
            found.features = [*map(tuple, moments([part], encode.standardized(task)).T.tolist())]
        if task.regression:
            found.label = [*map(tuple, moments([(source.samples.labels, train)]).T.tolist())]
        return found


def _label_table(source: Source) -> Table:
    distinct, rows = np.unique(source.samples.labels, return_inverse=True)
    texts = [it if isinstance(it, str) else str(canonical_label(it)) for it in distinct.tolist()]
    cells = np.array(texts, TEXT)[rows.reshape(-1, 1)]
    if source.lines is None:
        return Table(source.path, ["label"], cells, np.arange(len(cells)), row_word="sample")
    return Table(source.path, ["label"], cells, source.lines)
