"""The schema exchange: turning all sites' facts into the settings with which each reads its file.

There are three all-gathers: `Outline`, `Values` and `Moments`. After each, every site decides by
itself, from the same facts in the same order, so all decide alike.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from typing import Any, Protocol, TypeVar

import numpy as np

from pulm.data.cells import spelling
from pulm.data.classes import MAX_CLASSES, meaning_of, numbers_first
from pulm.data.samples import listed
from pulm.data.scaling import Scaling
from pulm.data.shards import label_settings
from pulm.data.sources import no_rows
from pulm.data.table import Column, bare
from pulm.errors import InputError, name_nodes
from pulm.experiment import Experiment
from pulm.experiment.file import shared_settings
from pulm.experiment.task import TaskSettings
from pulm.tables.facts import ColumnFacts, Facts, Moments, Outline, Site, Values
from pulm.tasks.base import decided

F = TypeVar("F", bound=Facts)
MOST_CATEGORIES = 1000
MOST_NUMBERED_CLASSES = 20
ALL_DIFFERENT = 0.8
Across = dict[int, ColumnFacts]
"""The facts about one column, keyed by the nodes that have it."""


class Gather(Protocol):
    """An all-gather of one kind of facts among the sites."""

    def __call__(self, kind: type[F], own: dict[int, F]) -> dict[int, F]:
        """Send the facts of this machine's sites, and return those of all sites in node order."""


def all_here(kind: type[F], own: dict[int, F]) -> dict[int, F]:
    return own


class Agreement:
    """One machine's part in the schema exchange, which writes each decision into `experiment`."""

    def __init__(self, experiment: Experiment, sites: Mapping[int, Site], gather: Gather) -> None:
        self.experiment, self.sites, self.gather = experiment, sites, gather
        self.notes: list[str] = []
        self.features = 0
        """The number of features in a sample, once the columns are agreed."""

    def _decide(self, **settings: Any) -> None:
        self.experiment = decided(self.experiment, settings)

    def on_columns(self, guess_regression: bool = False) -> None:
        """Agree on the feature columns, the label and the classes."""
        task, shared = self.experiment.task, shared_settings(self.experiment)
        said = self.gather(Outline, {i: site.outline(shared) for i, site in self.sites.items()})
        for key in sorted({key for outline in said.values() for key in outline.settings}):
            given = {i: repr(it.settings.get(key, "the default")) for i, it in said.items()}
            _same(given, f"the setting {key}", "Give every node the same command or experiment.")
        if not (labels := {i: it.label for i, it in said.items() if it.label}):
            raise no_rows(task.data)
        outlines = {i: said[i] for i in labels}
        _same({i: _form(it) for i, it in outlines.items()}, "the data", "Save the files alike.")
        first = next(iter(outlines.values()))
        if first.shape:
            shape = max(it.shape or [] for it in outlines.values())
            self._decide(shape=shape if not task.dimension else [task.dimension])
            self.features, texts = int(np.prod(self.experiment.task.shape or 1)), []
        else:
            titles = {i: _title(it.name) for i, it in labels.items()}
            if len({bare(title) for title in titles.values()}) > 1:
                _same(titles, "the label", "Name it with --label, or task.label.")
            self._decide(label=next(iter(labels.values())).name)
            texts = self._choose_columns(outlines)
        classes = self._has_classes(labels, guess_regression)
        wanted = classes and task.classes is None
        told = self.gather(Values, {i: it.values(texts, wanted) for i, it in self.sites.items()})
        if not first.shape:
            self._take_categories(texts, [it.categories for it in told.values()])
        if wanted:
            self._take_classes(labels, [label for it in told.values() for label in it.classes])

    def _choose_columns(self, outlines: dict[int, Outline]) -> list[Column]:
        """Decide on the feature columns, and return the text columns that still need categories."""
        task, columns = self.experiment.task, defaultdict[str, Across](dict)
        for node, outline in outlines.items():
            for column in outline.columns:
                columns[bare(str(column.name))][node] = column
        given = {bare(key): values for key, values in (task.categories or {}).items()}
        features, texts, categories = [], [], {}
        for key, across in columns.items():
            name = next(iter(across.values())).name
            if not (task.features or key in given) and (reason := _useless(across)):
                self.notes.append(f"Left out {_title(name)}: {reason} (see task.features).")
                continue
            kinds = {i: _kind(across.get(i)) for i in outlines}
            remedy = f"Mend it, or leave it out with --ignore or task.ignore = [{name!r}]."
            _same({i: it for i, it in kinds.items() if it != "empty"}, _title(name), remedy)
            features.append(name)
            if given.get(key):
                categories[str(name)] = given[key]
            elif "text" in kinds.values():
                texts.append(name)
        if not features:
            raise InputError(f"{task.data} has no column to learn from. {' '.join(self.notes)}")
        self._decide(features=features, categories=categories, ignore=None)
        return texts

    def _take_categories(self, texts: list[Column], told: list[list[list[str]]]) -> None:
        task = self.experiment.task
        categories = dict(task.categories or {})
        for name, *lists in zip(texts, *told, strict=True):
            found = {spelling(value): value for values in reversed(lists) for value in values}
            categories[str(name)] = sorted(found.values())
        self._decide(categories=categories)
        self.features = sum(len(categories.get(str(name), "1")) for name in task.features or ())

    def _has_classes(self, labels: Across, guess: bool) -> bool:
        task, facts = self.experiment.task, labels.values()
        title, most = _title(next(iter(facts)).name), max(it.distinct for it in facts)
        if words := [node for node, it in labels.items() if it.kind == "text"]:
            if task.regression:
                raise InputError(f"{title} is text at {name_nodes(words)}, so it is no number.")
            if task.classes is None and (most > MAX_CLASSES or _all_different(labels)):
                raise InputError(
                    f"{title} has {most:,} different texts, too many for classes. "
                    "Name the right column with --label, or task.label."
                )
            return True
        whole = all(it.whole for it in facts)
        few = most <= 2 or (whole and most <= MOST_NUMBERED_CLASSES and not _all_different(labels))
        if guess and not few:
            self._decide(regression=True)
        elif not (task.regression or task.classes) and most > (MAX_CLASSES if whole else 20):
            raise InputError(
                f"{title} has {most:,} different numbers, too many for classes. "
                "Name the right column, or set task.regression = true."
            )
        return not self.experiment.task.regression

    def _take_classes(self, labels: Across, spelled: list[int | float | str]) -> None:
        found = {meaning_of(label): label for label in reversed(spelled)}
        classes = [found[it] for it in sorted(found, key=numbers_first)]
        if len(classes) < 2:
            raise InputError(
                f"{_title(next(iter(labels.values())).name)} has only one class, "
                f"{listed(classes)}. Check the label, or add samples of another class."
            )
        self._decide(classes=classes)

    def on_scales(self) -> None:
        """Agree on the total number of samples, and on the scaling of features and label.

        Nodes that can read all the files need not call this.
        """
        own = {i: site.moments(self.experiment, i) for i, site in self.sites.items()}
        told, task = self.gather(Moments, own).values(), self.experiment.task
        self._decide(total_samples=task.total_samples or sum(it.samples for it in told))
        if task.standardize and task.mean is None:
            scaling = _pooled((it.features for it in told), task)
            self._decide(mean=scaling.mean.tolist(), scale=scaling.scale.tolist())
        if task.regression and task.label_mean is None:
            scaling = _pooled((it.label for it in told), task)
            self._decide(**label_settings(self.experiment, scaling) or {"standardize_label": False})


