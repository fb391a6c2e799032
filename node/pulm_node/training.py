"""A built-in task's run: a plain loop over the engine. No sockets."""

from collections.abc import Sequence

from pulm.arrays import Vector
from pulm.errors import RunIsOver
from pulm_coordinator.rounds import Outcome, Vote
from pulm_node.efforts import GossipedEfforts
from pulm_node.engine import Engine, Exchange, view_of
from pulm_node.journal import AgentJournal
from pulm_node.node import Node
from pulm_node.update_notices import UpdateNotices
from pulm_node.waits import Waiting

GOING_ON, NOT_UP_TO_DATE = Vote(up_to_date=True), Vote(up_to_date=False)


def join(journal: AgentJournal, node: Node) -> Waiting[None]:
    """Wait until the node has its first round."""
    engine, journal.process = node.engine, node.incarnation
    if timer := journal.agent.local.timer:
        timer.efforts = GossipedEfforts(node, journal.agent.algorithm)
    if not engine.pacer.waits_for_nodes:  # Another node may begin that round at any moment.
        journal.agent.send()
    yield from engine.warm_up()
    yield from engine.enter()


def train(journal: AgentJournal, engine: Engine) -> Waiting[None]:
    """Take the agent through its steps. Raises RunIsOver if the run ends before it is back."""
    agent, pacer, step = journal.agent, engine.pacer, Step(journal, engine)
    notices = UpdateNotices(engine.outbox.node, pacer.parts.warn)
    while True:
        finished = agent.finished
        # A self-paced node that has finished stays until all have. It may yet meet nodes that
        # took fewer steps, and then goes on with them.
        over = pacer.epoch.cause is Outcome.DONE or (finished and not pacer.self_paced)
        if over and not agent.recovering:
            return engine.leave()
        if over and pacer.self_paced:
            raise RunIsOver(agent.node)
        idle = finished and not agent.recovering
        step.begin(over, idle)
        if (yield from engine.run(step)) is Outcome.COUNTED and not (idle and agent.finished):
            journal.note_step()
            if counts := agent.update_counts():
                notices.note(counts)


class Step(Exchange):
    """The rest of the agent's current period. One object serves all periods."""

    def __init__(self, journal: AgentJournal, engine: Engine) -> None:
        self.agent, self.contributions = journal.agent, journal.contributions
        self.inbox, self.outbox, self.shape = engine.inbox, engine.outbox, journal.agent.shape

    def begin(self, over: bool, idle: bool) -> None:
        """Prepare for the next period.

        An `idle` agent has taken all its steps. If the run is `over` for an agent that is still
        recovering, it only waits to learn whether the others finished, or died and roll back.
        """
        agent, self._over, self._idle = self.agent, over, idle
        self._recovering, self._counting = agent.recovering, self.contributions.is_counting
        self.channel_round = self._first_round = agent.round
        self.tag = agent.period.to_bytes(8, "little")

    def send(self) -> Vector | None:
        contributes = self._counting and not self._recovering
        self.trailer = self.contributions.trailer() if contributes else b""
        self.skipped = self.agent.skipped_in_message
        return self.agent.send()

    def vote(self) -> Vote:
        """Return the agent's vote on this round.

        The agent is up to date from the round after it has adopted, though it sends nothing until
        the next period. It is satisfied after its last step, or at its tolerance.
        """
        agent = self.agent
        if agent.recovery_rounds or self._over:
            return Vote(satisfied=True) if agent.finished and not self._over else NOT_UP_TO_DATE
        if agent.finished:
            return Vote(up_to_date=True, satisfied=True)
        # A satisfied node goes on relaying, until all are satisfied.
        return Vote(True, True, view=view_of(agent.rule)) if agent.satisfied else GOING_ON

    def hear(self, inbox: Sequence[Vector]) -> bool:
        if self._over:  # The others were given more steps than this node.
            raise RunIsOver(self.agent.node)
        if trailers := self.inbox.trailers:
            self.contributions.merge(trailers)
            trailers.clear()
            self._counting = True
        self.channel_round += 1
        last = self.agent.hear(inbox, self.inbox.skipped)
        if last and self._counting and not self._idle:
            sent = not self._recovering and self.outbox.position[1] > self._first_round
            self.contributions.end_exchange(self._first_round, sent)
        return last

    def check(self) -> int:
        return self.agent.check()
