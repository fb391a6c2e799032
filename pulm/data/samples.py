"""Labelled samples, as a reader finds them and as a node holds them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NoReturn

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment.unused import Format

MAX_NUMBERS = 500_000_000


@dataclass(frozen=True)
class Samples:
    """Features and labels, with one row for each sample. Wide features may be a sparse matrix."""

    features: Vector
    labels: Vector

    def __len__(self) -> int:
        return len(self.labels)

    def __getitem__(self, rows: Vector | slice) -> "Samples":
        return Samples(self.features[rows], self.labels[rows])


@dataclass
class Source:
    """The content of one file or folder. A missing feature is NaN."""

    path: Path
    samples: Samples
    test_size: int = 0
    """The number of samples, at the end, that form the data set's own test set."""
    lines: Vector | None = None
    """The line that each sample came from."""
    format: Format = "arrays"
    notes: list[str] = field(default_factory=list)

    @property
    def sparse(self) -> bool:
        """Whether it is a LIBSVM file, which does not show trailing features that are all zero."""
        return self.format == "libsvm"


def check_size(count: int, what: object, remedy: str = "Use a part of the data.") -> None:
    if count > MAX_NUMBERS:
        raise InputError(
            f"{what} would take {count:,} numbers, and the limit is {MAX_NUMBERS:,}. {remedy}"
        )


class Unsettled(InputError):
    """A node needs a fact that its own file cannot give, but that the schema exchange can."""


def cannot_agree(path: Path, subject: str, remedy: str) -> NoReturn:
    raise Unsettled(
        f"{path} is the only node's file here, so this node cannot know {subject}. "
        f"In the experiment of every node, set {remedy}."
    )


def listed(values: Sequence[object], most: int = 10, letters: int = 40) -> str:
    shown = ", ".join(str(value)[:letters] for value in values[:most])
    return shown if len(values) <= most else f"{shown} and {len(values) - most:,} more"


def counted(count: int, thing: str) -> str:
    return f"{count:,} {thing}{'' if count == 1 else 's'}"
