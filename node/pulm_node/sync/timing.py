"""How long a node waits for each thing, in seconds."""

from dataclasses import dataclass

from pulm.experiment.settings import RuntimeSettings

BYTES_A_SECOND = 20e6
ISOLATED_ROUND = 0.02
"""The shortest round of a node that hears nobody, whose rounds would otherwise spin."""
QUICK_HEARTBEAT = 0.05
"""The time between heartbeats at the start, and at the beginning of a wait."""


@dataclass(frozen=True)
class Timing:
    """The time limits that follow from the settings and the size of a message."""

    runtime: RuntimeSettings
    loopback: bool
    grace: float  # to wait for a missing message, once the barrier has opened
    silence: float  # of a sender under the barrier, after which its messages get no grace
    timeout: float  # the silence after which a self-paced node takes a sender for dead
    heartbeat: float  # between two heartbeats
    barrier_lost: float  # with no answer, after which a node under `auto` goes by its neighbours
    hop: float  # for gossip to pass one node
    stuck_after: float  # after which a stuck connection is replaced
    warm_up: float  # to wait for silent senders, once enough nodes are there
    rejoin: float  # to wait for silent senders, when the run is under way

    @classmethod
    def of(
        cls, runtime: RuntimeSettings, bytes_expected: int, loopback: bool, sending: float = 0.0
    ) -> "Timing":
        """A round brings `bytes_expected`, and our own message takes `sending` seconds to leave."""
        transfer = bytes_expected / BYTES_A_SECOND + 1.5 * sending
        # On loopback nothing is lost. A message is only late because the cores are busy.
        grace = runtime.grace or (1 if loopback else 0.1) + 3 * runtime.round_trip + transfer
        heartbeat = min(1.0, runtime.death_timeout / 10)
        silence = max(1.5 * grace, 3 * heartbeat + 2 * sending)
        rejoin = 1 + 10 * runtime.round_trip + 2 * sending
        warm_up = max(3, 15 * min(grace, 1)) + 15 * runtime.round_trip
        return cls(
            runtime=runtime,
            loopback=loopback,
            grace=grace,
            silence=silence,
            timeout=max(runtime.death_timeout, silence),
            heartbeat=heartbeat,
            barrier_lost=max(1, 2.5 * heartbeat) + 3 * runtime.round_trip,
            hop=0.02 + runtime.round_trip,
            stuck_after=(5 if loopback else 1) + 5 * runtime.round_trip + transfer,
            warm_up=warm_up if runtime.min_nodes is None else rejoin,
            rejoin=rejoin,
        )
