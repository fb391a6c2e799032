"""Reading one data set, or the files of several nodes, into samples of one shape."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pulm.data import libsvm
from pulm.data.columns import encode
from pulm.data.samples import Samples, Source, cannot_agree
from pulm.data.sources import no_rows, read_source
from pulm.data.table import Table
from pulm.errors import InputError
from pulm.experiment.task import TaskSettings

FOR_TABLES = ("features", "ignore", "categories", "header", "separator", "decimal", "sheet")


@dataclass
class Pool:
    """The samples of one or more files, all of one shape, and how they were read."""

    sources: list[Source]
    names: list[str] | None = None
    """The names of the features, if they come from tables."""
    settings: dict[str, Any] = field(default_factory=dict)
    """The task settings with which a node can read its own file alone in the same way."""
    notes: list[str] = field(default_factory=list)
    layout: dict[str, Any] = field(default_factory=dict)
    """For a table: its label column and, if it has no header, its width. `predict` needs them."""


def read_pool(paths: Sequence[Path], task: TaskSettings, partial: bool) -> Pool:
    """Read the files into one pool. `partial` means that other nodes have further files."""
    return pool_of([read_source(path, task) for path in paths], task, partial)


def pool_of(found: list[Source | Table], task: TaskSettings, partial: bool) -> Pool:
    tables = [item for item in found if isinstance(item, Table)]
    others = [item for item in found if isinstance(item, Source)]
    if not partial and not any(map(len, tables)) and not any(len(s.samples) for s in others):
        raise no_rows(task.data)
    if others and (table := next(filter(len, tables), None)):
        raise InputError(f"{table.path} is a table, but {others[0].path} is not. Save them alike.")
    if others or (task.shape and not any(map(len, tables))):
        return _same_shape(found, others, task, partial)
    encoded = encode(tables, task, partial)
    if task.dimension not in (None, len(encoded.names)):
        raise InputError(f"{task.data} has {len(encoded.names)} features. Remove task.dimension.")
    return Pool(encoded.sources, encoded.names, encoded.settings, encoded.notes, encoded.layout)


def _same_shape(
    found: list[Source | Table], others: list[Source], task: TaskSettings, partial: bool
) -> Pool:
    for name in FOR_TABLES:
        if getattr(task, name) is not None:
            raise InputError(f"task.{name} is for tables, and {task.data} is none. Remove it.")
    if others and all(source.sparse for source in others):
        dimension = task.dimension or (task.shape[0] if task.shape else None)
        if partial and dimension is None:
            cannot_agree(others[0].path, "the number of features", "task.dimension")
        libsvm.widen(others, dimension)
    like = others[0].samples.features[:0] if others else np.empty((0, *(task.shape or ())))
    shape = list(like.shape[1:])
    for source in others:
        features = source.samples.features
        if (
            list(features.shape[1:]) != (task.shape or shape)
            or features.dtype.kind != like.dtype.kind
        ):
            raise InputError(
                f"{source.path} has samples of shape {features.shape[1:]} and type "
                f"{features.dtype}, where {tuple(task.shape or shape)} and {like.dtype} are "
                "expected. Save the files of all nodes alike."
            )
    if task.dimension not in (None, shape[0]):
        raise InputError(f"{task.data} has samples of shape {shape}. Remove task.dimension.")
    nothing = Samples(like.copy(), np.empty(0))
    sources = [item if isinstance(item, Source) else Source(item.path, nothing) for item in found]
    return Pool(sources, settings={"shape": shape})
