"""The interface through which the cluster sees a script's optimizer, as vectors and bytes."""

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
    current: bool = False
    """Whether this optimizer's weights are up to date with the cluster's."""
    pending: int = 0
    """How many local steps this node has taken since the last `hand_in`."""
    handed: int = 0
    """How many local steps `hand_in` has submitted that are not averaged yet."""

    @property
    def newest_step(self) -> int:
        return self.steps + self.handed + self.pending

    def hand_in(self) -> None:
        self.adapter.hand_in()
        self.handed, self.pending = self.handed + self.pending, 0
