"""Operations: the exchanges that a node runs on the engine, one for each call of a script."""

import hashlib
from collections.abc import Callable, Sequence

import numpy as np

from pulm.arrays import Shape, Vector
from pulm.measures import PROJECTIONS
from pulm.rules.base import Rule
from pulm_coordinator.rounds import Vote
from pulm_node.api.calls import Call, Kind, Rank
from pulm_node.engine import Exchange, view_of

# A node counts as unreachable after this many rounds without news of it.
TIMEOUT_ROUNDS = 50
LARGE_BYTES = 2**16


class Operation(Exchange):
    """One node's share of the work in a call.

    This base class suits a node with nothing to contribute: it sends nothing, and is always
    satisfied, so it holds no other node up.
    """

    shape = Shape(None, 1)
    own = False
    """Whether this node's script made the call."""
    rank = Rank.SERVING.at(0)

    def __init__(self, call: Call) -> None:
        self.call, self.heard_rounds = call, 0

    def begin(self, round: int, channel_round: int, up_to_date: bool) -> None:
        self._encoded, self._up_to_date, self.channel_round = (
            self.call.encode(),
            up_to_date,
            channel_round,
        )
        self.tag = hashlib.blake2b(b"%d" % round + self._encoded, digest_size=8).digest()

    def send(self) -> Vector | None:
        return None

    def satisfied(self) -> bool:
        return True

    def vote(self) -> Vote:
        if self.heard_rounds >= self.call.rounds:
            return Vote(self._up_to_date, True, self.rank, self._encoded)
        return Vote(self._up_to_date, self.satisfied(), self.rank, self._encoded, view=self.view())

    def view(self) -> int:
        return 0

    def hear(self, inbox: Sequence[Vector]) -> bool:
        self.heard_rounds += 1
        self.channel_round += 1
        # Only a step ends by its count of rounds. Other calls end by an epoch change, from which a
        # node that was away learns of their end.
        return self.call.kind is Kind.STEP and self.heard_rounds >= self.call.rounds


class Mixing(Operation):
    """Runs a rule for all the call's rounds, or until every certificate meets its tolerance."""

    def __init__(self, call: Call, rule: Rule, tolerance: float | None = None) -> None:
        super().__init__(call)
        self.rule, self.tolerance = rule, tolerance
        self.shape = rule.shape

    def send(self) -> Vector | None:
        """Return the rule's message, or None to save sending a large one in the second round.

        A node that is satisfied after the first round, having heard all nodes, expects the second
        round to end the call. If the call goes on, the silence amounts to one lost message.
        """
        large = self.call.bytes_ >= LARGE_BYTES
        return None if large and self.heard_rounds == 1 and self.satisfied() else self.rule.speak()

    def satisfied(self) -> bool:
        return self.tolerance is not None and (self.rule.certificate() or 0) <= self.tolerance

    def view(self) -> int:
        return view_of(self.rule)

    def hear(self, inbox: Sequence[Vector]) -> bool:
        self.rule.hear(inbox)
        return super().hear(inbox)


class Flood(Operation):
    """Relays bytes from one node until every node that needs them has them.

    The bytes go out in every other round. The silent rounds between carry no payload. Their votes
    show whether all nodes are at this call, and whether all have the bytes that they need.
    """

    def __init__(self, call: Call, source: Callable[[], bytes] | None, needed: bool) -> None:
        super().__init__(call)
        self._source, self._needed = source, needed and not source
        self._message: Vector | None = None

    @property
    def content(self) -> bytes | None:
        return None if self._message is None else self._message.tobytes()

    def send(self) -> Vector | None:
        if self.heard_rounds % 2 == 0:
            return None
        if self._message is None and self._source:
            self._message = np.frombuffer(self._source(), np.uint8)
        return self._message

    def satisfied(self) -> bool:
        return not self._needed or self._message is not None

    def hear(self, inbox: Sequence[Vector]) -> bool:
        if inbox and self._message is None:
            self._message = inbox[0]
        self.channel_round -= (
            self.heard_rounds % 2 == 0
        )  # A silent round does not advance the channel's round.
        return super().hear(inbox)


class Gather(Operation):
    """Relays each node's projections of its weights until every node has all of them."""

    def __init__(self, call: Call, node: int, nodes: int, projections: list[float] | None) -> None:
        super().__init__(call)
        self._table = np.zeros((nodes, 1 + PROJECTIONS))  # The first column marks a known row.
        if projections is not None:
            self._table[node] = 1, *projections
        self.shape, self._without_news = Shape(self._table.size, 8), 0

    def send(self) -> Vector:
        return self._table.ravel()

    def satisfied(self) -> bool:
        return not self.missing() or self._without_news >= TIMEOUT_ROUNDS

    def hear(self, inbox: Sequence[Vector]) -> bool:
        self._without_news += 1
        for message in inbox:
            table = message.reshape(self._table.shape)
            if (news := table[:, :1] > self._table[:, :1]).any():
                self._table, self._without_news = np.where(news, table, self._table), 0
        return super().hear(inbox)

    def missing(self) -> list[int]:
        return np.flatnonzero(self._table[:, 0] == 0).tolist()

    def projections(self) -> Vector:
        return self._table[self._table[:, 0] > 0, 1:]
