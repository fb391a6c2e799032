"""How nodes that began with different parameters come to share one node's."""

from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector
from pulm.rules.base import Rule


class Lowest(Rule):
    """Pass on the vector of the lowest index heard of. A mean would shrink random weights."""

    @property
    def message_size(self) -> int:
        return self.d + 1

    def begin(self, step: int, g: Vector) -> None:
        self.message = np.append(self.x, self.x.dtype.type(self.i))

    def hear(self, inbox: Sequence[Vector]) -> None:
        self.message = min([self.message, *inbox], key=lambda message: message[-1])

    def end(self) -> None:
        self.x = self.message[: self.d]

    def certificate(self) -> float:
        """0 once the vector is node 0's."""
        return float(self.message[-1])
