"""The log lines that say when a sender has fallen silent, and when it is heard again."""

import logging
import math

from pulm_coordinator.protocol import State
from pulm_node.inbox import NEVER, Inbox

log = logging.getLogger("pulm")
LOOK_EVERY = 1.0
QUIET_SECONDS = 60.0  # between two silences of one sender that are logged, since links may flap


class SilenceLog:
    """Looks only at what this node hears. A silent sender may be dead, or its link may be cut."""

    def __init__(self, node: int, inbox: Inbox) -> None:
        self._node, self._inbox, self._due = node, inbox, 0.0
        self._silent_since: dict[int, float] = {}
        self._logged_at: dict[int, float] = {}

    def look(self, now: float, limit: float) -> None:
        """Log the senders that have been silent for `limit` seconds, and those that are back."""
        if now < self._due:
            return
        self._due = now + LOOK_EVERY
        for sender, peer in self._inbox.peers.items():
            if (since := self._silent_since.get(sender)) is not None:
                if peer.heard_at > now - limit and peer.heard_at > since:
                    del self._silent_since[sender]
                    line = "node %d hears node %d again, after %.0f s"
                    log.warning(line, self._node, sender, peer.heard_at - since)
                continue
            is_silent = NEVER < peer.heard_at < now - limit and peer.state < State.FINISHED
            if is_silent and now > self._logged_at.get(sender, -math.inf) + QUIET_SECONDS:
                self._silent_since[sender], self._logged_at[sender] = peer.heard_at, now
                line = "node %d has not heard node %d for %.0f s. That node is down, or cut off."
                log.warning(line, self._node, sender, now - peer.heard_at)
