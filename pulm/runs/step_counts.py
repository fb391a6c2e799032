"""The part of a node's record that `algorithm.local_seconds` needs: the file `steps.bin`.

A line of JSON is followed by one little-endian entry a period: 64 bits each for the round and the
step at which the period began, the number of local steps, and the factor of their update. A
built-in task writes an entry before it sends the update. If it comes to the same round and step
again, it takes the same steps, so it never sends two different messages for one round.
"""

import json
import os
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.files import append, cannot_write, check_version, replacing

VERSION = 1
NAME = "steps.bin"
HEADER = json.dumps({"version": VERSION}).encode() + b"\n"
ENTRY = np.dtype([("round", "<u8"), ("step", "<u8"), ("count", "<u8"), ("scale", "<f8")])


def read_step_counts(folder: Path) -> Vector:
    """Return a node's entries. One that a crash cut short is left out."""
    path = folder / NAME
    try:
        line, _, content = path.read_bytes().partition(b"\n")
        check_version(path, json.loads(line), VERSION)
        entries = np.frombuffer(content, ENTRY, len(content) // ENTRY.itemsize)
        if not ((entries["count"] <= 2**32).all() and np.isfinite(entries["scale"]).all()):
            raise ValueError
    except FileNotFoundError:
        return np.empty(0, ENTRY)
    except (OSError, ValueError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None
    return entries


def forget_step_counts(folder: Path, after: int, before: int | None = None) -> None:
    """Drop the entries of the periods that began between these rounds."""
    entries = read_step_counts(folder)
    between = (entries["round"] > after) & (True if before is None else entries["round"] < before)
    if between.any():
        _write(folder, entries[~between])


def _write(folder: Path, entries: Vector) -> None:
    with replacing(folder / NAME) as partial:
        partial.write_bytes(HEADER + entries.tobytes())


class StepCounts:
    """Notes and finds a node's count of steps, and their factor, by period."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._path, self._has_written = folder, folder / NAME, False
        self._newest = int(read_step_counts(folder)["round"].max(initial=0))

    def find(self, round: int, step: int) -> tuple[int, float] | None:
        if round > self._newest:
            return None
        entries = read_step_counts(self._folder)
        found = entries[(entries["round"] == round) & (entries["step"] == step)]
        return (int(found["count"][-1]), float(found["scale"][-1])) if len(found) else None

    def add(self, round: int, step: int, count: int, scale: float) -> None:
        if not self._has_written:  # Add the header, and drop an entry that a crash cut short.
            _write(self._folder, read_step_counts(self._folder))
        append(self._path, np.array([(round, step, count, scale)], ENTRY).tobytes())
        self._has_written, self._newest = True, max(self._newest, round)

    def flush(self) -> None:
        if self._has_written:
            try:
                with self._path.open("ab") as file:
                    os.fsync(file.fileno())
            except OSError as error:
                raise cannot_write(self._path, error) from None


class ReplayedCounts:
    """The counts of a finished record, for replay."""

    def __init__(self, folder: Path) -> None:
        entries = read_step_counts(folder).tolist()
        self._counts = {(round, step): (count, scale) for round, step, count, scale in entries}

    def find(self, round: int, step: int) -> tuple[int, float]:
        """Return a period's count and factor, or a stand-in if the node never began the period.

        Replay may begin such a period, but no node has mixed its message.
        """
        return self._counts.get((round, step), (1, 1.0))

    def add(self, round: int, step: int, count: int, scale: float) -> None:
        raise NotImplementedError
