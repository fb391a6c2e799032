"""The record of whom a node heard: a file `heard-ROUND.bin` for each unbroken segment of rounds.

A line of JSON is followed by one little-endian entry a round: 16 bits of check, 32 bits of
microseconds since the round before, then a bit for each sender that was expected, and one for
each that was mixed. An isolated sender's message that was delivered but not mixed is written
as the second bit without the first. Under the clock, a byte for each sender follows: the *lag* of
its message, or how many rounds before this one it was sent.

A long segment goes on in a new file. A record that outgrows its limit keeps its first files, which
replay needs no checkpoint for, and its newest. Those between are folded into the tally.
With `algorithm.local_seconds`, the record has the node's counts of steps too: see `step_counts.py`.
With `algorithm.top_k`, the line of JSON has the incarnation that names the node's updates.
"""

import json
import math
import os
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.settings import FOREVER
from pulm.files import append, cannot_write, check_version, write_text
from pulm.network import Channel
from pulm.runs.step_counts import StepCounts, forget_step_counts
from pulm.runs.tally import Interval, Tally, Window, read_tally

VERSION = 4
# In version 1, a node that was back and heard nobody for so many rounds went on with its own state.
FIRST_RECOVERY_ROUNDS = 50
FIXED_BYTES = 6
FILES_A_LIMIT = 32
BLOCK_BYTES = 4096  # The least that a file takes on a disk.
CHUNK_BYTES = 2**19
LONGEST_LAG = 255


def _entry_bytes(senders: int, has_lags: bool) -> int:
    return FIXED_BYTES + (2 * senders + 7) // 8 + senders * has_lags


class Limit(NamedTuple):
    """How large a record may grow, and what folding it needs."""

    size: float  # in bytes
    count_linked: Callable[[int, int], int]  # the channel's, for the tally


