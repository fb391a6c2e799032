"""One node's arithmetic for one piece of an `average` or an `agree`. It has no I/O.

Weights are known from the board before the rounds. With m members, member j's input goes into PULM
times m · share_j, so the plain mean that PULM finds is the weighted one.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pulm.agent import NO_GRADIENT
from pulm.arrays import Vector, is_finite
from pulm.rules import make_rule
from pulm.rules.base import Rule, first_message
from pulm_node.api.board import Board

HEADROOM = 2.0**-16  # float64 is scaled by this, which changes no bit, so that no sum overflows.
CACHED = 2**14  # So many numbers of each input fit into the processor's cache together.
NOISE = 64  # PULM's own rounding moves a float32 by less than so many times its last bit.


class Message(NamedTuple):
    """What a member has sent: its input as it is, or PULM's z and w."""

    member: int
    is_input: bool
    numbers: Vector


def shares_of(weights: Sequence[float | None]) -> Vector:
    """Return the weights over their sum, or equal shares if all are 0. None counts as 1."""
    given = np.array([1.0 if it is None else it for it in weights])
    given = given / given.max() if given.any() else np.ones(len(given))
    return np.asarray(given / given.sum())


def exact_mean(inputs: Sequence[Vector], shares: Vector) -> Vector | None:
    """Return the weighted mean, or None if an input is not finite.

    It adds up the differences from one input, so a number that all have alike keeps its bits.
    """
    first = int(shares.argmax())
    base, mean = inputs[first], np.empty_like(inputs[first])
    others = [(it, shares[j] / shares[first]) for j, it in enumerate(inputs) if j != first]
    room = np.empty((2, min(CACHED, len(base))), base.dtype)
    with np.errstate(all="ignore"):
        for part in (slice(at, at + CACHED) for at in range(0, len(base), CACHED)):
            total, difference = room[:, : len(own := base[part])]
            total[:] = 0
            for it, ratio in others:
                np.subtract(own, it[part], out=difference)
                total += difference if ratio == 1 else float(ratio) * difference
            total *= float(shares[first])
            np.subtract(own, total, out=mean[part])
            if not is_finite(total):  # The difference of two huge numbers may overflow.
                if not is_finite(rows := np.array([it[part] for it in inputs])):
                    return None
                mean[part] = (shares.astype(base.dtype)[:, None] * rows).sum(axis=0)
    return mean


class PieceMean:
    """A node's estimate of one piece's mean. PULM runs only if the first round was not enough."""

    def __init__(
        self, board: Board, x: Vector, members: tuple[int, ...], shares: Vector, mixing: str
    ) -> None:
        self.x, self.members, self._node = x, members, board.index
        self._shares = shares
        self._factors = shares * len(members) if np.ptp(shares) else None
        self._headroom = HEADROOM if x.itemsize == 8 else 1.0
        own = board.experiment.algorithm
        changes = {"name": "pulm", "bits": None, "mixing": mixing or own.mixing}
        self._algorithm = own.model_copy(update=changes)
        self._exact: Vector | None = x if len(members) == 1 else None
        self.value: Vector | None = None
        """The mean, once the node has settled on one. It has this certificate and these rounds."""
        self.certificate, self.rounds = 2.0, 0

    @cached_property
    def _rule(self) -> Rule:
        place = self.members.index(self._node)
        rule = make_rule(self._algorithm, place, len(self.members), self._scaled(self.x, place))
        rule.begin(0, NO_GRADIENT)
        return rule

    def _scaled(self, x: Vector, place: int) -> Vector:
        return x * (self._headroom * (1 if self._factors is None else float(self._factors[place])))

    def current_certificate(self) -> float:
        """Return a bound on the error, over the largest norm of an input as it was given."""
        if self._exact is not None:
            return 0.0
        has_begun = "_rule" in vars(self)
        plain = self._rule.certificate() or 0.0 if has_begun else 2 - 2 / len(self.members)
        return plain * (1 if self._factors is None else float(self._factors.max()))

    def message(self, round: int) -> memoryview:
        if not round:
            return self.x.data
        if self._exact is None:
            return self._rule.speak().data
        w = np.full(len(self.members), 1 / len(self.members), self.x.dtype)
        return np.concatenate([self._exact * self._headroom, w]).data

    def hear(self, messages: Sequence[Message]) -> None:
        inputs = {it.member: it.numbers for it in messages if it.is_input} | {self._node: self.x}
        if self._exact is None and len(inputs) == len(self.members):
            self._exact = exact_mean([inputs[j] for j in self.members], self._shares)
        if self._exact is None:
            self._rule.hear([self._as_rule_message(it) for it in messages if is_finite(it.numbers)])

    def _as_rule_message(self, message: Message) -> Vector:
        if not message.is_input:
            return message.numbers
        place = self.members.index(message.member)
        return first_message(self._scaled(message.numbers, place), place, len(self.members))

    def settle(self, rounds: int) -> None:
        """Take the present estimate as the mean."""
        self.certificate, self.rounds = self.current_certificate(), rounds
        if self._exact is not None or not rounds:
            self.value = self.x if self._exact is None else self._exact
            return
        self._rule.end()
        with np.errstate(over="ignore"):
            self.value = self._rule.x / self._headroom
        if self.x.itemsize == 4:  # A weight that all nodes have alike then keeps its bits.
            is_noise = np.abs(self.value - self.x) <= NOISE * np.spacing(np.abs(self.x))
            np.copyto(self.value, self.x, where=is_noise)
