"""When each round begins under `runtime.sync = "clock"`. It follows from the experiment alone.

    │ computing │ round │ round │ round │ computing │ round │ round │ round │
    ╰──────────── exchange 0 ───────────┴──────────── exchange 1 ───────────╯

A round lasts `runtime.pace`, and `runtime.compute_seconds` lie before each exchange's first round.
A script's large model goes in pieces, and an exchange then has its rounds once for each piece.
"""

import math

from pulm.experiment import Experiment
from pulm.experiment.settings import FOREVER, AlgorithmSettings
from pulm.periods import Periods
from pulm_net.datagrams.writer import bytes_on_network
from pulm_net.wire import TRAILER_TYPE

SHORTEST_PACE, PACE_A_NODE = 0.02, 0.002  # Each node takes time to handle the others' messages.
LINK_MARGIN = 1.5
CATCH_UP_SECONDS, ISOLATION_SECONDS = 1.0, 2.0


def rounded_up(seconds: float) -> float:
    """Round up to two significant digits, as a user would write the value."""
    unit = 10.0 ** (math.floor(math.log10(seconds)) - 1)
    return float(f"{math.ceil(round(seconds / unit, 6)) * unit:.2g}")


def algorithm_of_steps(experiment: Experiment) -> AlgorithmSettings:
    """Return the settings of the rule that takes the steps. For a script, `pulm` means PULM-DGD."""
    algorithm = experiment.algorithm
    if experiment.task.script and not algorithm.replaces_pulm:
        return algorithm.model_copy(update={"name": "pulm-dgd"})
    return algorithm


class Timetable:
    """The lengths of rounds and exchanges, and the clock's limits that follow from them."""

    def __init__(self, experiment: Experiment, frame_bytes: int) -> None:
        self._runtime = experiment.runtime
        self._algorithm, self._nodes = algorithm_of_steps(experiment), experiment.nodes
        self._periods = Periods(self._algorithm)
        self.steps_are_timed = self._algorithm.local_seconds is not None
        steps = FOREVER if experiment.task.script else experiment.last_step
        self.exchanges = FOREVER if steps == FOREVER else -(-steps // self._algorithm.local_steps)
        """The number of the exchange at which all nodes end."""
        self.fit(frame_bytes)

    def fit(self, frame_bytes: int, pieces: int = 1) -> None:
        """Work out the lengths for frames of this size. A script learns the size in `wrap`."""
        runtime, nodes, self.pieces = self._runtime, self._nodes, pieces
        rounds = self._algorithm.rounds_in(0) * pieces
        self._bytes = frame_bytes + nodes * TRAILER_TYPE.itemsize
        if runtime.transport != "zmq":
            self._bytes = bytes_on_network(self._bytes, runtime.mtu, runtime.expected_loss)
        # A link may have to carry a message from, or a copy to, each of the other n − 1 nodes.
        transfer = (nodes - 1) * self._bytes * 8e-6 / runtime.megabits
        handling = max(SHORTEST_PACE, PACE_A_NODE * nodes)
        self.fitting_pace = rounded_up(max(handling, LINK_MARGIN * transfer) + runtime.round_trip)
        """The pace that suits the size of a message and the stated rate of the link."""
        self.pace = runtime.pace or self.fitting_pace
        timed = (self._algorithm.local_seconds or 0) - rounds * self.pace * self._algorithm.overlap
        self.compute_seconds = max(runtime.compute_seconds, timed)
        self.exchange_seconds = self.compute_seconds + rounds * self.pace
        self.listen_seconds = runtime.listen_seconds + self.compute_seconds + 2 * self.pace
        """How long a new node listens. It covers the longest silence of a healthy sender."""
        self.catch_up = max(2, self.exchanges_in(CATCH_UP_SECONDS))
        """A node that is at most so many exchanges behind takes their steps, and does not jump."""
        self.window = (self.catch_up + 2) * rounds
        """For how many rounds ahead a node keeps messages."""
        self.isolation_seconds = max(ISOLATION_SECONDS, 4 * self.exchange_seconds)
        """A node that has heard nobody for so long is isolated."""

    def first_round(self, exchange: int) -> int:
        return self._periods.first_round(exchange) * self.pieces

    def exchange_of(self, round: int) -> int:
        return self._periods.period_of(round // self.pieces)

    def first_round_of_piece(self, round: int) -> int:
        """Return the first round that is for the same piece of the same exchange as this one."""
        exchange = self.exchange_of(round)
        return round - (round - self.first_round(exchange)) % self._algorithm.rounds_in(exchange)

    def exchanges_in(self, seconds: float) -> int:
        return math.ceil(seconds / self.exchange_seconds)

    def opens(self, round: int) -> bool:
        """Whether this round is the first of its exchange."""
        return round == self.first_round(self.exchange_of(round))

    def settings(self) -> dict[str, object]:
        """Return what all nodes must share to keep one timetable, by the settings' names."""
        return {
            "runtime.sync": "clock",
            "runtime.pace": self.pace,
            "runtime.compute_seconds": self.compute_seconds,
        }

    def __str__(self) -> str:
        words = f"a round lasts {self.pace:g} s"
        if not self._runtime.pace:
            words += (
                f", chosen for messages of {self._bytes:,} bytes at "
                f"runtime.megabits = {self._runtime.megabits:g}"
            )
        if self.compute_seconds:
            words += f", and a node has {self.compute_seconds:g} s for its steps"
        if self.exchanges < FOREVER and self._periods.are_equal and not self._algorithm.tolerance:
            words += f". All rounds take {self.exchanges * self.exchange_seconds:,.0f} s"
        return f"By the clock, {words}."
