"""The schema exchange: turning all sites' facts into the settings with which each reads its file.

There are three all-gathers: `Outline`, `Values` and `Moments`. After each, every site decides by
itself, from the same facts in the same order, so all decide alike. With local files all sites are
here, and nothing is sent.
"""

from collections import Counter, defaultdict
from collections.abc import Mapping
from typing import Any, Protocol, TypeVar

from pulm.data.samples import cannot_agree, listed
from pulm.data.scaling import label_settings, magnitudes, pooled_scaling, unit_warnings
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.file import decided, shared_settings
from pulm.experiment.task import TaskSettings
from pulm.tables.encode import feature_names
from pulm.tables.facts import ColumnFacts, Facts, Moments, Outline, Site, Values
from pulm.tables.kinds import PooledColumn, check_same
from pulm.tables.read import Column, name_key, no_rows, title_of
from pulm.tables.spellings import Counts, agreed_values, canonical_label, indices_in

F = TypeVar("F", bound=Facts)
MIN_COUNT = 10
SAVE_ALIKE = "Save the files alike."


class Gather(Protocol):
    """An all-gather of one kind of facts among sites on different machines."""

    def __call__(self, kind: type[F], own: dict[int, F]) -> dict[int, F]:
        """Send the facts of this machine's site, and return those of all sites in node order."""


