"""An exchange that runs on a thread while the script goes on.

Only the engine's rounds run on the thread. Everything that touches the model waits for the script's
next call, so the result does not depend on whether the thread or the script is faster.
"""

import threading
from typing import Any

from pulm_node.api.steps import HAND_BACK, HAND_OVER
from pulm_node.connection import Connection
from pulm_node.waits import Wait, Waiting


class BackgroundExchange:
    """Drives a generator on a thread between its `HAND_OVER` and its `HAND_BACK`."""

    def __init__(self, connection: Connection[Any], waiting: Waiting[Any]) -> None:
        """Drive `waiting` until it ends, or until it yields `HAND_OVER` and the thread starts."""
        self._connection, self._waiting = connection, waiting
        self._error: BaseException | None = None
        self._given_up = False
        self._thread = threading.Thread(target=self._work, daemon=True)
        if connection.drive(self._until(HAND_OVER)):
            self._thread.start()

    def _until(self, mark: Wait) -> Waiting[bool]:
        try:
            while not self._given_up and (wait := next(self._waiting, None)) is not None:
                if wait is mark:
                    return True
                yield wait
        except BaseException:
            self._waiting.close()
            raise
        self._waiting.close()
        return False

    def _work(self) -> None:
        try:
            self._connection.drive(self._until(HAND_BACK))
        except BaseException as error:
            self._error = error

    def finish(self) -> None:
        if self._thread.ident:
            self._thread.join()
        if self._error:
            raise self._error
        self._connection.drive(self._waiting)

    def give_up(self) -> None:
        self._given_up = True
        if self._thread.ident:
            self._thread.join()
