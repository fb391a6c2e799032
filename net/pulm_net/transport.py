"""What a transport is. It knows no rounds, and may not know who hears it."""

from collections.abc import Iterable
from typing import Protocol


class Transport(Protocol):
    capacity: int
    """The most frames that can be waiting to be received."""

    def seconds_for(self, frame_bytes: int) -> float:
        """How long such a frame takes to leave, where the transport keeps a pace of its own."""

    def broadcast(self, frame: bytes) -> None:
        """Never waits, and never tells whether anyone got the frame."""

    def receive(self, wait: bool) -> bytes | memoryview | None:
        """The next frame that came. With `wait`, it gives one a few milliseconds to come."""

    def reconnect(self, silent: Iterable[int]) -> int:
        """Look for these senders again. Returns how many frames were refused as too large."""

    def close(self) -> None: ...
