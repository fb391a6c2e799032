"""The record of whom a node heard: one file `heard-ROUND.bin` for each unbroken stay in the run.

A line of JSON is followed by one little-endian entry a round: 16 bits of check, 32 bits of
microseconds since the round before, then a bit for each sender that was expected, and one for
each that was heard.
"""

import json
import os
import time
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.runs.files import append, cannot_write, check_version, write_text

VERSION = 1
FIXED_BYTES = 6


def _entry_bytes(senders: int) -> int:
    return FIXED_BYTES + (2 * senders + 7) // 8


class RecordWriter:
    """With `durable`, an entry outlives the process from the moment that it is added."""

    def __init__(self, folder: Path, senders: Sequence[int], threads: int, durable: bool) -> None:
        self.folder, self.senders, self.threads, self.durable = folder, senders, threads, durable
        bits = {sender: 1 << 8 * FIXED_BYTES + j for j, sender in enumerate(senders)}
        self._bit = bits.__getitem__
        self._size = _entry_bytes(len(senders))
        self._pending = bytearray()
        self._file: int | None = None

    def begin(self, round: int, restored: int | None, listening: bool) -> None:
        """Start a stay. `restored` is the step of the checkpoint that a new process began from."""
        self.close()
        self.path = self.folder / f"heard-{round}.bin"
        header = {
            "version": VERSION,
            "round": round,
            "restored": restored,
            "listening": listening,
            "time": time.time(),
            "threads": self.threads,
            "senders": list(self.senders),
        }
        self._clock = time.monotonic_ns() // 1000
        line = json.dumps(header) + "\n"
        if self.durable:
            write_text(self.path, line)
            self._file = os.open(self.path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
        else:
            append(self.path, line.encode())

    def add(self, expected: Sequence[int], heard: Sequence[int], check: int) -> None:
        elapsed = min(time.monotonic_ns() // 1000 - self._clock, 0xFFFF_FFFF)
        self._clock += elapsed
        wanted = sum(map(self._bit, expected))
        got = wanted if len(heard) == len(expected) else sum(map(self._bit, heard))
        number = check | elapsed << 16 | wanted | got << len(self.senders)
        entry = number.to_bytes(self._size, "little")
        if self._file is None:
            self._pending += entry
            if len(self._pending) > 8192:
                self.flush()
            return
        try:
            while entry:
                entry = entry[os.write(self._file, entry) :]
        except OSError as error:
            raise cannot_write(self.path, error) from None

    def flush(self) -> None:
        if self._pending:
            append(self.path, self._pending)
            self._pending.clear()
        if self._file is not None:
            try:
                os.fsync(self._file)
            except OSError as error:
                raise cannot_write(self.path, error) from None

    def close(self) -> None:
        if self._file is not None:
            os.close(self._file)
            self._file = None
        self.flush()


@dataclass(frozen=True)
class Stay:
    """The rounds from `first` up to `end` that one node was present for, without a break."""

    path: Path
    first: int
    end: int
    restored: int | None
    listening: bool
    began: float
    threads: int
    senders: list[int]
    offset: int

    def _entries(self) -> Vector:
        size = _entry_bytes(len(self.senders))
        count = (self.end - self.first) * size
        return np.fromfile(self.path, np.uint8, count, offset=self.offset).reshape(-1, size)

    def checks(self) -> Vector:
        return self._entries()[:, :2].copy().view("<u2")[:, 0]

    def times(self) -> Vector:
        """When each round ended, in seconds since 1970 by the node's clock."""
        elapsed = self._entries()[:, 2:FIXED_BYTES].copy().view("<u4")[:, 0]
        return np.asarray(self.began + elapsed.cumsum(dtype=np.int64) / 1e6)

    def messages(self) -> tuple[Vector, Vector]:
        """Which messages were expected, and which were heard: a round a row, a sender a column."""
        bits = np.unpackbits(self._entries()[:, FIXED_BYTES:], axis=1, bitorder="little")
        k = len(self.senders)
        return bits[:, :k].view(bool), bits[:, k : 2 * k].view(bool)

    def cut(self, round: int) -> None:
        """Forget this round and all later ones."""
        if round <= self.first:
            self.path.unlink()
        elif round < self.end:
            size = _entry_bytes(len(self.senders))
            os.truncate(self.path, self.offset + (round - self.first) * size)


def read_stays(folder: Path) -> list[Stay]:
    """A node's stays, in order. An entry that a crash cut short is left out."""
    return sorted(map(_read_stay, folder.glob("heard-*.bin")), key=lambda stay: stay.first)


def _read_stay(path: Path) -> Stay:
    try:
        with path.open("rb") as file:
            line = file.readline(2**20)
        header = json.loads(line)
        check_version(path, header, VERSION)
        first, senders = int(header["round"]), [int(sender) for sender in header["senders"]]
        end = first + (path.stat().st_size - len(line)) // _entry_bytes(len(senders))
        restored = None if header["restored"] is None else int(header["restored"])
        began, threads = float(header["time"]), int(header["threads"])
        listening = bool(header["listening"])
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None
    return Stay(path, first, end, restored, listening, began, threads, senders, len(line))