def _pooled(told: Iterable[list[tuple[float, float, float]]], task: TaskSettings) -> Scaling:
    counts, means, variances = np.array([*told]).transpose(2, 0, 1)
    shares = counts / np.maximum(counts.sum(axis=0), 1)
    mean = (shares * means).sum(axis=0)
    with np.errstate(over="ignore", invalid="ignore"):
        return Scaling.of(mean, (shares * (variances + (means - mean) ** 2)).sum(axis=0), task.data)


def _same(said: Mapping[int, str], subject: str, remedy: str) -> None:
    by_value = defaultdict(list)
    for node, value in said.items():
        by_value[value].append(node)
    if len(by_value) > 1:
        sides = (f"{value[:80]} at {name_nodes(nodes)}" for value, nodes in by_value.items())
        raise InputError(f"the nodes disagree: {subject} is {', but '.join(sides)}. {remedy}")


def _title(name: Column) -> str:
    return f'column "{name}"' if isinstance(name, str) else f"column {name}"


def _form(outline: Outline) -> str:
    if outline.shape:
        return "in LIBSVM's format" if outline.sparse else f"of the shape {outline.shape}"
    bare_table = f"a table of {len(outline.columns) + 1} columns with no header"
    return "a table with a header" if outline.header else bare_table


def _kind(column: ColumnFacts | None) -> str:
    kind = column.kind if column else "missing"
    return {"row numbers": "numbers", "dates": "text"}.get(kind, kind)


def _all_different(across: Across) -> bool:
    facts = across.values()
    nearly = sum(it.distinct for it in facts) > ALL_DIFFERENT * sum(it.filled for it in facts)
    return nearly and max(it.distinct for it in facts) > 5


def _useless(across: Across) -> str | None:
    """Return the reason to leave the column out, or None to keep it."""
    kinds = {it.kind for it in across.values()} - {"empty"}
    most = max(it.distinct for it in across.values())
    if kinds == {"text"} and _all_different(across):
        return f"its {most:,} different texts look like identifiers"
    if kinds == {"text"} and most > MOST_CATEGORIES:
        return f"its {most:,} different texts are too many"
    reasons = {"": "it is empty", "dates": "it holds dates", "row numbers": "it numbers the rows"}
    return reasons.get("+".join(kinds))
