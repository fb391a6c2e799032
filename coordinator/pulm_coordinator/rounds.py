"""How a round is decided. The coordinator and the nodes without one both call `decide`.

In each round every node has a *vote*. Usually the votes say nothing special, and the round
*counts*: each node mixes what it heard, and goes on to the next. Otherwise the round is void, and
the cluster begins a new *epoch*. A round number may come again, but never twice in one epoch, so
the pair of the two, a *position*, tells any two rounds apart.
"""

from collections.abc import Collection
from enum import IntEnum
from typing import NamedTuple

Position = tuple[int, int]
"""An epoch's number and a round. Positions compare as tuples."""


class Outcome(IntEnum):
    """How a round ended for a node. `decide` gives the first four, and a pacer adds the rest."""

    COUNTED = 1
    """The node mixes what it heard, and goes on to the next round."""
    ROLLBACK = 2
    """No node is up to date, as at the start. All go back to a common checkpoint."""
    SWITCH = 3
    """Scripts are at different calls. All begin the call that goes first."""
    DONE = 4
    """No node needs more rounds of the current call, or of the run."""
    MISSED = 5
    """The others went on without this node, which must now adopt their parameters."""
    JUMPED = 6
    """This node learned apart from the others, and brings its own parameters to their round."""
    RESUMED = 7
    """Not all nodes came to the start, so this one goes on from its own newest checkpoint."""


class Vote(NamedTuple):
    """What a node says about the round that it is in."""

    up_to_date: bool = False
    """It holds the cluster's current state, and not an older one."""
    satisfied: bool = False
    """It needs no more rounds of this call."""
    rank: int = 0
    """Of different calls, the one with the lowest rank goes first."""
    call: bytes = b""
    """The call that its script makes, as opaque bytes. Built-in tasks make none."""
    view: int = 0
    """A checksum of the nodes whose inputs satisfy it, which all must share. 0 matches any."""


class Epoch(NamedTuple):
    """A stretch of rounds that all count, and the void round that began it."""

    number: int = 0
    first_round: int = 0
    cause: Outcome = Outcome.ROLLBACK
    previous: int = 0
    """The number of the epoch before. After a rollback, the one whose checkpoints are used."""
    call: bytes = b""
    """The call that all begin after a switch, or that is done."""


def decide(votes: Collection[Vote]) -> tuple[Outcome, bytes]:
    """Return the outcome of a round with these votes, and the call that goes first."""
    call = min((vote.rank, vote.call) for vote in votes)[1]
    if not any(vote.up_to_date for vote in votes):
        return Outcome.ROLLBACK, call
    if any(vote.call != call for vote in votes):
        return Outcome.SWITCH, call
    if all(vote.satisfied for vote in votes) and len({vote.view for vote in votes} - {0}) <= 1:
        return Outcome.DONE, call
    return Outcome.COUNTED, call
