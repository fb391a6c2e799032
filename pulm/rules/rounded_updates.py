"""A training rule whose z travels in 8 or 16 bits. This is ours: measured, and not proved.

The inner rule works on *offsets* from the node's own x, and only the wire sees whole weights: see
`update_codes.py`. So a weight that no node changes keeps an offset of exactly zero, and stays bit
for bit. Running statistics travel at full precision.

Windows. A node keeps, for each tensor, how far `apart` the nodes were in its last exchange. Its
window is a multiple of that and of its own update. A receiver that is further away than the window
treats the message as lost, and raises its own `apart`. Messages carry `apart`, and each node
takes the largest that it hears, halved. So the windows widen until all can read each other again,
and then narrow. A node that has lost its x can read no window, so windows are used only where such
a node has another way to fetch x.
"""

from collections.abc import Sequence

import numpy as np

from pulm.arrays import Heard, Vector, quick_norm, who_sent
from pulm.rules.base import Rule, State
from pulm.rules.rounded import Rounded
from pulm.rules.update_codes import UpdateCodes
from pulm.seeds import stream

MARGIN, WIDEN, FADE = 3.0, 16.0, 0.5


class RoundedUpdates(Rounded):
    """A wrapper that quantizes each tensor of z by itself, and leaves the rest of z exact."""

    codes: UpdateCodes  # type: ignore[assignment]

    def __init__(
        self, inner: Rule, seed: int, tensors: Sequence[int], by_offsets: bool = True
    ) -> None:
        """`tensors` are the sizes of those at the start of x, before any running statistics.

        A user's rule may depend on x itself, as by a weight decay, so it is not run `by_offsets`.
        """
        super().__init__(inner, seed)
        self._by_offsets, self._learned = by_offsets, sum(tensors)
        self._origin = inner.x if by_offsets else np.zeros_like(inner.x)
        self.apart: Vector | None = None
        """For each tensor, how far apart the nodes may be. Without it, there are no windows."""
        self.margin = MARGIN
        self.unread = 0
        """How many messages of the last round were outside their windows."""
        self._rest = inner.message_size - self._learned
        assert self.algorithm.bits
        exact = self._rest + len(tensors) + 2
        self.codes = UpdateCodes(self.algorithm.bits, tensors, exact, inner.x.dtype)
        self._seen, self._has_read = np.zeros(len(tensors)), False

    @property
    def x(self) -> Vector:  # type: ignore[override]
        return self._origin if self._by_offsets else self.inner.x

    def begin(self, step: int, g: Vector) -> None:
        self._at_the_origin()
        super().begin(step, g)
        self._seen, self._has_read = np.zeros_like(self._seen), False

    def _input_norm(self, g: Vector) -> float:
        if self.algorithm.mixing == "least-squares":
            return quick_norm(self._origin + self.message[: self.d])
        return self.algorithm.step_size * quick_norm(g)

    def _at_the_origin(self) -> None:
        if self._by_offsets:
            self.inner.x = np.broadcast_to(self._origin.dtype.type(0), self.d)

    def _share(self, w: Vector) -> float:
        """Return the factor of the origin in z: Σw for least squares, and otherwise 1."""
        divided = self._by_offsets and self.algorithm.mixing == "least-squares"
        return float(w.sum(dtype=float)) if divided else 1.0

    def _encode(self) -> Vector:
        message, learned, windows = self.message, self._learned, None
        share, apart = self._share(message[self.d :]), np.zeros_like(self._seen)
        if self.apart is not None:
            own, apart = self.codes.largest(message), self.apart
            self._seen, windows = np.maximum(self._seen, own), self.margin * (own + apart)
        seed = int(stream(self.seed, "rounding", self.i, *self._step_and_round).integers(2**32))
        encoded = self.codes.encode(message, self._origin, share, windows, seed)
        exact = self.codes.views(encoded).exact
        exact[: self._rest] = message[learned:]
        exact[: self.d - learned] += share * self._origin[learned:]
        figures = [*apart, *self._bound_and_largest(self.codes.error_bound(encoded))]
        exact[self._rest :] = np.minimum(figures, np.finfo(exact.dtype).max)
        return encoded

    def _fault(self, encoded: Vector) -> str | None:
        negative = (self.codes.views(encoded).exact[self._rest :] < 0).any()
        return self.codes.fault(encoded) or ("malformed" if negative else None)

    def _own_bound(self) -> float:
        return self.bound  # The node goes on from its own z as it was before rounding.

    def _decode(self, inbox: Sequence[Vector], begun: bool = True) -> tuple[Heard, Vector]:
        messages, senders, bounds, learned = [], list[int](), [], self._learned
        for at, encoded in enumerate(inbox):
            exact = self.codes.views(encoded).exact
            message = np.empty(self.message_size, self._origin.dtype)
            message[learned:] = exact[: self._rest]
            share, own = self._share(message[self.d :]), self.message if begun else None
            message[learned : self.d] -= share * self._origin[learned:]
            is_right = self.codes.decode(encoded, self._origin, share, own, into=message)
            self._note_distance(message, exact[self._rest : -2], is_right)
            if is_right.all():
                messages.append(message)
                senders += who_sent(inbox)[at : at + 1]
                bounds.append(float(exact[-2]))
                self.largest = max(self.largest, float(exact[-1]))
        self.unread = len(inbox) - len(messages)
        return Heard(messages, senders), np.array(bounds)

    def _note_distance(self, message: Vector, theirs: Vector, is_right: Vector) -> None:
        if self.apart is not None:
            # What is read wrongly still lies within the sender's window, and so fills it.
            distance = self.codes.largest(message)
            outside = WIDEN * np.maximum(distance, self.apart) * ~is_right
            self.apart = np.maximum.reduce([self.apart, FADE * theirs, outside])
            self._seen = np.maximum.reduce([self._seen, distance, FADE * theirs, outside])
            self._has_read = True

    def end(self) -> None:
        super().end()
        self._move_origin()
        if self.apart is not None:
            alone = self.apart + self._seen
            self.apart = np.maximum(self._seen, FADE * self.apart) if self._has_read else alone

    def adopt(self, inbox: Sequence[Vector]) -> None:
        messages, bounds = self._decode(inbox, begun=False)
        if messages:
            self._at_the_origin()
            before = self.inner.x
            self.inner.adopt(messages)
            self.bound = float(bounds.mean())
            if self.inner.x is not before:
                self._move_origin()

    def _move_origin(self) -> None:
        if self._by_offsets:  # Adding zero would turn −0 into 0, and subtracting it does not.
            back = 0 - self.inner.x
            self._origin = self.inner.x = np.subtract(self._origin, back, out=back)

    def state(self) -> State:
        return super().state() | ({"x": self._origin} if self._by_offsets else {})

    def restore(self, state: State) -> None:
        super().restore(state)
        if self._by_offsets:
            self._origin = state["x"]
