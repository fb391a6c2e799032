"""Checkpoints: `checkpoint-STEP.safetensors`, written whole or not at all.

Batches, dropout and the channel are functions of the seed and the step, so the step stands for
all random streams.
"""

import json
import logging
import zlib
from collections.abc import Iterator
from pathlib import Path

from safetensors import SafetensorError, safe_open
from safetensors.numpy import save_file

from pulm.agent import Snapshot
from pulm.errors import InputError
from pulm.experiment.file import START_AFRESH
from pulm.files import cannot_write, check_version, replacing
from pulm.tasks.base import Task

log = logging.getLogger("pulm")
VERSION = 1
# A node that stops saves checkpoints of two steps, and one of the two may be damaged.
KEEP = 3


class Damaged(Exception):
    """A checkpoint file cannot be read, or fails its checksum."""


def checkpoint_paths(folder: Path) -> dict[int, Path]:
    """Return the folder's checkpoint files by step, the newest first."""
    paths = folder.glob("checkpoint-*.safetensors")
    found = {int(step): path for path in paths if (step := path.stem[11:]).isdecimal()}
    return dict(sorted(found.items(), reverse=True))


def task_digest(task: Task, node: int) -> str:
    """Return a digest of the node's shard and the model's shapes, which a run must not change."""
    return f"{task.digest(node)}-{zlib.crc32(task.signature.encode()):08x}"


def _checksum(snapshot: Snapshot, data: str) -> int:
    total = zlib.crc32(repr((snapshot[:3], data)).encode())
    for name, array in sorted(snapshot.state.items()):
        total = zlib.crc32(repr((name, array.dtype.str, array.shape)).encode(), total)
        total = zlib.crc32(array.data, total)
    return total


def save_checkpoint(folder: Path, snapshot: Snapshot, data: str) -> None:
    """Write a checkpoint, and delete all but the newest `KEEP`. `data` is the `task_digest`."""
    step, round, recovery_rounds, state = snapshot
    header = {"version": VERSION, "step": step, "round": round, "patience": recovery_rounds}
    text = json.dumps(header | {"data": data, "checksum": _checksum(snapshot, data)})
    path = folder / f"checkpoint-{step}.safetensors"
    with replacing(path) as partial:
        try:
            save_file(state, partial, {"pulm": text})
        except SafetensorError as error:
            raise cannot_write(path, OSError(str(error))) from None
        partial.chmod(folder.stat().st_mode & 0o666)
    for old in list(checkpoint_paths(folder).values())[KEEP:]:
        old.unlink()


def load_checkpoint(path: Path) -> tuple[Snapshot, str]:
    """Return a checkpoint's snapshot, and the `task_digest` that it was saved with."""
    try:
        with safe_open(path, "numpy") as file:
            header = json.loads(file.metadata()["pulm"])
            if type(header["version"]) is not int:
                raise Damaged
            check_version(path, header, VERSION)
            state = {name: file.get_tensor(name) for name in file.keys()}  # noqa: SIM118
        snapshot = Snapshot(header["step"], header["round"], header["patience"], state)
        if _checksum(snapshot, header["data"]) != header["checksum"]:
            raise Damaged
    except (
        SafetensorError,
        OSError,
        ValueError,
        KeyError,
        TypeError,
        AttributeError,
        RecursionError,
    ):
        raise Damaged from None
    return snapshot, header["data"]


def whole_checkpoints(folder: Path, data: str) -> Iterator[Snapshot]:
    """Yield the folder's intact checkpoints, the newest first, and skip damaged ones."""
    for path in checkpoint_paths(folder).values():
        try:
            snapshot, its_data = load_checkpoint(path)
        except Damaged:
            log.warning("%s is damaged; falling back on the one before", path)
            continue
        if its_data != data:
            raise InputError(
                f"task.data or the shape of task.model has changed since {path} was written. "
                f"Put the earlier one back, or {START_AFRESH}."
            )
        yield snapshot
