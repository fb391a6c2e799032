"""The collectives on a script's weights: `wrap`, `agree` and `spread`."""

import logging
import math
from collections.abc import Sequence
from contextlib import ExitStack

import numpy as np

from pulm.errors import InputError, RunError, name_nodes
from pulm.measures import estimated_consensus_error
from pulm.pieces import Joined, has_only_finite
from pulm.timed import Timer
from pulm_node.api.adapter import Slot
from pulm_node.api.averaging import Averaging, Estimate
from pulm_node.api.calls import Agreement, Call, Operation, State, Want
from pulm_node.api.collective import Collective
from pulm_node.api.recovery import Event, Recovery
from pulm_node.efforts import GossipedEfforts
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
AGREE_TOLERANCE, AGREE_ROUNDS = 1e-4, 10_000
NO_AVERAGE = "updates"  # in place of the tag of an attempt
# Each call moves the channel model on by a fixed number of rounds, so that runs repeat.
CHANNEL_ROUNDS_A_NODE = 50


def wrap(recovery: Recovery, slot: Slot, call: Call) -> Waiting[None]:
    """Give this optimizer the weights of the node with the highest step."""
    board, steps = recovery.board, recovery.steps
    layout, size = slot.adapter.describe(slot.mask)
    if steps.by_clock and steps.slots:
        raise InputError(
            'runtime.sync = "clock" trains with one optimizer. Give it several parameter '
            "groups, or choose another runtime.sync."
        )
    steps.slots.append(slot)
    recovery.check_size(size)
    if slot.sparse:
        recovery.check_size(slot.sparse.message_bytes(slot.mask), in_pieces=False)
    board.note(weights=tuple(it.weight for it in steps.slots))
    if (algorithm := board.experiment.algorithm).local_seconds:
        efforts = GossipedEfforts(board.node, algorithm, len(steps.slots) - 1)
        slot.timer = Timer(
            algorithm, efforts, 1.0 if slot.weight is None else slot.weight, board.clock
        )
    # Sparse updates never draw weights together, so weights that they did not make must be shared.
    resumed = slot.resumed_at is not None and not (slot.sparse and slot.sparse.relay.is_unnamed)
    call = call._replace(layout=layout * bool(steps.by_clock))  # No vote compares it later.
    collective = Collective(
        recovery, call, (slot.steps, resumed, steps.pacer.round), weight=slot.weight
    )
    with board.extended_timeouts():
        yield from _take_first_weights(recovery, collective, slot, resumed)


def _take_first_weights(
    recovery: Recovery, collective: Collective, slot: Slot, resumed: bool
) -> Waiting[None]:
    board, steps = recovery.board, recovery.steps
    while not slot.shared and recovery.state is not State.STOPPED:
        if (yield from collective.wait_for_members(is_settled=lambda: slot.shared)):
            if len(collective.operations()) < board.quorum:
                raise collective.no_quorum(collective.operations())
            collective.warn_of_missing_weights()
            yield from steps.enter()
            values = {j: it.value or (0, 0, 0) for j, it in collective.operations().items()}
            # Nodes that have all resumed from one step go on as they were, each with its own.
            keeps_own = resumed and len({it[:2] for it in values.values()}) == 1
            steps.channel_round += CHANNEL_ROUNDS_A_NODE * board.nodes + 1
            steps.channel_round = slot.resumed_at or steps.channel_round
            if (
                yield from _share(recovery, collective, [] if keeps_own else [slot])
            ) or slot.shared:
                slot.shared = True
                slot.restart_timer()
                steps.begin_at(int(max(it[2] for it in values.values())))
                return collective.finish(tuple(values), has_quorum=True)
        if not slot.shared:
            recovery.on(Event.MISSED_STEPS)
            yield from recovery.recover()
    collective.finish((), has_quorum=False)
    if not slot.shared:
        raise collective.no_quorum([board.index])


def agree(
    recovery: Recovery, averaging: Averaging, call: Call, counts: Sequence[int]
) -> Waiting[Agreement]:
    """Average the weights, and then give all members one node's copy of the mean.

    Where all hear all, they have the same bits already, and only checksums travel for that.
    Weights that sparse updates have made need no average: the copy is that with the most updates.
    `counts` are then the script's steps, before a short last period counted as a whole one.
    """
    board, steps, slots = recovery.board, recovery.steps, recovery.steps.slots
    collective = Collective(recovery, call, weight=slots[0].weight)
    if models := [slot.sparse for slot in slots if slot.sparse]:
        is_edited = any(it.is_edited() for it in models)
        # The first number chooses the source. Then come `is_edited`, and each optimizer's steps.
        collective.measure = lambda: (
            sum(it.relay.applied.count() for it in models),
            is_edited,
            *(max(count, it.steps - steps.period) for count, it in zip(counts, slots, strict=True)),
        )
    else:
        _settle(slots)
        # The node with the most steps since the last averaging gives all its count.
        collective.measure = lambda: (max(slot.newest_step - slot.steps for slot in slots),)
    board.ask_again()
    if (yield from collective.wait_for_members()):
        values = np.array([it.value for it in collective.operations().values() if it.value])
        if models and not values[:, 1].any():
            collective.attempt = NO_AVERAGE
            collective.publish(attempt=NO_AVERAGE)
            found = Estimate(0.0, 0, tuple(collective.members()))
            is_taken = len(found.members) >= board.quorum
        else:
            found, is_taken = yield from _take_mean(recovery, averaging, collective)
        steps.channel_round += (21 + 5 * board.nodes) * len(slots)
        has_quorum = len(found.members) >= board.quorum
        if is_taken:
            statuses = collective.members().values()
            for number, slot in enumerate(slots):
                fewest = min(it.steps[number] for it in statuses if it.steps[number:])
                count = (
                    values[:, 2 + number].max()
                    if models
                    else fewest + slot.newest_step - slot.steps
                )
                slot.move_to(int(count), returning=False)
            collective.publish(members=found.members)
            if (yield from _share(recovery, collective, slots)):
                steps.begin_at(0)
                steps.alone = steps.counted_back = False  # The loops and the weights have met.
                collective.finish(members := collective.own.members, has_quorum=True)
                _warn_if_trained_apart(recovery, call)
                return Agreement(members, share_alone=steps.share_alone)
        elif not any(len(it.members) >= board.quorum for it in collective.operations().values()):
            collective.finish(found.members, has_quorum=False)
            if not has_quorum:
                raise collective.no_quorum(found.members)
            raise RunError(
                f"node {board.index}: {call} found no mean. Check that the weights are finite, "
                "and that messages of their size get through."
            )
    recovery.missed_agreement = collective.number
    recovery.on(Event.MISSED_STEPS)
    yield from collective.miss()
    if not recovery.has_fetched:
        raise collective.no_quorum([board.index])
    return Agreement((), ok=False)