class RecordWriter:
    """Writes a node's record. With `durable`, each entry goes to the file at once, unbuffered."""

    def __init__(
        self,
        folder: Path,
        senders: Sequence[int],
        threads: int,
        durable: bool,
        limit: Limit | None = None,
        has_lags: bool = False,
    ) -> None:
        self.folder, self.senders, self.threads, self.durable = folder, senders, threads, durable
        bits = {sender: 1 << 8 * FIXED_BYTES + j for j, sender in enumerate(senders)}
        self._bit = bits.__getitem__
        self._has_lags, self._size = has_lags, _entry_bytes(len(senders), has_lags)
        first_lag = _entry_bytes(len(senders), False)
        self._lag_shifts = {sender: 8 * (first_lag + j) for j, sender in enumerate(senders)}
        self.limit = limit
        self._file_bytes = max(BLOCK_BYTES, limit.size / FILES_A_LIMIT) if limit else math.inf
        self.step_counts = StepCounts(folder)
        self.incarnation: int | None = None
        self._pending = bytearray()
        self._file: int | None = None

    def begin(
        self,
        round: int,
        restored: int | None,
        recovering: bool,
        epoch: int = 0,
        begun: bool = False,
    ) -> None:
        """Start a segment. `restored` is the step of the checkpoint that the node began it from.

        `begun` says that the rule had already been given the gradient of the period that the node
        left. Replay must give it too, since the rule may remember it.
        """
        self._clock = time.monotonic_ns() // 1000
        self._open(round, restored, recovering, epoch, begun)

    def _open(
        self, round: int, restored: int | None, recovering: bool, epoch: int, begun: bool = False
    ) -> None:
        self.flush()
        self.close()
        self.path = self.folder / f"heard-{round}.bin"
        header = {
            "version": VERSION,
            "era": epoch,  # The keys keep the names of the released format.
            "round": round,
            "restored": restored,
            "listening": recovering,
            "time": time.time() - (time.monotonic_ns() // 1000 - self._clock) / 1e6,
            "threads": self.threads,
            "senders": list(self.senders),
        }
        header |= {
            key: True for key, holds in [("lags", self._has_lags), ("begun", begun)] if holds
        }
        if self.incarnation is not None:
            header["incarnation"] = self.incarnation
        line = json.dumps(header) + "\n"
        self._round, self._epoch = round, epoch
        self._full = round + max(1, (self._file_bytes - len(line)) / self._size - 1)
        if self.durable:
            write_text(self.path, line)
            self._file = os.open(self.path, os.O_WRONLY | os.O_APPEND | getattr(os, "O_BINARY", 0))
        else:
            append(self.path, line.encode())
        if self.limit and round:
            _fold(self.folder, self.limit._replace(size=self.limit.size - self._file_bytes))

    def add(
        self,
        expected: Sequence[int],
        heard: Sequence[int],
        check: int,
        set_aside: Sequence[int] = (),
        lags: Mapping[int, int] | None = None,
    ) -> None:
        """Add a round. The senders whose messages were `set_aside` are not among `expected`."""
        if self._round >= self._full:
            self._open(self._round, None, False, self._epoch)
        self._round += 1
        if (elapsed := time.monotonic_ns() // 1000 - self._clock) > 0xFFFF_FFFF:
            elapsed = 0xFFFF_FFFF
        self._clock += elapsed
        wanted = sum(map(self._bit, expected))
        got = wanted if heard == expected else sum(map(self._bit, heard))
        number = check | elapsed << 16 | wanted | got << len(self.senders)
        if set_aside:
            number |= sum(map(self._bit, set_aside)) << len(self.senders)
        if lags:
            number |= sum(lag << self._lag_shifts[sender] for sender, lag in lags.items())
        entry = number.to_bytes(self._size, "little")
        if self._file is None:
            self._pending += entry
            if len(self._pending) > 8192:
                self.flush()
            return
        try:
            while (written := os.write(self._file, entry)) < len(entry):
                entry = entry[written:]
        except OSError as error:
            raise cannot_write(self.path, error) from None

    def flush(self) -> None:
        if self._pending:
            append(self.path, self._pending)
            self._pending.clear()
        if self._file is not None:
            self.step_counts.flush()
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
class Segment(Interval):
    """A membership interval, or a part of one, that is recorded round by round."""

    path: Path
    threads: int
    senders: list[int]
    offset: int
    version: int
    has_lags: bool
    begun: bool
    """Whether the node had begun the period that it left for this segment."""
    incarnation: int = 0

    @property
    def _entry_size(self) -> int:
        return _entry_bytes(len(self.senders), self.has_lags)

    @property
    def recovery_rounds(self) -> int:
        return FIRST_RECOVERY_ROUNDS if self.version == 1 else FOREVER

    @property
    def relays_skipped(self) -> bool:
        """Before version 3, a node passed on what it heard of a merge only in the next period."""
        return self.version >= 3

    @property
    def rounds_by_tensor(self) -> bool:
        """Before version 4, `algorithm.bits` rounded a torch model as one vector."""
        return self.version >= 4

    @property
    def weighs_adam(self) -> bool:
        """Before version 4, `task.weighting` did nothing to Adam's updates."""
        return self.version >= 4

    @property
    def size(self) -> int:
        """The bytes that the segment's file takes on the disk."""
        size = self.offset + (self.end - self.first) * self._entry_size
        return -(-size // BLOCK_BYTES) * BLOCK_BYTES

    def chunks(self) -> Iterator["Segment"]:
        """Yield the rounds in parts that take little memory to read, however long the file."""
        size, began = self._entry_size, self.began
        for first in range(self.first, self.end, rounds := CHUNK_BYTES // size):
            end, offset = min(self.end, first + rounds), self.offset + (first - self.first) * size
            yield (chunk := replace(self, first=first, end=end, offset=offset, began=began))
            if end < self.end:
                began = float(chunk.times()[-1])

    def _entries(self) -> Vector:
        size = self._entry_size
        count = (self.end - self.first) * size
        return np.fromfile(self.path, np.uint8, count, offset=self.offset).reshape(-1, size)

    def checks(self) -> Vector:
        return self._entries()[:, :2].copy().view("<u2")[:, 0]

    def times(self) -> Vector:
        """Return when each round ended, in seconds since 1970 by the node's clock."""
        elapsed = self._entries()[:, 2:FIXED_BYTES].copy().view("<u4")[:, 0]
        return np.asarray(self.began + elapsed.cumsum(dtype=np.int64) / 1e6)

    def messages(self) -> tuple[Vector, Vector]:
        """Return which messages were due and which delivered: rounds by senders, for each."""
        expected, heard = self._bits()
        return expected | heard, heard

    def mixed(self) -> Vector:
        """Return the lag of each message that was mixed, and -1 for the rest: rounds by senders."""
        lags = self._entries()[:, self._entry_size - len(self.senders) :] if self.has_lags else 0
        return np.where(np.logical_and(*self._bits()), np.int16(0) + lags, np.int16(-1))

    def _bits(self) -> tuple[Vector, Vector]:
        k = len(self.senders)
        bits = np.unpackbits(self._entries()[:, FIXED_BYTES:], 1, 2 * k, bitorder="little")
        return bits[:, :k].view(bool), bits[:, k : 2 * k].view(bool)

    def window(self, linked: int) -> Window:
        expected, heard = (bits.sum(axis=0).tolist() for bits in self.messages())
        rounds, ended = self.end - self.first, float(self.times()[-1])
        times = self.began, ended, ended - self.began
        return Window(self.first, self.end, rounds, *times, linked, expected, heard)

    def cut(self, round: int) -> None:
        """Forget this round and all later ones."""
        if round <= self.first:
            self.path.unlink()
        elif round < self.end:
            size = self._entry_size
            os.truncate(self.path, self.offset + (round - self.first) * size)


def record_limit(experiment: Experiment, channel: Channel) -> Limit | None:
    megabytes = experiment.runtime.record_megabytes
    return None if megabytes == "all" else Limit(megabytes * 1e6, channel.count_linked)


class Record(NamedTuple):
    """A node's rounds, as counts in the tally or one by one in segments, but never in both."""

    tally: Tally
    segments: list[Segment]  # in order

    @property
    def intervals(self) -> list[Interval]:
        return sorted([*self.tally.intervals, *self.segments], key=lambda interval: interval.first)

    def chunks(self) -> Iterator[Segment]:
        return (chunk for segment in self.segments for chunk in segment.chunks())


def read_record(folder: Path) -> Record:
    """Read a node's record. An entry that a crash cut short is left out."""
    files = _read_files(folder)
    # In this order: a live node puts a file into the tally before it deletes it.
    tally = read_tally(folder)
    return Record(tally, [segment for segment in files if not tally.holds(segment)])


def newest_round(folder: Path) -> int:
    """Return the round at which a node's record ends. This reads only one file's header."""
    paths = folder.glob("heard-*.bin")
    path = max(paths, key=lambda it: (len(it.name), it.name), default=None)
    return segment.end if path and (segment := _read_segment(path)) else 0


def cut_record(folder: Path, round: int) -> None:
    """Forget this round and all later ones."""
    tally = read_tally(folder)
    forget_step_counts(folder, after=round)  # That round's own may have been sent already.
    for segment in reversed(_read_files(folder)):
        segment.cut(0 if tally.holds(segment) else round)
    if any(interval.end > round or interval.first >= round for interval in tally.intervals):
        tally.cut(round)
        tally.save(folder)


def _fold(folder: Path, limit: Limit) -> None:
    """Move the oldest files after the first half of the limit into the tally, until all fit."""
    tally, segments = read_record(folder)
    if tally.intervals:
        later = [it for it in segments if it.first > tally.intervals[0].first]
    else:
        before = accumulate((it.size for it in segments), initial=0)
        later = [it for it, size in zip(segments, before, strict=False) if size >= limit.size / 2]
        # What an earlier release wrote was promised to stay whole.
        released = max((it.first for it in segments if it.version == 1), default=0)
        later = [it for it in later if it.first > released]
    if (excess := sum(it.size for it in segments) - limit.size) <= 0 or len(later) < 2:
        return
    for segment in later[:-1]:
        if excess > 0:
            excess -= segment.size
            tally.senders = segment.senders
            tally.add_interval(segment)
            for chunk in segment.chunks():
                tally.add_window(chunk.window(limit.count_linked(chunk.first, chunk.end)))
    tally.save(folder)
    if tally.intervals:
        forget_step_counts(folder, tally.intervals[0].first, tally.intervals[-1].end)
    for segment in filter(tally.holds, _read_files(folder)):
        segment.path.unlink()


def _read_files(folder: Path) -> list[Segment]:
    found = filter(None, map(_read_segment, folder.glob("heard-*.bin")))
    return sorted(found, key=lambda segment: segment.first)


def _read_segment(path: Path) -> Segment | None:
    """Read a file's header, or return None if a live node has just deleted the file."""
    try:
        with path.open("rb") as file:
            line = file.readline(2**20)
        header = json.loads(line)
        check_version(path, header, VERSION)
        first, senders = int(header["round"]), [int(sender) for sender in header["senders"]]
        has_lags, begun = bool(header.get("lags")), bool(header.get("begun"))
        end = first + (path.stat().st_size - len(line)) // _entry_bytes(len(senders), has_lags)
        restored = None if header["restored"] is None else int(header["restored"])
        began, threads = float(header["time"]), int(header["threads"])
        recovering = bool(header["listening"])
        epoch, incarnation = int(header.get("era", 0)), int(header.get("incarnation", 0)) % 2**32
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError, OverflowError, RecursionError):
        raise InputError(f"{path} is damaged. Restore it from a copy.") from None
    interval = first, end, restored, recovering, began, epoch
    stored = path, threads, senders, len(line), header["version"]
    return Segment(*interval, *stored, has_lags, begun, incarnation)
