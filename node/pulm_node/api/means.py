"""The collective `average`: small values by gossip, others by PULM, and early ones from memory."""

import math

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm.errors import RunError, name_nodes
from pulm_node.api.averaging import Averaging, Estimate
from pulm_node.api.calls import Average, Call
from pulm_node.api.collective import Collective
from pulm_node.api.piece_mean import exact_mean, shares_of
from pulm_node.api.recovery import Recovery
from pulm_node.sync.pacer import advice_when_unheard
from pulm_node.waits import QUIET_SECONDS, Waiting

SMALL = 32  # So many numbers travel in a status.
MOST_KEPT, MOST_KEPT_NUMBERS = 256, 2**17


class Means:
    """Makes a script's averages, and keeps those before the first step for restarted scripts."""

    def __init__(self, recovery: Recovery, averaging: Averaging) -> None:
        self._recovery, self._board, self._averaging = recovery, recovery.board, averaging
        self.last: Vector = np.empty(0)
        """The last mean of a script that has no optimizer."""
        self.recalled = 0
        """How many of the kept averages this script has passed: all, once it has stepped."""

    def average(
        self,
        x: Vector,
        call: Call,
        tolerance: float,
        rounds: int,
        timeout: float = math.inf,
        weight: float | None = None,
    ) -> Waiting[Average]:
        board, steps, now = self._board, self._recovery.steps, self._board.clock()
        self._recovery.check_size(x.nbytes)
        # Gossip does not pass through the channel model, so simulated faults need PULM's rounds.
        network = board.experiment.network
        by_gossip = len(x) <= SMALL and network.kind == "full" and not network.loss
        own = tuple(x.tolist()) if by_gossip else None
        collective = Collective(self._recovery, call, own, now + timeout, weight)
        limit = now + timeout / (1 if by_gossip else 2)
        if self._kept(call) or not (
            yield from collective.wait_for_members(limit, lambda: self._kept(call))
        ):
            if kept := self._recall(collective):
                return kept
            yield from collective.miss()
            steps.channel_round += (rounds + 1) * (not steps.slots)
            return Average(x, 2 - 2 / board.nodes, 0, 1, (board.index,), ok=False)
        collective.warn_of_missing_weights()
        if by_gossip:
            found, value = _from_the_board(collective, len(x))
        else:
            value = np.empty_like(x)
            found = yield from self._averaging.run(collective, x, value, tolerance, rounds)
        steps.channel_round += rounds + 1
        count, has_quorum = len(found.members), len(found.members) >= board.quorum
        collective.finish(found.members, has_quorum)
        if not is_finite(value):
            raise RunError(f"the {call} is too large for float64. Scale the values down.")
        # Scripts that only know the certificate must see from it too that there was no quorum.
        certificate = found.certificate + (0 if has_quorum else 2 - 2 * count / board.nodes)
        ok = has_quorum and found.has_weight and certificate <= tolerance
        mean = Average(value, certificate, found.rounds, count, found.members, ok)
        self._warn_if_short(collective, mean, tolerance, found.has_weight)
        self._keep(call, mean)
        return mean

    def _warn_if_short(
        self, collective: Collective, mean: Average, tolerance: float, has_weight: bool
    ) -> None:
        board = self._board
        lacking = [j for j in range(board.nodes) if j not in mean.members]
        if mean.nodes < board.quorum:
            text = f"is not ok: it needs {board.quorum} nodes, and lacks {name_nodes(lacking)}."
            if board.gone():
                text += f" {advice_when_unheard(board.experiment.runtime, board.node.inbox)}"
        elif mean.certificate > tolerance > 0:
            text = (
                f"is not ok: after {mean.rounds} rounds of attempt {collective.attempts}, its "
                f"certificate is still {mean.certificate:.1e}. Allow more rounds or time."
            )
        elif not has_weight:
            text = "is not ok: all its members have a weight of 0."
        elif lacking and not board.experiment.elastic:
            text = f"leaves out {name_nodes(lacking)}."
        else:
            return
        topic = f"{mean.ok} {lacking}"
        board.warn(f"node {board.index}: the {collective.call} {text}", topic, QUIET_SECONDS)

    def _keep(self, call: Call, mean: Average) -> None:
        """Keep a mean for the journal, and for restarts."""
        steps, kept = self._recovery.steps, self._recovery.kept
        if not steps.stepped and max(len(kept), self.recalled) < MOST_KEPT:
            room = MOST_KEPT_NUMBERS - sum(len(it[1] or ()) for it in kept)
            value = mean.value.tolist() if len(mean.value) <= room else None
            kept.append([call, value, mean.certificate, mean.members, mean.ok])
            self.recalled = len(kept)
        steps.certificate = mean.certificate
        if not steps.slots:
            self.last = mean.value
            self._board.node.engine.journal.note_step()

    def _others_train(self) -> bool:
        return any(it.steps for it in self._board.known().values())

    def _kept(self, call: Call) -> list[int]:
        """Return where among the kept averages a restarted script's call is, if it is."""
        kept = self._recovery.kept if self._recovery.restarted_at is not None else []
        found = [at for at, it in enumerate(kept) if call.is_same(Call(*it[0]))]
        if self._others_train():
            return [at for at in found if at >= self.recalled]
        return found * (found == [self._recovery.calls])  # A loop of averages joins at the present.

    def _recall(self, collective: Collective) -> Average | None:
        for at in self._kept(collective.call)[:1]:
            (_, value, certificate, members, ok), self.recalled = self._recovery.kept[at], at + 1
            if value is not None:
                collective.finish((), has_quorum=False)
                return Average(np.array(value), certificate, 0, len(members), tuple(members), ok)
            if self._others_train():
                raise RunError(
                    f"this script was restarted, and the {collective.call} was too large for the "
                    "others to keep. Save its result with the checkpoint, and do not make it again."
                )
        return None


def _from_the_board(collective: Collective, size: int) -> tuple[Estimate, Vector]:
    """Return the exact mean of the values that have travelled in the members' statuses."""
    members = {j: it for j, it in collective.operations().items() if len(it.value or ()) == size}
    weights = [it.weight for it in members.values()]
    found = Estimate(0.0, 0, tuple(members), has_weight=any(it != 0 for it in weights))
    mean = exact_mean([np.array(it.value, float) for it in members.values()], shares_of(weights))
    return found, np.full(size, np.nan) if mean is None else mean
