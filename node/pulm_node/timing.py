"""How long a node waits for each thing, in seconds."""

from dataclasses import dataclass

from pulm.experiment.settings import RuntimeSettings

BYTES_A_SECOND = 20e6
# Without this, a node that hears nobody would let the rounds spin at full speed.
LONELY_ROUND = 0.02


@dataclass(frozen=True)
class Timing:
    pace: float
    grace: float  # for a missing message, after the barrier
    silence: float  # until a sender is no longer waited for
    heartbeat: float  # between signs of life to the coordinator
    patience: float  # until a stuck connection is replaced
    warm_up: float  # for the senders' hellos, once all nodes are up
    rejoin: float  # likewise, when the run is under way
    start_timeout: float
    coordinator_timeout: float

    @classmethod
    def of(cls, runtime: RuntimeSettings, bytes_expected: int, loopback: bool) -> "Timing":
        transfer = bytes_expected / BYTES_A_SECOND
        # On loopback nothing is lost. A message is only late because the cores are busy.
        grace = runtime.grace or (1 if loopback else 0.1) + 3 * runtime.round_trip + transfer
        heartbeat = min(1.0, runtime.death_timeout / 10)
        return cls(
            pace=runtime.pace,
            grace=grace,
            silence=max(1.5 * grace, 3 * heartbeat),
            heartbeat=heartbeat,
            patience=(5 if loopback else 1) + 5 * runtime.round_trip + transfer,
            warm_up=max(3, 15 * min(grace, 1)) + 15 * runtime.round_trip,
            rejoin=1 + 10 * runtime.round_trip,
            start_timeout=runtime.start_timeout,
            coordinator_timeout=runtime.coordinator_timeout,
        )