def _warn_if_trained_apart(recovery: Recovery, call: Call) -> None:
    board, share = recovery.board, recovery.steps.share_alone
    if share > 1 / 2 and not board.experiment.elastic:
        board.warn(
            f"node {board.index} took {share:.0%} of its recent steps without hearing another "
            f"node. So {call} has averaged models that were trained apart, and the result may fit "
            "nobody's data. Check the links, and train on."
        )


def _settle(slots: list[Slot]) -> None:
    for slot in slots:
        slot.adapter.settle()


def _take_mean(
    recovery: Recovery, averaging: Averaging, collective: Collective
) -> Waiting[tuple[Estimate, bool]]:
    """Average the weights, and give the model the mean if that is good. Return whether it is."""
    adapters = [slot.adapter for slot in recovery.steps.slots]
    _settle([slot for slot in recovery.steps.slots if slot.sparse])
    with ExitStack() as stack:
        for slot in recovery.steps.slots:
            stack.enter_context(slot.drafted())
        x, mean = Joined([it.weights() for it in adapters]), Joined([it.draft() for it in adapters])
        recovery.check_size(len(x) * x.dtype.itemsize)
        limits = AGREE_TOLERANCE, AGREE_ROUNDS, "least-squares"
        found = yield from averaging.run(collective, x, mean, *limits)
        is_exact = found.certificate <= AGREE_TOLERANCE and has_only_finite(mean)
        if is_good := is_exact and len(found.members) >= recovery.board.quorum:
            for slot in recovery.steps.slots:
                slot.adapter.take_draft()
                if slot.sparse:
                    slot.sparse.relay.forget_updates()
    return found, is_good


def _share(recovery: Recovery, collective: Collective, slots: list[Slot]) -> Waiting[bool]:
    """Give all that take part the weights of one of them. Return False if this node is left out.

    The source is the node with the highest value in its operation. If it goes, the next takes over.
    """
    board, is_wrap = recovery.board, collective.call.kind == "wrap"

    def sharing() -> dict[int, Operation]:
        operations = collective.operations().items()
        return {
            j: it for j, it in operations if is_wrap or it.members or j in collective.own.members
        }

    def source() -> int | None:
        operations = sharing()
        finished = (it.source for it in operations.values() if it.ok)
        return next(finished, max(operations, key=lambda j: ((operations[j].value or (0,))[0], -j)))

    def holders() -> set[int]:
        return {j for j, it in sharing().items() if it.source == chosen}

    def is_lost() -> bool:
        under_way = {j for j, it in sharing().items() if it.ok is None}
        return source() != chosen or chosen not in under_way

    def is_over() -> bool:
        lacking = [it for it in sharing().values() if it.ok is None and it.source != chosen]
        return not lacking or source() != chosen or bool(collective.counted_by())

    while (chosen := source()) is not None:
        yield from collective.until(lambda: chosen in {board.index, *holders()} or is_lost())
        for slot in slots:
            occasion = f"{collective.number} {collective.attempt}"
            want = Want(chosen, occasion, recovery.steps.slots.index(slot))
            if chosen == board.index:
                slot.shared = True
                if slot.sparse:
                    slot.sparse.relay.name_weights()
            elif (yield from recovery.take_state(want, is_lost, collective.halts)) is None:
                break
        else:
            collective.publish(source=chosen, members=sharing().get(chosen, collective.own).members)
            yield from collective.until(is_over)
            if source() == chosen:
                return len(holders()) >= board.quorum or bool(collective.counted_by())
        if source() == chosen:
            break
    return False


def spread(recovery: Recovery, call: Call) -> Waiting[float]:
    """Return how far apart the nodes' weights are, from their projections on the board."""
    board, collective = recovery.board, Collective(recovery, call)
    collective.measure = recovery.projections
    if not (yield from collective.wait_for_members()):
        yield from collective.miss()
        return math.nan
    rows = {j: it.value for j, it in collective.operations().items() if it.value}
    recovery.steps.channel_round += CHANNEL_ROUNDS_A_NODE * board.nodes + 1
    collective.finish(tuple(rows), has_quorum := len(rows) >= board.quorum)
    lacking = [j for j in range(board.nodes) if j not in rows]
    if lacking and not (has_quorum and board.experiment.elastic):
        log.warning("node %d: the spread leaves out %s.", board.index, name_nodes(lacking))
    return estimated_consensus_error(np.array([*rows.values()])) ** 0.5 if has_quorum else math.nan
