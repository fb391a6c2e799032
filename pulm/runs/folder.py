"""Where a run's files lie."""

import itertools
import json
import time
from collections.abc import Iterable
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError, RunError
from pulm.experiment import Experiment
from pulm.experiment.file import stored_experiment, to_toml
from pulm.files import check_version, replacing, write_text
from pulm.pieces import Readable, has_only_finite, parts_of
from pulm.runs.history import Entry, last_entry, read_history
from pulm.runs.record import Record, Segment, read_record

EXPERIMENT = "experiment.toml"
PARAMETERS = "parameters.npy"
SUMMARY = "summary.json"
ENDED = "ended"
"""In a node's folder, this file says that its script has exited with status 0."""
TARGETS = "targets.json"
SUMMARY_VERSION = 1


class RunFolder:
    """A run as it is on the disk: finished, crashed or still running."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)

    @classmethod
    def create(cls, out: str | Path | None, experiment: Experiment) -> "RunFolder":
        """Create a run folder at `out`, or under runs/ named by the time. It must be empty."""
        try:
            run = cls(fresh_folder() if out is None else out)
            run.path.mkdir(parents=True, exist_ok=True)
            if any(run.path.iterdir()):
                raise FileExistsError
            # Create the file exclusively, in case another run is starting here right now.
            with (run.path / EXPERIMENT).open("x", encoding="utf-8") as file:
                file.write(to_toml(experiment))
        except FileExistsError:
            advice = "Choose another --out, or continue that run with `pulm run --resume`."
            if experiment.task.script:
                advice = "Choose another --out. A script resumes from checkpoints of its own."
            raise InputError(f"{out} exists already and is never overwritten. {advice}") from None
        except OSError as error:
            raise InputError(
                f"cannot make {out or 'runs'}: {error.strerror}. Choose another --out."
            ) from None
        return run

    @cached_property
    def experiment(self) -> Experiment:
        return stored_experiment(self.experiment_file())

    def experiment_file(self) -> Path:
        """Return the path of the run's experiment.toml.

        It is at the top of the run folder or, if that was gathered from many machines, in a node's
        folder.
        """
        for path in (self.path / EXPERIMENT, *sorted(self.path.glob(f"node-*/{EXPERIMENT}"))):
            if path.is_file():
                return path
        raise InputError(
            f"{self.path} is not a run folder: it has no {EXPERIMENT}. Check the path."
        )

    def node(self, node: int) -> Path:
        return self.path / f"node-{node}"

    def record(self, node: int) -> Record:
        return read_record(self.node(node))

    def segments(self, node: int) -> list[Segment]:
        """Return the parts of the node's record that are kept round by round.

        `record(node).intervals` covers all of the node's rounds, including those kept as counts.
        """
        return self.record(node).segments

    def history(self, node: int) -> list[Entry]:
        return read_history(self.node(node))

    def last_entries(self, nodes: Iterable[int] | None = None) -> dict[int, Entry]:
        """Return the last history entry of each of these nodes, or of all, if it has one."""
        nodes = range(self.experiment.nodes) if nodes is None else nodes
        return {node: entry for node in nodes if (entry := last_entry(self.node(node)))}

    def parameters(self, node: int) -> Vector | None:
        """Return the node's final parameters, or None if it was not there at the end."""
        path = self.node(node) / PARAMETERS
        try:
            return np.load(path) if path.exists() else None
        except (OSError, ValueError, EOFError):
            raise InputError(f"{path} is damaged. Restore it from a copy.") from None

    def summary(self) -> dict[str, Any] | None:
        """Return the stored summary, or None if there is none. Only a run that ended has one."""
        path = self.path / SUMMARY
        try:
            summary: dict[str, Any] = json.loads(path.read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValueError):
            raise InputError(f"{path} is damaged. Restore it, or delete it.") from None
        check_version(path, summary, SUMMARY_VERSION)
        return summary


def save_experiment(folder: Path, experiment: Experiment) -> None:
    write_text(folder / EXPERIMENT, to_toml(experiment))


def save_parameters(folder: Path, node: int, step: int, x: Readable) -> None:
    if not has_only_finite(x):
        raise RunError(
            f"node {node} has parameters that are not finite at step {step}. "
            "Lower algorithm.step_size, or scale the data down."
        )
    header = {"descr": x.dtype.str, "fortran_order": False, "shape": (len(x),)}
    with replacing(folder / PARAMETERS) as partial, partial.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        file.writelines(part.tobytes() for part in parts_of(x))


def fresh_folder() -> Path:
    stamp = time.strftime("%Y-%m-%d-%H%M%S")
    for attempt in itertools.count(1):
        path = Path("runs", stamp if attempt == 1 else f"{stamp}-{attempt}")
        try:
            path.mkdir(parents=True)
            break
        except FileExistsError:
            continue
        except OSError as error:
            raise InputError(f"cannot make runs: {error.strerror}. Choose another --out.") from None
    return path
