"""Taking turns: how a script's node gets its own call made, serves the others' and catches up.

No sockets, and no torch. `script.py` builds the calls themselves on this.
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
# Between these two waits, the script need not be there.
HAND_OVER, HAND_BACK = Wait(Source.NOTHING, -1), Wait(Source.NOTHING, -2)
Mine = Callable[[Call], Operation | None]
"""This node's own part in a call, or None if the call is not the one that it makes."""


class GiveUp(Exception):
    """Raised by a `Mine` whose call will not be made now."""


class Member:
    engine: Engine

    def __init__(self, node: int, nodes: int, largest: int) -> None:
        self.node, self.nodes, self.largest = node, nodes, largest
        self.slots: list[Slot] = []
        self.progress = Progress()
        self.channel_round = 0  # where the next call begins in the channel model
        self.up_to_date = False  # it holds the cluster's state
        self.entered = self._behind = False
        self._offered: dict[int, int] = {}  # by slot, the step whose weights it described
        self._merging = False  # it has weights of its own to bring to the others'
        self._new = True  # this process has finished no call

    def serve(self, call: Call) -> Operation:
        """This node's part in another's step, meeting or end."""
        raise NotImplementedError

    def note(self, operation: Operation) -> None:
        """Apply a step, meeting or end that is over."""
        raise NotImplementedError

    def start(self) -> Waiting[None]:
        """A node that finds the others under way enters at its first call, so that they do not
        wait while its script sets itself up."""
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
        ):  # What it was told of is lost, so it starts as the others do.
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
        """Make the call, and meanwhile serve those that go first. Returns this node's part, or
        None if things have changed and the caller must look again. With `meanwhile`, the script
        may go on during the first try."""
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
            # With no barrier, the one who asks may be the one who is further on.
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
        """True if this node's own call may no longer be the one to make."""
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
        """Stop all nodes with this error; but a node that is not back yet stops alone."""
        if self.up_to_date:
            operation = Operation(Call(Kind.STOP, name=str(error)[:1500]))
            operation.rank = Rank.STOP.at(0)
            operation.begin(self.engine.pacer.round, self.channel_round, self.up_to_date)
            yield from self.engine.run(operation)
        raise error

    def be_present(self) -> Waiting[None]:
        """Enter, and after an absence learn how far the cluster is and take its weights."""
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
        """Take the weights of the node whose are the most current, where ours differ. A wrap is
        made by all nodes, and an offer by one that is back. False if it must be tried again."""
        slot, returning = self.slots[call.slot], call.kind is Kind.OFFER
        failures = 0
        while told := (yield from self._hear_best(call, rank)):
            source, mask, size, steps = told.call.node, 0, 0, slot.steps
            heard = source == self.node or told.content is not None
            if heard and source != self.node:
                steps, manifest, channel_round = json.loads(told.content or b"")
                if returning:  # So that it meets the same losses as if it had never been away.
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
        """The call with this node as the one who tells, if it has anything to tell."""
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
        # A better bid for a call that was chosen must not lose to it again.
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
        # A process that has replaced the one who made the offer has other weights.
        offered = call.node == self.node and self._offered.get(call.slot) == call.number
        source = call.mask and offered
        pack = (lambda: self.slots[call.slot].adapter.pack(call.mask)) if source else None
        return Flood(call, pack, needed)
