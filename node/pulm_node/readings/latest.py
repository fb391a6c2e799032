"""What `Readings.latest` returns."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Latest:
    """The result of `Readings.latest`: the nodes' values under one name, and their statistics.

    It is a snapshot, which later readings do not change. Each statistic is over `values`: a float
    for numbers, and for arrays an array that is computed entry by entry. With no values, `ok` and
    the result itself are false, `sum` is 0, and `mean`, `min`, `max` and `median` are NaN.
    """

    values: dict[int, Any]
    """Each node's value by its index: a float, or a read-only numpy array of float64."""
    ages: dict[int, float]
    """The seconds since each node in `values` published its value, by its index."""
    steps: dict[int, int]
    """The step of each value that was published with one, by its node's index."""
    left_out: dict[int, tuple[int, ...]]
    """The shape of each value that is not in `values` because of that shape, by its node's index.

    The shape that counts is that of this node's own value or, if it has none, the most common one.
    """

    @property
    def count(self) -> int:
        """How many nodes have a value in `values`."""
        return len(self.values)

    @property
    def ok(self) -> bool:
        """Whether there is at least one value."""
        return bool(self.values)

    def __bool__(self) -> bool:
        return self.ok

    @cached_property
    def sum(self) -> Any:
        """The sum of the values. It is rounded once, so equal values give all nodes equal bits."""
        return self._each(_sum) if self.values else 0.0

    @cached_property
    def mean(self) -> Any:
        """The mean of the values."""
        return self._each(_mean)

    @cached_property
    def min(self) -> Any:
        """The smallest of the values."""
        return self._each(min)

    @cached_property
    def max(self) -> Any:
        """The largest of the values."""
        return self._each(max)

    @cached_property
    def median(self) -> Any:
        """The middle value or, for an even count, the mean of the middle two."""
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