class Agreement:
    """One machine's part in the schema exchange, which writes each decision into `experiment`."""

    def __init__(
        self,
        experiment: Experiment,
        sites: Mapping[int, Site],
        gather: Gather | None = None,
        alone: bool = False,
    ) -> None:
        """`sites` are those on this machine, and `gather` reaches the others.

        Without `gather`, either all sites are here, or these are `alone` and cannot ask the rest.
        Sites that are alone raise `Unsettled` at the first decision that depends on the others.
        """
        self.experiment, self.sites, self.gather, self.alone = experiment, sites, gather, alone
        self.notes: list[str] = []
        self._path = next(iter(sites.values())).table.path
        if gather and self.task.min_count is None:
            self._decide(min_count=MIN_COUNT)

    @property
    def task(self) -> TaskSettings:
        return self.experiment.task

    def _decide(self, **settings: Any) -> None:
        self.experiment = decided(self.experiment, settings)

    def _gathered(self, kind: type[F], own: dict[int, F]) -> dict[int, F]:
        return self.gather(kind, own) if self.gather else own

    def _pooled(self, name: Column, facts: dict[int, ColumnFacts]) -> PooledColumn:
        return PooledColumn(name, facts, self.task, self.sites, remote=bool(self.gather))

    def on_columns(self, guess_regression: bool = False, as_written: bool = False) -> None:
        """Agree on the features, the label and the classes.

        With `as_written`, a class such as `+1` or `007` keeps that spelling, and is not a number.
        """
        outlines = {node: it for node, it in self._gather_outlines().items() if it.rows}
        if not (labels := {node: it.label for node, it in outlines.items() if it.label}):
            self._check_settled()
            return
        label = self._pooled(next(iter(labels.values())).name, labels)
        if len({name_key(str(it.name)) for it in labels.values()}) > 1:
            titles = {node: title_of(it.name) for node, it in labels.items()}
            check_same(titles, "the label", "Name it with --label, or task.label.")
        choose = self._choose_shape if outlines[min(outlines)].shape else self._choose_columns
        texts = choose(outlines)
        if self.gather and not self.task.shape:
            self._decide(label=label.name)
        self._decide(regression=not label.holds_classes(guess_regression))
        wanted = not self.task.regression and self.task.classes is None
        own = {node: site.values(self.task, texts, wanted) for node, site in self.sites.items()}
        gathered = self._gathered(Values, own)
        for name in texts:
            self._take_categories(name, {i: it.categories[str(name)] for i, it in gathered.items()})
        if not (self.task.shape or self.task.features):
            raise InputError(f"{self._path} has no column to learn from. {' '.join(self.notes)}")
        if wanted:
            self._take_classes(label, {i: it.classes for i, it in gathered.items()}, as_written)
        if not self.task.regression:
            self._check_classes()

    def _gather_outlines(self) -> dict[int, Outline]:
        shared = shared_settings(self.experiment)
        shared.pop("task.ignore", None)  # Each site decides which of its columns stay private.
        filled = {node: site for node, site in self.sites.items() if len(site.table)}
        check_same({node: site.form for node, site in filled.items()}, "the data", SAVE_ALIKE)
        for site in [*filled.values()][:1]:
            self._decide(**site.resolve_columns(self.task, self.notes))
        own = {node: site.outline(self.task, shared) for node, site in self.sites.items()}
        outlines = self._gathered(Outline, own)
        for key in sorted({key for outline in outlines.values() for key in outline.settings}):
            given = {i: repr(it.settings.get(key, "the default")) for i, it in outlines.items()}
            check_same(given, f"the setting {key}", "Give every node the same command.")
        forms = {node: it.form for node, it in outlines.items() if it.rows}
        check_same(forms, "the data", SAVE_ALIKE)
        return outlines

    def _check_settled(self) -> None:
        """No site has a row. Raise unless this site is alone, and its settings give the schema."""
        task = self.task
        if not self.alone:
            raise no_rows(task.data)
        if not (task.shape or (task.features and all((task.categories or {}).values()))):
            cannot_agree(self._path, "the columns, having no rows", "task.features")
        if not (task.regression or task.classes or task.positive is not None):
            cannot_agree(self._path, "all the classes", "task.classes")

    def _choose_shape(self, outlines: dict[int, Outline]) -> list[Column]:
        task, shape = self.task, max(it.shape for it in outlines.values())
        given = [task.dimension, *shape[1:]] if task.dimension else task.shape
        may_widen = any("LIBSVM" in it.form for it in outlines.values())
        if may_widen and self.alone and not given:
            cannot_agree(self._path, "the number of features", "task.dimension")
        if given and not (shape <= given if may_widen else shape == given):
            setting = "task.dimension" if task.dimension else "task.shape"
            remedy = f"Raise {setting} to that" if may_widen else f"Remove {setting}"
            raise InputError(f"{self._path} has samples of shape {tuple(shape)}. {remedy}.")
        self._decide(shape=given or shape)
        return []

    def _choose_columns(self, outlines: dict[int, Outline]) -> list[Column]:
        """Decide on the feature columns, and return the text columns that still need categories."""
        task, rows = self.task, sum(it.rows for it in outlines.values())
        counts = (
            Counter(name_key(str(it.name)) for it in site.columns) for site in outlines.values()
        )
        alike = {key for count in counts for key in count if count[key] > 1}

        def key_of(name: Column) -> str:
            return str(name) if name_key(str(name)) in alike else name_key(str(name))

        columns = defaultdict[str, dict[int, ColumnFacts]](dict)
        for node, outline in outlines.items():
            for facts in outline.columns:
                columns[key_of(facts.name)][node] = facts
        given = {key_of(name): values for name, values in (task.categories or {}).items()}
        numeric = {*map(key_of, task.numbers or ())}
        spelled = {} if self.gather else {key_of(name): name for name in task.features or ()}
        features, texts, numbers = [], [], []
        for key, by_node in columns.items():
            name = spelled.get(key, next(iter(by_node.values())).name)
            column, is_chosen = self._pooled(name, by_node), task.features or key in given
            is_text = key in given or column.is_text(key in numeric)
            reason = None if is_chosen else column.reason_to_drop(is_text, rows, len(columns) == 1)
            if self._leaves_out(column, reason):
                continue
            kind = "text" if is_text else "numbers"
            kinds = {node: kind if node in by_node else "missing" for node in outlines}
            check_same(kinds, column.title, f"Add it, or give all sites --ignore {column.quoted}.")
            features.append(name)
            if is_text and not given.get(key):
                self._announce_text(column, key in given)
                texts.append(name)
            elif not is_text and column.anywhere("leading zeros") and task.reading > 1:
                numbers.append(name)  # One site alone might take these for codes.
        categories = {str(it): given[key_of(it)] for it in features if key_of(it) in given}
        self._decide(features=features, categories=categories, numbers=numbers or None)
        self._decide(ignore=None, shape=None)
        return texts

    def _leaves_out(self, column: PooledColumn, reason: str | None) -> bool:
        if not reason or (self.alone and not column.filled):
            return False
        if self.alone:
            subject = f"whether {column.title} is of use"
            cannot_agree(self._path, subject, "task.ignore or task.features")
        self.notes.append(f"Left out {column.title}: {reason} (see task.features).")
        return True

    def _announce_text(self, column: PooledColumn, is_given: bool) -> None:
        """Note what is doubtful about taking a column's values for categories."""
        if self.alone:
            remedy = f"task.categories = {{ {column.quoted} = [...] }} with all values"
            cannot_agree(self._path, f"the values of {column.title}", f"{remedy}, or task.ignore")
        if not is_given and column.numbers >= column.words:
            self.notes.append(
                f"Read {column.title} as categories, since it has leading zeros. For a quantity, "
                f"set task.numbers = [{column.quoted}]."
            )
        if column.anywhere("personal"):
            self.notes.append(
                f"Warning: {column.title} looks like identifiers or names, and its values go into "
                "the model's file. Leave it out with --ignore or task.ignore."
            )

    def _take_categories(self, name: Column, found: dict[int, Counts]) -> None:
        task = self.task
        categories = {key: it for key, it in (task.categories or {}).items() if key != str(name)}
        if values := agreed_values(title_of(name), found, task, self.notes):
            categories[str(name)] = values
        elif task.threshold > 1:
            why = f"no site has {task.min_count} rows with the same value (see task.min_count)"
            self.notes.append(f"Left out {title_of(name)}: {why}.")
            self._decide(features=[it for it in task.features or () if it != name])
        self._decide(categories=categories)

    def _take_classes(
        self, label: PooledColumn, found: dict[int, Counts], as_written: bool
    ) -> None:
        task = self.task
        texts = agreed_values(label.title, found, task, self.notes, is_label=True)
        meanings = {text: canonical_label(text) for text in texts}
        numeric = sorted((it, text) for text, it in meanings.items() if not isinstance(it, str))
        classes = [text if as_written and text != str(it) else it for it, text in numeric]
        if label.words or not label.numbers:  # Among numbers, "none" and "-" are gaps.
            classes += [text for text, it in meanings.items() if isinstance(it, str)]
        if self.alone and task.positive is None:  # For one against the rest, any classes will do.
            here = listed([*map(repr, classes)], 20)
            cannot_agree(self._path, "all the classes", f"task.classes (here: [{here}])")
        if len(classes) < 2 and not self.alone:
            common = f" with {task.min_count} rows at a site (see task.min_count)"
            raise InputError(
                f"{task.data} has {'only one' if classes else 'no'} class of label"
                f"{common * (task.threshold > 1)}: {listed(classes) or 'none'}. "
                "Check task.label, or add samples of another class."
            )
        self._decide(classes=classes)

    def _check_classes(self) -> None:
        task, classes = self.task, self.task.classes or []
        texts = dict.fromkeys(map(str, [task.positive, *classes]), 1)
        places = indices_in(texts, classes, task, is_label=True)
        if len({places[str(it)] for it in classes}) < max(len(classes), 2 * (not self.alone)):
            raise InputError("task.classes needs two or more classes, all different.")
        if task.positive is not None and places[str(task.positive)] is None and not self.alone:
            raise InputError(
                f"task.positive = {task.positive!r} is not a class of {task.data}. "
                f"Choose one of {listed(classes)}."
            )

    def on_scales(self) -> None:
        """Agree on the total number of samples, and on the scaling of features and label.

        Nodes that can read all the files need not call this.
        """
        own = {i: site.moments(self.experiment, i) for i, site in self.sites.items()}
        gathered, task = self._gathered(Moments, own), self.task
        total = task.total_samples or sum(it.samples for it in gathered.values())
        self._decide(total_samples=total)
        if task.standardize and task.mean is None:
            scaling = pooled_scaling([it.features for it in gathered.values()], task.data)
            self._decide(mean=scaling.mean.tolist(), scale=scaling.scale.tolist())
        if task.regression and task.label_mean is None:
            scaling = pooled_scaling([it.label for it in gathered.values()], task.data)
            self._decide(**label_settings(self.experiment, scaling) or {"standardize_label": False})
        each = {f"at node {i}": magnitudes(it.label + it.features) for i, it in gathered.items()}
        self.notes += unit_warnings([str(task.label)] * task.regression + feature_names(task), each)
