"""Measuring whose data has reached this node in the last quarter of a run.

Towards the end of a run, each message has a trailer: for every node, the latest round in which that
node is known to have sent a message. It is a vector clock, and is merged by taking the maximum.
A node has *reached* us in an exchange if its entry has advanced, directly or through relays. This
works with any rule, since it needs no w. It reveals no link, and no arithmetic depends on it.

- Losses of the simulated network are part of the experiment, and do not count. So a trailer is
  taken also from a message that the channel model drops, as long as its real link works.
- News that passes relays may bunch up. So an entry that has advanced counts for a few more rounds,
  the *slack*. Where all hear all there is none. A far node is not judged until its first news
  could have come.
- A node that was away, or lost its counts in a crash, credits each node for those exchanges up to
  that node's entry in the first trailers that it hears.
- A node's own entry comes back to it through its senders, which shows that it reaches them.

`pulm/runs/completeness.py` judges the shares that result.
"""

from collections.abc import Sequence

import numpy as np

from pulm.agent import OWN, Agent
from pulm.arrays import Vector
from pulm.rules.base import State
from pulm.runs.completeness import Shares
from pulm_net.wire import TRAILER_TYPE

COUNTS = OWN + "reached"
"""The name of the counts in a checkpoint."""


class Contributions:
    """One node's vector clock, and its counts of the exchanges in which each node reached it."""

    def __init__(self, agent: Agent, senders: Sequence[int]) -> None:
        self.agent, nodes = agent, agent.task.experiment.nodes
        periods, rounds = -(-agent.last_step // agent.period_steps), agent.algorithm.rounds_in(0)
        quarter = -(-periods // 4)
        self._first_counted = (periods - quarter) * agent.period_steps
        self.first_step = self._first_counted - -(-2 * nodes // rounds) * agent.period_steps
        """The step from which messages have a trailer. News has time to arrive before it counts."""
        travel = 2 * (nodes - 1 - len(senders))  # Two rounds for each relay that a path can have.
        self._travel = np.full(nodes, travel)
        self._travel[list(senders)], self._travel[agent.node] = 0, travel + 1
        self._slack = min(travel, max(2, quarter * rounds // 4))
        self._reached, self._counted = np.zeros((2, nodes), np.int64)
        self.reset_clock()

    def reset_clock(self) -> None:
        """Forget all news. The rounds have gone back, or are those of another epoch."""
        nodes = len(self._reached)
        self._clock, self._clock_before = np.zeros((2, nodes), TRAILER_TYPE)
        self._counts_until = np.zeros(nodes, np.int64)  # the round, by each node's last news
        self._due_from = self.agent.round + self._travel

    def trailer(self) -> bytes:
        """Return the trailer for this round's message."""
        clock = self._clock.copy()
        clock[self.agent.node] = self.agent.round + 1
        return clock.tobytes()

    def merge(self, trailers: Sequence[Vector]) -> None:
        """Take in the trailers of one round."""
        # Another node may have fewer steps to take, and then needs our trailers sooner.
        self.first_step = min(self.first_step, self.agent.step)
        for trailer in trailers:
            if len(trailer) == len(self._clock):
                np.maximum(self._clock, trailer, out=self._clock)

    def end_exchange(self, step: int, first_round: int, took_part: bool) -> None:
        """Count the exchange that began at this step and round, and has just ended."""
        agent = self.agent
        self._counts_until[self._clock > self._clock_before] = agent.round + self._slack
        self._clock_before[:] = self._clock
        if step < self._first_counted:
            return
        if took_part:
            reached = self._counts_until > first_round
            # If no other node reaches us, nothing says that we do not reach them.
            reached[agent.node] |= not reached.any()
            self._reached += reached
            self._counted += reached | (self._due_from <= first_round) | (self._clock > 0)
        elif not agent.recovering:  # It has adopted, and so has heard a trailer.
            uncounted = np.maximum(0, self._exchanges_so_far() - self._counted)
            rounds_since = agent.round - self._clock.astype(np.int64) - self._slack
            exchanges_since = np.maximum(0, rounds_since) // agent.algorithm.rounds_in(agent.period)
            self._reached += np.maximum(0, uncounted - exchanges_since)
            self._counted += uncounted

    def forget_later_steps(self) -> None:
        """Keep no more counts than there have been exchanges. The node has gone back in steps."""
        for counts in (self._reached, self._counted):
            np.minimum(counts, self._exchanges_so_far(), out=counts)

    def _exchanges_so_far(self) -> int:
        """Return how many exchanges of the last quarter are over."""
        return max(0, -((self._first_counted - self.agent.step) // self.agent.period_steps))

    def shares(self) -> Shares:
        """Return, for each node, the share of the counted exchanges in which it reached us."""
        agent, nodes = self.agent, len(self._reached)
        shares = self._reached / np.where(self._counted, self._counted, np.nan)
        # An input that has gone into an average stays there, whatever becomes of its node.
        if agent.rule.w is not None and (not agent.trains or agent.satisfied):
            weights = np.clip(nodes * agent.rule.w.astype(float), 0, 1)
            shares = np.where(self._counted.any(), np.maximum(shares, weights), weights)
        return [None if np.isnan(share) else round(share, 4) for share in shares.tolist()]

    def state(self) -> State:
        """Return the counts for a checkpoint, once there are any."""
        return {COUNTS: np.array([self._reached, self._counted])} if self._counted.any() else {}

    def restore(self, state: State) -> None:
        """Go back to the counts in a checkpoint, from which the agent has been restored."""
        none = np.zeros((2, len(self._reached)), np.int64)
        self._reached, self._counted = state.get(COUNTS, none).copy()
        self.forget_later_steps()
        self.reset_clock()
