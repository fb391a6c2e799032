"""What a script asks of the cluster, and which of two different calls goes first.

In every round a node tells the pacer its call. If the calls differ, the round does not count, and
all nodes begin the call of the lowest rank. A node whose script did not make that call serves it
for the node that did.
"""

import json
from enum import IntEnum, StrEnum
from typing import NamedTuple

from pulm.errors import RunError
from pulm_node.api.callers import Caller

MOST_BYTES = 12_000


class Kind(StrEnum):
    """The kinds of operation that a node can ask of the cluster."""

    STEP = "step"
    # Collectives, which every node's script must make, in the same order.
    AVERAGE = "average"
    AGREE = "agree"
    SPREAD = "spread"
    WRAP = "wrap"
    # Operations that the other nodes serve without a call from their own scripts.
    PROGRESS = "progress"  # `node` tells how far the cluster is
    OFFER = "offer"  # `node` describes its tensors
    FETCH = "fetch"  # `node` sends the tensors in `mask`
    END = "end"  # a script has ended
    CLOSE = "close"  # a script leaves, and the others may go on
    STOP = "stop"  # all stop, with the error in `name`


NUMBERED = Kind.AVERAGE, Kind.AGREE, Kind.SPREAD
COLLECTIVES = *NUMBERED, Kind.WRAP


class Rank(IntEnum):
    """The priority of a call. Where nodes make different calls, the lowest rank goes first."""

    STOP = 0
    URGENT = 1  # what a node needs before it can take part
    END = 2  # the end of a script, or of a collective that has begun
    STEP = 3  # so a node with fewer batches takes the others' steps while it waits at a collective
    COLLECTIVE = 4
    OWED_STEP = 5  # a lagging script's step, which the cluster may have taken already
    UNSURE = 6  # a collective of a restarted script, which may not be the cluster's next
    SERVING = 7

    def at(self, preference: int) -> int:
        """Combine the rank with a tie-breaker. Within a rank, the lowest preference goes first."""
        return self << 56 | preference


class Call(NamedTuple):
    """The description of one operation, which nodes compare to choose what runs next."""

    kind: Kind
    number: int = 0  # of the step or collective; where one node sends, that node's preference
    slot: int = 0  # which optimizer
    layout: str = ""  # the shapes, in words
    mask: int = 0  # a bit for each tensor
    rounds: int = 0  # the most rounds that the operation takes
    bytes_: int = 0  # the size of a message
    node: int = 0
    name: str = ""
    caller: Caller = Caller()

    def encode(self) -> bytes:
        # JSON's reader refuses very long decimal numbers.
        encoded = json.dumps(self._replace(mask=f"{self.mask:x}")).encode()  # type: ignore[arg-type]
        if len(encoded) > MOST_BYTES:
            raise RunError("an optimizer has too many tensors. Split them between two.")
        return encoded

    @classmethod
    def decode(cls, encoded: bytes) -> "Call":
        try:
            call = cls(*json.loads(encoded))
            mask = int(str(call.mask), 16)
            return call._replace(kind=Kind(call.kind), mask=mask, caller=Caller(*call.caller))
        except (ValueError, TypeError):
            raise RunError(
                "the other nodes run a built-in task, and this one a script. Run one on all."
            ) from None

    def words(self) -> str:
        name = f" named {self.name!r}" if self.name else ""
        what = f" of {self.layout}" if self.layout else ""
        return f"{self.kind}{name}{what}{f' at {self.caller}' if self.caller.line else ''}"
