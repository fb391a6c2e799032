"""The interface through which the cluster sees a script's optimizer, as vectors and bytes."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from pulm.arrays import Vector
from pulm.pieces import Readable, Writable
from pulm.sparse.relay import Relay
from pulm.timed import Timer
from pulm_node.api.kept_rules import KeptRules

Manifest = dict[str, Any]


class StepVectors(NamedTuple):
    """What a step of PULM-DGD with γ = 1 reads and writes."""

    x: Readable
    g: Callable[[slice, Vector], Vector]  # the submitted work or zero, given a slice and its x
    is_finite: bool
    draft: Writable  # takes the new x, which the model gets when the step is closed
    tensors: Sequence[int] = ()  # the sizes of those at the start of x that local steps move


class Factors(NamedTuple):
    """What multiplies a node's g before it is averaged."""

    weight: float = 1.0  # its weight over the nodes' mean weight
    learned: float = 1.0  # for its number of steps; running statistics do not get this one


class Pieces(Protocol):
    """The pieces in which some state travels."""

    def __len__(self) -> int: ...

    def __getitem__(self, piece: int, /) -> bytes: ...


class Unpacking(Protocol):
    """Takes another node's state piece by piece. The model does not change until `finish`."""

    def add(self, piece: bytes) -> bool:
        """Return False if the piece does not belong with those before."""

    def finish(self) -> bool:
        """Return False if pieces are missing."""


class OptimizerAdapter(Protocol):
    """Presents one optimizer and its tensors to the cluster. A mask has a bit for each tensor."""

    gradient_norm: float | None
    """The norm of the gradient in the last step that this node's own script took."""

    def describe(self, mask: int) -> tuple[str, int]:
        """Return the shapes of the tensors in `mask` as text, and the bytes of a step's vector."""

    def trained(self) -> int:
        """Return the mask of the tensors that this node would step now."""

    def submit(self) -> None:
        """Submit this node's work so far to the cluster's next step."""

    def discard_work(self) -> None:
        """Discard work that the cluster will not average, leaving no trace in the weights."""

    def open_step(self, mask: int, own: bool) -> StepVectors: ...

    def close_step(self, mask: int, own: bool, vectors: StepVectors) -> None: ...

    def adopt(self, mask: int, vectors: StepVectors) -> None:
        """End a step with the x that other nodes have made, in place of stale weights."""

    def training_weights(self) -> AbstractContextManager[None]:
        """Work on the trained weights, whatever the script has put in their place.

        A draft may lie in the memory that otherwise keeps those weights, so it lasts only as long.
        """

    def settle(self) -> None:
        """Take what the model holds now as the weights that are trained."""

    def watched(self) -> list[float]:
        """Return the optimizer's settings that must be the same on all nodes."""

    def compare_settings(self, own: Sequence[float], theirs: Sequence[float]) -> None: ...

    def detach(self) -> None:
        """Remove all hooks."""

    def weights(self) -> Writable: ...

    def draft(self) -> Writable:
        """Return room for new weights, which `take_draft` gives to the model."""

    def take_draft(self) -> None: ...

    def manifest(self) -> Manifest:
        """Return the tensors' shapes and checksums, and the optimizer's settings."""

    def lacking(self, theirs: Manifest, source: int, returning: bool) -> tuple[int, int]:
        """Return the mask and the size in bytes of what to fetch from the node `source`.

        `theirs` is that node's manifest. Raise InputError if the models differ.
        """

    def pack(self, mask: int, nodes: int) -> Pieces:
        """Return the state in `mask`. Any thread may read a piece, at any later time."""

    def unpack(self, mask: int) -> Unpacking: ...


class SparseModel(Protocol):
    """What an adapter does under `algorithm.top_k`, in place of opening and closing a step."""

    relay: Relay
    is_finite: bool
    """Whether all the submitted work is finite."""

    def message_bytes(self, mask: int) -> int: ...

    def publish(self, factor: float) -> None:
        """Make this period's update, unless an earlier attempt at the step has made it."""

    def apply(self, goes_ahead: bool) -> None:
        """End the period with the updates that have come, and perhaps take the head start."""

    def fall_behind(self) -> None:
        """Drop what this node has not sent, since it is of weights that the others have left."""

    def is_edited(self) -> bool:
        """Return whether the model holds other weights than the updates have made."""


@dataclass(eq=False)
class Slot:
    """One wrapped optimizer: its adapter, and how its steps stand against the cluster's."""

    adapter: OptimizerAdapter
    steps: int
    """How many of the cluster's steps this optimizer's weights have had."""
    mask: int
    """The tensors that were trained at `wrap`."""
    weight: float | None = None
    """How much this node's data counts, if the script has said so."""
    sparse: SparseModel | None = None
    shared: bool = False
    """Whether `wrap` has given it the cluster's weights."""
    stale: bool = False
    """Whether the cluster may have stepped since it got them."""
    missed: int = 0
    """How many steps the cluster has taken that the script's loop has not counted."""
    steps_away: list[range] = field(default_factory=list)
    """The steps that the cluster took while this node was away. A restarted node cannot tell them
    from the steps that its former process took, so it counts both."""
    left_out: int = 0
    """How many of the script's steps came after the others had stopped training."""
    resumed_at: int | None = None
    """The channel model's round in the state that the script has loaded."""
    pending: int = 0
    """How many steps this node has taken since the last `submit`. A timed period counts as one."""
    submitted: int = 0
    """How many submitted steps are not averaged yet."""
    timer: Timer | None = None
    """What ends a period of `local_seconds`."""
    own_pending: int = 0
    own_submitted: int = 0
    own_steps: int = 0
    """The optimizer's gradient steps: pending, submitted, and averaged."""
    apart: Vector | None = None
    """For rounding: how far apart the nodes were after the last step, in each tensor."""
    rules: KeptRules = field(default_factory=KeptRules)
    """The rules and their state, if the experiment names another rule than PULM-DGD."""
    adopted: set[int] = field(default_factory=set)
    """The pieces that it has adopted since its count last moved."""
    drafting: bool = False
    """Whether a transfer or an `agree` is using the draft, so that it can take no step."""

    @property
    def newest_step(self) -> int:
        return self.steps + self.submitted + self.pending

    def share_away(self) -> float:
        """Return the share of the last quarter's steps for which this node may have been away."""
        first, end = self.steps * 3 // 4, self.steps
        away = sum(len(range(max(it.start, first), min(it.stop, end))) for it in self.steps_away)
        return min(1.0, away / max(1, end - first))

    def move_to(self, steps: int, returning: bool = True) -> None:
        """Take the count that goes with weights from other nodes."""
        if returning and steps > self.steps:
            self.steps_away.append(range(self.steps, steps))
        self.missed += (steps - self.newest_step) * returning
        self.steps, self.submitted, self.pending, self.left_out = steps, 0, 0, 0
        self.own_submitted, self.own_pending, self.adopted = 0, 0, set()
        self.restart_timer()

    def restart_timer(self) -> None:
        if self.timer:
            self.timer.restart()

    @contextmanager
    def drafted(self) -> Iterator[None]:
        """Keep the draft for something other than a step."""
        with self.adapter.training_weights():
            self.drafting = True
            try:
                yield
            finally:
                self.drafting = False

    def submit(self) -> None:
        self.adapter.submit()
        self.submitted, self.pending = self.submitted + self.pending, 0
        self.own_submitted, self.own_pending = self.own_submitted + self.own_pending, 0
        self.restart_timer()
