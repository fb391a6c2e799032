"""How long a node waits for each thing, and how long it has waited, in seconds."""

from bisect import bisect_left
from dataclasses import dataclass

from pulm.experiment.settings import RuntimeSettings

BYTES_A_SECOND = 20e6
# Without this, a node that hears nobody would let the rounds spin at full speed.
LONELY_ROUND = 0.02
HELLO_EVERY = 0.05


@dataclass(frozen=True)
class Timing:
    runtime: RuntimeSettings
    loopback: bool
    pace: float
    grace: float  # for a missing message, after the barrier
    silence: float  # until a sender is no longer waited for
    heartbeat: float  # between signs of life to the coordinator
    patience: float  # likewise, with no barrier to say who is alive
    barrier_lost: float  # until a node that can do without it does
    hop: float  # for word to pass one node at the start
    stuck_after: float  # until a stuck connection is replaced
    warm_up: float  # for the senders' hellos, once all nodes are up
    rejoin: float  # likewise, when the run is under way
    start_timeout: float
    coordinator_timeout: float

    @classmethod
    def of(
        cls, runtime: RuntimeSettings, bytes_expected: int, loopback: bool, sending: float = 0.0
    ) -> "Timing":
        """A message takes `sending` seconds to leave, in which nothing else does."""
        transfer = bytes_expected / BYTES_A_SECOND + 1.5 * sending
        # On loopback nothing is lost. A message is only late because the cores are busy.
        grace = runtime.grace or (1 if loopback else 0.1) + 3 * runtime.round_trip + transfer
        heartbeat = min(1.0, runtime.death_timeout / 10)
        silence = max(1.5 * grace, 3 * heartbeat + 2 * sending)
        rejoin = 1 + 10 * runtime.round_trip + 2 * sending
        all_come = runtime.min_nodes is None
        warm_up = max(3, 15 * min(grace, 1)) + 15 * runtime.round_trip
        return cls(
            runtime=runtime,
            loopback=loopback,
            pace=runtime.pace,
            grace=grace,
            silence=silence,
            heartbeat=heartbeat,
            patience=max(runtime.death_timeout, silence),
            barrier_lost=max(1, 2.5 * heartbeat) + 3 * runtime.round_trip,
            hop=0.02 + runtime.round_trip,
            stuck_after=(5 if loopback else 1) + 5 * runtime.round_trip + transfer,
            warm_up=warm_up if all_come else rejoin,
            rejoin=rejoin,
            start_timeout=runtime.start_timeout,
            coordinator_timeout=runtime.coordinator_timeout,
        )


class Histogram:
    BOUNDS = (0.0003, 0.001, 0.003, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)

    def __init__(self) -> None:
        self.counts, self.sum = [0] * (len(self.BOUNDS) + 1), 0.0

    def add(self, seconds: float) -> None:
        self.counts[bisect_left(self.BOUNDS, seconds)] += 1
        self.sum += seconds
