"""`faults.json` in a run folder: which faults were in force, and when."""

import json
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path

from pulm.errors import InputError
from pulm.files import check_version, write_text

NAME = "faults.json"
VERSION = 1


@dataclass(frozen=True)
class Episode:
    """One fault's time in force. The ends are None if it never healed."""

    kind: str
    target: str  # in words, such as "3→5" or "node 2"
    start_time: float  # seconds since 1970
    end_time: float | None = None
    start_round: int = 0
    end_round: int | None = None
    fault: str = ""  # the kind with its amounts, such as "loss 10%"
    links: list[list[int]] = field(default_factory=list)  # [sender, receiver]
    containers: list[int | str] = field(default_factory=list)
    # Making and healing a fault take a moment. Between these times, it was surely in force.
    sure_start: float | None = None
    sure_end: float | None = None
    packets: int = 0  # how many packets matched the fault's rules
    max_delivered: float | None = None  # the share of messages that the fault may let through


def write_timeline(folder: Path, episodes: Iterable[Episode]) -> None:
    stored = {"version": VERSION, "faults": [asdict(episode) for episode in episodes]}
    write_text(folder / NAME, json.dumps(stored) + "\n")


def read_timeline(folder: str | Path) -> list[Episode]:
    """Read a run's faults. A run that had no scenario gives an empty list."""
    path, known = Path(folder, NAME), {each.name for each in fields(Episode)}
    try:
        stored = json.loads(path.read_bytes())
        check_version(path, stored, VERSION)
        return [Episode(**{key: it[key] for key in known & set(it)}) for it in stored["faults"]]
    except FileNotFoundError:
        return []
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it, or delete it.") from None
