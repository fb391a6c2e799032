"""How a script's node gets its own call run, serves other nodes' calls, and catches up.

The cluster runs one call at a time. If the nodes propose different calls, the round is void and all
begin a new sync epoch with the call of the lowest rank. A node whose script did not make that call
serves it, and then proposes its own call again. A node that has been away first learns the
cluster's progress, and then fetches the weights that it lacks.

This module uses no sockets and no torch. `script.py` builds the calls themselves on it.
"""

import json
import logging
from collections.abc import Callable
from typing import NoReturn

from pulm.errors import InputError, PulmError, RunError
from pulm_coordinator.rounds import Epoch, Outcome
from pulm_node.api.adapter import Slot
from pulm_node.api.calls import NUMBERED, Call, Kind, Rank
from pulm_node.api.operations import TIMEOUT_ROUNDS, Flood, Operation
from pulm_node.api.progress import Progress
from pulm_node.engine import Engine
from pulm_node.waits import Source, Wait, Waiting

log = logging.getLogger("pulm")
ATTEMPTS = 3
MOST_STEPS = 2**40 - 1
# Between these two waits, the rounds may run in the background while the script goes on.
HAND_OVER, HAND_BACK = Wait(Source.NOTHING, -1), Wait(Source.NOTHING, -2)
Mine = Callable[[Call], Operation | None]
"""A function that returns this node's operation for a call, or None if the call is not its own."""


class GiveUp(Exception):
    """A `Mine` function raises this to abandon its own call for now."""


