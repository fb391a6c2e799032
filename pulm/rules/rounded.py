"""A rule whose z travels in 8 or 16 bits. This is ours, not the paper's: measured, and not proved.

The node continues from the rounded z that it sent. Rounding breaks z = w · X, so each message also
carries a bound on ‖z − w · X‖, and the largest norm of any input that its sender knows of. The
certificate grows by the ratio of that bound to that norm.

This class rounds z as one vector: an average, or the coefficients of a linear model. A torch model
has `RoundedUpdates`, except in the replay of a released run.
"""

from collections.abc import Sequence

import numpy as np

from pulm.arrays import Heard, Shape, Vector, norm, who_sent
from pulm.rules.base import Rule, State
from pulm.rules.codes import Codes
from pulm.seeds import stream


class Rounded(Rule):
    """A wrapper that quantizes a rule's z, and adds the rounding error to its certificate."""

    def __init__(self, inner: Rule, seed: int) -> None:
        self.inner, self.seed, self.algorithm = inner, seed, inner.algorithm
        self.i, self.n, self.d, self.open_seats = inner.i, inner.n, inner.d, inner.open_seats
        assert self.algorithm.bits
        whole = inner.message_size - self.d + 2
        self.codes = Codes(self.algorithm.bits, self.d, whole, inner.x.dtype)
        self.bound, self.largest = 0.0, norm(inner.x) if inner.averages else 0.0
        self.kept_bounds = np.empty(0)  # of the messages that least squares keeps
        self._encoded: Vector | None = None
        self._allowance = 0.0

    @property
    def x(self) -> Vector:  # type: ignore[override]
        return self.inner.x

    @property
    def w(self) -> Vector | None:  # type: ignore[override]
        return self.inner.w

    @property
    def message(self) -> Vector:  # type: ignore[override]
        return self.inner.message

    @property
    def parts(self) -> dict[str, int]:
        return self.inner.parts

    @property
    def shape(self) -> Shape:
        return Shape(self.codes.size, 1, self._fault)

    def _fault(self, encoded: Vector) -> str | None:
        negative = (self.codes.views(encoded)[0][-2:] < 0).any()
        return self.codes.fault(encoded) or ("malformed" if negative else None)

    def begin(self, step: int, g: Vector) -> None:
        self.inner.begin(step, g)
        self._step_and_round, self._encoded = [step, 0], None
        if not self.inner.averages:
            self.bound, self.kept_bounds = 0.0, np.empty(0)
            self.largest = self._input_norm(g)

    def _input_norm(self, g: Vector) -> float:
        """Return the norm of what is averaged: x − γ g for least squares, and γ g otherwise."""
        if self.algorithm.mixing == "least-squares":
            return norm(self.message[: self.d])
        return self.algorithm.step_size * norm(g)

    def speak(self) -> Vector:
        if self._encoded is None:
            self._encoded = self._encode()
        return self._encoded

    def _encode(self) -> Vector:
        z = self.message[: self.d]
        encoded = self.codes.encode(z, stream(self.seed, "rounding", self.i, *self._step_and_round))
        error = norm(self.codes.decode(encoded, np.empty_like(z)) - z)
        figures = np.minimum(self._bound_and_largest(error), _most(z))
        self.codes.views(encoded)[0][:] = np.append(self.message[self.d :], figures)
        return encoded

    def _bound_and_largest(self, error: float) -> list[float]:
        """Return a message's last two numbers. The bound is raised to cover its own rounding."""
        return [(self.bound + error) * (1 + 1e-6), self.largest]

    def _own_bound(self) -> float:
        """Go on from the z that was sent, and return its bound."""
        (own,), bounds = self._decode([self.speak()])
        self.inner.hold(own)
        return float(bounds[0])

    def hear(self, inbox: Sequence[Vector]) -> None:
        own_bound = self._own_bound()
        others, bounds = self._decode(inbox)
        self.inner.hear(others)
        if (a := self.inner.coefficients) is None:
            self.bound = float(np.append(own_bound, bounds).mean())
        else:
            candidates = np.append(bounds, self.kept_bounds)[: len(a)]
            self.bound = float(abs(1 - a.sum()) * own_bound + np.abs(a) @ candidates)
            self.kept_bounds = candidates[: self.algorithm.memory]
        self._step_and_round[1] += 1
        self._encoded = None

    def _decode(self, inbox: Sequence[Vector]) -> tuple[Heard, Vector]:
        messages, bounds = Heard(senders=who_sent(inbox)), []
        for encoded in inbox:
            whole = self.codes.views(encoded)[0]
            messages.append(self.codes.decode(encoded, np.empty(self.message_size, self.x.dtype)))
            messages[-1][self.d :] = whole[:-2]
            bounds.append(float(whole[-2]))
            self.largest = max(self.largest, float(whole[-1]))
        return messages, np.array(bounds)

    def end(self) -> None:
        self.inner.end()
        self._allowance = self._rounding()

    def adopt(self, inbox: Sequence[Vector]) -> None:
        messages, bounds = self._decode(inbox)
        self.inner.adopt(messages)
        self.bound = float(bounds.mean())

    def _rounding(self) -> float:
        if not self.bound or self.w is None:
            return 0.0
        divided = self.algorithm.mixing == "least-squares" or self.inner.open_seats
        total = float(self.w.sum(dtype=float)) if divided else 1
        size = max(total, 0.5 / self.n) * self.largest
        return min(self.bound / size, 1e30) if size else 1e30

    @property
    def allowance(self) -> float:  # type: ignore[override]
        return self._rounding() if self.inner.averages else self._allowance

    def certificate(self) -> float | None:
        exact = self.inner.certificate()
        return None if exact is None else exact + self.allowance

    def w_error(self) -> float | None:
        return self.inner.w_error()

    def state(self) -> State:
        figures = np.array([self.bound, self.largest, *self.kept_bounds])
        return self.inner.state() | {"rounding": figures}

    def restore(self, state: State) -> None:
        self.inner.restore({name: array for name, array in state.items() if name != "rounding"})
        self.bound, self.largest = state["rounding"][:2].tolist()
        self.kept_bounds = state["rounding"][2:]


def _most(like: Vector) -> float:
    return float(np.finfo(like.dtype).max)
