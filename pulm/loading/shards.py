"""The nodes' shards: labelled, split and ready to be scaled."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples, Source, cannot_agree, check_size, counted, listed
from pulm.data.scaling import Scaling, choose_scaling, fill_gaps, is_image, label_settings, moments
from pulm.data.split import hold_out, partition
from pulm.data.synthetic import FEATURES, synthetic_samples
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import TaskSettings
from pulm.experiment.unused import DataKind

MONITORED_SAMPLES = 500  # the most samples on which a node measures its accuracy during a run


@dataclass
class Shards:
    """The training and test samples of some or all nodes, with what was decided about the data."""

    train: dict[int, Samples]
    test: dict[int | None, Samples]
    """The test samples by node, or under None if all nodes share them.

    A process that holds only some of the nodes keeps just `MONITORED_SAMPLES` shared ones.
    """
    total: int | None
    """The number of training samples on all nodes together, if it is known."""
    classes: list[int | float | str]
    """The classes. Empty if the labels are not classes, or the user's code interprets them."""
    scaling: Scaling | None = None
    label_scaling: Scaling | None = None
    """The scaling of a regression's labels. Unlike `scaling`, it is already applied."""
    names: list[str] | None = None
    layout: dict[str, Any] = field(default_factory=dict)
    settings: dict[str, Any] = field(default_factory=dict)
    """The task's settings that the data decided."""
    notes: list[str] = field(default_factory=list)
    kind: DataKind | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(next(iter(self.train.values())).features.shape[1:])


Loader = Callable[[Experiment, Sequence[int]], Shards]


def load_shards(experiment: Experiment, nodes: Sequence[int]) -> Shards:
    """Read the task's data, and return the shards of these nodes."""
    task = experiment.task
    if task.data == "synthetic":
        return _synthetic(experiment, nodes)
    from pulm.loading.pool import read_pool

    read = _nodes_to_read(experiment, nodes) if task.per_node else []
    pool = read_pool(experiment, read)
    standardize = _standardizes(pool.sources, experiment)
    shards = from_sources(pool.sources, read, experiment, nodes, standardize, pool.standardized)
    shards.classes = pool.classes if task.positive is None else ["rest", task.positive]
    shards.names, shards.layout = pool.names, pool.layout
    shards.settings |= pool.settings
    # Empty files, and files of several formats, do not tell which settings apply.
    kinds = {DataKind(it.format, bool(it.test_size)) for it in pool.sources if len(it.samples)}
    shards.kind = kinds.pop() if len(kinds) == 1 else None
    shards.notes[:0] = pool.notes + _singleton_classes(pool.sources, shards.classes)
    return shards


def _singleton_classes(sources: list[Source], classes: list[Any]) -> list[str]:
    if not classes:
        return []
    counts = sum(np.bincount(s.samples.labels, minlength=len(classes)) for s in sources)
    lone = [repr(classes[place]) for place in np.flatnonzero(counts == 1)]
    if not lone or np.sum(counts) < 20 * len(classes):
        return []
    return [f"Only one sample has the label {listed(lone)}. Is it a typo?"]


def _nodes_to_read(experiment: Experiment, nodes: Sequence[int]) -> Sequence[int]:
    """Return the nodes whose files to read.

    That is all nodes if the settings leave something to agree on and every file is on this machine.
    Otherwise it is `nodes`.
    """
    task, everyone = experiment.task, range(experiment.nodes)
    settled = (
        (task.shape is not None or (task.features is not None and task.categories is not None))
        and all((task.categories or {}).values())
        and (task.classes is not None or task.positive is not None or task.regression)
        and (task.mean is not None or not task.standardize)
        and not (_needs_total(task) or _needs_label_scale(task))
    )
    if not settled and all(map(task.is_in_reach, everyone)):
        return everyone
    return sorted(nodes)


def _uses_total(task: TaskSettings) -> bool:
    return task.weighting == "samples" or bool(task.ridge)


def _needs_total(task: TaskSettings) -> bool:
    return task.total_samples is None and _uses_total(task)


def _needs_label_scale(task: TaskSettings) -> bool:
    return task.regression and task.label_mean is None and task.standardize_label is not False


def _scale_labels(
    sources: list[Source], rows: list[Vector], experiment: Experiment, partial: bool
) -> Scaling | None:
    task, path = experiment.task, sources[0].path
    if _needs_label_scale(task):
        parts = [(s.samples.labels.reshape(-1, 1), it) for s, it in zip(sources, rows, strict=True)]
        _, mean, variance = moments(parts)
        scaling = Scaling.of(mean, variance, path)
        if not label_settings(experiment, scaling):
            return None
        if partial:
            cannot_agree(path, "the mean of all labels", "task.label_mean and task.label_scale")
    elif task.regression and task.label_mean is not None:
        scaling = Scaling(np.array([task.label_mean]), np.array([task.label_scale]))
    else:
        return None
    for source in sources:
        source.samples = scaling.apply_to_labels(source.samples)
    return scaling


def _standardizes(sources: list[Source], experiment: Experiment) -> bool:
    task, features = experiment.task, sources[0].samples.features
    # The user's own model may take whole numbers as indices.
    indices = ":" in task.model and features.dtype.kind != "f" and not is_image(features)
    return not task.per_node and not indices


