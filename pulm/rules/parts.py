"""Messages whose parts differ in type and vary in length, and their bytes on the wire.

The parts follow each other in the order of their declaration. One that may vary begins with its
length, as a varint. Nothing else is sent, so `bytes_sent` is what the rule's compression achieves.
"""

from collections.abc import Callable, Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple

import numpy as np

from pulm.arrays import Shape, Vector
from pulm.errors import Rejected
from pulm.rules.codes import Codes
from pulm.varints import Reader, varint

Parts = dict[str, Vector]


@dataclass(frozen=True)
class Part:
    """A part of a rule's message that has a type of its own, or a length that varies.

    Use it in `Rule.parts` in place of a length, as in `{"indexes": Part(up_to=8, dtype="uint16")}`.
    Every message of that rule is then a dict with an array for each part. Give exactly one of
    `size` and `up_to`. A part that is declared wrongly raises `RunError` when the run starts.
    """

    size: int | None = None
    """How many numbers the part has in every message. It is at least 1."""
    dtype: Any = None
    """A numpy type of integers, floats or booleans, or its name. Booleans take one bit each.

    By default the numbers have the type of the rule's `x`, and `algorithm.bits` rounds them.
    """
    _: KW_ONLY
    up_to: int | None = None
    """The most numbers that the part may have, if its length varies. It may then be empty too."""


class Field(NamedTuple):
    """A checked `Part`, as it travels."""

    dtype: np.dtype[Any]
    most: int
    varies: bool
    bits: int | None  # if its numbers are rounded

    def codes(self, count: int) -> Codes:
        assert self.bits
        return Codes(self.bits, count, 0, self.dtype)

    def bytes_for(self, count: int) -> int:
        if self.dtype.kind == "b":
            return -(-count // 8)
        return self.codes(count).size if self.bits else count * self.dtype.itemsize


class Layout:
    """Turns the parts of one rule's messages into bytes and back.

    It raises ValueError, with a remedy, at a declaration or a message that the rule got wrong.
    """

    def __init__(self, parts: Mapping[str, Any], dtype: np.dtype[Any], bits: int | None) -> None:
        self._fields = {name: _field(name, part, dtype, bits) for name, part in parts.items()}
        self.is_rounded = any(it.bits for it in self._fields.values())
        most = sum(
            it.bytes_for(it.most) + it.varies * len(varint(it.most)) for it in self._fields.values()
        )
        self.shape = Shape(None, 1, self._fault, most)

    def checked(self, message: Any) -> Parts:
        """Return a rule's message in the declared types. Only floats may change on the way."""
        if not isinstance(message, Mapping) or message.keys() != self._fields.keys():
            raise ValueError(f"self.message must be a dict with the keys {', '.join(self._fields)}")
        return {name: _converted(name, message[name], it) for name, it in self._fields.items()}

    def encode(self, parts: Parts, draw: Callable[[], np.random.Generator]) -> Vector:
        """Return the bytes of checked parts. `draw` makes the stream for the random rounding."""
        pieces, random = [], draw() if self.is_rounded else None
        for name, field in self._fields.items():
            numbers = parts[name]
            pieces.append(varint(len(numbers)) if field.varies else b"")
            if field.bits and random:
                numbers = field.codes(len(numbers)).encode(numbers, random)
            elif field.dtype.kind == "b":
                numbers = np.packbits(numbers)
            pieces.append(numbers.tobytes())
        return np.frombuffer(b"".join(pieces), np.uint8)

    def decode(self, encoded: Vector) -> Parts:
        """Return a message's parts as read-only arrays, or raise Rejected."""
        reader, parts = Reader(encoded.tobytes()), {}
        for name, field in self._fields.items():
            count = reader.number(field.most) if field.varies else field.most
            raw = np.frombuffer(reader.take(field.bytes_for(count)), np.uint8)
            if field.bits:
                if fault := (codes := field.codes(count)).fault(raw):
                    raise Rejected(fault)
                parts[name] = codes.decode(raw, np.empty(count, field.dtype))
            elif field.dtype.kind == "b":
                parts[name] = np.unpackbits(raw, count=count).view(bool)
            else:
                parts[name] = raw.view(field.dtype)
            parts[name].flags.writeable = False
        if not reader.is_at_end:
            raise Rejected("too_large")
        return parts

    def _fault(self, encoded: Vector) -> str | None:
        try:
            return "not_finite" if first_not_finite(self.decode(encoded)) else None
        except Rejected as rejection:
            return rejection.reason


def first_not_finite(parts: Parts) -> str | None:
    floats = ((name, it) for name, it in parts.items() if it.dtype.kind == "f")
    return next((name for name, numbers in floats if not np.isfinite(numbers).all()), None)


def _field(name: str, given: Any, x_type: np.dtype[Any], bits: int | None) -> Field:
    part = given if isinstance(given, Part) else Part(given)
    most = part.size if part.up_to is None else part.up_to
    if not isinstance(most, int | np.integer) or most < 1 or None not in (part.size, part.up_to):
        raise ValueError(f"the part {name!r} is {given}. Give it a size or up_to of 1 or more")
    try:
        dtype = np.dtype(x_type if part.dtype is None else part.dtype).newbyteorder("<")
    except TypeError:
        dtype = np.dtype(object)
    if dtype.kind not in "biuf" or dtype.itemsize > 8:
        raise ValueError(
            f"the part {name!r} has the dtype {part.dtype!r}. Name one such as uint16 or float32"
        )
    return Field(dtype, int(most), part.up_to is not None, bits if part.dtype is None else None)


def _converted(name: str, given: Any, field: Field) -> Vector:
    numbers, what = np.atleast_1d(given), f"self.message[{name!r}]"
    fits = len(numbers) <= field.most if field.varies else len(numbers) == field.most
    if numbers.ndim != 1 or not fits or numbers.dtype.kind not in "biuf":
        raise ValueError(
            f"{what} is {numbers.dtype} of the shape {numbers.shape}. Make it a flat array of "
            f"{'at most ' * field.varies}{field.most} numbers, as `parts` declares"
        )
    with np.errstate(all="ignore"):
        converted = numbers.astype(field.dtype)
    if field.dtype.kind != "f" and (changed := converted != numbers).any():
        raise ValueError(
            f"{what} holds {numbers[changed][0]}, which {field.dtype} cannot. Declare another dtype"
        )
    return converted
