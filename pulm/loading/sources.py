"""Recognising a file or folder by its content, and handing it to its reader."""

import difflib
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING

from pulm.arrays import Vector
from pulm.data import arrays
from pulm.data.samples import Source, listed
from pulm.decoding import ZIP, decode, is_archive, read_bytes
from pulm.errors import InputError
from pulm.experiment.task import NAMED_DATA, TaskSettings
from pulm.tables import libsvm
from pulm.tables.read import Table, no_rows, parse_table

if TYPE_CHECKING:
    from pulm.data.folders import Folder

NPY = b"\x93NUMPY"
_kept = ContextVar[dict[Path, Source | Table]]("kept")


def locate(task: TaskSettings) -> Path:
    """Return the path of the task's single data set, downloading it first if it is a named one."""
    if task.data in NAMED_DATA:
        from pulm.data.download import fetch

        return fetch(task.data)
    path = Path(task.data)
    for name in difflib.get_close_matches(path.name.lower(), NAMED_DATA, 1, cutoff=0.75):
        if not path.suffix and not path.exists():
            raise InputError(f'{path} does not exist. Did you mean task.data = "{name}"?')
    return path


def open_data(path: Path) -> "bytes | Folder":
    """Return a file's bytes, or a `Folder` for a directory or an archive.

    An archive with just one file counts as that file.
    """
    data = None if path.is_dir() else read_bytes(path)
    if data is not None and not is_archive(data):
        return data
    from pulm.data.folders import open_archive, open_directory

    if data is None:
        return open_directory(path)
    folder = open_archive(data, path)
    if folder.named("workbook.xml"):
        return data
    return folder.read(*folder.files) if len(folder.files) == 1 else folder


def read_source(path: Path, task: TaskSettings) -> Source | Table:
    kept = _kept.get(None)
    if kept and path in kept:
        return kept.pop(path)
    source = parse_source(open_data(path), path, task)
    if kept is not None:
        kept[path] = source
    return source


@contextmanager
def reading_once() -> Iterator[None]:
    """Cache each file until its second use: `train` reads it to choose settings, then to run."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def parse_source(
    content: "bytes | Folder", path: Path, task: TaskSettings, keep_rows: bool = False
) -> Source | Table:
    if not isinstance(content, bytes):
        return _read_folder(content, task)
    if content.startswith(NPY):
        return arrays.from_matrix(arrays.parse_npy(content, path), path, task.label)
    if arrays.IDX_IMAGES.fullmatch(path.name) or path.match("*_batch*.bin"):
        raise InputError(f"{path} is one file of a set. Set task.data to its folder.")
    if libsvm.is_libsvm(content) and not content.startswith(ZIP):
        return libsvm.parse_libsvm(decode(content, path, task.encoding)[0], path)
    return parse_table(content, path, task, keep_rows)


def _read_folder(folder: "Folder", task: TaskSettings) -> Source:
    from pulm.data import images

    if any(arrays.IDX_IMAGES.fullmatch(file.name) for file in folder.files):
        return arrays.read_idx(folder)
    if any(file.match("data_batch_*.bin") for file in folder.files):
        return arrays.read_cifar(folder)
    if folder.named("X_train.txt"):
        return arrays.read_har(folder)
    if any(file.suffix == ".npy" for file in folder.files):
        return arrays.read_npz(folder)
    if images.image_files(folder):
        return images.read_images(folder, task.image_size)
    raise InputError(
        f"{folder.path} holds {listed(list(folder.files), 3) or 'no files'}, but no IDX files, "
        "binary CIFAR-10 batches, HAR files, npy arrays or images. For a table, name its file. "
        "For one table a node, write {node} in the path."
    )


def read_grid(path: Path, task: TaskSettings) -> Vector | Table:
    """Read the file as one array, or as a table with at least one row."""
    content = open_data(path)
    if not isinstance(content, bytes):
        raise InputError(f"{path} holds several files or none. Name one table or array.")
    if content.startswith(NPY):
        return arrays.parse_npy(content, path)
    table = parse_table(content, path, task)
    if not len(table):
        raise no_rows(path)
    return table


def read_table(path: Path, task: TaskSettings) -> Table:
    table = read_grid(path, task)
    if not isinstance(table, Table):
        raise InputError(f"{path} is an array, not a table. Save it as CSV.")
    return table
