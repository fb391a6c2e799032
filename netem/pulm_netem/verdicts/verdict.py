"""`verdict.json` in a run folder: whether a scenario's checks held."""

import json
from dataclasses import asdict, dataclass, field
from pathlib import Path

from pulm.errors import InputError
from pulm.files import check_version, write_text

NAME = "verdict.json"
VERSION = 1


@dataclass(frozen=True)
class Check:
    """The outcome of one check, with the measured value and its limit."""

    name: str
    passed: bool | None  # None where the check does not apply
    figure: str  # what was measured and what was allowed, in words
    value: float | None = None
    limit: float | None = None


@dataclass(frozen=True)
class Verdict:
    """Whether a scenario passed, with the outcome of each check."""

    scenario: str
    passed: bool
    checks: list[Check]
    folder: str = ""  # where the run was kept
    faults_by: str = ""  # how the faults were made
    differences: list[str] = field(default_factory=list)  # from the faults that netem makes

    def to_json(self) -> str:
        return json.dumps({"version": VERSION, **asdict(self)}, indent=2)


def write_verdict(folder: Path, verdict: Verdict) -> None:
    write_text(folder / NAME, verdict.to_json() + "\n")


def read_verdict(folder: str | Path) -> Verdict | None:
    """Read a run's verdict, or return None if the run was not judged."""
    path = Path(folder, NAME)
    try:
        stored = json.loads(path.read_bytes())
        check_version(path, stored, VERSION)
        checks = [
            Check(it["name"], it["passed"], it["figure"], it.get("value"), it.get("limit"))
            for it in stored["checks"]
        ]
        how = stored.get("faults_by", ""), list(stored.get("differences", []))
        return Verdict(stored["scenario"], stored["passed"], checks, stored.get("folder", ""), *how)
    except FileNotFoundError:
        return None
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{path} is damaged. Restore it, or delete it.") from None
