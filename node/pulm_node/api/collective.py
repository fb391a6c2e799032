"""How the nodes meet for one collective, by their statuses alone.

The nth collective of one script meets the nth of every other. A node publishes its *operation*,
which is its side of the collective, and waits for each node that is present and due. It then knows
the members, and has their small values.

A node that is behind finds its place first. If its script has gone straight on, the calls that the
cluster has passed are missed. If its loop may have jumped to the present, the call is the cluster's
only where both make it at the same step, with the same name or on the same line.
"""

import math
import operator
from collections.abc import Callable, Container
from enum import Enum, auto
from typing import Any, TypeVar

from pulm.errors import InputError, RunError, name_nodes
from pulm_node.api.calls import Call, Operation, State, Status
from pulm_node.api.recovery import GIVE_UP_TIMEOUTS, SOURCES, Event, Recovery
from pulm_node.api.step import Rank
from pulm_node.waits import DRAIN, QUIET_SECONDS, Waiting

T = TypeVar("T")
COMING = State.STARTING, State.UP_TO_DATE, State.BEHIND, State.RECOVERING
MOST_LINES = 16
QUORUM_TIMEOUTS = {"agree": 4, "wrap": GIVE_UP_TIMEOUTS}
"""For so many timeouts a call waits for a quorum. The other calls wait for one."""


class Verdict(Enum):
    """What a look at the board shows."""

    MET = auto()
    MISSED = auto()
    RECOVER = auto()  # The node must catch up first, and look again.


