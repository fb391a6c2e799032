"""Measuring whose data has reached this node in the last quarter of a run.

Towards the end of a run, each message has a trailer: for every node, the latest round in which that
node is known to have sent a message. It is a vector clock, and is merged by taking the maximum.
A node has *reached* us in an exchange if its entry has advanced, directly or through relays. This
works with any rule, since it needs no w. It reveals no link, and no arithmetic depends on it.

- Losses of the simulated network are part of the experiment, and do not count. So a trailer is
  taken also from a message that the channel model drops, as long as its real link works.
- News that passes relays may bunch up. So an entry that has advanced counts for a few more rounds:
  two for each relay that a path to us can have. Where all hear all, that is none.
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

    def __init__(self, agent: Agent, senders: int) -> None:
        self.agent, nodes = agent, agent.task.experiment.nodes
        periods = -(-agent.last_step // agent.period_steps)
        self._quarter = -(-periods // 4)  # in exchanges
        self._first_counted = (periods - self._quarter) * agent.period_steps
        lead_in = -(-2 * nodes // agent.algorithm.rounds_in(0))  # News must have time to arrive.
        self.first_step = self._first_counted - lead_in * agent.period_steps
        """The step from which messages have a trailer."""
        self._slack = np.full(nodes, 2 * (nodes - 1 - senders))
        self._slack[agent.node] += 1
        self._reached, self._counted, self._missed = np.zeros(nodes, np.int64), 0, 0
        self.reset_clock()

    def reset_clock(self) -> None:
        """Forget all news. The rounds have gone back, or are those of another epoch."""
        nodes = len(self._reached)
        self._clock, self._clock_before = np.zeros((2, nodes), TRAILER_TYPE)
        self._advanced_in = np.full(nodes, self.agent.round)  # the round after each one's last news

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
        self._advanced_in[self._clock > self._clock_before] = self.agent.round
        self._clock_before[:] = self._clock
        if step < self._first_counted:
            return
        if not took_part:
            self._missed += 1
            return
        reached, own = self._advanced_in + self._slack > first_round, self.agent.node
        # If no other node reaches us, nothing says that we do not reach them.
        reached[own] = reached[own] or not reached.any()
        self._reached += reached
        self._counted += 1

    def note_absence(self, rounds: int) -> None:
        """Count the exchanges in the rounds that the node has missed, up to where it is now."""
        agent = self.agent
        into_quarter = (agent.step - self._first_counted) // agent.period_steps
        self._missed += max(0, min(rounds // agent.algorithm.rounds_in(agent.period), into_quarter))

    def forget_if_before_quarter(self) -> None:
        """Drop the counts if the node has gone back to a step before the last quarter."""
        if self.agent.step <= self._first_counted:
            self._reached[:], self._counted, self._missed = 0, 0, 0

    def shares(self) -> Shares:
        """Return, for each node, the share of the counted exchanges in which it reached us."""
        agent, nodes = self.agent, len(self._reached)
        shares = self._reached / self._counted if self._counted else np.full(nodes, np.nan)
        present = max(0.0, 1 - self._missed / self._quarter)
        if self._missed:
            shares[agent.node] = present * np.nan_to_num(shares[agent.node], nan=1)
        # An input that has gone into an average stays there, whatever becomes of its node.
        if agent.rule.w is not None and (not agent.trains or agent.satisfied):
            shares = np.fmax(shares, np.clip(nodes * agent.rule.w.astype(float), 0, 1))
        return [None if np.isnan(share) else round(share, 4) for share in shares.tolist()]

    def state(self) -> State:
        """Return the counts for a checkpoint, once there are any."""
        counts = np.append(self._reached, [self._counted, self._missed])
        return {COUNTS: counts} if counts.any() else {}

    def restore(self, state: State) -> None:
        """Go back to the counts in a checkpoint, from which the agent has been restored."""
        counts = state.get(COUNTS, np.zeros(len(self._reached) + 2, np.int64))
        self._reached, (self._counted, self._missed) = counts[:-2].copy(), counts[-2:].tolist()
        self.forget_if_before_quarter()
        self.reset_clock()
