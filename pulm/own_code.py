"""Running a user's own Python file, and reporting its errors with the user's own lines."""

import difflib
import os
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

from pulm.errors import InputError, PulmError

LIBRARIES = (
    *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")),
    f"{Path(__file__).parent}{os.sep}",
    "<",
)


@contextmanager
def blamed(what: str, kind: type[PulmError] = InputError) -> Iterator[None]:
    """Re-raise errors from a user's code as `kind`, with only the user's lines of the traceback."""
    try:
        yield
    except PulmError:
        raise
    except (Exception, SystemExit) as error:
        frames = traceback.extract_tb(error.__traceback__)
        own = [frame for frame in frames if not frame.filename.startswith(LIBRARIES)]
        lines = traceback.format_list(own[-10:]) + traceback.format_exception_only(error)
        raise kind(f"{what}:\n{''.join(lines).rstrip()}") from None


def read_source(place: str, setting: str) -> bytes:
    """Read the file that `place` names. `place` is "file.py:name", the value of `setting`."""
    file = Path(place.rpartition(":")[0])
    try:
        if file.suffix == ".py" and file.is_file():
            return file.read_bytes()
    except OSError as error:
        raise InputError(f"cannot read {file}: {error.strerror}. Check {setting}.") from None
    raise InputError(f"there is no Python file {file}. Check {setting}.")


def define(place: str, source: bytes, module_name: str, kind: str) -> Any:
    """Run `source` as a module, and return the function or class that `place` names."""
    file, _, name = place.rpartition(":")
    if str(Path(file).parent) not in sys.path:
        sys.path.append(str(Path(file).parent))  # So that the file can import its neighbours.
    module = sys.modules[module_name] = ModuleType(module_name)
    module.__file__ = file
    # Compiled afresh, since cached byte code can miss an edit within the same second.
    exec(compile(source, file, "exec"), vars(module))
    if not callable(found := getattr(module, name, None)):
        own = [k for k, v in vars(module).items() if getattr(v, "__module__", "") == module_name]
        nearest = difflib.get_close_matches(name, own, 1, cutoff=0)
        hint = f"Did you mean {nearest[0]}?" if nearest else "Define it there."
        raise InputError(f"{file} has no {kind} {name}. {hint}")
    return found
