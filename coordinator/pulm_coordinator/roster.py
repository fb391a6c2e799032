"""Which processes the coordinator hears from: their admission, their deaths and their mistakes."""

import logging
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass

from pulm_coordinator import protocol
from pulm_coordinator.protocol import Answer, Phase, Report, State
from pulm_net.frames import Identity, Rejected

log = logging.getLogger("pulm")
REFUSED = {
    "other_version": Phase.OTHER_VERSION,
    "other_experiment": Phase.OTHER_EXPERIMENT,
    "other_run": Phase.OTHER_RUN,
    "repeated_index": Phase.REPEATED_INDEX,
}
REASONS = ("malformed", "cut_short", "too_large", "unknown_node", "stale", "future", *REFUSED)


@dataclass
class Member:
    """One process of a node: its address on the socket, and its latest report."""

    peer: bytes
    report: Report
    since: float
    seen: float


class Roster(ABC):
    """The members of a run. A subclass says when they may go on."""

    phase = Phase.OPEN

    def __init__(
        self,
        nodes: int,
        identity: Identity,
        death_timeout: float,
        start_timeout: float,
        send: Callable[[bytes, bytes], None],
        min_nodes: int | None = None,
        settings: bytes = b"",
    ) -> None:
        """`settings` are opaque checksums, by which a refused node names what differs."""
        self._settings = settings
        self.nodes, self.identity, self.send = nodes, identity, send
        self.death_timeout, self.start_timeout = death_timeout, start_timeout
        self.min_nodes = min_nodes or nodes
        self.round, self.finished = 0, False
        self._finished_in: int | None = None  # the round in which a node last finished
        self.members: dict[int, Member] = {}
        self.awaited: set[int] = set()
        self.rejected = Counter(dict.fromkeys(REASONS, 0))
        self.held_up = [0.0] * nodes  # seconds, for the metrics
        self._half_arrived: float | None = None
        # A second process with a live node's index: its successor, or a mistake.
        self._claimants: dict[int, Member] = {}
        self._ticked = float("inf")
        self._logged: set[tuple[str, int | None]] = set()

    @abstractmethod
    def _admit(self, member: Member, now: float) -> None: ...

    @abstractmethod
    def _update(self, member: Member, peer: bytes, report: Report, now: float) -> None: ...

    @abstractmethod
    def _remove(self, node: int) -> None: ...

    @abstractmethod
    def _advance(self, now: float) -> object:
        """Release the members that nothing holds up."""

    def receive(self, peer: bytes, frame: bytes, now: float) -> None:
        try:
            report = protocol.decode_report(self.identity, frame)
            if report.node >= self.nodes:
                raise Rejected("unknown_node")
            member = self.members.get(report.node)
            if report.state == State.FINISHED:
                if member and member.report.incarnation == report.incarnation:
                    self._leave(report.node, now)
            elif member is None:
                self._admit(Member(peer, report, now, now), now)
            elif member.report.incarnation == report.incarnation:
                self._update(member, peer, report, now)
            else:
                self._claim(member, Member(peer, report, now, now))
        except Rejected as rejection:
            self._reject(peer, rejection)

    def tick(self, now: float) -> None:
        """Go on without the nodes that fell silent. Call it many times a second."""
        if now - self._ticked > self.death_timeout / 2:
            # It was we who were frozen, so the silence says nothing about the nodes.
            for member in self.members.values():
                member.seen = now
            self._claimants.clear()
        self._ticked = now
        self._add_held_up(self.awaited, now)
        self._half_arrived = self._half_arrived and now
        limit = now - self.death_timeout
        self._claimants = {i: c for i, c in self._claimants.items() if c.seen > limit}
        dead = [node for node, member in self.members.items() if member.seen <= limit]
        for node in dead:
            log.warning("node %d fell silent in round %d; the others go on", node, self.round)
            self._remove(node)
        for node in dead:
            if node in self._claimants:
                self._admit(self._claimants.pop(node), now)
        self._advance(now)

    def _leave(self, node: int, now: float) -> None:
        self._remove(node)
        self._finished_in = self.round
        self._advance(now)
        if not self.members:
            self.finished = True
            log.info("the nodes have finished, at round %d; this can be stopped", self.round)

    def _add_held_up(self, nodes: set[int], now: float) -> None:
        """Add to these nodes' `held_up` the time since half of the members had arrived."""
        if self._half_arrived is not None:
            for node in nodes:
                self.held_up[node] += now - self._half_arrived

    def _claim(self, member: Member, new: Member) -> None:
        """Hold a second process with a member's index until one of the two proves dead."""
        node = new.report.node
        earlier = self._claimants.get(node)
        if earlier and earlier.report.incarnation == new.report.incarnation:
            new.since = earlier.since
        if member.seen > new.since + self.death_timeout:
            raise Rejected("repeated_index", node)
        self._claimants[node] = new
        self.send(new.peer, protocol.encode_answer(Answer(Phase.HOLD)))

    def _reject(self, peer: bytes, rejection: Rejected) -> None:
        reason, node = rejection.reason, rejection.node
        self.rejected[reason] += 1
        if reason in REFUSED:
            settings = self._settings if reason == "other_experiment" else b""
            self.send(peer, protocol.encode_answer(Answer(REFUSED[reason], settings=settings)))
            if (reason, node) not in self._logged and len(self._logged) < 100:
                self._logged.add((reason, node))
                log.error("refused a process that calls itself node %s: %s", node, reason)

    def waiting_for(self) -> list[int]:
        """Return the nodes that hold up the round, only for the log and the metrics."""
        return sorted(self.awaited)
