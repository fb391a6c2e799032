"""The exchange at which nodes under the clock end, once all have met `algorithm.tolerance`.

Each node gossips the exchange in which it first met the tolerance. A node that has the entries of
all takes the latest of them, and adds time for the table to spread. So all get the same number,
and nobody waits. With elastic membership, "all" are the nodes in the table, and their averages must
be of the same nodes.
"""

from pulm.experiment import Experiment
from pulm_coordinator import protocol
from pulm_coordinator.rounds import Outcome, Vote, decide
from pulm_node.gossip import Gossip, Table
from pulm_node.sync.timetable import Timetable

SPREAD_SECONDS = 5.0
SLOWEST_REPEAT = 0.25


def _decode(value: bytes) -> tuple[int, Vote]:
    return int.from_bytes(value[:8], "little"), protocol.decode_vote(value[8:])


class EarlyEnd:
    """Publishes when this node has met the tolerance, and tells when the run ends."""

    def __init__(self, experiment: Experiment, node: int, gossip: Gossip, timetable: Timetable):
        self._table = Table(b"finished", node, experiment.nodes, _decode, slowest=SLOWEST_REPEAT)
        self._enough, self._gossip = experiment.runtime.min_nodes or experiment.nodes, gossip
        self._spread = 1 + timetable.exchanges_in(SPREAD_SECONDS)
        self._published: Vote | None = None
        gossip.open(self._table)

    def note(self, vote: Vote, exchange: int) -> None:
        """Take the node's vote at the start of an exchange."""
        if self._published is None or (vote.satisfied and vote != self._published):
            self._published = vote
            value = exchange.to_bytes(8, "little") + protocol.encode_vote(vote)
            self._table.publish(value, self._gossip.clock())

    def is_due(self, exchange: int) -> bool:
        """Whether the run ends before this exchange."""
        entries = self._table.values(self._gossip.clock()).values()
        if len(entries) < self._enough or decide([it for _, it in entries])[0] is not Outcome.DONE:
            return False
        return exchange >= max(since for since, _ in entries) + self._spread
