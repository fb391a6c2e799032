"""Which rounds belong to which period. Periods have one length, or grow by `algorithm.schedule`."""

from bisect import bisect_right
from operator import attrgetter
from typing import NamedTuple

from pulm.experiment.settings import FOREVER, AlgorithmSettings


class Stretch(NamedTuple):
    """Periods in a row that have the same number of rounds."""

    first_period: int
    first_round: int
    rounds: int


class Periods:
    """Converts between rounds and periods, without visiting every earlier period."""

    def __init__(self, algorithm: AlgorithmSettings) -> None:
        self._rounds_in = algorithm.rounds_in
        self._stretches = [Stretch(0, 0, algorithm.rounds_in(0))]
        self.are_equal = algorithm.rounds_in(FOREVER) == algorithm.rounds_in(0)

    def first_round(self, period: int) -> int:
        stretch = self._stretch_with("first_period", period)
        return stretch.first_round + (period - stretch.first_period) * stretch.rounds

    def period_of(self, round: int) -> int:
        stretch = self._stretch_with("first_round", round)
        return stretch.first_period + (round - stretch.first_round) // stretch.rounds

    def _stretch_with(self, field: str, number: int) -> Stretch:
        """Return the last stretch whose `field` is at most this number."""
        stretches, key = self._stretches, attrgetter(field)
        if self.are_equal:
            return stretches[0]
        while key(stretches[-1]) <= number:
            period, round, rounds = stretches[-1]
            count = bisect_right(range(period, period + FOREVER), rounds, key=self._rounds_in)
            period, round = period + count, round + count * rounds
            stretches.append(Stretch(period, round, self._rounds_in(period)))
        return stretches[bisect_right(stretches, number, key=key) - 1]
