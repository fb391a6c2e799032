"""The gossip table from which a node learns how many steps the others take in a period."""

import math
import struct
from collections.abc import Sequence

from pulm.experiment.settings import MOST_LOCAL_STEPS, AlgorithmSettings
from pulm.timed import Effort
from pulm_net.frames import Rejected
from pulm_node.gossip import Table
from pulm_node.node import Node
from pulm_node.sync.clock import ClockPacer

ENTRY = struct.Struct("<Id")
PERIODS_KEPT, SECONDS_KEPT = 3, 5.0  # A node that is silent for longer no longer counts.


def _decode(value: bytes) -> Effort:
    if len(value) == ENTRY.size:
        effort = Effort(*ENTRY.unpack(value))
        if effort.steps <= MOST_LOCAL_STEPS and 0 <= effort.weight < math.inf:
            return effort
    raise Rejected("malformed")


class GossipedEfforts:
    """The `Efforts` of a real node: each node's steps in a period and weight, for one optimizer."""

    def __init__(self, node: Node, algorithm: AlgorithmSettings, optimizer: int = 0) -> None:
        seconds, index = algorithm.local_seconds or 0.0, node.outbox.node
        self._node, self._lock = node, node.waits.lock
        self._table = Table(
            b"effort" + optimizer.to_bytes(2, "little"),
            index,
            node.pacer.parts.nodes,
            _decode,
            max_age=PERIODS_KEPT * seconds + SECONDS_KEPT,
            slowest=max(1.0, seconds / 4),
        )
        with self._lock:
            node.gossip.open(self._table)

    def publish(self, own: Effort) -> None:
        with self._lock:
            if self._node.waits.since is None:  # Otherwise an exchange on another thread sends.
                self._table.publish(ENTRY.pack(*own), self._node.clock())
                self._node.gossip.send(self._table)

    def others(self) -> Sequence[Effort]:
        with self._lock:
            efforts = self._table.values(self._node.clock())
        return [effort for node, effort in efforts.items() if node != self._table.node]

    def have_begun(self) -> bool:
        if not isinstance(pacer := self._node.pacer, ClockPacer):
            return False
        with self._lock:  # With overlap, the node may still be in the exchange before.
            is_between = self._node.waits.since is None and pacer.inbox.opens_exchange
            return is_between and pacer.others_have_begun()
