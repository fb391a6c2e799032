"""What a transport is. It knows no rounds, and may not know who hears it."""

from collections.abc import Iterable
from typing import Protocol


class Transport(Protocol):
    capacity: int
    """The most frames that can be waiting to be received."""

    def seconds_for(self, frame_bytes: int) -> float:
        """Return how long such a frame takes to leave, if the transport paces its sending."""

    def broadcast(self, frame: bytes) -> None:
        """Send a frame without waiting, and without learning whether anyone got it."""

    def receive(self, seconds: float) -> bytes | memoryview | None:
        """Return the next frame, or None if none comes. It may give up before the `seconds`."""

    def received(self) -> dict[int, int]:
        """Return a count by sender that grows with each byte that comes, where that is known."""

    def reconnect(self, silent: Iterable[int]) -> int:
        """Look for these senders again. Returns how many frames were refused as too large."""

    def close(self) -> None: ...
