"""One step of a script as an exchange: its description, and its rounds, piece after piece.

A small model is one piece. Each piece of a large one has its own rule, and so its own w, and its
own rounds in the record. All pieces meet the same rounds of the channel model. The results go into
a draft, and the model changes only once the last piece is over: see `steps.py`.
"""

import hashlib
import json
from collections.abc import Callable, Sequence
from enum import IntEnum
from functools import partial
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from pulm.arrays import Shape, Vector
from pulm.errors import RunError
from pulm.pieces import cut, overlaps
from pulm.rules.base import Rule, State
from pulm.rules.rounded_updates import RoundedUpdates
from pulm_coordinator.rounds import Vote
from pulm_net import wire
from pulm_node.api.adapter import Factors, OptimizerAdapter, StepVectors
from pulm_node.api.kept_rules import KeptRules
from pulm_node.api.sparse_step import SparseMixing
from pulm_node.engine import Engine, Exchange

MOST_BYTES = 12_000


class Rank(IntEnum):
    """Of different calls in one round, the lowest rank goes first, and then the lowest step."""

    HALT = 0  # No step may be taken now.
    URGENT = 1  # The chosen step is stale, or leaves out tensors. The highest step goes first.
    LEADING = 2
    FOLLOWING = 3
    IDLE = 4


class StepCall(NamedTuple):
    """The description of one step. Without a slot, it is a round in which nothing happens."""

    slot: int | None = None
    number: int = 0
    mask: str = "0"  # a bit for each tensor, in hexadecimal
    layout: str = ""
    size: int = 0  # of a message
    rounds: int = 1  # of each piece
    channel_round: int = 0
    pieces: int = 1
    rounds_past: int = 0  # Under the clock, a node may enter an exchange that has begun.

    def encode(self) -> bytes:
        if len(encoded := json.dumps(self).encode()) > MOST_BYTES:
            raise RunError("an optimizer has too many tensors. Split them between two.")
        return encoded

    def tag(self, round: int) -> bytes:
        return hashlib.blake2b(b"%d" % round + self.encode(), digest_size=8).digest()


class Windows(NamedTuple):
    """How to round within windows: see `RoundedUpdates`."""

    apart: Vector  # for each tensor
    margin: float


class Mixing:
    """Mixes one step's vectors piece by piece, and writes each result into the draft."""

    def __init__(
        self,
        adapter: OptimizerAdapter,
        vectors: StepVectors,
        call: StepCall,
        make_rule: Callable[[Vector, list[int]], Rule],
        factors: Factors,
        windows: Windows | None,
        listens: bool,
        kept: KeptRules | None = None,
    ) -> None:
        """`make_rule` takes a piece's x, and the sizes of its parts of the learned tensors.

        PULM-DGD remembers nothing but x. Any other rule is `kept` from step to step.
        """
        self._kept, self._layout, self._ended = kept, call.layout, dict[int, State]()
        self._adapter, self._mask = adapter, int(call.mask, 16)
        self.vectors, self.listens = vectors, listens
        self._make_rule, self.factors, self._windows = make_rule, factors, windows
        self._number, self._pieces = call.number, cut(len(vectors.x), call.pieces)
        self._ends = [*accumulate(vectors.tensors)]
        self._open: dict[int, tuple[Rule, Vector]] = {}
        self.heard: set[int] = set()
        """The pieces for which another node was heard."""
        self.apart = np.zeros(len(vectors.tensors))
        self.certificate: float | None = None
        self.w_error: float | None = None
        """The certificate and the W error of the worst piece, if the rule has them."""

    def rule(self, piece: int) -> Rule:
        if piece not in self._open:
            part, (weight, learned) = self._pieces[piece], self.factors
            sizes = {at: it.stop - it.start for at, it, _ in overlaps(self._ends, part)}
            g = self.vectors.g(part, x := self.vectors.x[part])
            make = partial(self._make_rule, x, [*sizes.values()])
            rule = self._kept.resume(self._layout, piece, x, make) if self._kept else make()
            if isinstance(rule, RoundedUpdates) and self._windows:
                rule.apart, rule.margin = self._windows.apart[[*sizes]], self._windows.margin
            scaled = g if (weight, learned) == (1, 1) else weight * g
            if learned != 1:
                scaled[: sum(sizes.values())] *= learned
            rule.begin(self._number, scaled)
            self._open[piece] = rule, g
        return self._open[piece][0]

    def shape(self, piece: int) -> Shape:
        return self.rule(piece).shape

    def message(self, piece: int) -> Vector | None:
        return None if self.listens else self.rule(piece).speak()

    def hear(self, piece: int, inbox: Sequence[Vector]) -> int:
        """End one of the piece's rounds. Return how many messages were outside their windows."""
        rule = self.rule(piece)
        before = rule.x
        if not self.listens:
            rule.hear(inbox)
        elif inbox:
            rule.adopt(inbox)
        unread = rule.unread if inbox and isinstance(rule, RoundedUpdates) else 0
        if rule.x is not before if self.listens else len(inbox) > unread:
            self.heard.add(piece)
        return unread

    def close(self, piece: int, whole_if_alone: bool) -> None:
        """Write the piece's result. If nobody was heard, that may be the node's own whole step."""
        rule, part = self.rule(piece), self._pieces[piece]
        x, g = rule.x, self._open.pop(piece)[1]
        if not self.listens:
            rule.end()
            # Alone, a rule with a w would still weigh the node's own gradient by 1/n.
            is_alone = whole_if_alone and piece not in self.heard and rule.w is not None
            x = x - g if is_alone else rule.x
            if self._kept:
                self._ended[piece] = rule.state()
            self.certificate = _worse(self.certificate, rule.certificate())
            self.w_error = _worse(self.w_error, rule.w_error())
        self.vectors.draft[part] = x
        if isinstance(rule, RoundedUpdates) and rule.apart is not None:
            tensors = [at for at, *_ in overlaps(self._ends, part)]
            self.apart[tensors] = np.maximum(self.apart[tensors], rule.apart)

    def finish(self, own: bool) -> None:
        """Give the model the draft."""
        if not self.listens:
            if self._kept:
                self._kept.commit(self._ended)
            self._adapter.close_step(self._mask, own, self.vectors)
        elif self.heard:
            self._adapter.adopt(self._mask, self.vectors)


