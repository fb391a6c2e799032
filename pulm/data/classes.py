"""From labels as they were written to class numbers on which all nodes agree."""

import json
import math
from collections import Counter
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.cells import number, spelling, tidy
from pulm.data.samples import Source, cannot_agree, listed
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings

MAX_CLASSES = 1000
Label = int | float | str


def meaning_of(label: Any) -> Label:
    """Return a label's canonical form, which is the same for `1`, `1.0` and `+1`."""
    if isinstance(label, str):
        value = number(label)
        if value is None or not math.isfinite(value):
            return spelling(tidy(label))
        label = value
    return int(label) if float(label).is_integer() and abs(label) < 2**63 else float(label)


def numbers_first(label: Label) -> tuple[bool, Label]:
    """Return the sort key of a class, which puts numbers before text."""
    return isinstance(label, str), label


def find_classes(sources: list[Source], task: TaskSettings, alone: bool) -> list[Label]:
    """Return the classes, in the order of the model's outputs."""
    if task.classes is not None:
        if len({meaning_of(label) for label in task.classes}) != max(2, len(task.classes)):
            raise InputError("task.classes needs two or more classes, all different.")
        _check_positive(task.classes, task, "task.classes")
        return task.classes
    counts: Counter[Any] = Counter()
    for source in sources:
        counts.update(source.samples.labels.tolist())
    found: dict[Label, Label] = {}
    for label, _ in counts.most_common():
        meaning = meaning_of(label)
        found.setdefault(meaning, label if isinstance(meaning, str) else meaning)
    classes = sorted(found.values(), key=numbers_first)
    path = sources[0].path if len(sources) == 1 else task.data
    if alone and task.positive is not None:
        return classes  # For one-vs-rest, nodes need not agree on the other classes.
    if alone:
        example = json.dumps(classes[:20], ensure_ascii=False)
        cannot_agree(sources[0].path, "all the classes", f"task.classes (here: {example})")
    if len(classes) < 2:
        raise InputError(
            f"{path} has only one class of label, {listed(classes)}. "
            "Check task.label, or add samples of another class."
        )
    fractions = any(isinstance(label, float) for label in classes)
    if len(classes) > (20 if fractions else min(MAX_CLASSES, max(20, counts.total() / 2))):
        raise InputError(
            f"{path} has {len(classes):,} different labels ({listed(classes, 4)}), too many for "
            "classes. Set task.label to the right column, task.regression to predict a number, "
            "or task.classes if they are classes."
        )
    _check_positive(classes, task, path)
    return classes


def _check_positive(classes: list[Label], task: TaskSettings, where: object) -> None:
    if task.positive is not None and meaning_of(task.positive) not in map(meaning_of, classes):
        raise InputError(
            f"task.positive = {task.positive!r} is not a class of {where}. "
            f"Choose one of {listed(classes)}."
        )


def class_numbers(source: Source, classes: list[Label]) -> Vector:
    places = {meaning_of(label): place for place, label in enumerate(classes)}
    labels = source.samples.labels.tolist()
    numbers = {}
    for label in dict.fromkeys(labels):
        if meaning_of(label) not in places:
            shown = label if isinstance(label, str) else meaning_of(label)
            raise InputError(
                f"{source.place(labels.index(label))}: the label {shown!r} is not in "
                f"task.classes ({listed(classes)}). Add it there, or check task.label."
            )
        numbers[label] = places[meaning_of(label)]
    return np.array([numbers[label] for label in labels], np.int64)


def against_the_rest(numbers: Vector, classes: list[Label], positive: Label) -> Vector:
    matches = [meaning_of(label) == meaning_of(positive) for label in classes]
    return np.array(matches, np.int64)[numbers]
