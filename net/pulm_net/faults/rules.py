"""The rules for the links into one node, in a file that the node and its launcher both map.

A file can be changed while the node is frozen or dead, so a rule is in force from a new process's
first frame. The file is a table of doubles. Row 0 begins with a count of the changes. Then come a
row for each sender, and one for the coordinator: an `Impairment`, and the packets that have met it.
"""

import mmap
import os
from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pulm.experiment.settings import MAX_NODES

VARIABLE = "PULM_FAULTS"
"""Names the folder with these files, in the environment of a launcher's nodes."""
BARRIER = MAX_NODES
"""Stands for the coordinator, where a node's index is expected."""


class Impairment(NamedTuple):
    """The combined effect of all faults on one link's packets."""

    loss: float = 0.0
    burst_loss: float = 0.0
    burst: float = 0.0
    delay: float = 0.0
    jitter: float = 0.0
    reorder: float = 0.0
    duplicate: float = 0.0
    corrupt: float = 0.0
    rate: float = 0.0

    def burst_chances(self) -> tuple[float, float]:
        """Return the chances, for each packet, that a burst of loss begins and that it ends.

        This is Gilbert and Elliott's model. A burst lasts for `burst` packets on average.
        """
        kept = 1 - self.burst_loss
        ends = min(1 / self.burst, kept / self.burst_loss)
        return min(1.0, ends * self.burst_loss / kept) if kept else 1.0, ends


COLUMNS = len(Impairment._fields) + 1


class RuleFile:
    """One node's rules. The launcher writes them, and the node counts the packets."""

    def __init__(self, path: Path) -> None:
        with path.open("r+b") as file:
            shared = mmap.mmap(file.fileno(), 0)
        self.changes = memoryview(shared).cast("d")[:1]
        """Holds one number, which differs after every `write`. Reading it costs no system call."""
        self._rows = np.frombuffer(shared).reshape(-1, COLUMNS)[1:]
        self._senders = [*range(len(self._rows) - 1), BARRIER]

    @classmethod
    def create(cls, folder: Path, node: int, nodes: int) -> "RuleFile":
        (path := folder / f"node-{node}").write_bytes(bytes(8 * COLUMNS * (nodes + 2)))
        return cls(path)

    @classmethod
    def of_launcher(cls, node: int) -> "RuleFile | None":
        """Open the rules that this process's launcher keeps for the node, if it keeps any."""
        folder = os.environ.get(VARIABLE)
        return cls(path) if folder and (path := Path(folder, f"node-{node}")).exists() else None

    def write(self, rules: Mapping[int, Impairment]) -> None:
        self._rows[:, :-1] = [rules.get(sender, Impairment()) for sender in self._senders]
        self.changes[0] += 1

    def read(self) -> dict[int, Impairment]:
        rows = zip(self._senders, self._rows[:, :-1].tolist(), strict=True)
        return {sender: Impairment(*row) for sender, row in rows if any(row)}

    def count_packet(self, sender: int) -> None:
        self._rows[min(sender, len(self._rows) - 1), -1] += 1

    def packets(self) -> dict[int, int]:
        return dict(zip(self._senders, map(int, self._rows[:, -1]), strict=True))
