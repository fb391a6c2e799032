"""How a script leaves the cluster, and the warnings that its end may deserve."""

import logging
from contextlib import nullcontext

import numpy as np

from pulm.errors import name_nodes
from pulm.measures import estimated_consensus_error
from pulm.runs.completeness import LOW_SHARE, overdue_updates
from pulm_node.api.board import FINAL
from pulm_node.api.calls import State, Status
from pulm_node.api.recovery import Recovery
from pulm_node.api.step import Rank
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
AGREE = "Call cluster.agree() on every node after its last step, and before it saves."
APART = 0.1  # Warn if the nodes' final weights differ by more than this fraction of their size.


def end(recovery: Recovery, is_last: bool) -> Waiting[None]:
    """Leave, once no node needs this one. If `is_last`, also end the other nodes' training."""
    with recovery.board.extended_timeouts() if recovery.steps.slots else nullcontext():
        yield from _stay_while_needed(recovery, is_last)
        _warn(recovery)


def _stay_while_needed(recovery: Recovery, is_last: bool) -> Waiting[None]:
    board, steps = recovery.board, recovery.steps

    def needs_us(it: Status) -> bool:
        at_a_call = bool(it.operation(it.number))
        soon_over = is_last and it.number == recovery.calls and it.step <= board.own.step
        return it.state not in FINAL and (it.number < recovery.calls if at_a_call else soon_over)

    board.node.waiting_for = lambda: "the other scripts to see that this one has ended"
    if steps.slots:
        yield from recovery.recover()
    in_step = recovery.state is State.UP_TO_DATE and not (steps.alone or steps.counted_back)
    board.note(projections=recovery.projections(), waiting=True)
    if is_last and in_step and steps.slots:
        board.update(state=State.ENDED)
        yield from _offer_weights(recovery)
    else:
        # On moving links, the node that has ended may be out of reach without the others.
        if is_last and board.links_move and recovery.state is State.STOPPED:
            yield from _offer_weights(recovery)
        board.update(state=State.LEFT)
        board.node.engine.leave()
        deadline = board.clock() + 2 * board.timeout
        yield from recovery.until(lambda: not board.present(needs_us), deadline)
    board.update(waiting=False)


def _offer_weights(recovery: Recovery) -> Waiting[None]:
    """Stay until all have ended. Under extended timeouts, also wait a while for isolated nodes."""
    board = recovery.board
    deadline = board.clock() + board.allowed_silence - board.timeout

    def is_over() -> bool:
        return recovery.all_have_ended() and not (board.isolated() and board.clock() < deadline)

    yield from recovery.until(is_over, rank=lambda: Rank.HALT)


def _warn(recovery: Recovery) -> None:
    board, slots, own = recovery.board, recovery.steps.slots, recovery.board.own
    left_out = max((slot.left_out for slot in slots), default=0)
    if left_out and recovery.ended_by >= 0:
        advice = "The cluster had taken them." if left_out <= recovery.missed_steps() else AGREE
        said = "node %d left out its last %d steps, since node %d had ended. %s"
        log.warning(said, board.index, left_out, recovery.ended_by, advice)
    share_away = max((slot.share_away() for slot in slots), default=0)
    if 1 - share_away < LOW_SHARE and not board.experiment.elastic:
        log.warning(
            "node %d was away for up to %.0f%% of the last quarter's steps, so the model may lean "
            "towards the other nodes' data. Validate it on this node's data, or train on.",
            board.index,
            100 * share_away,
        )
    if counts := recovery.steps.update_counts():
        for sentence in overdue_updates({board.index: counts}):
            log.warning("%s", sentence)
    ends = {j: it for j, it in board.known().items() if it.projections}
    alike = (it for it in ends.values() if it.step == own.step or it.state is not State.LEFT)
    rows = np.array([it.projections for it in (own, *alike) if own.projections])
    distance = estimated_consensus_error(rows) ** 0.5 if rows.size else 0.0
    if distance and distance > APART * (size := float(np.linalg.norm(rows.mean(axis=0)))):
        said = "node %d ends apart: weights of size %.2g differ by %.2g between nodes. %s"
        log.warning(said, board.index, size, distance, AGREE)
    gone = [j for j in board.gone() if j not in ends]
    if gone and slots and not board.experiment.elastic:
        said = "node %d ends without having heard from %s, whose weights may differ from its own."
        log.warning(said, board.index, name_nodes(gone))
