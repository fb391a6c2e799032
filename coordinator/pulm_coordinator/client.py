"""A node's side of the barrier, for every pacer that has a coordinator. No sockets."""

import math
from collections.abc import Callable

from pulm.errors import InputError, RunIsOver
from pulm_coordinator import protocol
from pulm_coordinator.protocol import Answer, Phase, Report, State
from pulm_coordinator.rounds import Epoch, Vote
from pulm_net.frames import Identity

REFUSALS = {
    Phase.OTHER_VERSION: "speaks another wire version. Install the same pulm everywhere",
    Phase.OTHER_EXPERIMENT: "runs another experiment. Give every machine the same settings",
    Phase.OTHER_RUN: "belongs to another run. Check --coordinator and --run",
    Phase.REPEATED_INDEX: "already has a live node with this index. Give each node its own",
}


class BarrierClient:
    """Sends this node's reports, repeats the latest as a heartbeat, and keeps the answers."""

    def __init__(
        self,
        identity: Identity,
        node: int,
        incarnation: int,
        send: Callable[[bytes], None],
        clock: Callable[[], float],
        explain: Callable[[bytes], str | None],
    ) -> None:
        """`explain` is given the checksums of other settings, and says how they differ."""
        self.identity, self.node, self.incarnation = identity, node, incarnation
        self._send, self._clock, self._explain = send, clock, explain
        self.phase: Phase | None = None
        """The phase in the latest answer, or None before the first."""
        self.epoch, self.round = Epoch(), -1
        """The latest round that the coordinator has opened."""
        self.in_order = True
        """Whether to ignore an answer that opens an earlier round than the one before it."""
        self.answered_at, self.reported_at = clock(), -math.inf
        self._refusal: Answer | None = None
        self._fields: tuple[object, ...] = ()
        self._report = self._next_answer = b""

    def report(
        self, state: State, epoch: Epoch, round: int, checkpoints: tuple[int, ...] = ()
    ) -> None:
        """Send a report that has no vote in it."""
        self.prepare(state, epoch, round, Vote(), checkpoints)
        self.send()

    def prepare(
        self, state: State, epoch: Epoch, round: int, vote: Vote, checkpoints: tuple[int, ...]
    ) -> None:
        """Make the report that `send` sends from now on."""
        if (fields := (state, epoch, vote, checkpoints)) != self._fields:
            report = Report(state, self.node, self.incarnation, epoch, vote, checkpoints)
            self._fields, self._report = fields, protocol.encode_report(self.identity, report)
        self._report = protocol.with_round(self._report, round)

    def send(self) -> None:
        """Send the latest report. If it is a repeat, the coordinator answers it at once."""
        self._send(self._report)
        self.reported_at = self._clock()

    def receive(self, frame: bytes) -> None:
        """Take in an answer. Raises Rejected for a frame that is not one."""
        if frame == self._next_answer:  # As nearly always: the next round is open.
            self.phase, self.round = Phase.OPEN, self.round + 1
        else:
            self.phase, epoch, _, round = answer = protocol.decode_answer(frame)
            self.answered_at = self._clock()
            if answer.phase > Phase.OPEN:
                self._refusal = self._refusal or answer
            later = (epoch.number, round) > (self.epoch.number, self.round)
            if answer.phase != Phase.OPEN or (self.in_order and not later):
                return
            self.epoch, self.round = epoch, round
        self.answered_at = self._clock()
        self._next_answer = protocol.with_round(frame, self.round + 1)

    def forget_open_round(self) -> None:
        self.epoch, self.round, self._next_answer = Epoch(), -1, b""

    def raise_if_refused(self) -> None:
        if not (refusal := self._refusal):
            return
        if refusal.phase == Phase.RUN_IS_OVER:
            raise RunIsOver(self.node)
        why = (refusal.settings and self._explain(refusal.settings)) or REFUSALS[refusal.phase]
        raise InputError(f"node {self.node} was refused: the coordinator {why}.")
