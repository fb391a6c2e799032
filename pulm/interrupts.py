"""Putting off Ctrl-C until there is a good place to stop."""

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType
from typing import Any


@contextmanager
def deferred_interrupts() -> Iterator[list[KeyboardInterrupt]]:
    """Defer a signal handler's KeyboardInterrupt to the end of the block.

    Meanwhile the exception is in the yielded list. A second signal raises it at once.
    """
    caught: list[KeyboardInterrupt] = []
    handlers: dict[int, Any] = {}

    def take_over() -> None:
        for name in ("SIGINT", "SIGTERM", "SIGHUP"):
            number = getattr(signal, name, None)
            if number and callable(handler := signal.getsignal(number)) and handler is not defer:
                handlers[number] = signal.signal(number, defer)

    def defer(number: int, frame: FrameType | None) -> None:
        if caught:
            raise caught[0]
        try:
            handlers[number](number, frame)
        except KeyboardInterrupt as interrupt:
            caught.append(interrupt)
            take_over()  # The handler may have installed new handlers.

    if threading.current_thread() is threading.main_thread():
        take_over()
    try:
        yield caught
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
    if caught:
        raise caught[0]
