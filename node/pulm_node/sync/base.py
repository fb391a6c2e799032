"""What a pacer is. It may know what this node hears, and never who hears this node.

The methods that wait are generators. They yield what they wait for, and whoever drives them feeds
frames to the pacer and the inbox. So the same code runs on sockets, and on a test's schedule.
"""

from abc import ABC, abstractmethod
from collections.abc import Generator, Sequence
from enum import Enum, auto
from typing import TypeVar

from pulm.errors import RunError
from pulm.experiment.settings import RuntimeSettings
from pulm_coordinator.protocol import Intent, Turn
from pulm_net.wire import Stamp
from pulm_node.inbox import NEVER
from pulm_node.sync.timing import Timing

T = TypeVar("T")
# A wait is one of these, or else the seconds to sleep. Each may end early.
FOR_ANSWER, FOR_MESSAGE, FOR_NOTHING = "answer", "message", "what has come already"
Waiting = Generator[str | float, None, T]
REMINDER = 5.0  # seconds between two lines about what a node waits for


class Arrival(Enum):
    """How a node comes to a round other than its next."""

    MISSED = auto()  # its state is stale, and it must adopt the others'
    JUMPED = auto()  # it went on learning elsewhere, and keeps its state
    RESUMED = auto()  # it goes on from what it saved


class RunIsOver(RunError):
    def __init__(self, node: int) -> None:
        super().__init__(
            f"the run ended before node {node} was back in it, so it has no result. "
            "Take the model of another node, or start all nodes again."
        )


def when_unheard(runtime: RuntimeSettings) -> str:
    """What to do about nodes that are not heard."""
    if runtime.transport != "multicast":
        return "Check --peers and the keys."
    return (
        "If they run with the same group and keys, multicast does not get through: try `pulm "
        'doctor --multicast` on two machines, or set runtime.transport = "udp" and give --peers.'
    )


class Pacer(ABC):
    self_paced = False
    """Whether the nodes decide among themselves. They may then be in different rounds."""
    arrival = Arrival.MISSED
    answered = NEVER
    """When the coordinator last did."""
    timing: Timing
    turn: Turn
    round: int
    """With the turn's era, where the cluster is: every round before this one is over."""
    begun: bool
    """Whether this node takes part in rounds."""
    released: float
    """When the last round stopped waiting for other nodes to reach it."""

    @abstractmethod
    def warm_up(self) -> Waiting[bool]:
        """Wait until the senders can be heard. True if the cluster is under way without us."""

    @abstractmethod
    def enter(self, saved: tuple[int, ...]) -> Waiting[None]:
        """Wait until `turn` and `round` say where to begin. `saved` is as in `Intent`."""

    @abstractmethod
    def end_round(
        self, turn: Turn, stamp: Stamp, intent: Intent, expected: Sequence[int]
    ) -> Waiting[bool]:
        """Once the node has spoken, wait until the round is over. False if it does not count."""

    def answer(self, frame: bytes) -> None:  # noqa: B027
        """A frame from the coordinator."""

    @abstractmethod
    def beat(self) -> None:
        """Show signs of life. Call it often."""

    @abstractmethod
    def leave(self) -> None:
        """So that this node's end is not taken for a death."""
