"""A node's `history.jsonl`: a line with the version, then a line for each of some steps.

Those steps grow rare in a long run, so `latest.jsonl` has entries of the last few seconds.
"""

import contextlib
import json
import math
import time
import zlib
from collections import deque
from collections.abc import Generator, Iterable, Iterator
from pathlib import Path
from typing import Literal, NamedTuple, NotRequired, Protocol, TypedDict

from pulm.files import append, cannot_write, check_version, write_text
from pulm.measures import Projector
from pulm.pieces import Readable, parts_of
from pulm.sparse.holdings import UpdateCounts

VERSION = 1
NAME = "history.jsonl"
LATEST = "latest.jsonl"
# The number of nodes whose latest entries are read.
WATCHED_NODES = 32
HEADER = json.dumps({"version": VERSION}) + "\n"
# Accuracy is measured as often as this share of the node's time allows.
ACCURACY_SHARE = 0.02


class Coverage(TypedDict, total=False):
    """What a node's last entry says of the data, steps and rounds in its result."""

    shares: list[float | None]  # whose data reached the node
    contributions: list[int]  # under the clock: by node, the exchanges that it is known to be in
    skipped_steps: int  # under the clock: those of the timetable that the result lacks
    averaging: list[int]  # of a script's averages: the rounds, and the messages expected and heard


class Entry(Coverage):
    """One line of a history."""

    step: int  # steps done
    round: int  # rounds done
    time: float
    loss: float | None  # of the last step's batch
    gradient_norm: float | None
    accuracy: float | None
    w_error: float | None
    certificate: float | None
    digest: int
    projections: list[float]
    bytes_sent: NotRequired[int]  # all that the node has broadcast so far
    local_steps: NotRequired[int]  # with `local_seconds`: the node's own steps so far
    updates: NotRequired[UpdateCounts]  # with `top_k`
    participants: NotRequired[list[int]]  # of an average with elastic membership, in the last entry
    logged: NotRequired[dict[str, float | None]]  # a script's own numbers


class Learner(Protocol):
    """What observers see of a node: an Agent, or a user's script."""

    node: int
    loss: float | None
    logged: dict[str, float]

    @property
    def gradient_norm(self) -> float | None: ...
    @property
    def step(self) -> int: ...
    @property
    def newest_step(self) -> int:
        """The steps done, counting the local ones that are not averaged yet."""

    @property
    def period_steps(self) -> int: ...
    @property
    def local_steps(self) -> int | None:
        """With `algorithm.local_seconds`, the steps that this node has taken itself."""

    @property
    def bytes_sent(self) -> int: ...
    @property
    def round(self) -> int: ...
    @property
    def recovering(self) -> bool: ...
    @property
    def x(self) -> Readable: ...
    def certificate(self) -> float | None: ...
    def w_error(self) -> float | None: ...
    def update_counts(self) -> UpdateCounts | None: ...
    def participants(self) -> list[int] | None: ...
    def accuracy(self) -> float | None: ...


def is_due(step: int, every: int | None, period_steps: int = 1) -> bool:
    """Return whether the history gets an entry for the period that ends at this step.

    By default it gets 16 for each doubling of the steps, so that a long run stays small.
    """
    if every:
        return step % every < period_steps
    period = step // period_steps
    return period % (1 << max(0, period.bit_length() - 5)) == 0


