"""The measures of one trial, and the file that keeps them."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.files import check_version, write_text

VERSION = 1


@dataclass
class Curve:
    rows: list[dict[str, float]] = field(default_factory=list)
    """One for each measured step."""
    samples: int = 0
    notes: list[str] = field(default_factory=list)
    diverged: bool = False
    cpu_seconds: float = 0.0

    def column(self, name: str) -> Vector:
        return np.array([row.get(name, np.nan) for row in self.rows], float)

    def last(self, name: str) -> float:
        """A run that diverged ends with infinite errors, and classifies nothing."""
        if self.diverged:
            return 0.0 if name == "accuracy" else np.inf
        return self.rows[-1].get(name, np.nan)

    def save(self, path: Path) -> None:
        path.parent.mkdir(exist_ok=True)
        write_text(path, json.dumps({"version": VERSION} | asdict(self)))


def curve_path(store: Path, key: str) -> Path:
    """Each trial has a folder to itself, which also holds its checkpoint or its run."""
    return store / key / "curve.json"


def read_curve(path: Path) -> Curve | None:
    """None if it has to be computed, which a damaged one has too."""
    try:
        stored = json.loads(path.read_bytes())
        check_version(path, {"version": stored["version"]}, VERSION)
        del stored["version"]
        curve = Curve(**stored)
    except (OSError, ValueError, TypeError, KeyError):
        return None
    return curve if curve.rows else None
