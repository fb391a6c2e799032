"""What an update rule is, and the arithmetic that several rules share.

A rule knows n, its own index, its own gradient, and the messages that reached it with their
senders. It may not know who hears it, or how many do.
"""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from itertools import accumulate
from typing import Any, ClassVar

import numpy as np

from pulm.arrays import Shape, Vector
from pulm.errors import RunError
from pulm.experiment.base import RuleTraits
from pulm.experiment.settings import AlgorithmSettings

State = dict[str, Vector]
# Long vectors are worked on in chunks, so that no temporary is the size of a model.
CHUNK = PIECE = 2**16  # PIECE is its released name.
WORST_CERTIFICATE = 2.0  # ‖w − 1/n‖₁ for any weights of a mean is less, so this stands for unknown.


class Rule(RuleTraits):
    """The base class of update rules: what a node broadcasts, and how it mixes what it hears.

    Each node has an instance of its own. In a *round*, every node broadcasts its `message` once,
    and any copy may be lost unseen. A *step* is a call of `begin`, then of `hear` once for each
    round, and then of `end`. A subclass must define these three methods. Select it with the setting
    `algorithm.name = "file.py:Class"`, and test it with `check_rule`.

    A rule is never told who hears its messages, or how many do. It must not change `x`, `message`
    or an array that it `remembers` in place, as by `+=`: it assigns a new array.

    pulm makes the instances. A subclass with state of its own defines `__init__(self, *arguments)`,
    and first calls `super().__init__(*arguments)`. The arguments are the `node`'s index, the number
    of `nodes`, the initial parameters `x`, and the `algorithm` settings.
    """

    remembers: ClassVar[tuple[str, ...]] = ("x",)
    """The names of the attributes, all numpy arrays, that one step leaves for the next.

    Checkpoints hold these and nothing else, unless the rule defines `state` and `restore`.
    """

    i: int
    """This node's index, from 0 to `n - 1`."""
    n: int
    """The number of nodes."""
    d: int
    """The number of parameters, which is the length of `x`."""
    x: Vector
    """The node's parameters or, in averaging, its estimate of the mean, as a flat numpy array.

    It is float32 for most torch models, and otherwise float64. Its length and type must not change.
    """
    algorithm: AlgorithmSettings
    """The experiment's `[algorithm]` settings, such as `step_size`."""
    message: Vector
    """What to broadcast in this round: a flat array of the type of `x`, with the `parts` in order.

    If one of the `parts` is a `Part`, every message is instead a dict with an array for each part.
    """
    w: Vector | None = None
    """The weight of each node's input in this node's result, as an array of `n` numbers.

    The result is the exact mean when all are 1/n. Only a rule that declares `tracks_w` sets it.
    """
    coefficients: Vector | None = None
    """The weights that the last `hear` gave to other nodes' messages, or `None` if all were equal.

    Those of the inbox come first, and then those of any messages kept from earlier rounds. Only
    `algorithm.bits` uses them, to bound the rounding error.
    """
    open_seats = False
    """Whether membership is elastic: an average is then of the nodes that took part, not of all.

    pulm sets it if `runtime.min_nodes` is below `nodes`, and only for its own rule `pulm`.
    """
    allowance = 0.0
    """The part of the `certificate` that allows for rounding by `algorithm.bits`. pulm sets it."""

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        self.i, self.n, self.d = node, nodes, len(x)
        self.x, self.algorithm = x, algorithm or AlgorithmSettings()

    @cached_property
    def settings(self) -> Any:
        """The rule's own keys of `[algorithm]`, as an instance of its class `Settings`."""
        return self.algorithm.own_settings(self.Settings)

    @property
    def parts(self) -> dict[str, int]:
        """The name and length of each part of a message, in order. The default is `{"z": self.d}`.

        Override this property to send more. It must be the same on all nodes and in all rounds.
        Call a part `"w"` if it holds the nodes' weights. For another type of number, or a length
        that varies, give a `Part` in place of the length.
        """
        return {"z": self.d}

    @property
    def message_size(self) -> int:
        """How many numbers a flat message has, which is the sum of its `parts`."""
        return sum(self.parts.values())

    @property
    def shape(self) -> Shape:
        """The length and item size that pulm requires of a message. A subclass need not set it."""
        return Shape(self.message_size, self.x.itemsize)

    def speak(self) -> Vector:
        """Return `message` as it is sent. Do not override this: set `message` instead."""
        return self.message

    def hold(self, message: Vector) -> None:
        """Replace this node's own message with `message`.

        With `algorithm.bits`, pulm may call this before `hear`, with the rounded message that the
        other nodes have received. Override it if the rule keeps views or copies of its message.
        """
        self.message = message

    def split(self, message: Vector) -> dict[str, Vector]:
        """Return the `parts` of a flat `message` by name, as views that share its memory."""
        ends = zip(self.parts.items(), accumulate(self.parts.values()), strict=True)
        return {name: message[end - size : end] for (name, size), end in ends}

    @abstractmethod
    def begin(self, step: int, g: Vector) -> None:
        """Start a step, and set `message` for its first round.

        `step` counts the rule's steps from 0, and skips those that the node has missed. `g` is the
        gradient of this node's loss at `x`, and is empty in a rule that `averages`. With
        `algorithm.local_steps`, `g` stands for all those steps: they lead to `x - step_size * g`.
        A rule that declares `takes_loss` or `second_order` gets more numbers after the gradient.
        """

    @abstractmethod
    def hear(self, inbox: Sequence[Vector]) -> None:
        """End a round by mixing what has arrived. If the step has more rounds, set `message` anew.

        `inbox` is a list of the other nodes' messages, which are read-only. It may be empty, and
        never holds this node's own. `inbox.senders` has the index of each message's sender.
        """

    @abstractmethod
    def end(self) -> None:
        """End a step after its last round, and set `x` to the step's result."""

    def adopt(self, inbox: Sequence[Vector]) -> None:
        """Set `x` from other nodes' messages, when this node has missed rounds, as after a crash.

        `inbox` is as in `hear`, but never empty. The default takes the mean of the messages' first
        `d` numbers. With messages of `Part`s there is no default, and the node keeps its own `x`.
        """
        self.x = mean(inbox[0], inbox[1:])[: self.d]

    def state(self) -> State:
        """Return all that the next step needs, as a dict of numpy arrays, for a checkpoint.

        It is called between steps. The default returns the attributes that `remembers` names.
        """
        if lacking := [name for name in self.remembers if not hasattr(self, name)]:
            raise RunError(
                f"`remembers` names {lacking[0]!r}, which the rule does not have. Set it in "
                "__init__, or correct the name."
            )
        return {name: getattr(self, name) for name in self.remembers}

    def restore(self, state: State) -> None:
        """Continue from `state`, a dict that the method `state` returned. This must set `x`."""
        for name in self.remembers:
            setattr(self, name, state[name])

    def certificate(self) -> float | None:
        """Return the number that `algorithm.tolerance` is compared with, or `None` if unknown.

        The default is ‖w − 1/n‖₁ if `w` is set. Multiplied by the largest norm of any node's input,
        that bounds this node's distance from the exact mean.
        """
        return None if self.w is None else distance_from_uniform(self.w)

    def w_error(self) -> float | None:
        """Return ‖w − 1/n‖₂, this node's row of the paper's W error, or `None` without a `w`."""
        return None if self.w is None else float(np.linalg.norm(self.w.astype(float) - 1 / self.n))

    def participants(self) -> list[int] | None:
        """Return the nodes whose inputs are in `x` if `open_seats` is set, and otherwise `None`."""
        return np.flatnonzero(self.w).tolist() if self.open_seats and self.w is not None else None


def distance_from_uniform(weights: Vector) -> float:
    return float(np.abs(weights.astype(float) - 1 / len(weights)).sum())


def mean(own: Vector, inbox: Sequence[Vector]) -> Vector:
    """Return a new array with the weight 1/m on each of the m messages, our own included."""
    if not inbox:
        return own.copy()
    total: Vector = own + inbox[0]
    for message in inbox[1:]:
        total += message
    total *= 1 / (len(inbox) + 1)
    return total


def add_scaled(z: Vector, factor: float, x: Vector) -> None:
    """z += factor * x"""
    if len(x) <= CHUNK:
        z += factor * x
        return
    for at in range(0, len(x), CHUNK):
        z[at : at + CHUNK] += factor * x[at : at + CHUNK]


def first_message(z: Vector, node: int, nodes: int) -> Vector:
    """Return (z, w) with w = e_i, in one new array."""
    w = np.zeros(nodes, z.dtype)
    w[node] = 1
    return np.concatenate([z, w])