def next_due(step: int, every: int | None, period_steps: int) -> int:
    """Return the next step at which `is_due` can hold at the end of a whole period."""
    steps = every or period_steps << max(0, (step // period_steps).bit_length() - 5)
    return (step // steps + 1) * steps


def steps_due(entry: Entry) -> int:
    """Return how far the run had come. Under the clock, a result may hold fewer steps than that."""
    return entry["step"] + entry.get("skipped_steps", 0)


def digest(x: Readable) -> int:
    total = 0
    for part in parts_of(x):
        total = zlib.crc32(part.data, total)
    return total


class Sketch(NamedTuple):
    """The checksum and the random projections by which an entry stands for the parameters."""

    digest: int
    projections: list[float]


class HistoryWriter:
    """Writes a learner's history, and its latest entries."""

    def __init__(
        self, folder: Path, learner: Learner, projector: Projector, share: int = 1
    ) -> None:
        """`share` is the number of nodes that may be taking turns on this core."""
        self.path, self.learner = folder / NAME, learner
        self.projector, self.share = projector, share
        self.accuracy: float | None = None
        self._accuracy_due = 0.0
        self._latest: deque[bytes] = deque(maxlen=4)
        # A crash may have cut the last line short. Blank lines are skipped.
        append(self.path, b"\n" if self.path.exists() else HEADER.encode())

    def measure_accuracy(self, regardless: bool = False) -> float | None:
        """Measure the accuracy and return it, if it is time to."""
        began = time.monotonic()
        if began < self._accuracy_due and not regardless:
            return None
        self.accuracy = self.learner.accuracy()
        self._accuracy_due = began + (time.monotonic() - began) * self.share / ACCURACY_SHARE
        return self.accuracy

    def sketch(self) -> Sketch:
        return Sketch(digest(x := self.learner.x), self.projector(x))

    def add(
        self, last: bool = False, coverage: Coverage | None = None, sketch: Sketch | None = None
    ) -> None:
        append(self.path, self._line(self.measure_accuracy(last), sketch, last, coverage))

    def note_latest(self, sketch: Sketch | None = None) -> None:
        """Add this step to the last four in `latest.jsonl`, so that nodes have one in common."""
        path, partial = self.path.with_name(LATEST), self.path.with_name(f".{LATEST}")
        if not path.exists():  # The history was cut.
            self._latest.clear()
        self._latest.append(self._line(None, sketch))
        try:  # This file is not worth an fsync.
            partial.write_bytes(HEADER.encode() + b"".join(self._latest))
            with contextlib.suppress(PermissionError):  # Windows, while someone reads it.
                partial.replace(path)
        except OSError as error:
            raise cannot_write(path, error) from None

    def _line(
        self,
        accuracy: float | None,
        sketch: Sketch | None,
        last: bool = False,
        coverage: Coverage | None = None,
    ) -> bytes:
        learner, sketch = self.learner, sketch or self.sketch()
        entry = Entry(
            step=learner.step,
            round=learner.round,
            time=time.time(),
            loss=finite(learner.loss),
            gradient_norm=finite(learner.gradient_norm),
            accuracy=accuracy,
            w_error=learner.w_error(),
            certificate=learner.certificate(),
            digest=sketch.digest,
            projections=sketch.projections,
            bytes_sent=learner.bytes_sent,
        )
        if (local_steps := learner.local_steps) is not None:
            entry["local_steps"] = local_steps
        if counts := learner.update_counts():
            entry["updates"] = counts
        if last and (participants := learner.participants()):
            entry["participants"] = participants
        if learner.logged:
            entry["logged"] = {name: finite(value) for name, value in learner.logged.items()}
        return json.dumps({**entry, **(coverage or {})}).encode() + b"\n"


def finite(value: float | None) -> float | None:
    """Return None in place of a number that is not finite, which JSON cannot hold."""
    return value if value is not None and math.isfinite(value) else None


def entries(path: Path) -> Generator[Entry, None, None]:
    """Yield a file's whole entries. A step may come twice, and then the later entry counts."""
    with contextlib.suppress(FileNotFoundError, NotADirectoryError), path.open("rb") as file:
        with contextlib.suppress(ValueError):
            check_version(path, json.loads(file.readline()), VERSION)
        yield from _parse(file)


def _parse(lines: Iterable[bytes]) -> Iterator[Entry]:
    for line in lines:
        try:
            entry = json.loads(line)
        except ValueError:
            continue
        if isinstance(entry, dict) and entry.keys() >= Entry.__required_keys__:
            yield entry  # type: ignore[misc]


def read_history(folder: Path) -> list[Entry]:
    return list({entry["step"]: entry for entry in entries(folder / NAME)}.values())


def first_loss(folder: Path) -> float | None:
    """Return the first loss in a node's history."""
    with contextlib.closing(entries(folder / NAME)) as found:
        return next((it["loss"] for it in found if it["loss"] is not None), None)


def last_entry(folder: Path) -> Entry | None:
    return next(iter(deque(entries(folder / NAME), maxlen=1)), None)


def cut_history(folder: Path, key: Literal["step", "round"], last: int) -> None:
    """Forget all entries after that step or round."""
    (folder / LATEST).unlink(missing_ok=True)
    noted = read_history(folder)
    if len(kept := [entry for entry in noted if entry[key] <= last]) < len(noted):
        write_text(folder / NAME, HEADER + "".join(json.dumps(entry) + "\n" for entry in kept))
