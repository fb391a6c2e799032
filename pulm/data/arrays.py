"""Data that is stored as arrays: npy and npz, MNIST's IDX, CIFAR-10's batches and UCI HAR."""

import io
import math
import re
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples, Source, listed
from pulm.decoding import check_bytes, reading
from pulm.errors import InputError

if TYPE_CHECKING:
    from pulm.data.folders import Folder

IDX_TYPES = {8: ">u1", 9: ">i1", 11: ">i2", 12: ">i4", 13: ">f4", 14: ">f8"}
IDX_IMAGES = re.compile(r".*images[-.]idx\d-\w+(\.gz)?")
CIFAR_RECORD = 1 + 3 * 32 * 32
FEATURE_NAMES = ("x", "features", "data", "images", "inputs", "arr0")
LABEL_NAMES = ("y", "labels", "label", "targets", "target", "arr1")


def parse_npy(data: bytes, path: Path) -> Vector:
    with reading(path, "an npy array"):
        file = io.BytesIO(data)
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = header(file)
        if dtype.kind not in "biufUS":
            raise InputError(f"{path} holds values of type {dtype}. Save plain numbers or text.")
        check_bytes(math.prod(shape) * dtype.itemsize, path)
        array: Vector = np.load(io.BytesIO(data), allow_pickle=False)
    return array.astype(dtype.newbyteorder("="), copy=False)


def paired(features: Vector, labels: Vector, path: Path) -> Samples:
    """Check and pair features with labels, putting images in the order channel, row, column."""
    labels = labels[:, 0] if labels.ndim == 2 and labels.shape[1] == 1 else labels
    if features.ndim == 0 or labels.shape != features.shape[:1] or 0 in features.shape[1:]:
        raise InputError(
            f"{path} has features of shape {features.shape} and labels of shape {labels.shape}. "
            "It needs one label for each row of features."
        )
    if features.dtype.kind not in "biuf":
        raise InputError(f"{path} has features that are text. Save it as a CSV table.")
    if labels.dtype.kind == "f" and not np.isfinite(labels).all():
        raise InputError(f"{path}, sample {np.isfinite(labels).argmin()} has no label. Remove it.")
    if features.dtype.kind == "f":
        wrong = ~np.isfinite(features) if features.ndim > 2 else np.isinf(features)
        if wrong.any():
            raise InputError(
                f"{path}, sample {np.argwhere(wrong)[0, 0]} is not finite. Correct it."
            )
    if features.ndim == 1 or (features.ndim == 3 and features.dtype == np.uint8):
        features = features[:, None]
    elif features.ndim == 4 and features.shape[3] in (1, 3) and features.shape[1] > 4:
        features = features.transpose(0, 3, 1, 2)
    if labels.dtype.kind == "S":
        labels = np.strings.decode(labels, "utf-8", "replace")
    return Samples(np.ascontiguousarray(features), labels)


def joined(train: Samples, test: Samples | None, path: Path, kind: str) -> Source:
    """Make one source of the training and test samples. `kind` names the format in its note."""
    notes = [f"{path.name}: {kind}."]
    if test is None:
        return Source(path, train, notes=notes)
    shapes = train.features.shape[1:], test.features.shape[1:]
    if shapes[0] != shapes[1]:
        raise InputError(f"{path} has training and test samples of different shapes, {shapes}.")
    features = np.concatenate([train.features, test.features])
    labels = np.concatenate([train.labels, test.labels])
    return Source(path, Samples(features, labels), len(test), notes=notes)


def from_matrix(matrix: Vector, path: Path, label: str | int | None) -> Source:
    label = -1 if label is None else label
    width = matrix.shape[1] if matrix.ndim == 2 else 0
    if width < 2 or isinstance(label, str) or not -width <= label < width:
        raise InputError(
            f"{path} has the shape {matrix.shape} and no label column {label!r}. Save a matrix "
            "with the label last or at the position task.label, or an npz file with x and y."
        )
    samples = paired(np.delete(matrix, label, axis=1), matrix[:, label], path)
    note = f"{path.name}: a matrix with the label in column {label % width}."
    return Source(path, samples, format="matrix", notes=[note])


