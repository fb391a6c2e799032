"""LIBSVM's format: on each line a label, then index:value for the features that are not zero."""

import math
import re
from array import array
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.data.samples import Samples, Source, check_size, counted
from pulm.decoding import lines_of
from pulm.errors import InputError
from pulm.tables.cells import number

FIRST_ROWS = re.compile(r"(?m)^[ \t]*[-+]?[\d.,]+([ \t]+qid:\d+)?([ \t]+\d+:[^\s:]+)+[ \t]*(#.*)?$")


def is_libsvm(data: bytes) -> bool:
    start = data if len(data) <= 2**16 else data[: 2**16].rpartition(b" ")[0] or data[: 2**16]
    # Without its zero bytes, such a file reads the same in any Unicode encoding.
    text = start.replace(b"\0", b"").replace(b"\r", b"\n").decode("ascii", "ignore")
    return FIRST_ROWS.search(text) is not None


def parse_libsvm(text: str, path: Path) -> Source:
    """Parse LIBSVM text into dense samples.

    Column j of the features is index j, so column 0 is unused unless the file counts from 0.
    """
    labels, values = array("d"), array("d")
    indices, counts, lines = array("q"), array("q"), array("q")
    for line, content in enumerate(lines_of(text), 1):
        words = content.partition("#")[0].split()
        if not words or words[0].startswith("```"):
            continue
        word = words[0]
        try:
            labels.append(_finite(word))
            row: dict[int, float] = {}
            for word in words[1 + (len(words) > 1 and words[1].startswith("qid:")) :]:
                index, _, value = word.partition(":")
                if not 0 <= int(index) < 2**40 or int(index) in row:
                    raise ValueError(word)
                row[int(index)] = _finite(value)
        except ValueError:
            raise InputError(
                f"{path}, line {line}: cannot read {word[:40]!r}. A line of a LIBSVM file has a "
                "label and finite numbers, each index once, as in: +1 1:0.5 7:-2"
            ) from None
        indices.extend(row)
        values.extend(row.values())
        counts.append(len(row))
        lines.append(line)
    columns = np.asarray(indices)
    width = int(columns.max(initial=0)) + 1
    check_size(len(labels) * width, f"{path}, with its zeros filled in,")
    features = np.zeros((len(labels), width))
    features[np.repeat(np.arange(len(labels)), counts), columns] = values
    note = f"{path.name}: LIBSVM format, {counted(len(labels), 'row')}."
    samples = Samples(features, np.asarray(labels))
    return Source(path, samples, lines=np.asarray(lines), format="libsvm", notes=[note])


def _finite(word: str) -> float:
    try:
        value: float | None = float(word)
    except ValueError:
        value = None if "," in word else number(word)
    if value is None or not math.isfinite(value):
        raise ValueError(word)
    return value


def features_in(source: Source) -> int:
    """Return the least dimension that holds the source's features."""
    features = source.samples.features
    return int(features.shape[1] - 1 + features[:, :1].any())


def widened(source: Source, dimension: int) -> Vector:
    """Return the source's features 1 to `dimension`.

    Index 0 becomes the last feature. So there is no need to tell files that count from 0 from those
    that count from 1, which a node could not do from its own file.
    """
    found = source.samples.features
    check_size(len(found) * dimension, source.path)
    features = np.zeros((len(found), dimension))
    features[:, -1] = found[:, 0]
    features[:, : found.shape[1] - 1] += found[:, 1:]
    return features
