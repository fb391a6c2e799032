"""A built-in task's run: a plain loop over the engine. No sockets."""

from collections.abc import Sequence

from pulm.agent import Agent
from pulm.arrays import Vector
from pulm_coordinator.protocol import DONE, Intent
from pulm_node.engine import Engine, Exchange, Outcome, view_of
from pulm_node.inbox import Inbox
from pulm_node.sync.base import RunIsOver, Waiting


def train(agent: Agent, engine: Engine) -> Waiting[None]:
    """Raises RunIsOver if the run ends before the agent is back in it."""
    yield from engine.warm_up()
    yield from engine.enter()
    # With no barrier, one that has finished stays until all have: it may yet meet some that took
    # fewer steps, and then goes on with them.
    intervals = engine.pacer.self_paced
    while True:
        done = engine.turn.why == DONE
        over, idle = (
            done or (agent.finished and not intervals),
            agent.finished and not agent.recovering,
        )
        if over and not agent.recovering:
            return engine.leave()
        if over and intervals:
            raise RunIsOver(agent.node)
        outcome = yield from engine.run(Step(agent, engine.inbox, over))
        if outcome is Outcome.ENDED and not (idle and agent.finished):
            engine.journal.note_step()


class Step(Exchange):
    """The rest of the agent's current period.

    If the steps are `over`, it waits to learn whether the others finished, or died and go back.
    """

    def __init__(self, agent: Agent, inbox: Inbox, over: bool) -> None:
        self.agent, self.inbox, self.over, self.channel_round = agent, inbox, over, agent.round
        self.shape = agent.shape
        self.tag = agent.period.to_bytes(8, "little")
        self.skipped = agent.skipped

    def send(self) -> Vector | None:
        return self.agent.send()

    def intent(self) -> Intent:
        # A satisfied node goes on relaying, until all are satisfied.
        agent, live = self.agent, not (self.agent.recovery_rounds or self.over)
        if agent.finished and not self.over:
            return Intent(live, satisfied=True)
        return Intent(live, True, view=view_of(agent.rule)) if agent.satisfied else Intent(live)

    def hear(self, inbox: Sequence[Vector]) -> bool:
        if self.over:  # Others were given more steps than this node.
            raise RunIsOver(self.agent.node)
        self.channel_round += 1
        return self.agent.hear(inbox, self.inbox.skipped)

    def check(self) -> int:
        return self.agent.check()
