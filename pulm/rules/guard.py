"""The wrapper that isolates a user's rule from the rest of a node.

The rule gets copies or read-only views of the node's arrays, and the node gets checked copies of
the rule's. So a mistake in the rule raises an error that names the mistake, and cannot make the
simulator and real nodes differ.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm.errors import RunError
from pulm.experiment.settings import AlgorithmSettings
from pulm.own_code import blamed
from pulm.rules.base import Rule, State

TRAITS = ("title", "averages", "several_rounds", "tracks_w", "takes_tolerance", "mixings")


class NotFinite(RunError):
    """The rule diverged, or divided by zero."""


class Guard(Rule):
    """A rule that runs a user's rule and checks every array and number that it produces."""

    def __init__(
        self, rule: type[Rule], node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        vars(self).update({trait: getattr(rule, trait) for trait in TRAITS})
        self._name, self._when, self._dtype = rule.__name__, "at the start", x.dtype
        with self._running():
            self.inner = rule(node, nodes, x.copy(), algorithm)
            self._parts = dict(self.inner.parts)
            # Real nodes would count messages of another size as lost, and each go on alone.
            first = rule(0, nodes, x.copy(), algorithm).parts if node else self._parts
            self._take_result()
        sizes = self._parts.values()
        if not sizes or not all(isinstance(size, int) and size > 0 for size in sizes):
            raise self._broken(f"parts is {self._parts}. Give each part a size of 1 or more")
        if first != self._parts:
            raise self._broken(f"parts is {self._parts}, but {first} on node 0. Make them the same")

    @property
    def parts(self) -> dict[str, int]:
        return self._parts

    def begin(self, step: int, g: Vector) -> None:
        self._when = f"in step {step}"
        with self._running():
            self.inner.begin(step, g.copy())
            self.message = self._taken("message", self.message_size)

    def hear(self, inbox: Sequence[Vector]) -> None:
        with self._running():
            self.inner.hear([_read_only(message) for message in inbox])
            self.coefficients = self.inner.coefficients
            self.message = self._taken("message", self.message_size)

    def hold(self, message: Vector) -> None:
        with self._running():
            self.inner.hold(message.copy())

    def end(self) -> None:
        with self._running():
            self.inner.end()
            self._take_result()

    def adopt(self, inbox: Sequence[Vector]) -> None:
        self._when = "when back from an absence"
        with self._running():
            self.inner.adopt([_read_only(message) for message in inbox])
            self._take_result()

    def state(self) -> State:
        with self._running():
            state = dict(self.inner.state())
        for name, array in state.items():
            numbers = isinstance(array, np.ndarray) and array.dtype.kind in "biuf"
            if not (numbers and isinstance(name, str)):
                raise self._broken(
                    f"its state has {name!r}: {_described(array)}. Keep named arrays of numbers"
                )
        return {name: array.copy() for name, array in state.items()}

    def restore(self, state: State) -> None:
        self._when = "when restored"
        with self._running():
            self.inner.restore({name: array.copy() for name, array in state.items()})
            self._take_result()

    def certificate(self) -> float | None:
        with self._running():
            return self._figure("certificate", self.inner.certificate())

    def w_error(self) -> float | None:
        with self._running():
            return self._figure("w_error", self.inner.w_error())

    @contextmanager
    def _running(self) -> Iterator[None]:
        # Standard output is for results, such as the summary in JSON.
        with blamed(self._failed, RunError), redirect_stdout(sys.stderr):
            yield

    @property
    def _failed(self) -> str:
        return f"{self._name} failed on node {self.i} {self._when}"

    def _broken(self, how: str, kind: type[RunError] = RunError) -> RunError:
        return kind(f"{self._failed}: {how}.")

    def _take_result(self) -> None:
        self.x = self._taken("x", self.d)
        self.w = None if self.inner.w is None else self._taken("w", self.n, any_type=True)

    def _taken(self, name: str, size: int, any_type: bool = False) -> Vector:
        array = getattr(self.inner, name, None)
        if not (
            isinstance(array, np.ndarray)
            and array.shape == (size,)
            and (any_type or array.dtype == self._dtype)
        ):
            hint = ", as `parts` declares" * (name == "message")
            raise self._broken(
                f"self.{name} is {_described(array)}. "
                f"Make it {self._dtype} of the shape ({size},){hint}"
            )
        if not is_finite(array):
            raise self._broken(
                f"self.{name} is not finite. Lower algorithm.step_size, or check the rule",
                NotFinite,
            )
        return np.array(array)

    def _figure(self, name: str, value: float | None) -> float | None:
        if value is not None and not math.isfinite(value):
            raise self._broken(f"{name}() is not finite. Return a number, or None", NotFinite)
        return None if value is None else float(value)


def _read_only(array: Vector) -> Vector:
    view = array.view()
    view.flags.writeable = False
    return view


def _described(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"{value.dtype} of the shape {value.shape}"
    return "not set" if value is None else f"a {type(value).__name__}"