class Member:
    """A node that agrees with the other nodes on which call runs next, and recovers if it lags."""

    engine: Engine

    def __init__(self, node: int, nodes: int, largest: int) -> None:
        self.node, self.nodes, self.largest = node, nodes, largest
        self.slots: list[Slot] = []
        self.progress = Progress()
        self.channel_round = 0  # the channel's round at which the next call begins
        self.up_to_date = False  # whether this node holds the cluster's state
        self.entered = self._behind = False
        self._offered: dict[int, int] = {}  # by slot, the step of the weights this node offered
        self._merging = False  # whether this node keeps its own weights, to merge with the others'
        self._new = True  # whether this process has yet to finish a call

    def serve(self, call: Call) -> Operation:
        """Return this node's operation for another node's step, collective or end of script."""
        raise NotImplementedError

    def note(self, operation: Operation) -> None:
        """Apply the result of a finished step, collective or end of script."""
        raise NotImplementedError

    def start(self) -> Waiting[None]:
        """Wait until the senders can be heard, and enter the rounds unless they have begun.

        A node that finds the cluster under way enters at its first call instead, so that the other
        nodes do not wait while its script sets itself up.
        """
        if not (yield from self.engine.warm_up()):
            yield from self._enter()

    def _enter(self) -> Waiting[None]:
        self.entered = True
        self._lose_track((yield from self.engine.enter()))

    def _lose_track(self, outcome: Outcome) -> None:
        if outcome is Outcome.JUMPED and self.up_to_date:
            self._merging = self._merging or all(slot.current for slot in self.slots)
            self._behind = True
            for slot in self.slots:
                slot.current = False
            return
        self.up_to_date, self._merging = outcome in (Outcome.ROLLBACK, Outcome.RESUMED), False
        if (
            self.up_to_date and self._new
        ):  # The progress that this node was told of is lost, so it starts afresh like the others.
            self.progress = Progress()
        self._behind = not (self.up_to_date and self._new)
        for slot in self.slots:
            slot.current = False
        sync_epoch = self.engine.pacer.epoch
        if sync_epoch.cause is Outcome.DONE and not self._new:
            last = Call.decode(sync_epoch.call)
            if last.kind in NUMBERED:
                self.progress.miss_up_to(last.number + 1)

    def attempt(
        self, call: Call, mine: Mine, in_background: bool = False
    ) -> Waiting[Operation | None]:
        """Run `call`, after serving any calls of other nodes that go first.

        Return this node's finished operation, or None if the cluster's state has changed and the
        caller must decide again what to call. With `in_background`, the script may go on during the
        first try.
        """
        engine, chosen = self.engine, call
        while True:
            try:
                operation = self._operation_for(chosen, mine)
            except GiveUp:
                return None
            except InputError as error:
                yield from self.stop(error)
            engine.expect(operation.call.bytes_)
            operation.begin(engine.pacer.round, self.channel_round, self.up_to_date)
            if in_background:
                yield HAND_OVER
            outcome = yield from engine.run(operation)
            if in_background:
                in_background = False
                yield HAND_BACK
            if outcome not in (Outcome.COUNTED, Outcome.SWITCH, Outcome.DONE):
                self._lose_track(outcome)
                return None
            if outcome is Outcome.SWITCH:
                chosen = self._chosen(engine.pacer.epoch, call)
                if chosen.kind in NUMBERED and chosen.number > self.progress.collectives:
                    self.progress.miss_up_to(chosen.number)
                    return None
                continue
            changed = self._note(operation)
            if operation.own or changed:
                return operation if operation.own else None
            chosen = call

    def _chosen(self, sync_epoch: Epoch, own: Call) -> Call:
        call = Call.decode(sync_epoch.call) if sync_epoch.call else own
        if call.kind is Kind.STOP:
            raise RunError(call.name)
        return call

    def _operation_for(self, call: Call, mine: Mine) -> Operation:
        if operation := mine(call):
            operation.own = True
        elif call.kind in (Kind.PROGRESS, Kind.OFFER):
            # With no barrier, the node that asks for the progress may be the one further on.
            needed = call.kind is Kind.PROGRESS and (self._new or self.engine.pacer.self_paced)
            operation = self._tell_or_listen(call, Rank.URGENT, needed)
        elif call.kind is Kind.FETCH:
            operation = self._fetching(call, needed=False)
        else:
            operation = self.serve(call)
        if operation.call.bytes_ > self.largest:
            megabytes = operation.call.bytes_ // 10**6 + 1
            raise InputError(f"a message is too large. Use join(max_megabytes={megabytes}).")
        return operation

    def _note(self, operation: Operation) -> bool:
        """Apply a finished operation. Return True if this node must reconsider its own call."""
        if operation.call.kind is Kind.PROGRESS:
            assert isinstance(operation, Flood)
            told = operation.call.node != self.node and operation.content
            return bool(told and self.progress.adopt(told, restarted=self._new))
        if operation.call.kind in (Kind.OFFER, Kind.FETCH):
            return False
        self._new = self._new and not self.up_to_date
        self.note(operation)
        return operation.call.kind in (Kind.END, Kind.WRAP)

    def stop(self, error: PulmError) -> Waiting[NoReturn]:
        """Stop all nodes with this error. A node that is still recovering stops only itself."""
        if self.up_to_date:
            operation = Operation(Call(Kind.STOP, name=str(error)[:1500]))
            operation.rank = Rank.STOP.at(0)
            operation.begin(self.engine.pacer.round, self.channel_round, self.up_to_date)
            yield from self.engine.run(operation)
        raise error

    def be_present(self) -> Waiting[None]:
        """Enter the rounds, and after an absence adopt the cluster's progress and weights."""
        if not self.entered:
            yield from self._enter()
        failures = 0
        while self._behind:
            self._behind = False
            told = yield from self._hear_best(Call(Kind.PROGRESS), Rank.URGENT)
            if told and told.call.node != self.node and told.content is None:
                self._behind, failures = True, self._count_failure(failures, told)
            elif told:
                self.up_to_date = self.up_to_date or not self.progress.slots
                for number, slot in enumerate(self.slots[: self.progress.slots]):
                    while not (slot.current or self._behind):
                        yield from self.share(Call(Kind.OFFER, slot=number), Rank.URGENT)
            else:
                self._behind = True
        self._merging = False

    def share(self, call: Call, rank: Rank) -> Waiting[bool]:
        """Fetch the tensors that differ from those of the node with the most current weights.

        `call` is a WRAP, which all nodes make, or an OFFER, which a recovering node makes. Return
        False if the call must be tried again.
        """
        slot, returning = self.slots[call.slot], call.kind is Kind.OFFER
        failures = 0
        while told := (yield from self._hear_best(call, rank)):
            source, mask, size, steps = told.call.node, 0, 0, slot.steps
            heard = source == self.node or told.content is not None
            if heard and source != self.node:
                steps, manifest, channel_round = json.loads(told.content or b"")
                if returning:  # This node then loses the same messages as if it had never left.
                    self.channel_round = channel_round
                try:
                    mask, size = slot.adapter.lacking(manifest, source, returning)
                except InputError as error:
                    yield from self.stop(error)
            fetch = told.call._replace(kind=Kind.FETCH, number=steps, mask=mask, bytes_=size)
            if mask and not self._merging:
                if not (operation := (yield from self._fetch(fetch, Rank.URGENT))):
                    return False
                if heard := operation.content is not None:
                    slot.adapter.unpack(operation.content or b"", mask)
            if returning and not heard:
                failures = self._count_failure(failures, told)
                continue
            if not heard:
                log.warning("node %d could not get node %d's weights.", self.node, source)
            if returning:
                self.progress.fall_behind(steps - slot.steps)
            slot.steps, slot.current, self.up_to_date, self._new = steps, True, True, False
            # No script may touch its weights while another node is still fetching them.
            nothing = Call(Kind.FETCH, slot=call.slot, rounds=1)
            return returning or bool((yield from self._fetch(nothing, Rank.END)))
        return False

    def _count_failure(self, failures: int, operation: Operation) -> int:
        if failures + 1 == ATTEMPTS:
            raise RunError(
                f"node {self.node} is back, but nothing of node {operation.call.node} reaches it, "
                "so it cannot catch up. Check its links, and start it again."
            )
        return failures + 1

    def _hear_best(self, call: Call, rank: Rank) -> Waiting[Flood | None]:
        def mine(chosen: Call) -> Operation | None:
            if (chosen.kind, chosen.slot) != (call.kind, call.slot):
                return None
            return self._tell_or_listen(chosen, rank, needed=True)

        operation = yield from self.attempt(self._bid(call) or call, mine)
        return operation if isinstance(operation, Flood) else None

    def _bid(self, call: Call) -> Call | None:
        """Return `call` with this node as its source, or None if this node has nothing to send."""
        if call.kind is Kind.PROGRESS:
            current, steps = self.up_to_date, self.progress.collectives + self.progress.slots
        elif call.slot < len(self.slots):
            current, steps = self.slots[call.slot].current, self.slots[call.slot].steps
        else:
            return None
        preference = (not current) << 54 | (MOST_STEPS - steps) << 14 | self.node
        rounds = 2 * TIMEOUT_ROUNDS * self.nodes
        return call._replace(number=preference, node=self.node, rounds=rounds)

    def _tell_or_listen(self, call: Call, rank: Rank, needed: bool) -> Flood:
        def content() -> bytes:
            if call.kind is Kind.PROGRESS:
                return self.progress.pack()
            slot = self.slots[call.slot]
            self._offered[call.slot] = slot.steps
            return json.dumps([slot.steps, slot.adapter.manifest(), self.channel_round]).encode()

        bid = self._bid(call)
        if not bid or bid.number > call.number:
            return Flood(call, None, needed)
        operation = Flood(bid, content, needed)
        # A bid that beats the chosen call's bid is urgent, so that it does not lose to that call
        # again.
        operation.rank = (Rank.URGENT if bid.number < call.number else rank).at(bid.number)
        return operation

    def _fetch(self, call: Call, rank: Rank) -> Waiting[Flood | None]:
        def mine(chosen: Call) -> Operation | None:
            same = (chosen.kind, chosen.slot, chosen.node) == (call.kind, call.slot, call.node)
            if not same or call.mask & ~chosen.mask or bool(call.mask) != bool(chosen.mask):
                return None
            operation = self._fetching(chosen, needed=bool(call.mask))
            operation.rank = rank.at(2**20 - call.mask.bit_count())
            return operation

        operation = yield from self.attempt(call, mine)
        return operation if isinstance(operation, Flood) else None

    def _fetching(self, call: Call, needed: bool) -> Flood:
        # A restarted process must not send: its weights are not those its predecessor offered.
        offered = call.node == self.node and self._offered.get(call.slot) == call.number
        source = call.mask and offered
        pack = (lambda: self.slots[call.slot].adapter.pack(call.mask)) if source else None
        return Flood(call, pack, needed)
