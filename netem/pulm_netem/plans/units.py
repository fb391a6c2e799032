"""Amounts as people write them. The unit is never optional: a loss of 1 could be 1% or all."""

import re
from collections.abc import Mapping
from typing import NamedTuple

SHARES = {"%": 0.01}
SECONDS = {"ms": 0.001, "s": 1.0, "min": 60.0, "h": 3600.0}
RATES = {"bit": 1.0, "kbit": 1e3, "mbit": 1e6, "gbit": 1e9}
LONGEST = 7 * 86400


class Span(NamedTuple):
    """A length of time or a number of steps; as a moment, counted from the run's start."""

    amount: float
    in_steps: bool

    def moment(self) -> str:
        return f"step {self.amount:.0f}" if self.in_steps else f"{self.amount:g} s"

    def length(self) -> str:
        return f"{self.amount:.0f} steps" if self.in_steps else f"{self.amount:g} s"


def _measure(given: object, units: Mapping[str, float], example: str) -> float:
    found = re.fullmatch(r"\s*(-?\d{0,12}\.?\d{1,12})\s*([a-z%]+)\s*", str(given).lower())
    if not found or found[2] not in units:
        raise ValueError(f"{str(given)[:40]} needs a number and a unit, as in {example}")
    return float(found[1]) * units[found[2]]


def share(given: object) -> float:
    if not 0 <= (value := _measure(given, SHARES, '"10%"')) <= 1:
        raise ValueError(f"{given} is out of range; use 0% to 100%")
    return value


def seconds(given: object, longest: float = LONGEST) -> float:
    if not 0 <= (value := _measure(given, SECONDS, '"20ms" or "5s"')) <= longest:
        raise ValueError(f"{given} is out of range; use 0s to {longest:g}s")
    return value


def rate(given: object) -> float:
    """Parse a rate such as "2mbit" into bits a second."""
    if not 1e3 <= (value := _measure(given, RATES, '"500kbit" or "2mbit"')) <= 1e11:
        raise ValueError(f"{given} is out of range; use 1kbit to 100gbit")
    return value


def span(given: object) -> Span:
    if found := re.fullmatch(r"\s*(?:step\s*(\d{1,9})|(\d{1,9})\s*steps?)\s*", str(given).lower()):
        return Span(int(found[1] or found[2]), in_steps=True)
    _measure(given, SECONDS, '"10s", "step 20" or "20 steps"')
    return Span(seconds(given), in_steps=False)
