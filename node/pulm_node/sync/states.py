"""A node's membership states, which all pacers share, and why the protocol is safe.

    STARTING ──► READY ──► RECOVERING ◄──► UP_TO_DATE          (from any state: FINISHED)
                   ▲            │
                   └────────────┘

    STARTING    Its sockets are open, and it listens for its senders. Nobody waits for it.
    READY       It has named its checkpoints, and waits to learn in which round to begin.
    RECOVERING  It is in the rounds, but its parameters are stale. It sends none, and adopts those
                that it hears. Others wait for it in each round.
    UP_TO_DATE  It holds the cluster's state. It sends and mixes messages, or if it has only just
                adopted, does so from the next period.
    FINISHED    It has left, and its silence is not taken for a death.

Every frame carries its sender's state, so each node knows the states of those that it hears.

Why this is safe:

1. A message names its position (epoch and round) and its exchange, and is mixed only by a node
   that is at the same ones, or under the clock at a later round of that exchange. So the paper's
   invariant z = w · X, that an estimate is the inputs weighted by its w, holds whatever is lost.
2. A node sends at most one message for a position. Rounds are only ever repeated in a new epoch,
   and a restarted node begins past the end of its record, or repeats a message bit for bit.
3. Stale parameters never spread, since only a node that is up to date sends any.
4. No step is claimed that nobody took. If no node is up to date, all roll back to a checkpoint.
   Rounds that a node jumps over are not counted as steps.
5. Timeouts decide only whom to wait for. A wrong guess loses messages, which the algorithm
   forgives. If a node's data is lost for too long, the run ends as incomplete.

Why it does not deadlock: under the clock no node waits for another. Otherwise no node waits for one
that has fallen silent, and among the rest,

- a round waits only for nodes that are further behind, so the one furthest behind goes on;
- a vote waits only for senders at a lower depth, so the shallowest goes deeper, and depth is
  bounded by n;
- a rendezvous ends at `start_timeout`. After that only a node with an older checkpoint waits, for
  the node with the newest, which waits for nobody.
"""

from collections.abc import Callable
from enum import Enum, auto

from pulm_coordinator.protocol import State
from pulm_node.outbox import Outbox


class Event(Enum):
    """What moves a node to another state. The engine raises CAUGHT_UP and FELL_BEHIND, as a round's
    vote says. The pacers raise the others."""

    WARMED_UP = auto()  # it has heard all its senders, or has waited long enough for them
    ADMITTED = auto()  # the coordinator or the rendezvous has given it a round
    CAUGHT_UP = auto()  # it has adopted the others' parameters, or began with them
    FELL_BEHIND = auto()  # the others went on without it
    STATE_LOST = auto()  # a vote among self-paced nodes found that none is up to date
    LEFT = auto()  # its run or its script is over


TRANSITIONS = {
    (State.STARTING, Event.WARMED_UP): State.READY,
    (State.READY, Event.ADMITTED): State.RECOVERING,
    (State.RECOVERING, Event.CAUGHT_UP): State.UP_TO_DATE,
    (State.RECOVERING, Event.STATE_LOST): State.READY,
    (State.UP_TO_DATE, Event.FELL_BEHIND): State.RECOVERING,
    **{(state, Event.LEFT): State.FINISHED for state in State},
}


class Membership:
    """Moves this node through `TRANSITIONS`. The outbox holds the state, for every frame."""

    def __init__(self, outbox: Outbox, clock: Callable[[], float]) -> None:
        self._outbox, self._clock = outbox, clock
        self.since = clock()
        """When the node entered its current state."""

    def on(self, event: Event) -> None:
        self._outbox.state = TRANSITIONS[self._outbox.state, event]
        self.since = self._clock()