def _worse(*errors: float | None) -> float | None:
    return max((it for it in errors if it is not None), default=None)


class Step(Exchange):
    """One node's side of a step. Without a mixing it sends nothing, and holds nobody up."""

    shape = Shape(None, 1)
    mixing: Mixing | SparseMixing | None = None
    own = expected = False
    own_skipped = 0
    """Under the clock, the exchanges that this node's weights lack. A listener does not send it."""

    def __init__(self, call: StepCall, rank: Rank, engine: Engine) -> None:
        self.call, self._engine, self._done = call, engine, call.rounds_past
        self.first_round, self.unread = engine.pacer.round, 0
        self.tag = call.tag(self.first_round)
        self.channel_round = call.channel_round + self._done % call.rounds
        order = rank << 56 | (2**48 - call.number if rank is Rank.URGENT else call.number)
        self._vote = Vote(True, call.slot is None, order, call.encode())
        self.most_skipped, self._piece_expected = 0, False

    def send(self) -> Vector | None:
        if not self.mixing:
            return None
        self.shape = self.mixing.shape(piece := self._done // self.call.rounds)
        return self.mixing.message(piece)

    def vote(self) -> Vote:
        return self._vote

    def while_sending(self) -> None:
        piece, round = divmod(self._done + 1, self.call.rounds)
        if self.mixing and not round and piece < self.call.pieces:
            self.mixing.message(piece)

    def hear(self, inbox: Sequence[Vector]) -> bool:
        call, mixing, engine = self.call, self.mixing, self._engine
        piece, self._done = self._done // call.rounds, self._done + 1
        self._piece_expected |= bool(engine.channel.expected(self.channel_round))
        self.expected |= self._piece_expected
        self.most_skipped = max(self.most_skipped, engine.inbox.skipped)
        if mixing:
            engine.inbox.rejected["too_far"] += (unread := mixing.hear(piece, inbox))
            self.unread += unread
        if mixing and not self._done % call.rounds:
            mixing.close(piece, self._piece_expected and self._is_whole_if_alone())
            self._piece_expected = False
        if self._done < call.rounds * call.pieces:
            self.channel_round = call.channel_round + self._done % call.rounds
            return False
        if mixing:
            for missed in range(call.rounds_past // call.rounds):
                mixing.close(missed, self._is_whole_if_alone())
        self.channel_round = call.channel_round + call.rounds
        return True

    def _is_whole_if_alone(self) -> bool:
        """Whether a node that has heard nobody takes its own whole step, and not 1/n of it.

        Under the clock, short silences are usual, and others mix a node until it is isolated. Whole
        steps in those silences would count its data n times.
        """
        pacer = self._engine.pacer
        return pacer.waits_for_nodes or bool(pacer.outbox.flags & wire.ISOLATED)
