"""The senders that a node keeps step with. It goes only by what they broadcast."""

from pulm_net import wire
from pulm_node.inbox import Inbox, Place, Sender


class Company:
    """A sender can rightly be ahead by the length of the path back to it, so by under n rounds.

    One that is n or more away has not kept step with us.
    """

    def __init__(self, inbox: Inbox, nodes: int) -> None:
        self.inbox, self.nodes = inbox, nodes
        self._hopes: dict[int, tuple[Place, float]] = {}  # where each was, and since when we wait

    def heard(self, since: float) -> dict[int, Sender]:
        """Those that take part. One that hears nobody sets the pace only if no other does."""
        there = {
            node: sender
            for node, sender in self.inbox.senders.items()
            if sender.greeted > since and not sender.flags & wire.ABSENT
        }
        return {node: it for node, it in there.items() if not it.flags & wire.LONELY} or there

    def awaited(self, here: Place, now: float, patience: float, live: bool) -> dict[int, Sender]:
        """One that is far behind gets `patience` to jump to us, whenever it turns up or jumps.

        A node that is not `live` waits for it regardless, having nothing to go on with.
        """
        heard, hopes = self.heard(now - patience), {}
        for node, sender in heard.items():
            was, since = self._hopes.get(node, (None, now))
            gathering = bool(sender.flags & wire.GATHERING)
            far = gathering or (live and self.is_far_ahead(here, sender.place))
            jumped = was is not None and self._is_a_jump(was, sender.place)
            hopes[node] = sender.place, since if far and not jumped else now
        self._hopes = hopes
        return {node: it for node, it in heard.items() if now - hopes[node][1] < patience}

    def start_over(self) -> None:
        """This node has jumped, and those that it left behind may follow."""
        self._hopes = {}

    def is_far_ahead(self, place: Place, of: Place) -> bool:
        return place >= (of[0], of[1] + self.nodes)

    def _is_a_jump(self, was: Place, place: Place) -> bool:
        return place >= (was[0], was[1] + max(2, self.nodes - 1))
