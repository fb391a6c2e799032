"""The cluster's status as one script's node can know it: from its own frames and its senders'.

It never reads another node's metrics, which would tell this node who hears it.
"""

import threading

from pulm.errors import name_nodes
from pulm_coordinator import protocol
from pulm_node.api.session import Session
from pulm_node.inbox import NEVER
from pulm_node.status import (
    ClusterStatus,
    Counts,
    NodeStatus,
    Notice,
    State,
    Window,
    long_waits,
    own_troubles,
)

STATES: dict[int, State] = {
    protocol.State.RECOVERING: "catching up",
    protocol.State.UP_TO_DATE: "taking part",
    protocol.State.FINISHED: "finished",
}


class OwnView:
    """Builds the result of `Cluster.status`."""

    def __init__(self, session: Session) -> None:
        self._session, self._node = session, session.connection.node
        self._learner = session.journal.learner
        self._window, self._lock = Window(), threading.Lock()
        self._window.add(self._counts())

    def _counts(self) -> Counts:
        node = self._node
        messages = {j: (peer.heard, peer.missed) for j, peer in node.inbox.peers.items()}
        traffic = node.outbox.bytes_sent, node.inbox.bytes
        return Counts(node.clock(), self._learner.round, *traffic, messages)

    def status(self) -> ClusterStatus:
        own, learner, has_left = self._own(), self._learner, self._session.has_left
        nodes = [
            own if j == own.node else NodeStatus(j, "unknown" if has_left else self._state_of(j))
            for j in range(self._session.script.experiment.nodes)
        ]
        warnings = [] if has_left else self._warnings(own, nodes)
        return ClusterStatus(
            "ended" if has_left else "running",
            nodes,
            warnings,
            own.step,
            own.rounds_per_second,
            own.loss,
            own.accuracy,
            logged=dict(learner.logged),
        )

    def _own(self) -> NodeStatus:
        node, learner, window = self._node, self._learner, self._window
        own = NodeStatus(learner.node, "finished", learner.newest_step, learner.round)
        own.loss, own.accuracy = learner.loss, learner.logged_accuracy
        if self._session.has_left:
            return own
        own.state = "catching up" if learner.recovering else "taking part"
        own.waits_for, own.waited = node.long_wait or (None, None)
        with self._lock:
            window.add(self._counts())
            own.rounds_per_second = window.rate("round")
            own.sent_per_second = window.rate("sent")
            own.received_per_second = window.rate("received")
            shares = window.shares(node.silences())
        own.hears = {
            j: it for j, it in shares.items() if self._state_of(j) not in ("finished", "unknown")
        }
        return own

    def _state_of(self, other: int) -> State:
        """Return another node's state by its own frames. That of a non-sender is unknown."""
        peer, node = self._node.inbox.peers.get(other), self._node
        if not peer or (peer.heard_at == NEVER and self._session.script.experiment.elastic):
            return "unknown"
        if (
            peer.state != protocol.State.FINISHED
            and node.clock() - peer.heard_at > node.timing.timeout
        ):
            return "not heard"
        return STATES.get(peer.state, "starting")

    def _warnings(self, own: NodeStatus, nodes: list[NodeStatus]) -> list[Notice]:
        found = own_troubles(own) + long_waits([own])
        if unheard := [it.node for it in nodes if it.state == "not heard"]:
            found.append(Notice(f"This node does not hear {name_nodes(unheard)}."))
        if self._session.script.board.own.isolated:
            found.append(Notice("This node has news of too few nodes for a quorum.", True))
        return found + [Notice.of_line(line) for line in self._node.warnings()]
