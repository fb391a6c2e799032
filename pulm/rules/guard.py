"""The wrapper that isolates a user's rule from the rest of a node.

The rule gets copies or read-only views of the node's arrays, and the node gets checked copies of
the rule's. So a mistake in the rule raises an error that names the mistake, and cannot make the
simulator and real nodes differ.

A rule whose `parts` include a `Part` sends and hears dicts of arrays. To the node, such a message
is bytes: see `parts.py`.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, redirect_stdout
from functools import partial

import numpy as np

from pulm.arrays import Heard, Shape, Vector, is_finite, who_sent
from pulm.errors import RunError
from pulm.experiment.settings import AlgorithmSettings
from pulm.own_code import blamed
from pulm.rules.base import Rule, State
from pulm.rules.parts import Layout, Part, Parts, first_not_finite
from pulm.seeds import stream

TRAITS = ("title", "averages", "several_rounds", "tracks_w", "takes_tolerance", "mixings")


class NotFinite(RunError):
    """The rule diverged, or divided by zero."""


class Guard(Rule):
    """A rule that runs a user's rule and checks every array and number that it produces."""

    def __init__(
        self,
        rule: type[Rule],
        node: int,
        nodes: int,
        x: Vector,
        algorithm: AlgorithmSettings,
        seed: int = 0,
    ) -> None:
        """`seed` seeds the random rounding of a message of `Part`s."""
        super().__init__(node, nodes, x, algorithm)
        self._seed, self._step_and_round, self._is_encoded = seed, [0, 0], False
        vars(self).update({trait: getattr(rule, trait) for trait in TRAITS})
        self._name, self._when, self._dtype = rule.__name__, "at the start", x.dtype
        with self._running():
            self.inner = rule(node, nodes, x.copy(), algorithm)
            self._parts = dict(self.inner.parts)
            # Real nodes would count messages of another size as lost, and each go on alone.
            first = rule(0, nodes, x.copy(), algorithm).parts if node else self._parts
            self._take_result()
        self.layout = self._checked_layout()
        """How a message of `Part`s travels. None for a message that is one flat array."""
        if first != self._parts:
            raise self._broken(f"parts is {self._parts}, but {first} on node 0. Make them the same")

    def _checked_layout(self) -> Layout | None:
        sizes, bits = self._parts.values(), self.algorithm.bits
        if not any(isinstance(size, Part) for size in sizes):
            if not sizes or not all(isinstance(size, int) and size > 0 for size in sizes):
                raise self._broken(f"parts is {self._parts}. Give each part a size of 1 or more")
            if bits and sum(sizes) < self.d:
                raise self._broken("its message is too short for bits. Declare it with pulm.Part")
            return None
        try:
            layout = Layout(self._parts, self._dtype, bits)
        except ValueError as error:
            raise self._broken(str(error)) from None
        if bits and self.tracks_w:
            raise self._broken("its certificate could not allow for rounded parts. Remove bits")
        if bits and not layout.is_rounded:
            raise self._broken("bits rounds only the parts with no dtype. Remove one, or bits")
        return layout

    @property
    def parts(self) -> dict[str, int]:
        return self._parts

    @property
    def message_size(self) -> int:
        return self.layout.shape.most if self.layout else super().message_size

    @property
    def shape(self) -> Shape:
        return self.layout.shape if self.layout else super().shape

    def begin(self, step: int, g: Vector) -> None:
        self._when, self._step_and_round = f"in step {step}", [step, 0]
        with self._running():
            self.inner.begin(step, g.copy())
            self._take_message()

    def speak(self) -> Vector:
        """Encode a message of `Part`s only now, since a step's last round leaves none to send."""
        if self.layout and not self._is_encoded:
            with self._running():
                try:
                    parts = self.layout.checked(getattr(self.inner, "message", None))
                except ValueError as error:
                    raise self._broken(str(error)) from None
            if name := first_not_finite(parts):
                raise self._not_finite(f"message[{name!r}]")
            self.message, self._is_encoded = self.encode(parts), True
        return self.message

    def encode(self, parts: Parts) -> Vector:
        assert self.layout
        return self.layout.encode(
            parts, partial(stream, self._seed, "parts", self.i, *self._step_and_round)
        )

    def hear(self, inbox: Sequence[Vector]) -> None:
        if self.layout:  # The rule goes on from its message as the others have it.
            self.inner.message = self.layout.decode(self.speak())  # type: ignore[assignment]
        self._step_and_round[1] += 1
        with self._running():
            self.inner.hear(self._read_only_inbox(inbox))
            self.coefficients = self.inner.coefficients
            self._take_message()

    def _read_only_inbox(self, inbox: Sequence[Vector]) -> Heard:
        show = self.layout.decode if self.layout else _read_only
        return Heard(map(show, inbox), tuple(who_sent(inbox)))

    def _take_message(self) -> None:
        self._is_encoded = False
        if not self.layout:
            self.message = self._checked_copy("message", self.message_size)

    def hold(self, message: Vector) -> None:
        with self._running():
            self.inner.hold(message.copy())

    def end(self) -> None:
        with self._running():
            self.inner.end()
            self._take_result()

    @property
    def adopts(self) -> bool:
        """Whether the rule can take x from messages. The default way needs a flat message."""
        return not self.layout or type(self.inner).adopt is not Rule.adopt

    def adopt(self, inbox: Sequence[Vector]) -> None:
        self._when = "in adopt(), after missing rounds"
        with self._running():
            if self.adopts:
                self.inner.adopt(self._read_only_inbox(inbox))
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
            return self._checked_number("certificate", self.inner.certificate())

    def w_error(self) -> float | None:
        with self._running():
            return self._checked_number("w_error", self.inner.w_error())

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
        self.x = self._checked_copy("x", self.d)
        self.w = None if self.inner.w is None else self._checked_copy("w", self.n, any_type=True)

    def _checked_copy(self, name: str, size: int, any_type: bool = False) -> Vector:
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
            raise self._not_finite(name)
        return np.array(array)

    def _not_finite(self, name: str) -> RunError:
        how = f"self.{name} is not finite. Lower algorithm.step_size, or check the rule"
        return self._broken(how, NotFinite)

    def _checked_number(self, name: str, value: float | None) -> float | None:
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
    return "not set" if value is None else f"an object of the type {type(value).__name__}"
