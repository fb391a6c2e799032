"""Runs a script's calls as exchanges on the engine, with no sockets and no torch."""

import logging
import math
from collections.abc import Callable

import numpy as np

from pulm.agent import NO_GRADIENT
from pulm.arrays import Vector, is_finite
from pulm.errors import InputError, RunError, name_nodes
from pulm.experiment import Experiment
from pulm.experiment.settings import AlgorithmSettings
from pulm.measures import PROJECTIONS, Projector, estimated_consensus_error
from pulm.rules import make_rule
from pulm.rules.base import Rule
from pulm_node.api.adapter import OptimizerAdapter, Slot
from pulm_node.api.calls import COLLECTIVES, Call, Kind, Rank
from pulm_node.api.member import MOST_STEPS, GiveUp, Member
from pulm_node.api.operations import TIMEOUT_ROUNDS, Gather, Mixing, Operation
from pulm_node.api.progress import Mean
from pulm_node.waits import Waiting

log = logging.getLogger("pulm")
AVERAGING, STEPPING = "pulm", "pulm-dgd"
AGREE = "Call cluster.agree() on every node after its last step, and before it saves."
AGREE_TOLERANCE = 1e-4
APART = 0.1  # Warn if the nodes' final weights differ by more than this fraction of their size.


def check_suits_a_script(experiment: Experiment) -> None:
    algorithm = experiment.algorithm
    if experiment.runtime.sync == "clock":
        raise InputError(
            'runtime.sync = "clock" is for built-in tasks and task.model. For an own loop, set '
            'runtime.sync = "neighbours".'
        )
    if algorithm.name not in (AVERAGING, STEPPING):
        raise InputError(
            "an own loop averages by pulm and trains by pulm-dgd. Remove algorithm.name."
        )
    if (algorithm.optimizer, algorithm.decay) != ("sgd", "none"):
        raise InputError(
            "an own loop steps by its own optimizer and scheduler. "
            "Remove algorithm.optimizer and algorithm.decay."
        )


