"""Writing a run's files so that a crash or a full disk leaves the old ones whole."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, BinaryIO

from pulm.errors import InputError, RunError


def cannot_write(path: Path, error: OSError) -> RunError:
    return RunError(
        f"cannot write {path}: {error.strerror or error}. Make room there and resume the run; "
        "its last checkpoint is whole."
    )


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """A file that takes the place of `path` only once it is whole and on the disk."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with replacing(path) as file:
        file.write(text.encode())


def append(path: Path, data: bytes | bytearray) -> None:
    try:
        with path.open("ab") as file:
            file.write(data)
    except OSError as error:
        raise cannot_write(path, error) from None


def check_version(path: Path, header: Any, known: int) -> None:
    version = header.get("version") if isinstance(header, dict) else None
    if type(version) is not int:
        raise InputError(f"{path} is damaged: it states no version. Restore it from a copy.")
    if version > known:
        raise InputError(f"{path} has format version {version}. Upgrade pulm to read it.")
