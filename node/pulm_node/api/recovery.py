"""How a node falls behind and catches up: one state machine, and one way to get the state.

    STARTING    A new process that has met no other in a call yet.
    UP_TO_DATE  Its weights, and its script's place among the calls, are the cluster's.
    RECOVERING  The cluster went on without it. It fetches the state from a node that has it, and
                listens to one step, since the cluster does not stop for the transfer.
    BEHIND      It has the cluster's weights, but its script's loop may be elsewhere. It takes part
                in the steps that others begin, and begins none. It is up to date again once its
                script makes the call that the cluster makes: see `collective.py`.
    ENDED       Its script is over, which ends the training. It stays until the others know.
    STOPPED     Another script has ended, so this one's remaining steps are left out.
    LEFT        It has closed or crashed, and the others go on.
    FAILED      It has found an error that stops all nodes.

So a node that was away cannot make the others take a step, or mix another call into theirs.
"""

import json
import math
import sys
from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NoReturn, TypeVar

from pulm.errors import InputError, PulmError, RunError
from pulm.measures import Projector
from pulm.pieces import Joined, piece_bytes
from pulm_node.api.board import FINAL, Board
from pulm_node.api.calls import State, Status, Want
from pulm_node.api.sparse_recovery import SparseRecovery, hold_the_same, label_of
from pulm_node.api.step import Rank
from pulm_node.api.steps import Steps
from pulm_node.api.transfer import Parcel, Piece, Transfer
from pulm_node.sync.timing import QUICK_HEARTBEAT
from pulm_node.waits import Source, Wait, Waiting

T = TypeVar("T")
SOURCES = State.UP_TO_DATE, State.ENDED, State.STOPPED, State.BEHIND  # the best first
GIVE_UP_TIMEOUTS = 24
MOST_LISTENED, MOST_ASKS = 10, 8
Ranking = Callable[[], Rank | None]
"""Says how a waiting node meets a step that others begin: it follows, halts it, or stays out."""


def follows() -> Rank:
    return Rank.FOLLOWING


class Event(Enum):
    """What moves a node to another state."""

    MET = auto()  # its script has made the call that the cluster made
    MISSED_CALL = auto()
    MISSED_STEPS = auto()
    FETCHED = auto()  # it has the cluster's state, or no other node has a better one
    BEGAN_AFRESH = auto()  # it has nothing, and the nodes that were ahead are gone
    SAW_END = auto()


TRANSITIONS = {
    (State.STARTING, Event.MET): State.UP_TO_DATE,
    (State.STARTING, Event.MISSED_CALL): State.RECOVERING,
    (State.STARTING, Event.MISSED_STEPS): State.RECOVERING,
    (State.UP_TO_DATE, Event.MISSED_CALL): State.BEHIND,
    (State.UP_TO_DATE, Event.MISSED_STEPS): State.RECOVERING,
    (State.UP_TO_DATE, Event.SAW_END): State.STOPPED,
    (State.RECOVERING, Event.FETCHED): State.BEHIND,
    (State.RECOVERING, Event.BEGAN_AFRESH): State.STARTING,
    (State.BEHIND, Event.MET): State.UP_TO_DATE,
    (State.BEHIND, Event.MISSED_STEPS): State.RECOVERING,
    (State.BEHIND, Event.SAW_END): State.STOPPED,
}
"""Other events change nothing. A script's end or error leads from any state to the last three."""


