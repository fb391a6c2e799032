"""What `Readings.latest` returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Latest:
    """The nodes' values under one name, and their statistics, which are of `values` and no others.

    For arrays a statistic is taken entry by entry. With no values, `ok` is false, the sum is 0,
    and the other statistics are NaN.
    """

    values: dict[int, Any]
    """Each node's value: a float, or an array of float64 that cannot be written to."""
    ages: dict[int, float]
    """The seconds since each node published its value."""
    steps: dict[int, int]
    """The step of each value that has one."""
    left_out: dict[int, tuple[int, ...]]
    """The nodes whose values have another shape, each with that shape."""

    @property
    def count(self) -> int:
        return len(self.values)

    @property
    def ok(self) -> bool:
        return bool(self.values)

    def __bool__(self) -> bool:
        return self.ok

    @cached_property
    def sum(self) -> Any:
        """The exact sum, rounded once, so that all nodes with these values get the same bits."""
        return self._each(_sum) if self.values else 0.0

    @cached_property
    def mean(self) -> Any:
        return self._each(_mean)

    @cached_property
    def min(self) -> Any:
        return self._each(min)

    @cached_property
    def max(self) -> Any:
        return self._each(max)

    @cached_property
    def median(self) -> Any:
        return self._each(_median)

    def _each(self, statistic: Callable[[Sequence[float]], float]) -> Any:
        if not (values := [*self.values.values()]):
            return math.nan
        if isinstance(values[0], float):
            return statistic(values)
        columns = np.reshape(values, (len(values), -1)).T.tolist()
        return np.reshape([*map(statistic, columns)], values[0].shape)


def _sum(numbers: Sequence[float]) -> float:
    try:
        return math.fsum(numbers)
    except OverflowError:  # Scaling by a power of two is exact, and gives infinity only if due.
        return math.fsum(it / 2**16 for it in numbers) * 2**16


def _mean(numbers: Sequence[float]) -> float:
    total, count = _sum(numbers), len(numbers)
    return total / count if math.isfinite(total) else _mean([it / 2 for it in numbers]) * 2


def _median(numbers: Sequence[float]) -> float:
    ordered, middle = sorted(numbers), len(numbers) // 2
    return ordered[middle] if len(ordered) % 2 else _mean(ordered[middle - 1 : middle + 1])