class Collective:
    """One collective of this node's script."""

    def __init__(
        self,
        recovery: Recovery,
        call: Call,
        value: Any = None,
        deadline: float = math.inf,
        weight: float | None = None,
    ) -> None:
        self._recovery, self.board = recovery, recovery.board
        self.call, self.deadline, self.number = call, deadline, recovery.calls
        step = max((slot.newest_step for slot in recovery.steps.slots), default=0)
        self.own = Operation(self.number, call, value, step, weight=weight)
        self._began = self.board.clock()
        if self._is_unnamed():
            recovery.lines.add(call.line)
            # After an absence the counts may be off, so then two lines of a script are two calls.
            if any(it.absences for it in self.board.known_and_own().values()):
                others = sorted(recovery.lines - {call.line})[:MOST_LINES]
                self.own = self.own._replace(other_lines=tuple(others))
        self.attempt, self.attempts = "", 1
        """The tag of the current attempt at an average by PULM, and its number."""
        self._step: int | None = None  # at which a node that is behind offers to meet
        self.measure: Callable[[], tuple[float, ...]] | None = None
        """Returns the operation's value, if that changes with each step that the node follows."""
        self._measured_at: tuple[int, ...] = ()
        self._awaited: list[int] = []
        self._operations: dict[int, Operation] = {}
        self._basis: tuple[object, ...] = (None,)  # from which those were worked out
        self._sure_at, self._gone_before = self._began, self.board.gone()
        self.board.node.waiting_for = lambda: (
            f"{name_nodes(self._awaited) if self._awaited else 'the others'} at {call}"
        )

    def publish(self, **fields: Any) -> None:
        self.own = self.own._replace(number=self.number, **fields)
        last = [it for it in self.board.own.operations if it.ok is not None][-1:]
        operations = (*(it for it in last if it.number < self.number), self.own)
        self.board.update(operations=operations, number=self.number, waiting=True)

    def finish(self, members: tuple[int, ...], has_quorum: bool) -> None:
        """Leave the call. The operation stays on the board, for nodes that are still in it."""
        recovery, board = self._recovery, self.board
        recovery.calls = (self.number if members else recovery.calls) + 1
        steps = recovery.steps.counts()
        operation = self.own._replace(members=members, ok=has_quorum, step=max(steps, default=0))
        operation = operation._replace(incarnations=self._incarnations(members))
        if has_quorum:
            board.note(completed=recovery.calls)
        board.update(
            operations=(operation,) * bool(members),
            number=recovery.calls,
            steps=steps,
            waiting=False,
        )

    def operations(self) -> dict[int, Operation]:
        """Return the operations in this call of the nodes that are present, by index."""
        basis = self.board.view(), self.board.own, self.own, self.number
        if not all(map(operator.is_, basis, self._basis)):
            present = self.board.present() | {self.board.index: self.board.own}
            operations = ((j, it.operation(self.number)) for j, it in sorted(present.items()))
            self._operations = {j: it for j, it in operations if it and self._holds(it)}
            self._basis = basis
        return self._operations

    def _is_other(self, operation: Operation) -> bool:
        """Return whether an operation is of another call. Both nodes find the same."""
        apart = (
            operation.call.line in self.own.other_lines or self.call.line in operation.other_lines
        )
        return apart or not operation.call.is_like(self.call)

    def _holds(self, operation: Operation) -> bool:
        if self._is_other(operation):
            return False
        if operation.ok is None:
            return operation.step in (None, self.board.own.step)
        return self.call.kind != "wrap" or self._counts_us(operation)  # Its weights have moved on.

    def members(self) -> dict[int, Status]:
        """Return the nodes that are in this call, or have finished its current attempt."""
        known = self.board.known_and_own()
        return {
            j: known[j]
            for j, operation in self.operations().items()
            if (not operation.members and not self._is_stale(known[j]))
            or operation.attempt == self.attempt != ""
            or j == self.board.index
        }

    def _is_stale(self, status: Status) -> bool:
        behind = self.board.own.step - status.step
        return self.call.kind in ("agree", "spread") and behind > self._recovery.steps.slack()

    def counted_by(self) -> Operation | None:
        """Return the operation of a node that has finished with a quorum that holds this node."""
        statuses = self.board.known_and_own().values()
        if not any(it.ok and it.number == self.number for own in statuses for it in own.operations):
            return None  # That is the usual case, and much quicker to see.
        return next(
            (it for it in self.operations().values() if it.ok and self._counts_us(it)), None
        )

    def _counts_us(self, operation: Operation) -> bool:
        members = operation.members
        return self.board.index in members and operation.incarnations == self._incarnations(members)

    def _incarnations(self, members: tuple[int, ...]) -> int:
        known = self.board.known_and_own()
        return sum(known[j].incarnation for j in members if j in known) % 2**32

    def until(self, done: Callable[[], T], limit: float = math.inf) -> Waiting[T | None]:
        """Wait within a call that has met. No step may change the weights meanwhile."""
        return self._recovery.until(done, min(limit, self.deadline), self.halts)

    def halts(self) -> Rank | None:
        """Halt other nodes' steps, unless a member has finished this call with a quorum."""
        return None if self.counted_by() else Rank.HALT

    def _follows(self) -> Rank | None:
        """Return how to meet a step that others begin while this node waits, or None to stay out.

        A step that comes after this call on another node must do so here too, unless that node has
        given the call up.
        """
        board, steps, now = self.board, self._recovery.steps, self.board.clock()
        numbers, counted = steps.senders_calls(), self.counted_by()
        if numbers or not steps.others_have_begun():
            self._sure_at = now
        elif now < self._sure_at + 2 * board.node.timing.heartbeat:
            return None  # A message or the board will soon say where that step belongs.
        if counted or any(it > self.number for it in numbers):
            if counted or not board.present(lambda it: it.number > self.number):
                return None
            board.note(absences=board.own.absences or 1)  # Its loop may now leave a pass out.
        return Rank.FOLLOWING

    def wait_for_members(
        self, deadline: float = math.inf, is_settled: Callable[[], object] = bool
    ) -> Waiting[bool]:
        """Wait for the nodes that are due. Return False if this node has missed the call.

        Also return False if catching up has brought what the call was for, as `is_settled` says.
        """
        recovery, board = self._recovery, self.board
        board.node.waits.begin()
        yield DRAIN
        while (
            verdict := (yield from recovery.until(self._judge_board, deadline, self._follows))
        ) is Verdict.RECOVER:
            yield from recovery.recover(self.deadline)
            if recovery.state is State.RECOVERING or is_settled():
                return False
        ended = board.known().get(recovery.ended_by)
        if ended and ended.number <= recovery.calls and not (board.own.absences or ended.absences):
            raise RunError(
                f"node {board.index} is at {self.call}, but node {recovery.ended_by} has ended "
                "without making that call. Every node must make it."
            )
        if verdict is Verdict.MISSED or (not verdict and recovery.state is State.BEHIND):
            return False
        if len(self.operations()) > 1 or recovery.state is State.STARTING:
            self._confirm_place()
        for line in {it.call.line for it in self.operations().values() if self._is_unnamed()}:
            if line != self.call.line:
                first, second = sorted([line, self.call.line])
                board.warn(
                    f"the averages at {first} and at {second} have met, since they have the "
                    "same shapes and no names. If they are one average, give both one name=. "
                    "If not, their result is wrong: give each its own name=."
                )
        return True

    def miss(self) -> Waiting[None]:
        """Leave a call that the cluster has made without this node."""
        recovery, board = self._recovery, self.board
        self.finish((), has_quorum=False)
        advice = "It was away or late, or they cannot hear it, as when it is behind NAT."
        if recovery.state is State.BEHIND and recovery.lag() > 0:
            advice = (
                f"Its loop is {recovery.lag()} steps behind the cluster: to keep up, loop while "
                "cluster.step is below the last step."
            )
        text = f"node {board.index} has missed the others' {self.call}. {advice}"
        board.warn(text, f"missed {self.call.line}", QUIET_SECONDS)
        yield from recovery.recover(self.deadline)

    def warn_of_missing_weights(self) -> None:
        operations = self.operations().items()
        if 0 < len(without := [j for j, it in operations if it.weight is None]) < len(operations):
            self.board.warn(
                f"the {self.call} has a weight= on some nodes, but not on {name_nodes(without)}, "
                "which counts as 1. Give every node its weight.",
                f"weights {self.call.line}",
            )

    def no_quorum(self, members: Container[int]) -> RunError:
        lacking = name_nodes([j for j in range(self.board.nodes) if j not in members])
        return RunError(
            f"node {self.board.index}: {self.call} needs {self.board.quorum} nodes, and lacks "
            f"{lacking}. They have finished, died or been cut off. To wait longer for them, "
            "raise runtime.death_timeout. To go on with fewer, set runtime.min_nodes."
        )

    def _is_unnamed(self) -> bool:
        return self.call.kind == "average" and not self.call.name

    def _confirm_place(self) -> None:
        """Take this call as the script's place among the cluster's, and warn if that is unsure."""
        known, operations = self.board.known_and_own(), self.operations()
        in_doubt = len({it.made_at for it in operations.values()}) > 1
        in_doubt &= any(known[j].absences for j in operations)
        in_doubt |= self.number != self._recovery.calls or self._recovery.has_lost_count
        in_doubt |= self._recovery.restarted_at is not None
        if self._is_unnamed() and in_doubt:
            self.board.warn(
                f"a node was away, so the average at {self.call.line} may meet the others' at "
                f"{self.call.line} in another pass of the loop. To keep passes apart, give each "
                "its own name=."
            )
        self._recovery.calls = self.number
        self._recovery.on(Event.MET)

    def _judge_board(self) -> Verdict | None:
        """Keep this node's operation published, and return None while it must go on waiting."""
        recovery, board = self._recovery, self.board
        board.note(steps=(steps := recovery.steps.counts()))
        if self.measure and steps != self._measured_at:
            self.own, self._measured_at = self.own._replace(value=self.measure()), steps
        if not (counted := self.counted_by()):
            if self._is_passed():
                recovery.on(Event.MISSED_CALL)
            if recovery.check_board():
                return Verdict.RECOVER
            if recovery.state is State.STOPPED or (
                recovery.state is State.BEHIND and self._is_missed()
            ):
                return Verdict.MISSED
            if self._differs():
                recovery.on(Event.MISSED_CALL)
                board.update(declined=self.number + 1, operations=(), waiting=True)
                if self.call.kind in ("agree", "wrap"):
                    return None
                recovery.calls, recovery.has_lost_count = recovery.calls - 1, True
                return Verdict.MISSED
        if board.own.operation(self.number) != self.own._replace(
            number=self.number, step=self._step
        ):
            self.publish(step=self._step)
        operations, present = self.operations(), board.present()
        arrived = {j for j in operations if j not in present or not self._is_stale(present[j])}
        coming = {j: it for j, it in present.items() if j not in arrived and self._may_come(it)}
        due = [j for j, it in coming.items() if self._is_due(it)] + board.unheard()
        if board.is_congested() and board.clock() < self._began + GIVE_UP_TIMEOUTS * board.timeout:
            due += [j for j in board.gone() if j not in self._gone_before]
        self._awaited = [j for j in due if not counted or j in counted.members]
        if not set(self._awaited) - set(operations):
            board.update()  # Nobody takes steps any longer, so others need our count of them.
        if self._awaited:
            return None
        quorum_timeout = board.timeout * QUORUM_TIMEOUTS.get(self.call.kind, 1)
        quorum_may_come = len(arrived) + len(coming) >= board.quorum or (
            (board.gone() or board.isolated()) and board.clock() < self._began + quorum_timeout
        )
        has_quorum = counted or len(arrived) >= board.quorum
        return Verdict.MET if has_quorum or not quorum_may_come else None

    def _may_come(self, status: Status) -> bool:
        elsewhere = (operation := status.operation(self.number)) and self._is_other(operation)
        has_passed = max(status.number, status.declined) > self.number
        return status.state in COMING and not (has_passed or elsewhere)

    def _is_due(self, status: Status) -> bool:
        """Return whether to wait for a node even if there is a quorum without it."""
        if status.state is State.BEHIND and status.steps:  # It comes, or declines at its next step.
            return True
        next_call = status.number + bool(status.operation(status.number))
        return status.state is not State.RECOVERING and next_call >= self.number

    def _differs(self) -> bool:
        """Return whether this node must give way to another call. Raise if neither was away."""
        board = self.board
        for j, it in board.present().items():
            if (operation := it.operation(self.number)) and self._is_other(operation):
                if not (it.absences or board.own.absences):
                    raise InputError(
                        f"the nodes make different calls: node {board.index} is at {self.call}, "
                        f"and node {j} at {operation.call}. Every node must call wrap, average, "
                        "agree and spread in the same order."
                    )
                ours = board.own.state is State.BEHIND, board.own.absences, board.index
                if (it.state is State.BEHIND, it.absences, j) < ours:
                    return True
        return False

    def _is_passed(self) -> bool:
        return bool(
            self.board.present(lambda it: it.completed > self.number and it.state in SOURCES)
        )

    def _is_missed(self) -> bool:
        """Find the number of this call for a node that is behind. Return True if it is over."""
        recovery, call, step = self._recovery, self.call, self.board.own.step
        jumped, leaders = recovery.may_have_jumped(), self.board.leaders().values()
        leader = max(leaders, key=lambda it: it.number, default=None)
        if self._step not in (None, step) or (
            leader and len(leader.steps) > len(self.board.own.steps)
        ):
            return True
        if jumped and recovery.restarted_at and self.board.own.steps:
            recovery.calls = max(recovery.calls, recovery.restarted_at)
        if not leader or leader.number <= recovery.calls:
            self.number = recovery.calls
            return self._is_passed() and call.kind != "agree"
        waits = call.kind in ("agree", "wrap")  # Any pass of these will do.
        last, current = leader.operation(leader.number - 1), leader.operation(leader.number)
        loops = not leader.steps and all(call.is_same(it.call) for it in leader.operations)
        just_over = last and call.is_same(last.call) and last.step == step and not loops
        if last and just_over and (jumped or waits):
            self.number = last.number
            self._confirm_place()
            return True
        at_it = current and call.is_same(current.call)
        if waits or (jumped and (at_it or loops or (leader.steps and not current))):
            self.number, self._step = leader.number, None if waits else step
            return False
        return True
