"""Reading the data files of this process, and encoding them all by one schema."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Source, listed
from pulm.data.scaling import magnitudes, moments, unit_warnings
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.task import TaskSettings
from pulm.loading.sources import locate, read_source
from pulm.tables import encode
from pulm.tables.facts import Site
from pulm.tables.leakage import leakage_warnings
from pulm.tables.schema import Agreement

FILES_DESCRIBED = 5


@dataclass
class Pool:
    """The samples of one or more files, all of one shape, and how they were read."""

    sources: list[Source]
    classes: list[int | float | str]
    settings: dict[str, Any]
    """The task settings that the data decided, with which a node reads its own file alike."""
    notes: list[str]
    layout: dict[str, Any]
    """For a table: its label column and, if it has no header, its width. `predict` needs them."""
    names: list[str] | None = None
    standardized: Vector | None = None
    """The indices of the features to standardize, or None for all."""


def read_sites(task: TaskSettings, nodes: Sequence[int]) -> dict[int, Site]:
    """Read the files of these nodes, or the one data set that all nodes share."""
    paths = {node: task.file_of(node) for node in nodes} if task.per_node else {0: locate(task)}
    return {node: Site(read_source(path, task)) for node, path in paths.items()}


def read_pool(experiment: Experiment, nodes: Sequence[int]) -> Pool:
    sites = read_sites(experiment.task, nodes)
    agreement = Agreement(experiment, sites, alone=0 < len(nodes) < experiment.nodes)
    agreement.on_columns()
    task = agreement.task
    dtype = next((it.arrays.samples.features.dtype for it in sites.values() if it.arrays), float)
    sources = [site.source(task, dtype) for site in sites.values()]
    # A file's first note describes it. Of many files, only the first few are described.
    notes = [note for at, it in enumerate(sources) for note in it.notes[at >= FILES_DESCRIBED :]]
    schema = ["shape"] if task.shape else ["label", "features", "categories", "numbers"]
    kept = schema * task.per_node + ["classes"] * (task.positive is None)
    settings = {name: getattr(task, name) for name in kept}
    pool = Pool(
        sources, task.classes or [], settings, [*dict.fromkeys(notes), *agreement.notes], {}
    )
    if not task.shape:
        _describe_tables(pool, sites, task)
    return pool


def _describe_tables(pool: Pool, sites: dict[int, Site], task: TaskSettings) -> None:
    pool.names, pool.standardized = encode.feature_names(task), encode.standardized(task)
    if task.dimension not in (None, len(pool.names)):
        raise InputError(f"{task.data} has {len(pool.names)} features. Remove task.dimension.")
    pool.layout["label"] = task.label
    if table := next(filter(len, (site.table for site in sites.values())), None):
        pool.layout |= {} if table.names else {"width": table.width}
        pool.notes.append(
            f"The label is {table.title(table.find(task.label or 0))} (see task.label)."
        )
        pool.notes += leakage_warnings(pool.sources, task)
    if task.reading == 1:
        pool.notes.append("Read as release 0.2 did. For today's rules, set task.reading = 2.")
    if kinds := [f"{name} ({len(values)})" for name, values in (task.categories or {}).items()]:
        pool.notes.append(f"Text became one feature for each value: {listed(kinds)}.")
    if len(sites) > 1:
        each = {}
        for node, source in zip(sites, pool.sources, strict=True):
            samples, rows = source.samples, np.arange(len(source.samples))
            label = [*moments([(samples.labels, rows)]).T] if task.regression else []
            features = moments([(samples.features, rows)], pool.standardized).T
            each[f"at node {node}"] = magnitudes([*label, *features])
        pool.notes += unit_warnings([str(task.label)] * task.regression + pool.names, each)
