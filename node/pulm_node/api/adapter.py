"""What a script trains with one optimizer, as the cluster needs it: vectors and bytes."""

from dataclasses import dataclass
from typing import Any, Protocol

from pulm.arrays import Vector

Manifest = dict[str, Any]


class OptimizerAdapter(Protocol):
    gradient_norm: float | None
    """Of this node's last own step."""

    def describe(self, mask: int) -> tuple[str, int]:
        """For a step on the tensors in `mask`: their shapes in words, and a message's bytes."""

    def trained(self) -> int:
        """The mask of the tensors that this node would step now."""

    def hand_in(self) -> None:
        """What this node has done so far goes into the next step of the cluster."""

    def take_back(self) -> None:
        """The cluster will not take it, so it must leave no trace in the weights."""

    def open_step(self, mask: int, own: bool) -> tuple[Vector, Vector]:
        """x and g for a step of PULM-DGD with γ = 1. g is what was handed in, or zero."""

    def close_step(self, mask: int, own: bool, x: Vector) -> None: ...

    def weights(self) -> Vector: ...

    def set_weights(self, x: Vector) -> None: ...

    def manifest(self) -> Manifest:
        """The tensors' shapes and checksums, and the optimizer's settings."""

    def lacking(self, theirs: Manifest, source: int, returning: bool) -> tuple[int, int]:
        """The mask and the bytes of what to fetch. Raises InputError if the models differ."""

    def pack(self, mask: int) -> bytes: ...

    def unpack(self, packed: bytes, mask: int) -> None: ...


@dataclass(eq=False)
class Slot:
    adapter: OptimizerAdapter
    steps: int
    """How many of the cluster's steps the trainee's weights have had."""
    current: bool = False
    """Whether they are the cluster's."""
    pending: int = 0
    """This node's own steps since it last handed in."""
    handed: int = 0
    """Those that it has handed in, and that are not averaged yet."""

    @property
    def newest_step(self) -> int:
        return self.steps + self.handed + self.pending

    def hand_in(self) -> None:
        self.adapter.hand_in()
        self.handed, self.pending = self.handed + self.pending, 0
