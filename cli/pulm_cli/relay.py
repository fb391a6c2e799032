"""Passing on what several processes print, in whole lines marked with each one's name."""

import os
import select
import threading
import time
from contextlib import suppress
from typing import IO, Self

# An unfinished line, such as a progress bar, is shown after this long, or at this size.
HOLD_SECONDS = 2.0
LONGEST_LINE = 2**24
# No pipe holds more, so one read takes all that an ended process left.
READ_BYTES = 2**20
ERASE_LINE = b"\r\x1b[2K"


class Streams:
    """This process's output, which relayed lines share with a progress bar."""

    def __init__(self) -> None:
        self.lock, self.has_bar = threading.RLock(), False

    def write(self, descriptor: int, data: bytes) -> None:
        with self.lock:
            if self.has_bar and os.isatty(descriptor):  # It is one line, and is soon drawn again.
                data = ERASE_LINE + data
            text = memoryview(data)
            while text:
                select.select([], [descriptor], [])  # The descriptor may be non-blocking.
                text = text[os.write(descriptor, text) :]


STREAMS = Streams()


class Relay:
    """Copies child processes' output line by line.

    It works on bytes, so encodings do not matter.
    """

    def __init__(self) -> None:
        self._threads: list[threading.Thread] = []
        self._closing = threading.Event()

    def follow(self, pipe: IO[bytes], name: str, descriptor: int) -> None:
        """Copy `pipe` to one of this process's descriptors on a thread, and then close `pipe`."""
        arguments = pipe, f"[{name}] ".encode(), descriptor
        thread = threading.Thread(target=self._copy, args=arguments, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def _copy(self, pipe: IO[bytes], mark: bytes, descriptor: int) -> None:
        poll, held, since, last = select.poll(), bytearray(), 0.0, False
        poll.register(pipe, select.POLLIN)
        # If the reader of our output has gone, the pipe closes, so the child sees a broken pipe as
        # it would without the relay.
        with pipe, suppress(OSError):
            while not last:
                # A process that the child started may keep the pipe open for good.
                last = self._closing.is_set()
                if poll.poll(0 if last else 100):
                    data = os.read(pipe.fileno(), READ_BYTES)
                    last = last or not data
                    whole, newline, rest = data.rpartition(b"\n")
                    if newline:
                        self._write(descriptor, mark, bytes(held) + whole)
                        held.clear()
                    since = since if held else time.monotonic()
                    held += rest
                overdue = time.monotonic() - since >= HOLD_SECONDS and not poll.poll(0)
                if held and (last or overdue or len(held) >= LONGEST_LINE):
                    self._write(descriptor, mark, bytes(held))
                    held.clear()

    def _write(self, descriptor: int, mark: bytes, lines: bytes) -> None:
        # A progress bar redraws itself after a carriage return, which would wipe out the mark.
        shown = (line.rstrip(b"\r").rpartition(b"\r")[2] for line in lines.split(b"\n"))
        STREAMS.write(descriptor, b"".join(mark + line + b"\n" for line in shown))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._closing.set()
        for thread in self._threads:
            thread.join()
