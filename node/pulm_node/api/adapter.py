"""The interface through which the cluster sees a script's optimizer, as vectors and bytes."""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from pulm.arrays import Vector

Manifest = dict[str, Any]


class OptimizerAdapter(Protocol):
    """Presents one optimizer and its tensors to the cluster. A mask has a bit for each tensor."""

    gradient_norm: float | None
    """The norm of the gradient in the last step that this node's own script took."""

    def describe(self, mask: int) -> tuple[str, int]:
        """Return the shapes of the tensors in `mask` as text, and the bytes of a step's message."""

    def trained(self) -> int:
        """Return the mask of the tensors that this node would step now."""

    def hand_in(self) -> None:
        """Submit this node's work so far to the cluster's next step."""

    def take_back(self) -> None:
        """Discard work that the cluster will not average, leaving no trace in the weights."""

    def open_step(self, mask: int, own: bool) -> tuple[Vector, Vector]:
        """Return x and g for a step of PULM-DGD with γ = 1. g is the submitted work, or zero."""

    def close_step(self, mask: int, own: bool, x: Vector) -> None: ...

    def adopt(self, mask: int, x: Vector) -> None:
        """End a step with the x that other nodes have made, in place of stale weights."""

    def training_weights(self) -> AbstractContextManager[None]:
        """Work on the trained weights, whatever the script has put in their place."""

    def settle(self) -> None:
        """Take what the model holds now as the weights that are trained."""

    def watched(self) -> list[float]:
        """Return the optimizer's settings that must be the same on all nodes."""

    def compare_settings(self, own: Sequence[float], theirs: Sequence[float]) -> None: ...

    def detach(self) -> None:
        """Remove all hooks."""

    def weights(self) -> Vector: ...

    def set_weights(self, x: Vector) -> None: ...

    def manifest(self) -> Manifest:
        """Return the tensors' shapes and checksums, and the optimizer's settings."""

    def lacking(self, theirs: Manifest, source: int, returning: bool) -> tuple[int, int]:
        """Return the mask and the size in bytes of what to fetch from the node `source`.

        `theirs` is that node's manifest. Raise InputError if the models differ.
        """

    def pack(self, mask: int) -> bytes: ...

    def unpack(self, packed: bytes, mask: int) -> None: ...


@dataclass(eq=False)
class Slot:
    """One wrapped optimizer: its adapter, and how its steps stand against the cluster's."""

    adapter: OptimizerAdapter
    steps: int
    """How many of the cluster's steps this optimizer's weights have had."""
    mask: int
    """The tensors that were trained at `wrap`."""
    shared: bool = False
    """Whether `wrap` has given it the cluster's weights."""
    stale: bool = False
    """Whether the cluster may have stepped since it got them."""
    missed: int = 0
    """How many steps the cluster has taken that the script's loop has not counted."""
    left_out: int = 0
    """How many of the script's steps came after the others had stopped training."""
    resumed_at: int | None = None
    """The channel model's round in the state that the script has loaded."""
    pending: int = 0
    """How many local steps this node has taken since the last `hand_in`."""
    handed: int = 0
    """How many local steps `hand_in` has submitted that are not averaged yet."""

    @property
    def newest_step(self) -> int:
        return self.steps + self.handed + self.pending

    def move_to(self, steps: int, returning: bool = True) -> None:
        """Take the count that goes with weights from other nodes."""
        self.missed += (steps - self.newest_step) * returning
        self.steps, self.handed, self.pending, self.left_out = steps, 0, 0, 0

    def hand_in(self) -> None:
        self.adapter.hand_in()
        self.handed, self.pending = self.handed + self.pending, 0
