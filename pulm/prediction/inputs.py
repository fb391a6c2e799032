"""New data as a saved model's inputs. Unlike training data, it needs no labels."""

from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from pulm.arrays import Vector, dense, parts_of_matrix
from pulm.data import arrays, images
from pulm.data.card import Card
from pulm.data.folders import Folder
from pulm.data.samples import Samples, Source, counted
from pulm.data.scaling import fill_gaps, moments, unit_warnings
from pulm.decoding import read_bytes
from pulm.errors import InputError
from pulm.experiment.task import FILE_FORM
from pulm.loading.shards import MONITORED_SAMPLES
from pulm.loading.sources import NPY, open_data, parse_source
from pulm.prediction.model import SavedModel
from pulm.prediction.output import Columns
from pulm.tables import libsvm
from pulm.tables.cells import TEXT, with_point
from pulm.tables.predict import features_of, labels_in
from pulm.tables.read import Table, no_rows

IN_MEMORY = Path("the data")


@dataclass
class Inputs:
    """The features to predict from, with their labels where the data has any."""

    features: Vector
    columns: Columns
    """The columns that identify each sample in the output."""
    labels: Vector | None = None
    labelled: Vector = field(default_factory=lambda: np.zeros(0, bool))
    notes: list[str] = field(default_factory=list)
    test_size: int = 0


def read_inputs(data: Any, model: SavedModel) -> Inputs:
    path = Path(data) if isinstance(data, str | Path) else IN_MEMORY
    if path is not IN_MEMORY:
        inputs = _from_file(path, model)
    elif isinstance(data, np.ndarray):
        inputs = _from_array(data, path, model)
    else:
        inputs = _from_table(_table_of(data), model)
    _check(features := inputs.features, path, model)
    if features.dtype.kind == "f" and np.isnan(parts_of_matrix(features)[0]).any():
        if not model.scaling:
            raise InputError(
                f"{path}, sample {np.argwhere(np.isnan(dense(features)))[0, 0]} lacks a number, "
                "and the run kept no means to fill it with. Fill it."
            )
        count = fill_gaps((features, np.zeros(0, int)), model.scaling)
        inputs.notes.append(f"Filled {counted(count, 'missing number')} with the training mean.")
    return inputs


def _check(features: Vector, path: Path, model: SavedModel) -> None:
    card = model.card
    if not features.shape[0]:
        raise no_rows(path)
    if features.shape[1:] != card.shape:
        raise InputError(
            f"{path} has samples of shape {features.shape[1:]}, and the model takes {card.shape}. "
            "Save it like the training data; for images, set task.image_size."
        )
    took_bytes = len(card.shape) == 3 and max(card.scale or [0]) > 5
    if took_bytes and features.dtype.kind == "f" and np.abs(features).max() <= 1:
        raise InputError(f"{path} has pixels up to 1, and the model's went up to 255. Scale them.")


def _from_file(path: Path, model: SavedModel) -> Inputs:
    if path.suffix.lower() in images.SUFFIXES:
        alone = Folder(path.parent, {PurePosixPath(path.name): lambda: read_bytes(path)})
        return _from_images(alone, model)
    content = open_data(path)
    if isinstance(content, Folder) and images.image_files(content):
        return _from_images(content, model)
    if isinstance(content, bytes) and content.startswith(NPY):
        return _from_array(arrays.parse_npy(content, path), path, model)
    # New data may be saved like the training file, or in any way that can be detected.
    detecting = model.task.model_copy(update=dict.fromkeys(FILE_FORM) | model.given)
    if model.task != detecting:
        with suppress(InputError):
            return _of(parse_source(content, path, model.task, keep_rows=True), model)
    return _of(parse_source(content, path, detecting, keep_rows=True), model)


def _table_of(data: Any) -> Table:
    try:
        columns = {str(name): [*map(_cell, cells)] for name, cells in data.items()}
        cells = np.array([*columns.values()], TEXT).reshape(len(columns), -1).T
    except (AttributeError, TypeError, ValueError):
        raise InputError(
            "the data must be a path, a numpy array, or a table or dict of equally long columns."
        ) from None
    return Table(IN_MEMORY, [*columns], cells, np.arange(len(cells)))