class Script(Member):
    """Carries out a user script's steps and collectives on one node.

    This class is also the `Learner` that the journal and the metrics observe.
    """

    def __init__(self, experiment: Experiment, node: int, largest: int) -> None:
        super().__init__(node, experiment.nodes, largest)
        self.loss: float | None = None
        self.gradient_norm: float | None = None
        self.logged: dict[str, float] = {}
        self.logged_accuracy: float | None = None
        self.algorithm = algorithm = experiment.algorithm
        self.bytes_before = 0  # what earlier processes of this node sent
        self._seed, self._elastic = experiment.seed, experiment.elastic
        self._averaging = algorithm.model_copy(update={"name": AVERAGING, "bits": None})
        self._stepping = algorithm.model_copy(update={"name": STEPPING, "step_size": 1.0})
        self._agreeing = self._averaging.model_copy(update={"mixing": "least-squares"})
        self._projector = Projector(experiment.seed)
        self._mean = np.empty(0)
        self._certificate: float | None = None
        self._w_error: float | None = None
        self._ended_by: int | None = None
        self._left_out = 0  # steps dropped since the node `_ended_by` ended
        self._collective: Call | None = None  # the collective at which this script waits

    @property
    def step(self) -> int:
        """The cluster's step count or, if no optimizer is wrapped, its count of collectives."""
        return max((slot.steps for slot in self.slots), default=self.progress.collectives)

    @property
    def newest_step(self) -> int:
        return max((slot.newest_step for slot in self.slots), default=self.step)

    @property
    def period_steps(self) -> int:
        return self.algorithm.local_steps if self.slots else 1

    @property
    def bytes_sent(self) -> int:
        return self.bytes_before + self.engine.outbox.bytes_sent

    @property
    def round(self) -> int:
        return self.engine.pacer.round

    @property
    def recovering(self) -> bool:
        return not self.up_to_date

    @property
    def x(self) -> Vector:
        parts = [slot.adapter.weights() for slot in self.slots] or [self._mean]
        return np.concatenate(parts) if parts[1:] else parts[0]

    def certificate(self) -> float | None:
        return self._certificate

    def w_error(self) -> float | None:
        return self._w_error

    def participants(self) -> list[int] | None:
        return None

    def accuracy(self) -> float | None:
        return self.logged_accuracy

    def wrap(self, slot: Slot, call: Call) -> Waiting[None]:
        number, met = len(self.slots), False
        self.slots.append(slot)
        while not slot.current:
            yield from self.be_present()
            if not slot.current and number < self.progress.slots:
                yield from self.share(Call(Kind.OFFER, slot=number), Rank.URGENT)
            elif not slot.current and not self._passes(call):
                self._collective, met = call, True
                yield from self.share(Call(Kind.WRAP, slot=number), self._collective_rank())
                self._collective = None
            else:
                break
        if met:
            self.channel_round += TIMEOUT_ROUNDS * self.nodes + 1

    def count_step(self, slot: Slot) -> bool:
        """Count one local step, and return True if it is time to call `take_step`."""
        slot.pending += 1
        return slot.pending >= self.algorithm.local_steps or self._ended_by is not None

    def take_step(self, slot: Slot) -> Waiting[None]:
        """Average the pending steps, unless the cluster has taken them already, or has ended."""
        slot.hand_in()
        number, progress = self.slots.index(slot), self.progress
        trained, lag, passed = slot.adapter.trained(), progress.lag, False

        def mine(call: Call) -> Operation | None:
            nonlocal passed
            if passed := call.kind in COLLECTIVES and progress.owed > 0:
                raise GiveUp
            if (call.kind, call.slot) != (Kind.STEP, number):
                return None
            wider = trained & ~call.mask  # This node trains tensors that the call leaves out.
            operation = self._step(
                self._step_call(number, trained | call.mask) if wider else call, True
            )
            rank = Rank.URGENT if wider else Rank.OWED_STEP if progress.owed else Rank.STEP
            operation.rank = rank.at(slot.steps)
            return operation

        yield from self.be_present()
        in_background = self.algorithm.overlap
        # Once the cluster has stepped without us, the gradient is of weights that are gone.
        while self._ended_by is None and progress.lag == lag and not passed:
            if (yield from self.attempt(self._step_call(number, trained), mine, in_background)):
                return
            in_background = False
            yield from self.be_present()
        lost, slot.handed, slot.pending = slot.handed + slot.pending, 0, 0
        slot.adapter.take_back()
        progress.owed = max(0, progress.owed - lost)
        if self._ended_by is not None:
            self._leave_out(lost)

    def _leave_out(self, steps: int) -> None:
        """Count steps that are dropped because another node has ended, and fail on too many.

        A few are allowed: a script that skipped some steps ends a little early, and then the other
        nodes end too.
        """
        self._left_out += steps
        if self._left_out > self.progress.lag + 10 + self.step // 4:
            raise RunError(
                f"node {self._ended_by} ended after {self.step} steps, and node {self.node} has "
                f"many more batches, so they would end with different weights. {AGREE}"
            )

    def _step_call(self, number: int, mask: int) -> Call:
        slot = self.slots[number]
        layout, size = slot.adapter.describe(mask)
        rounds = self._stepping.rounds_in(slot.steps // self.period_steps) if self.nodes > 1 else 1
        return Call(Kind.STEP, slot.steps, number, layout, mask, rounds, size)

    def _step(self, call: Call, own: bool) -> Operation:
        adapter = self.slots[call.slot].adapter
        if (layout := adapter.describe(call.mask)[0]) != call.layout:
            raise InputError(
                f"at step {call.number}, node {self.node} trains {layout} and another node "
                f"{call.layout}. Give all nodes the same model, of the same type."
            )
        if not own:
            self.slots[call.slot].hand_in()
        x, g = adapter.open_step(call.mask, own)
        if not (is_finite(x) and is_finite(g)):
            raise RunError(
                f"node {self.node} has a gradient that is not finite at step {call.number}. "
                "Lower the learning rate, or leave such a step out."
            )
        if own:
            self.gradient_norm = adapter.gradient_norm
        rule = make_rule(self._stepping, self.node, self.nodes, x, self._seed)
        rule.begin(call.number, g)
        return Mixing(call, rule)

    def average(self, x: Vector, call: Call, tolerance: float) -> Waiting[Mean]:
        def begin(chosen: Call) -> Operation:
            return Mixing(chosen, self._begun(self._averaging, x), tolerance)

        call, operation = call._replace(bytes_=x.nbytes + 8 * self.nodes), None
        while not operation:
            if not self.progress.missed:
                yield from self.be_present()
            if mean := self.progress.recall(call):
                return mean
            if self._passes(call):
                # The node gets its own value back, with the certificate of w = e_i.
                return Mean(x, 2 - 2 / self.nodes, 0, 1 if self._elastic else self.nodes)
            operation = yield from self._take_part(call, begin)
        assert isinstance(operation, Mixing)
        nodes = len(operation.rule.participants() or range(self.nodes))
        mean = Mean(
            operation.rule.x, operation.rule.certificate() or 0.0, operation.heard_rounds, nodes
        )
        self.progress.keep(call, mean)
        if not self.slots:
            self._mean = mean.value
            self.engine.journal.note_step()
        return mean

    def agree(self, call: Call) -> Waiting[None]:
        """Average each optimizer's weights, and then give all nodes one node's copy of the mean."""
        for number, slot in enumerate(self.slots):
            yield from self.be_present()
            x, rounds = slot.adapter.weights(), 20 + 5 * self.nodes
            call = call._replace(slot=number, layout=f"{len(x)} {x.dtype}", rounds=rounds)
            call = call._replace(bytes_=x.nbytes + x.itemsize * self.nodes)

            def begin(chosen: Call, adapter: OptimizerAdapter = slot.adapter) -> Operation:
                rule = self._begun(self._agreeing, adapter.weights())
                return Mixing(chosen, rule, AGREE_TOLERANCE)

            operation = None
            while not (operation or self._passes(call)):
                operation = yield from self._take_part(call, begin)
            if isinstance(operation, Mixing):
                slot.adapter.set_weights(operation.rule.x)
                slot.steps, slot.handed, slot.pending = slot.newest_step, 0, 0
                yield from self.share(Call(Kind.WRAP, slot=number), Rank.END)
                yield from self.be_present()

    def spread(self, call: Call) -> Waiting[float]:
        yield from self.be_present()
        call, operation = call._replace(rounds=TIMEOUT_ROUNDS * self.nodes), None
        while not (operation or self._passes(call)):
            operation = yield from self._take_part(call, self._gather)
        if not isinstance(operation, Gather):
            return float("nan")
        if (missing := operation.missing()) and not self._elastic:
            log.warning("node %d: the spread leaves out %s.", self.node, name_nodes(missing))
        return math.sqrt(estimated_consensus_error(operation.projections()))

    def end(self, kind: Kind) -> Waiting[None]:
        """Announce this script's end by END or CLOSE, and warn if the nodes' weights differ."""
        call = Call(
            kind, self.progress.given_up, rounds=TIMEOUT_ROUNDS * self.nodes, node=self.node
        )

        def mine(chosen: Call) -> Operation | None:
            if chosen.kind not in (Kind.END, Kind.CLOSE):
                return None
            operation = self._gather(chosen)
            operation.rank = Rank.END.at(0)
            return operation

        operation = None
        while self.slots and self._ended_by is None and not operation:
            yield from self.be_present()
            operation = yield from self.attempt(call, mine)
        if self._left_out:
            log.warning(
                "node %d left out its last %d steps, since node %d had ended. %s",
                *(self.node, self._left_out, self._ended_by),
                "The cluster had taken them." if self._left_out <= self.progress.lag else AGREE,
            )

    def _gather(self, call: Call) -> Operation:
        projections = self._projector(self.x) if self.up_to_date and self.slots else None
        call = call._replace(bytes_=8 * self.nodes * (PROJECTIONS + 1))
        return Gather(call, self.node, self.nodes, projections)

    def _begun(self, algorithm: AlgorithmSettings, x: Vector) -> Rule:
        rule = make_rule(algorithm, self.node, self.nodes, x, open_seats=self._elastic)
        rule.begin(0, NO_GRADIENT)
        return rule

    def _collective_rank(self) -> Rank:
        return Rank.UNSURE if self.progress.unsure else Rank.COLLECTIVE

    def _take_part(
        self, call: Call, begin: Callable[[Call], Operation]
    ) -> Waiting[Operation | None]:
        def mine(chosen: Call) -> Operation | None:
            same = (chosen.kind, chosen.slot, chosen.name) == (call.kind, call.slot, call.name)
            here = call.name or call.caller.may_be(chosen.caller, anywhere=self.progress.unsure)
            if not (same and chosen.layout == call.layout):
                return None
            if call.kind is Kind.AVERAGE and not here:
                return None
            # Use the cluster's count of collectives, which also grows while this node only serves
            # other collectives.
            operation = begin(chosen._replace(number=self.progress.collectives))
            operation.rank = self._collective_rank().at(MOST_STEPS - self.progress.collectives)
            return operation

        self._collective = call
        operation = yield from self.attempt(call, mine)
        self._collective = None
        if not (operation or self.progress.missed):
            yield from self.be_present()
        return operation

    def _passes(self, call: Call) -> bool:
        """Return True if this node must skip the collective: it ran already, or a script ended."""
        progress = self.progress
        if progress.missed and call.kind is not Kind.WRAP:
            progress.missed -= 1
        elif self._ended_by is None:
            return False
        elif not progress.lag:
            raise RunError(
                f"node {self.node} is at {call.words()}, but node {self._ended_by} has ended "
                "without making that call. Every node must make it."
            )
        if call.kind is not Kind.AVERAGE:  # A missed average shows in its certificate.
            log.warning("node %d was away, and has missed %s.", self.node, call.words())
        return True

    def serve(self, call: Call) -> Operation:
        if call.kind is Kind.STEP:
            ready = call.slot < len(self.slots) and self.slots[call.slot].current
            return self._step(call, own=False) if ready else Operation(call)
        if call.kind in COLLECTIVES and self._collective and not self.progress.unsure:
            raise InputError(
                f"the nodes make different calls: node {self.node} is at "
                f"{self._collective.words()}, and another at {call.words()}. Every node must call "
                "wrap, average, agree and spread in the same order. If two lines are one average, "
                "give both one name=."
            )
        return self._gather(call) if call.kind in (Kind.END, Kind.CLOSE) else Operation(call)

    def note(self, operation: Operation) -> None:
        call, progress = operation.call, self.progress
        if isinstance(operation, Mixing):
            operation.rule.end()
            self._certificate, self._w_error = (
                operation.rule.certificate(),
                operation.rule.w_error(),
            )
        if call.kind is Kind.STEP:
            self.channel_round, progress.stepped = self.channel_round + call.rounds, True
            if isinstance(operation, Mixing):
                slot = self.slots[call.slot]
                slot.adapter.close_step(call.mask, operation.own, operation.rule.x)
                slot.steps, slot.handed = slot.steps + self.period_steps, 0
                if slot.steps > max((it.steps for it in self.slots if it is not slot), default=0):
                    self.engine.journal.note_step()
        elif call.kind is Kind.WRAP:
            progress.slots = max(progress.slots, call.slot + 1)
        elif call.kind in COLLECTIVES:
            self.channel_round += call.rounds + 1
            progress.collectives = max(progress.collectives, call.number + 1)
            if operation.own:
                progress.unsure, progress.owed = False, 0
        elif isinstance(operation, Gather):
            self._note_end(operation)

    def _note_end(self, operation: Gather) -> None:
        projections, node = operation.projections(), operation.call.node
        if operation.call.kind is Kind.END:
            self._ended_by = node
            self.progress.lag += 0 if operation.own else operation.call.number
        elif not operation.own:
            log.warning(
                "node %d left at step %d, and node %d goes on without it. If it has only run out "
                "of batches, they will end apart. %s",
                *(node, self.step, self.node, AGREE),
            )
        if len(projections):
            distance = estimated_consensus_error(projections) ** 0.5
            size = float(np.linalg.norm(projections.mean(axis=0)))
            if distance > APART * size and operation.own:
                log.warning(
                    "node %d ends apart: weights of size %.2g differ by %.2g between nodes. %s",
                    *(self.node, size, distance, AGREE),
                )
        if operation.own and (missing := operation.missing()) and not self._elastic:
            log.warning(
                "node %d ends without word of %s, whose weights may be others.",
                *(self.node, name_nodes(missing)),
            )
