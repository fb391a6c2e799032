"""A node's `history.jsonl`: a line with the version, then a line for each of some steps."""

import contextlib
import json
import math
import time
import zlib
from collections.abc import Iterable
from pathlib import Path
from typing import TypedDict

from pulm.agent import Agent
from pulm.arrays import Vector
from pulm.measures import Projector
from pulm.runs.files import append, check_version, write_text

VERSION = 1
NAME = "history.jsonl"
HEADER = json.dumps({"version": VERSION}) + "\n"
# Accuracy is measured as often as this share of the node's time allows.
ACCURACY_SHARE = 0.02


class Entry(TypedDict):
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


def is_due(step: int, every: int | None) -> bool:
    """By default 16 entries for each doubling of the steps, so an endless run stays small."""
    return step % (every or 1 << max(0, step.bit_length() - 5)) == 0


def digest(x: Vector) -> int:
    return zlib.crc32(x.data)


class HistoryWriter:
    def __init__(self, folder: Path, agent: Agent, projector: Projector, share: int = 1) -> None:
        """`share` is the number of nodes that may be taking turns on this core."""
        self.path, self.agent, self.projector, self.share = folder / NAME, agent, projector, share
        self.accuracy: float | None = None
        self._accuracy_due = 0.0
        # A crash may have cut the last line short. Blank lines are skipped.
        append(self.path, b"\n" if self.path.exists() else HEADER.encode())

    def measure_accuracy(self, regardless: bool = False) -> float | None:
        """A new accuracy, if it is time for one."""
        began = time.monotonic()
        if began < self._accuracy_due and not regardless:
            return None
        self.accuracy = self.agent.task.accuracy(self.agent.node, self.agent.rule.x)
        self._accuracy_due = began + (time.monotonic() - began) * self.share / ACCURACY_SHARE
        return self.accuracy

    def add(self, last: bool = False) -> None:
        agent, rule = self.agent, self.agent.rule
        entry = Entry(
            step=agent.step,
            round=agent.round,
            time=time.time(),
            loss=finite(agent.loss),
            gradient_norm=finite(agent.gradient_norm),
            accuracy=self.measure_accuracy(regardless=last),
            w_error=rule.w_error(),
            certificate=rule.certificate(),
            digest=digest(rule.x),
            projections=self.projector(rule.x),
        )
        append(self.path, json.dumps(entry).encode() + b"\n")


def finite(value: float | None) -> float | None:
    """JSON has no NaN."""
    return value if value is not None and math.isfinite(value) else None


def parse_entries(lines: Iterable[bytes]) -> list[Entry]:
    """The whole entries among these lines."""
    entries = []
    for line in lines:
        with contextlib.suppress(ValueError):
            entry = json.loads(line)
            if isinstance(entry, dict) and entry.keys() >= Entry.__required_keys__:
                entries.append(entry)
    return entries  # type: ignore[return-value]


def read_history(folder: Path) -> list[Entry]:
    path = folder / NAME
    lines = path.read_bytes().splitlines() if path.exists() else []
    with contextlib.suppress(ValueError, IndexError):
        check_version(path, json.loads(lines[0]), VERSION)
    return list({entry["step"]: entry for entry in parse_entries(lines[1:])}.values())


def cut_history(folder: Path, step: int) -> None:
    """Forget the steps after this one."""
    kept = [json.dumps(entry) + "\n" for entry in read_history(folder) if entry["step"] <= step]
    write_text(folder / NAME, HEADER + "".join(kept))
