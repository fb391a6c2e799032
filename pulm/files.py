"""Writing a run's files so that a crash or a full disk leaves the old ones whole."""

import os
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from pulm.errors import InputError, RunError

LOCK_TRIES = 6


def cannot_write(path: Path, error: OSError) -> RunError:
    return RunError(
        f"cannot write {path}: {error.strerror or error}. Make room there and resume the run; "
        "its last checkpoint is whole."
    )


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path, whose file atomically replaces `path` once written and synced."""
    # Two processes may write different files of one folder at once. Numbered files, such as
    # checkpoints, share one temporary name, so that crashes cannot pile up leftovers.
    partial = path.with_name(f".partial-{path.stem.rstrip('0123456789')}{path.suffix}")
    try:
        yield partial
        with partial.open("rb+") as file:
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise cannot_write(path, error) from None
    finally:
        with suppress(OSError):  # That error must not hide the one above.
            partial.unlink()


def write_text(path: Path, text: str) -> None:
    with replacing(path) as partial:
        partial.write_text(text, encoding="utf-8")


@contextmanager
def locked(folder: Path, if_busy: str | None) -> Iterator[int]:
    """Lock a folder for this process, and for the children that inherit the yielded descriptor.

    If another process holds the lock, raise `if_busy` as an `InputError`, or wait if it is None.
    """
    import fcntl

    descriptor = os.open(folder, os.O_RDONLY)
    try:
        for tries_left in reversed(range(LOCK_TRIES)):  # `is_locked` holds it for an instant.
            try:
                fcntl.flock(descriptor, fcntl.LOCK_EX | (0 if if_busy is None else fcntl.LOCK_NB))
            except BlockingIOError:
                if not tries_left:
                    raise InputError(if_busy) from None
                time.sleep(0.05)
                continue
            except OSError:
                pass  # Some network file systems have no locks.
            break
        yield descriptor
    finally:
        os.close(descriptor)


def is_locked(folder: Path) -> bool:
    """Return whether a live process holds the folder, as far as its file system can tell."""
    import fcntl

    with suppress(OSError):
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_SH | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        finally:
            os.close(descriptor)
    return False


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


def cache_folder() -> Path:
    if chosen := os.environ.get("PULM_CACHE"):
        return Path(chosen).expanduser().absolute()
    return Path(os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")) / "pulm"


def make_folder(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot make {folder}: {error.strerror}. Choose another --out.") from None