class Recovery:
    """Holds a node's state, and does for the other nodes what they need while its script waits."""

    def __init__(self, board: Board, largest: int) -> None:
        self.board, self.largest, self.projector = board, largest, Projector(board.experiment.seed)
        self.steps = Steps(board, lambda: self.on(Event.MISSED_STEPS))
        self.transfer = Transfer(board, self._pack)
        self.calls = 0
        """How many collectives this script has passed, by the cluster's count."""
        self.kept: list[Any] = []
        """The averages from before the first step, for a restarted script that makes them again."""
        self.restarted_at: int | None = None
        """The cluster's `calls` when this process came back, until it has found its place."""
        self.lines: set[str] = set()
        """The lines on which this script has made an average without a name."""
        self.has_lost_count = False
        """Whether it has met another call at its number, and must find its place anew."""
        self.behind_since, self.ended_by = math.inf, -1
        self.has_fetched = False
        """Whether its last recovery ended with another node's state."""
        self.missed_agreement = -1
        """The number of the last `agree` that it has missed."""
        self._fetches, self._deadline = 0, math.inf
        self._sparse = SparseRecovery(self.steps.slots)
        self._missed_when_met, self._missed_when_read, self._left_out_when_read = 0, -1, sys.maxsize

    @property
    def state(self) -> State:
        return self.board.own.state

    def on(self, event: Event) -> None:
        board, state = self.board, TRANSITIONS.get((self.state, event), self.state)
        if state is self.state:
            return
        if state is State.UP_TO_DATE:
            self.restarted_at, self._missed_when_met = None, self.missed_steps()
            self.has_lost_count = False
        elif state is State.STOPPED:
            board.note(projections=self.projections())
            board.node.engine.leave()
        elif self.state in (State.STARTING, State.UP_TO_DATE):
            self.restarted_at = 0 if self.state is State.STARTING else None
            self.behind_since = board.clock()
            board.note(absences=board.own.absences + 1)
        if state is State.STARTING:
            board.note(absences=0)
        board.update(state=state, steps=self.steps.counts())

    def missed_steps(self) -> int:
        return max((slot.missed for slot in self.steps.slots), default=0)

    def lag(self) -> int:
        """Return by how many steps the script's loop is behind, if it has gone straight on."""
        return self.missed_steps() - self._missed_when_met

    def read_step(self) -> int:
        """Return `cluster.step`, and note that the script's loop may now jump ahead.

        A node that was away counts on through the steps that it leaves out, so that a loop on the
        step ends. After the cluster's end, it does so only from the script's first look.
        """
        slots, self._missed_when_read = self.steps.slots, self.missed_steps()
        left_out = max((it.left_out for it in slots), default=0) * bool(self.board.own.absences)
        if self.state is State.STOPPED:
            self._left_out_when_read = min(self._left_out_when_read, left_out)
            left_out -= self._left_out_when_read
        return max((it.newest_step for it in slots), default=0) + left_out

    def may_have_jumped(self) -> bool:
        """Return whether the script's loop may have jumped to the present, and not gone on."""
        if (self.restarted_at is not None or self.has_lost_count) and self.lag() <= 0:
            return True
        if not self.steps.slots:  # A loop that has not caught up by now never will.
            return self.board.clock() > self.behind_since + self.board.timeout
        return self.lag() > 0 and self._missed_when_read >= self.missed_steps()

    def projections(self) -> tuple[float, ...]:
        weights = [slot.adapter.weights() for slot in self.steps.slots if slot.shared]
        return tuple(self.projector(Joined(weights))) if weights else ()

    def until(
        self, done: Callable[[], T], deadline: float = math.inf, rank: Ranking = follows
    ) -> Waiting[T | None]:
        """Gossip until `done` returns something true or the deadline, and serve the others."""
        board, steps, waits = self.board, self.steps, self.board.node.waits
        began = board.clock()
        waits.begin()
        while not (result := done()) and (now := board.clock()) < deadline:
            self.serve_others()
            if board.own.asks > MOST_ASKS and not steps.entered:
                yield from steps.enter()  # The source may be in a step that waits for this node.
                waits.begin()
            chosen, clock = rank(), steps.by_clock
            if clock and (chosen is Rank.HALT or now + clock.timetable.exchange_seconds > deadline):
                chosen = None
            has_left = self.state in (State.STOPPED, State.LEFT)
            if chosen is not None and not has_left and steps.others_have_begun():
                waits.end()
                yield from steps.run(None, chosen, self.state is State.RECOVERING)
                waits.begin()
                continue
            if now > began + board.node.timing.heartbeat:
                board.update(waiting=True)
            soon = min(deadline, now + QUICK_HEARTBEAT, board.node.gossip.send_due())
            yield Wait(Source.FRAME, soon)
        waits.end()
        return result or None

    def serve_others(self) -> None:
        """Answer the wants of other nodes, and stop if one has found an error that stops all."""
        for status in self.board.present(lambda it: it.state is State.FAILED).values():
            if self.state not in (*FINAL, State.RECOVERING):
                self.board.update(state=State.LEFT, waiting=False)
                raise RunError(status.error)
        self.transfer.answer()

    def fail(self, error: PulmError) -> Waiting[NoReturn]:
        """Stop all nodes with this error. A node that has been away stops only itself."""
        if not self.board.own.absences:
            self.board.update(state=State.FAILED, error=str(error)[:1500], waiting=True)
            yield from self.until(self.all_have_ended, rank=lambda: Rank.HALT)
        self.board.update(waiting=False)
        raise error

    def all_have_ended(self) -> bool:
        return not self.board.present(lambda it: it.state not in FINAL)

    def check_board(self) -> bool:
        """Look on the board for steps that this node lacks, and for the end of another script.

        Return True if the node must recover before it goes on.
        """
        own = self.steps.counts()
        for j, it in self.board.present(lambda it: own and it.steps).items():
            at_a_call = it.number >= self.calls and it.operation(it.number)
            lacks = max(it.steps[: len(own)]) > max(own) + self.steps.slack()
            if it.state is State.ENDED and self.ended_by < 0:
                if lacks or self.state is State.BEHIND or it.completed > self.calls:
                    self.ended_by = j
                    self.on(Event.MISSED_STEPS)
                elif it.step <= max(own):
                    self.ended_by = j
            elif it.state is State.UP_TO_DATE and at_a_call and lacks:
                self.on(Event.MISSED_STEPS)
        if self.ended_by >= 0:
            self.on(Event.SAW_END)
        return self.state is State.RECOVERING

    def recover(self, deadline: float = math.inf) -> Waiting[None]:
        """Catch up, if this node has fallen behind. After the deadline, its next call goes on."""
        board, steps = self.board, self.steps
        self._deadline = deadline
        limit = board.clock() + GIVE_UP_TIMEOUTS * board.timeout
        while self.check_board() and board.clock() < deadline:
            board.update(waiting=True, operations=())
            self.has_fetched = False
            soon = board.clock() + board.node.timing.heartbeat
            found = yield from self.until(self._find_source, soon)
            if found and found[0] == board.index:
                has_state = steps.counts() or board.own.completed or self.kept
                self.on(Event.FETCHED if has_state else Event.BEGAN_AFRESH)
            elif found and (yield from self._catch_up(*found)):
                self.has_fetched = True
                self.on(Event.FETCHED)
            elif board.clock() > limit and not found:
                raise RunError(
                    f"node {board.index} has fallen behind, and reaches no node from which to "
                    "catch up. They may have finished. Otherwise check its links, and restart it."
                )
            elif steps.entered and not (found or steps.by_clock) and board.own.isolated:
                yield from steps.run(None, Rank.FOLLOWING, listens=True)  # Others may wait for it.
            elif not found and board.own.isolated and steps.others_wait_to_begin():
                yield from steps.enter()
        self._deadline = math.inf
        board.note(waiting=False)
        straight_on = self.state is State.BEHIND and self.lag() <= 0
        straight_on &= self.restarted_at is None and not self.has_lost_count
        if straight_on and all(it.number <= self.calls for it in board.leaders().values()):
            self.on(Event.MET)

    def _find_source(self) -> tuple[int, Status] | None:
        """Return the node to fetch from. That is this node, if no other has a better state."""
        board, wrapped, peers = self.board, len(self.steps.counts()), self.board.node.inbox.peers
        offering = self._sparse.sources()

        def merit(item: tuple[int, Status]) -> tuple[int, ...]:
            node, it = item
            if it.state is State.RECOVERING:  # All of them must choose the same.
                return len(it.steps), it.step, it.completed, -node
            return (
                node in offering,
                it.state is not State.BEHIND,
                len(it.steps),
                it.step,
                node in peers,
            )

        sources = board.present(lambda it: it.state in SOURCES and it.completed)
        if sources := {j: it for j, it in sources.items() if len(it.steps) >= wrapped}:
            settled = [item for item in sources.items() if not self._has_yet_to_agree(item[1])]
            return max(settled, key=merit, default=None)
        rivals = board.present(lambda it: it.state is State.RECOVERING) | {board.index: board.own}
        best = max(rivals.items(), key=merit)
        sure = not (board.own.isolated or board.unheard())
        return best if sure and best[0] == board.index else None

    def _has_yet_to_agree(self, status: Status) -> bool:
        """Return whether a node's weights may be from before the `agree` that this one missed."""
        return status.state not in FINAL and status.number <= self.missed_agreement

    def _catch_up(self, source: int, status: Status) -> Waiting[bool]:
        """Fetch all that this script has use for, and listen until it is at the present."""
        board, steps = self.board, self.steps
        self._fetches += 1
        occasion = f"{board.own.incarnation} {self._fetches}"

        def is_lost() -> bool:
            there = board.present(lambda it: it.state in SOURCES).get(source)
            return not there or there.incarnation != status.incarnation

        if self.restarted_at is not None and not (self.kept or steps.stepped):
            if not (parcel := (yield from self._fetch(Want(source, occasion, None), 0, is_lost))):
                return False
            self.kept = json.loads(parcel.content)
        round = None
        for slot in range(min(len(steps.slots), len(status.steps))):
            round = yield from self.take_state(Want(source, occasion, slot), is_lost)
            if round is None:
                return False
        if round is not None or not status.steps:
            yield from steps.enter()
        if round is not None and self.ended_by < 0:
            steps.begin_at(round)
            if not (yield from self._listen(round)) or self._sparse.awaits_repairs():
                return False
        if self.restarted_at is not None:
            self.restarted_at = max(it.number for it in (status, *board.leaders().values()))
            board.note(completed=len(steps.counts()))
        return True

    def _listen(self, round: int) -> Waiting[bool]:
        """Adopt the steps taken since this round. Return False if the fetch must be repeated."""
        steps, slots = self.steps, [slot for slot in self.steps.slots if slot.shared]
        for slot in slots:
            slot.stale = True
        for _ in range(MOST_LISTENED * len(slots)):
            before = steps.pacer.round
            if clock := steps.by_clock:
                if self.board.clock() + clock.timetable.exchange_seconds > self._deadline:
                    return False
                alone_at = self.board.clock() + clock.timetable.isolation_seconds
                deadline = min(self._deadline, alone_at)
                if not (yield from self.until(steps.others_have_begun, deadline, lambda: None)):
                    break
            yield from steps.run(None, Rank.FOLLOWING, listens=True)
            if self._sparse.sources():
                return False
            if not (any(slot.stale for slot in slots) or self._sparse.awaits_repairs()):
                return True
            if steps.pacer.round == before and not steps.others_have_begun():  # All are at a call.
                if before != round and self._fetches % 2:  # Then a second transfer is current.
                    return False
                break
        else:
            return True
        for slot in slots:
            slot.stale = False
        return True

    def take_state(
        self, want: Want, is_lost: Callable[[], bool], rank: Ranking = follows
    ) -> Waiting[int | None]:
        """Take the tensors that differ from the source's. Return its round, or None if it goes."""
        slot, returning = self.steps.slots[want.slot or 0], self.state is State.RECOVERING
        if not (parcel := (yield from self._fetch(want, 0, is_lost, rank))):
            return None
        with slot.adapter.training_weights():
            mask, size = slot.adapter.lacking(json.loads(parcel.content), want.source, returning)
        self.check_size(size)
        repairs = returning and self.ended_by < 0 and self._sparse.repairs_will_do(slot, parcel)
        if mask and not repairs:
            want, first = want._replace(mask=f"{mask:x}"), None if returning else parcel
            with slot.drafted():
                if not (parcel := (yield from self._take_pieces(want, size, is_lost, rank, first))):
                    return None
        self._sparse.note(slot, parcel, repairs, returning)
        steps, self.steps.channel_round, round, *_ = json.loads(parcel.label)
        slot.move_to(steps, returning)
        slot.shared = True
        return int(round)

    def _take_pieces(
        self,
        want: Want,
        size: int,
        is_lost: Callable[[], bool],
        rank: Ranking,
        manifest: Piece | None,
    ) -> Waiting[Piece | None]:
        """Fetch the wanted tensors, and return the first piece if all have come.

        All pieces must hold the same sparse updates, and so must a `manifest` that they go with.
        """
        unpacking = self.steps.slots[want.slot or 0].adapter.unpack(int(want.mask, 16))
        size, first = piece_bytes(size, self.board.nodes), None
        while not first or want.piece < first.of:
            piece = yield from self._fetch(want, size, is_lost, rank)
            if not (piece and hold_the_same(piece, manifest or first or piece)):
                return None
            if not (piece.of == (first or piece).of and unpacking.add(piece.content)):
                return None
            first, want = first or piece._replace(content=b""), want._replace(piece=want.piece + 1)
        return first if unpacking.finish() else None

    def _fetch(
        self, want: Want, size: int, is_lost: Callable[[], bool], rank: Ranking = follows
    ) -> Waiting[Piece | None]:
        try:
            parcel = yield from self.until(
                lambda: self.transfer.ask(want, size) or is_lost(), self._deadline, rank
            )
        finally:
            self.board.note(want=None)
        return parcel if isinstance(parcel, Piece) else None

    def check_size(self, size: int, in_pieces: bool = True) -> None:
        """Refuse so many bytes if even one of their pieces is above the script's limit."""
        if (size := piece_bytes(size, self.board.nodes) if in_pieces else size) > self.largest:
            raise InputError(
                f"a message is too large. Use join(max_megabytes={size // 10**6 + 1})."
            )

    def _pack(self, want: Want) -> Parcel | None:
        steps = self.steps
        if want.slot is None:
            return Parcel(b"", [json.dumps(self.kept).encode()])
        # A node that a collective has chosen as its source stays that, whatever rounds it misses.
        own = self.board.own.operation(self.board.own.number)
        is_chosen = own and own.ok is None and own.source == self.board.index
        if want.slot >= len(steps.counts()) or (self.state is State.RECOVERING and not is_chosen):
            return None
        slot = steps.slots[want.slot]
        place = slot.steps, steps.channel_round, steps.pacer.round
        label = json.dumps([*place, *label_of(slot)]).encode()
        with slot.adapter.training_weights():
            if want.mask:
                return Parcel(label, slot.adapter.pack(int(want.mask, 16), self.board.nodes))
            return Parcel(label, [json.dumps(slot.adapter.manifest()).encode()])