def read_npz(folder: "Folder") -> Source:
    files = {re.sub(r"[_-]", "", f.stem.lower()): f for f in folder.files if f.suffix == ".npy"}
    used: list[object] = []

    def pair(part: str) -> Samples | None:
        found = [
            [files[key] for name in names for key in (name + part, part + name) if key in files]
            for names in (FEATURE_NAMES, LABEL_NAMES)
        ]
        if not all(found):
            return None
        used.extend(f[0] for f in found)
        x, y = (parse_npy(folder.read(f[0]), folder.path / f[0]) for f in found)
        return paired(x, y, folder.path)

    train = next((found for part in ("train", "") if (found := pair(part)) is not None), None)
    if train is None:
        raise InputError(
            f"{folder.path} has the arrays {listed([file.stem for file in files.values()])}. "
            "Name them x and y, or x_train, y_train, x_test and y_test."
        )
    source = joined(train, pair("test"), folder.path, "numpy arrays")
    if left_out := [file.stem for file in files.values() if file not in used]:
        source.notes.append(
            f"Left out the arrays {listed(left_out)}. A test set needs both x_test and y_test."
        )
    return source


def read_idx(folder: "Folder") -> Source:
    pairs: dict[bool, Samples] = {}
    stems = {f.name.removesuffix(".gz"): f for f in folder.files if IDX_IMAGES.fullmatch(f.name)}
    for stem, images in stems.items():
        name = re.sub(r"images([-.])idx\d-\w+", r"labels\1idx1-ubyte", stem)
        labels = folder.named(name) or folder.named(f"{name}.gz")
        is_test = "t10k" in stem or "test" in stem
        if labels is None:
            raise InputError(f"{folder.path} has {stem}, but not its labels. Put {name} beside it.")
        if is_test in pairs:
            raise InputError(f"{folder.path} has several sets of IDX files. Keep one in a folder.")
        pairs[is_test] = paired(_idx(folder, images), _idx(folder, labels), folder.path / images)
    train = pairs.pop(False) if False in pairs else pairs.pop(True)
    return joined(train, pairs.get(True), folder.path, "IDX files")


def _idx(folder: "Folder", name: PurePosixPath) -> Vector:
    data = folder.read(name)
    if len(data) < 4 or data[:2] != b"\0\0" or data[2] not in IDX_TYPES:
        raise InputError(
            f"{folder.path / name} is not an IDX file. If a download failed, repeat it."
        )
    with reading(folder.path / name, "an IDX file"):
        shape = np.frombuffer(data, ">u4", data[3], 4).tolist()
        values = np.frombuffer(data, IDX_TYPES[data[2]], offset=4 + 4 * data[3]).reshape(shape)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def read_cifar(folder: "Folder") -> Source:
    def batches(pattern: str) -> Samples | None:
        parts = []
        for name in (file for file in folder.files if file.match(pattern)):
            data = np.frombuffer(folder.read(name), np.uint8)
            if not data.size or data.size % CIFAR_RECORD or data[::CIFAR_RECORD].max() > 9:
                raise InputError(
                    f"{folder.path / name} is not a whole CIFAR-10 batch. Copy it again."
                )
            parts.append(data.reshape(-1, CIFAR_RECORD))
        if not parts:
            return None
        records = np.concatenate(parts)
        return Samples(records[:, 1:].reshape(-1, 3, 32, 32), records[:, 0])

    train = batches("data_batch_*.bin")
    assert train is not None
    return joined(train, batches("test_batch.bin"), folder.path, "CIFAR-10's binary batches")


def read_har(folder: "Folder") -> Source:
    def matrix(name: str) -> Vector:
        file = folder.named(name)
        if file is None or not (data := folder.read(file)).strip():
            raise InputError(f"{folder.path} lacks {name}. Copy the whole UCI HAR Dataset folder.")
        with reading(folder.path / file, "rows of numbers"):
            return np.loadtxt(io.BytesIO(data), ndmin=2)

    def part(name: str) -> Samples:
        return paired(matrix(f"X_{name}.txt"), matrix(f"y_{name}.txt"), folder.path)

    test = part("test") if folder.named("X_test.txt") else None
    return joined(part("train"), test, folder.path, "the UCI HAR layout")
