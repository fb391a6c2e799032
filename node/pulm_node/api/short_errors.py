"""Showing pulm's errors in a user's script as one line."""

import sys
from types import TracebackType
from typing import Any

from pulm.errors import PulmError


class ShortErrors:
    """A `sys.excepthook` that prints pulm's errors without a traceback."""

    def __init__(self) -> None:
        ShortErrors.remove()
        self._earlier, sys.excepthook = sys.excepthook, self

    def __call__(self, kind: Any, error: BaseException, traceback: TracebackType | None) -> None:
        if isinstance(error, PulmError):
            sys.stderr.write(f"error: {error}\n")  # In one piece, since a thread may log too.
        else:
            self._earlier(kind, error, traceback)

    @staticmethod
    def remove() -> None:
        if isinstance(sys.excepthook, ShortErrors):
            sys.excepthook = sys.excepthook._earlier
