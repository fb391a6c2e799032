"""Where the real data sets are. Nothing is downloaded unless the user asked for that."""

import hashlib
import re
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

from pulm.data.download import is_cached
from pulm.errors import InputError


class Published(NamedTuple):
    """A public data set, with its title and its number of training samples."""

    title: str
    samples: int
    pattern: str
    """A regular expression for the start of the name of the data set's folder or archive."""


PUBLISHED = {
    "mnist": Published("MNIST", 60_000, r"mnist"),
    "cifar10": Published("CIFAR-10", 50_000, r"cifar.?10(?!\d)"),
    "har": Published("UCI HAR", 7_352, r"(uci.?)?har(?![a-z])"),
}


@dataclass(frozen=True)
class Datasets:
    """Finds public data sets in the user's folder or the cache, or allows their download."""

    folder: Path | None = None
    download: bool = False

    def __post_init__(self) -> None:
        if self.folder and not any(map(self._in_folder, PUBLISHED)):
            raise InputError(
                f"{self.folder} holds no mnist, cifar10 or har. "
                "Give --data the folder that has them inside, as folders or archives."
            )

    def _in_folder(self, name: str) -> Path | None:
        try:
            entries = sorted(self.folder.absolute().iterdir()) if self.folder else []
        except OSError as error:
            raise InputError(
                f"cannot read {self.folder}: {error.strerror}. Check --data."
            ) from None
        found = [path for path in entries if re.match(PUBLISHED[name].pattern, path.name.lower())]
        return max(found, key=Path.is_dir, default=None)

    def locate(self, name: str) -> str | None:
        """Return the value of task.data that reads this data set, or None if the set is missing."""
        if path := self._in_folder(name):
            return str(path)
        return name if self.download or is_cached(name) else None


def why_missing(name: str) -> str:
    return (
        f"{PUBLISHED[name].title} is missing. Pass --download, or --data with a folder that has "
        f"{name} in it."
    )


@cache
def stamp(place: str) -> str:
    """Return a hash that changes when the file, or a file in the folder, changes."""
    path = Path(place)
    files = sorted(file for file in (path, *path.rglob("*")) if file.is_file())
    facts = [(file.name, file.stat().st_size, file.stat().st_mtime_ns) for file in files]
    return hashlib.sha256(repr(facts).encode()).hexdigest()[:16]


def describe_data(name: str, place: str, samples: int) -> str:
    """Describe the data that a figure used. The study calls it `name`, and it is at `place`."""
    if name == "synthetic":
        return f"synthetic, {samples:,} samples" if samples else "synthetic vectors"
    if name not in PUBLISHED:
        return f"{Path(place).name}, {samples:,} training samples" if samples else Path(place).name
    title, published, _ = PUBLISHED[name]
    if place != name:
        files = {file.name.partition("-")[0] for file in Path(place).glob("*-images*")}
        title += "'s test set only" if files == {"t10k"} else f" from {Path(place).name}"
    instead = "" if samples == published else f" in place of {published:,}"
    return f"{title}, {samples:,} training samples{instead}"
