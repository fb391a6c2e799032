"""Which senders a self-paced node keeps step with. It goes only by what they broadcast."""

from collections.abc import Callable

from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Position
from pulm_net import wire
from pulm_node.inbox import NEVER, Inbox, Peer


class FailureDetector:
    """Tells the senders that are worth waiting for from those that are dead or out of step.

    A sender that waits for its own senders can be ahead of us by the length of the path from us to
    it, which is under n rounds. So one that is n or more rounds away has not kept step with us.
    """

    def __init__(self, inbox: Inbox, nodes: int, now: float) -> None:
        self.inbox, self.nodes = inbox, nodes
        self.thawed_at = NEVER
        """When this node came back to its rounds, after a freeze longer than the timeout."""
        self._was_frozen = False
        self._looked_at = now
        self._lagging: dict[int, tuple[Position, float]] = {}
        """For each sender: its last position, and since when it has been out of step."""

    def alive(self, now: float, timeout: float) -> dict[int, Peer]:
        """Return the senders that were heard within the timeout, and are ready or in the rounds.

        An isolated sender, which hears nobody, sets our pace only if no other sender does.
        """
        heard = self._heard_since(now - timeout)
        return {i: peer for i, peer in heard.items() if not peer.flags & wire.ISOLATED} or heard

    def ignored(self, now: float, timeout: float) -> list[int]:
        """Return the isolated senders that are heard, but do not set our pace."""
        heard = self._heard_since(now - timeout)
        isolated = [sender for sender, peer in heard.items() if peer.flags & wire.ISOLATED]
        return isolated if len(isolated) < len(heard) else []

    def _heard_since(self, since: float) -> dict[int, Peer]:
        return {
            sender: peer
            for sender, peer in self.inbox.peers.items()
            if peer.heard_at > since and State.READY <= peer.state < State.FINISHED
        }

    def awaited(
        self, after: Position, now: float, timeout: float, up_to_date: bool
    ) -> dict[int, Peer]:
        """Return the senders to wait for: those alive, except any that stay out of step.

        A sender that is far behind, or not yet in the rounds, gets one timeout to come to our
        round, and another each time that it jumps. But a recovering node with no better source of
        parameters has nothing to go on with, and so it waits for a sender however far behind.
        """
        if self._was_frozen:  # It may have computed for long since it thawed.
            self.thawed_at, self._was_frozen = now, False
        alive, lagging = self.alive(now, timeout), {}
        can_go_on = up_to_date or any(
            peer.state == State.UP_TO_DATE and not self.is_far_ahead(after, peer.position)
            for peer in alive.values()
        )
        for sender, peer in alive.items():
            was, since = self._lagging.get(sender, (None, now))
            far_behind = can_go_on and self.is_far_ahead(after, peer.position)
            lags = far_behind or peer.state == State.READY
            jumped = was is not None and peer.position >= (was[0], was[1] + max(2, self.nodes - 1))
            lagging[sender] = peer.position, since if lags and not jumped else now
        self._lagging = lagging
        return {i: peer for i, peer in alive.items() if now - lagging[i][1] < timeout}

    def start_over(self) -> None:
        """Give every sender a new timeout. This node has jumped, and they may follow it."""
        self._lagging = {}

    def is_far_ahead(self, position: Position, of: Position) -> bool:
        """Whether a position is n or more rounds after the other, or in any later epoch."""
        return position >= (of[0], of[1] + self.nodes)

    def excuse_own_freeze(self, now: float, timeout: float) -> None:
        """Do not count as silence the time in which this node was not running. Call it often."""
        before, self._looked_at = self._looked_at, now
        if now - before > timeout / 2:
            for peer in self.inbox.peers.values():
                if peer.heard_at > before - timeout:
                    peer.heard_at = now
        if now - before > timeout:
            self._was_frozen = True


class SilenceShare:
    """Notices that a node spends most of its time waiting for senders that have fallen silent."""

    def __init__(self, node: int, warn: Callable[[str, str], None]) -> None:
        self._node, self._warn, self._since, self._waited = node, warn, 0.0, 0.0

    def add(self, began: float, now: float, timeout: float) -> None:
        """Count one such wait. A few deaths are no cause for advice, so judge several timeouts."""
        if not self._waited:
            self._since = began
        self._waited += now - began
        if (elapsed := now - self._since) >= 4 * timeout:
            share, self._waited = self._waited / elapsed, 0.0
            if share > 0.5:
                self._warn(
                    "sync",
                    f"node {self._node} spends {share:.0%} of its time waiting for senders that "
                    'have fallen silent. If links come and go, set runtime.sync = "clock", under '
                    "which nobody waits.",
                )
