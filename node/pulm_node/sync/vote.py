"""The vote on one round among self-paced nodes, by gossip.

The coordinator knows when it has all votes. Without one, a node must find out that it has them,
though some nodes may be dead. So each packet also has a *depth*: a node at depth d holds the votes
of all nodes up to d hops upstream. A node starts at depth 0, and is one deeper than the shallowest
sender that it waits for. Its table is complete once it holds all n votes, or no more votes than
its depth: some hop has then brought no new node, and so no further hop can.

Take a ring A → B → C → A with a fourth node that is dead. Each of the three is at depth 1 with two
votes, then at depth 2 with three, and at depth 3 still with three. There it stops.
"""

import hashlib

from pulm_coordinator import protocol
from pulm_coordinator.rounds import Epoch, Outcome, Position, Vote
from pulm_node.gossip import Gossip, Table

FINAL_DEPTH = 2**31
"""The depth that a node gives once it has found that the round counts."""
SLOWEST_REPEAT = 2.0
_CHECKSUM_BITS = 24


class RoundVote:
    """This node's side of the vote on the round at one position."""

    def __init__(self, gossip: Gossip, node: int, nodes: int, position: Position, own: Vote):
        topic = hashlib.blake2b(b"vote %d %d" % position, digest_size=8).digest()
        self.table = Table(topic, node, nodes, protocol.decode_vote, slowest=SLOWEST_REPEAT)
        self._gossip = gossip
        self.table.publish(protocol.encode_vote(own), gossip.clock())
        gossip.open(self.table)
        gossip.send(self.table)

    def votes(self) -> list[Vote]:
        """Return the votes that have come, this node's own among them."""
        return [*self.table.values(self._gossip.clock()).values()]

    def depth_of(self, sender: int) -> int:
        """Return a sender's depth, or -1 if nothing has come from it on this round."""
        return self.table.sender_depths.get(sender, -1)

    def deepen(self, depth: int) -> None:
        """Go to this depth and say so, unless this node is as deep already."""
        if depth > self.table.depth:
            self.table.depth = depth
            self._gossip.send(self.table)


def next_epoch(previous: int, round: int, cause: Outcome, call: bytes = b"") -> Epoch:
    """Return the epoch that self-paced nodes begin after a void round.

    Nobody hands out its number. The high bits count the epochs, and the low bits are a checksum of
    the decision. So nodes that decide alike get one number, and two sides that do not, two.
    """
    decision = hashlib.blake2b(b"%d %d %d " % (previous, round, cause) + call, digest_size=3)
    count = (previous >> _CHECKSUM_BITS) + 1
    number = count << _CHECKSUM_BITS | int.from_bytes(decision.digest())
    return Epoch(number, round, cause, previous, call)
