"""Which senders are in the middle of a frame, and the rate at which such frames come.

On a slow link one message can take minutes, and its sender's heartbeats queue behind it. The
transport counts the bytes that come from each sender. Bytes that complete no frame show that the
sender is alive, and that its message is worth waiting for. Only the receiving side is looked at.
"""

from collections.abc import Mapping
from typing import NamedTuple

from pulm_node.inbox import NEVER, Inbox

FRAMING = 512  # More than the bytes that a transport adds to a few frames.


class Count(NamedTuple):
    """How many bytes had come from a sender by a time."""

    at: float
    bytes_: int


class Arrivals:
    """Turns the transport's byte counts into `Peer.arriving_at` and `Inbox.link_rate`."""

    def __init__(self, inbox: Inbox) -> None:
        self._inbox = inbox
        self._last: dict[int, Count] = {}
        self._first: dict[int, Count] = {}
        """For each frame on its way, the first count that fell inside it."""
        self._whole_bytes = 0

    def note(self, counts: Mapping[int, int], now: float) -> None:
        """Take the bytes received so far, by sender. Whole frames must be in the inbox already."""
        inbox, foreign = self._inbox, {node for _, node in self._inbox.setup_errors}
        whole, self._whole_bytes = inbox.bytes - self._whole_bytes, inbox.bytes
        for sender, count in counts.items():
            peer, last = inbox.peers[sender], self._last.get(sender)
            self._last[sender] = Count(now, count)
            if not last or count <= last.bytes_ or peer.heard_at == NEVER or sender in foreign:
                continue
            if peer.heard_at > last.at:  # A frame was completed, so the link is at least this fast.
                self._first.pop(sender, None)
                inbox.link_rate = max(inbox.link_rate, (count - last.bytes_) / (now - last.at))
                if count - last.bytes_ > 2 * whole + FRAMING:  # And the next one has begun.
                    peer.arriving_at = now
                continue
            first = self._first.setdefault(sender, Count(now, count))
            if first.at < now:
                inbox.link_rate = (count - first.bytes_) / (now - first.at)
            if first.at < now or count - last.bytes_ > FRAMING:  # Else a heartbeat is in between.
                peer.heard_at = peer.arriving_at = now