def from_sources(
    sources: list[Source],
    owners: Sequence[int],
    experiment: Experiment,
    nodes: Sequence[int],
    standardize: bool,
    only: Vector | None = None,
) -> Shards:
    """Build shards from one source per node in `owners`, or with no owners by splitting one source.

    `standardize` is the default for this kind of data, and may be for `only` some features.
    """
    task = experiment.task
    partial = 0 < len(owners) < experiment.nodes
    standardize = standardize or task.mean is not None
    standardize = standardize if task.standardize is None else task.standardize
    if partial and standardize and task.mean is None:
        cannot_agree(sources[0].path, "the mean of all data", "task.mean and task.scale")
    if partial and _needs_total(task):
        cannot_agree(sources[0].path, "the samples of all nodes", "task.total_samples")
    rows = [
        hold_out(len(source.samples), source.test_size, task.test_fraction, experiment.seed, owner)
        for source, owner in zip(sources, owners or [0], strict=True)
    ]
    parts = [(s.samples.features, train) for s, (train, _) in zip(sources, rows, strict=True)]
    scaling = choose_scaling(parts, task, standardize, only)
    gaps = sum(fill_gaps(part, scaling) for part in parts)
    total = task.total_samples or (None if partial else sum(len(train) for train, _ in rows))
    if total == 0:
        raise InputError(f"{sources[0].path} has no samples to train on. Check the data.")
    labels = _scale_labels(sources, [train for train, _ in rows], experiment, partial)
    shards = Shards({}, {}, total, [], scaling, labels, settings={"standardize": standardize})
    if gaps:
        shards.notes.append(f"Filled {counted(gaps, 'missing number')} with the column's mean.")
    if not owners:
        _partition_into(shards, sources[0].samples, *rows[0], experiment, nodes)
        return shards
    for owner, source, (train, test) in zip(owners, sources, rows, strict=True):
        if owner in nodes:
            shards.train[owner], shards.test[owner] = source.samples[train], source.samples[test]
    if scaling and standardize:
        shards.settings |= {"mean": scaling.mean.tolist(), "scale": scaling.scale.tolist()}
    if labels:
        shards.settings |= {"label_mean": labels.mean.item(), "label_scale": labels.scale.item()}
    if _uses_total(task):
        shards.settings["total_samples"] = total
    return shards


def _partition_into(
    shards: Shards,
    samples: Samples,
    train: Vector,
    test: Vector,
    experiment: Experiment,
    nodes: Sequence[int],
) -> None:
    labels = samples.labels
    if experiment.task.split != "random" and (labels.ndim > 1 or (labels % 1).any()):
        raise InputError(f"the split {experiment.task.split} needs classes. Remove task.split.")
    dealt = partition(labels[train], experiment)
    shards.train = {node: samples[train[dealt[node]]] for node in nodes}
    kept = test if len(nodes) == experiment.nodes else test[:MONITORED_SAMPLES]
    shards.test = {None: samples[kept]}


def _synthetic(experiment: Experiment, nodes: Sequence[int]) -> Shards:
    task = experiment.task
    if task.classes not in (None, [-1, 1]) or task.positive is not None or task.regression:
        raise InputError(
            "synthetic data has the classes -1 and 1. Set task.data, or remove task.classes, "
            "task.positive and task.regression."
        )
    dimension = task.dimension or FEATURES
    drawn = nodes if task.split == "random" else range(experiment.nodes)
    remedy = "Lower task.samples, task.dimension or nodes."
    check_size(len(drawn) * task.samples * dimension, "the synthetic data", remedy)
    train = {node: synthetic_samples(experiment, node) for node in drawn}
    # The features are drawn with mean 0 and variance 1, so standardizing has nothing to do.
    standardize = bool(task.standardize or task.mean)
    settings = {"classes": [-1, 1], "dimension": dimension, "standardize": standardize}
    shards = Shards(train, {}, experiment.nodes * task.samples, [-1, 1], settings=settings)
    shards.kind = DataKind("synthetic")
    if task.split != "random":
        features = np.concatenate([samples.features for samples in train.values()])
        labels = np.concatenate([samples.labels for samples in train.values()])
        rows = np.arange(len(labels))
        _partition_into(shards, Samples(features, labels), rows, rows[:0], experiment, nodes)
    return shards


def describe(shards: Shards) -> list[str]:
    """Describe the nodes' samples for the user, in a line or two."""
    sizes = [len(samples) for samples in shards.train.values()]
    each = f"{min(sizes):,}" + (f" to {max(sizes):,}" if max(sizes) > min(sizes) else "")
    tests = sum(map(len, shards.test.values()))
    what = f"{'×'.join(map(str, shards.shape)) or 1} features"
    if shards.classes:
        what += f", classes {listed(shards.classes)}"
    notes = [f"{sum(sizes):,} samples to train ({each} a node) and {tests:,} to test; {what}."]
    if idle := [node for node, samples in shards.train.items() if not len(samples)]:
        notes.append(f"With no samples, and so only relaying: node {listed(idle)}.")
    return notes