def _cell(value: Any) -> str:
    return "" if value is None else str(value)


def _from_table(table: Table, model: SavedModel) -> Inputs:
    if not len(table):
        raise no_rows(table.path)
    card, task = model.card, model.task
    if not isinstance(task.label, str) and table.names and model.node_with(table.path) is not None:
        label = table.columns[table.find(-1 if task.label is None else task.label)]
        task = task.model_copy(update={"label": label})  # The first release stored no label.
    features, index = features_of(table, card, task)
    inputs = Inputs(features, [*map(partial(_shown, table), range(table.width))])
    if index is not None:
        inputs.labels, inputs.labelled = labels_in(table, index, card, task)
    inputs.notes = [*dict.fromkeys(table.notes), *_unit_warnings(features, card)]
    return inputs


def _shown(table: Table, index: int) -> tuple[str, Vector]:
    """Return a column for the output CSV, with decimal commas turned into points."""
    cells = table.cells[:, index]
    if table.has_commas(index):
        cells = np.array([*map(with_point, cells.tolist())], TEXT)
    return table.names[index] if table.names else str(index), cells


def _unit_warnings(features: Vector, card: Card) -> list[str]:
    names, rows = card.features or [], np.arange(min(features.shape[0], MONITORED_SAMPLES))
    if not (card.mean and card.scale):
        return []
    numeric = np.flatnonzero(["=" not in name for name in names])
    trained = np.hypot(card.mean, card.scale)
    count, mean, variance = moments([(features[: len(rows)], rows)], numeric)
    # A few numbers may be near zero by chance, but hardly far too large.
    new = np.hypot(mean, variance**0.5) * ((count >= 10) | (np.abs(mean) > trained))
    return unit_warnings(names, {"in training": trained, "in the new data": new})


def _from_array(array: Vector, path: Path, model: SavedModel) -> Inputs:
    if len(model.card.shape) == 1 and array.shape[1:] == (model.card.shape[0] + 1,):
        return _of(arrays.from_matrix(array, path, model.task.label), model)
    features = arrays.paired(array.copy(), np.zeros(array.shape[:1]), path).features
    return Inputs(features, [("sample", np.arange(len(features)))])


def _of(source: Source | Table, model: SavedModel) -> Inputs:
    if isinstance(source, Table):
        return _from_table(source, model)
    samples, count = source.samples, len(source.samples)
    if source.sparse:
        if model.card.features or libsvm.features_in(source) > model.card.shape[0]:
            raise InputError(f"{source.path} has other features than the model was trained on.")
        samples = Samples(libsvm.widened(source, model.card.shape[0]), samples.labels)
    place = ("sample", np.arange(count)) if source.lines is None else ("line", source.lines)
    columns, everyone = [place, ("label", samples.labels)], np.ones(count, bool)
    return Inputs(
        samples.features, columns, samples.labels, everyone, source.notes, source.test_size
    )


def _from_images(folder: Folder, model: SavedModel) -> Inputs:
    """Read images as inputs. If they lie in a folder per class, the folders give the labels."""
    files, shape = images.image_files(folder), model.card.shape
    try:
        train, test = images.by_class(folder, files)
    except InputError:
        train = test = {}
    labels = train | test
    if {*map(str, model.card.classes)}.isdisjoint(labels.values()):
        labels = {}
    files = [*labels, *(file for file in files if file not in labels)]
    pixels = images.stacked(folder, files, model.task.image_size, grey=shape[:1] == (1,))
    if len(shape) == 3 and pixels.shape[1] == 1:
        pixels = pixels.repeat(shape[0], axis=1)
    by_file = np.array([labels.get(file, "") for file in files], object)
    names = [("file", np.array([*map(str, files)], object))]
    return Inputs(pixels, names, by_file, by_file != "", test_size=len(test))
