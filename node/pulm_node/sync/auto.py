"""Rounds by the barrier while it answers, and by the neighbours while it does not. No sockets."""

import logging
from collections.abc import Callable, Sequence

from pulm_coordinator import protocol
from pulm_coordinator.protocol import ARRIVED, Report, Turn
from pulm_net import wire
from pulm_net.frames import Identity, Rejected
from pulm_node.inbox import NEVER, Inbox, Place
from pulm_node.sync.barrier import raise_if_refused
from pulm_node.sync.base import FOR_ANSWER, FOR_MESSAGE, Waiting
from pulm_node.sync.neighbours import NeighbourPacer
from pulm_node.sync.timing import Timing
from pulm_node.voice import Voice

log = logging.getLogger("pulm")


class AutoPacer(NeighbourPacer):
    """The barrier vouches for the senders that it paces too, so those get only the grace."""

    calm_for = 0.0  # The barrier must hear of every round.

    def __init__(
        self,
        report: Report,
        nodes: int,
        inbox: Inbox,
        voice: Voice,
        timing: Timing,
        clock: Callable[[], float],
        identity: Identity,
        tell: Callable[[bytes], None],
    ) -> None:
        super().__init__(report, nodes, inbox, voice, timing, clock)
        self.identity, self.tell = identity, tell
        self._told, self._told_at, self._phase = report, NEVER, protocol.HOLD
        self._opened: Place | None = None
        self._lost = False

    def answer(self, frame: bytes) -> None:
        try:
            phase, round, turn = protocol.decode_answer(frame)
        except Rejected as rejection:
            self.inbox.reject(rejection)
            return
        self.answered = self.clock()
        if self._phase not in protocol.REFUSALS:
            self._phase = phase
        if phase == protocol.OPEN:
            self._opened = turn.epoch, round

    def _keep_step(self, here: Place, expected: Sequence[int]) -> Waiting[bool]:
        self._tell(self._told._replace(state=ARRIVED, round=self.round, turn=Turn(here[0])))
        self._opened = None
        while self._opened != here and self._reaches_the_barrier():
            yield FOR_ANSWER
            if self._opened != here and self._look(here) is None:
                return False
        gated, timing, self.released = self._opened == here, self.timing, self.clock()
        self.voice.flags = self.voice.flags & ~wire.GATED | gated * wire.GATED
        if not gated:
            return (yield from super()._keep_step(here, expected))
        while (senders := self._look(here)) is not None:
            behind = {node: it for node, it in senders.items() if it.place < here}
            if all(
                sender.flags & wire.GATED
                and (
                    node not in expected
                    or self.clock()
                    > min(self.released + timing.grace, sender.greeted + timing.silence)
                )
                for node, sender in behind.items()
            ):
                return True
            yield FOR_MESSAGE
            self.beacons.repeat(timing.heartbeat, waiting=True)
        return False

    def _reaches_the_barrier(self) -> bool:
        raise_if_refused(self._phase, self.report.node)
        lost = self.clock() - self.answered > self.timing.barrier_lost
        if lost != self._lost:
            log.info("keeping step by the %s", "neighbours" if lost else "barrier again")
        self._lost = lost
        return not lost

    def _gather(self, report: Report, past: Place = (0, 0)) -> Waiting[None]:
        self._tell(self._told._replace(state=protocol.READY))
        yield from super()._gather(report, past)

    def beat(self) -> None:
        super().beat()
        if self.clock() - self._told_at >= self.timing.heartbeat:
            self._tell(self._told)

    def leave(self) -> None:
        super().leave()
        self._tell(self._told._replace(state=protocol.FINISHED))

    def _tell(self, report: Report) -> None:
        self._told, self._told_at = report, self.clock()
        self.tell(protocol.encode_report(self.identity, report))
