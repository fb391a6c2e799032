"""The plain data that the nodes of a script tell each other, and the results of their calls."""

import json
from dataclasses import dataclass
from enum import StrEnum
from typing import Annotated, Any, NamedTuple

from pydantic import Field, TypeAdapter, ValidationError

from pulm_net.frames import Rejected

Weight = Annotated[float, Field(ge=0, allow_inf_nan=False)] | None
"""How much a node counts in a mean. None stands for 1, where the script gave no weight."""


class Call(NamedTuple):
    """What a script calls. Its place among the cluster's calls is in `Operation`."""

    kind: str  # wrap, average, agree or spread
    name: str = ""
    layout: str = ""  # the shapes, in words
    line: str = ""  # as in train.py:12

    def is_like(self, other: "Call") -> bool:
        """Return whether two calls can meet. One call may stand in each branch of an `if`."""
        return self[:3] == other[:3]

    def is_same(self, other: "Call") -> bool:
        """Return whether two calls can meet, and share their name or else their line."""
        return self.is_like(other) and bool(self.name or self.line == other.line)

    def __str__(self) -> str:
        name = f" named {self.name!r}" if self.name else ""
        return f"{self.kind}{name}{f' of {self.layout}' if self.layout else ''} at {self.line}"


class Operation(NamedTuple):
    """One node's side of one collective."""

    number: int  # of the collectives before it
    call: Call
    value: tuple[float, ...] | None = None  # if it is small enough to travel here
    made_at: int = 0  # the step at which the script made the call
    other_lines: tuple[str, ...] = ()  # where its script makes other averages, if that matters
    step: int | None = None  # the only step of the cluster at which this operation holds
    attempt: str = ""  # the attempt at an average of which the node needs no more rounds
    piece: int = 0  # up to which piece that holds; -1 once it has only begun
    rounds: int = 0  # how many it did need for that piece
    source: int | None = None  # the node whose weights it has taken
    members: tuple[int, ...] = ()
    incarnations: int = 0  # the sum of the members', which tells them from later processes
    ok: bool | None = None  # whether it had a quorum, once the call has returned
    weight: Weight = None  # of the node's value in a mean


class Want(NamedTuple):
    """State that a node asks another node for."""

    source: int
    occasion: str  # Nodes that ask on one occasion share one answer.
    slot: int | None  # which optimizer, or None for the kept averages
    mask: str = ""  # the tensors, a bit for each in hexadecimal, or none for the manifest
    piece: int = 0


class State(StrEnum):
    """How a node stands to the cluster. `recovery.py` has the meanings and the transitions."""

    STARTING = "starting"
    UP_TO_DATE = "up to date"
    RECOVERING = "recovering"
    BEHIND = "behind"
    ENDED = "ended"
    STOPPED = "stopped"
    LEFT = "left"
    FAILED = "failed"


class Status(NamedTuple):
    """A node's entry on the board."""

    incarnation: int
    session: int  # how often this process has joined before
    state: State = State.STARTING
    absences: int = 0
    waiting: bool = False
    isolated: bool = False  # It has news of too few nodes for a quorum.
    receiving: bool = False  # A large message is on its way in, and statuses may be behind it.
    number: int = 0  # of the collective that it is at, or comes to next
    completed: int = 0  # one more than the last collective in which it had a quorum
    declined: int = 0  # It will not come to the collectives before this one.
    steps: tuple[int, ...] = ()  # of each optimizer
    round: int = -1  # in which its current step began, if it is in one
    operations: tuple[Operation, ...] = ()  # in its last collective, and in the one that it is at
    want: Want | None = None
    asks: int = 0  # how often it has asked for that
    projections: tuple[float, ...] = ()  # of its final weights
    error: str = ""
    weights: tuple[Weight, ...] = ()  # that `wrap` was given for each optimizer

    @property
    def step(self) -> int:
        return max(self.steps, default=0)

    def operation(self, number: int) -> Operation | None:
        return next(
            (operation for operation in self.operations if operation.number == number), None
        )

    def encode(self) -> bytes:
        return json.dumps(self, separators=(",", ":")).encode()

    @staticmethod
    def decode(value: bytes) -> "Status":
        try:
            return _STATUS.validate_python(json.loads(value))
        except (ValueError, ValidationError, RecursionError):
            raise Rejected("malformed") from None


_STATUS = TypeAdapter(Status)


@dataclass(frozen=True)
class Average:
    """The result of `Cluster.average`. Check `ok` before you use `value`.

    No node knows who has heard it, so two nodes can differ in `ok` and in `members`.
    """

    value: Any
    """The mean over `members`, in the dicts, lists and shapes that were given.

    Each number, array or tensor comes back as a numpy array of float64, or of complex128 if it was
    complex. A list of arrays of one shape comes back as one array. A node that has missed the call
    gets its own value.
    """
    certificate: float
    """A bound on the error of `value`, relative to the largest norm of any node's value.

    It leaves out floating-point rounding, and assumes that all senders are honest. It is 0 for an
    exact mean. Without a quorum, it also allows for the nodes that are missing.
    """
    rounds: int
    """The rounds of messages that the averaging took.

    It is 0 if none were needed. That is so for up to 32 numbers on a full network with no simulated
    loss, which the nodes pass on as they are.
    """
    nodes: int = 1
    """How many `members` there are."""
    members: tuple[int, ...] = (0,)
    """The indexes of the nodes whose values are in the mean."""
    ok: bool = True
    """Whether the mean can be relied on.

    It is true if `certificate` met the tolerance, `members` are a quorum, and not all of their
    weights are 0. A quorum is `runtime.min_nodes` nodes, or by default a majority.
    """


@dataclass(frozen=True)
class Agreement:
    """The result of `Cluster.agree`, which says whose weights went into the common ones."""

    members: tuple[int, ...]
    """The indexes of the nodes that took part. It is empty if this node has missed the call."""
    ok: bool = True
    """Whether this node took part. If not, it has fetched the cluster's current weights instead."""
    share_alone: float = 0.0
    """The share of this node's recent steps, about the last quarter, in which it heard no other.

    Above one half, the nodes' models were trained apart, and their mean may be a poor one.
    """
