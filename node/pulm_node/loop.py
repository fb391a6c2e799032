"""A node's whole run: its agent, its rounds and its journal, put together. No sockets."""

import logging
from typing import Protocol

from pulm.agent import Agent
from pulm.network import Channel
from pulm_node.rounds import Rounds, Waiting

log = logging.getLogger("pulm")


class Journal(Protocol):
    def begin_stay(self) -> None: ...
    def note_round(self, expected: list[int], heard: list[int]) -> None: ...
    def note_step(self) -> None: ...


def take_part(agent: Agent, channel: Channel, rounds: Rounds, journal: Journal) -> Waiting[None]:
    agent.skip_to((yield from rounds.join()))
    if not agent.finished:
        journal.begin_stay()
    form = agent.rule.message_size, agent.rule.x.itemsize
    can_end_early = agent.algorithm.tolerance is not None
    while not agent.finished:
        round = agent.round
        message, expected = agent.speak(), channel.expected(round)
        # A satisfied node goes on relaying. The barrier skips to the end once all are satisfied.
        satisfied = can_end_early and agent.satisfied
        until = (agent.last_step if satisfied else round) + 1
        heard, inbox = yield from rounds.exchange(round, message, expected, form, until)
        if satisfied and rounds.open >= until:
            break
        ended_step = agent.hear(inbox)
        del message, inbox  # They may be large.
        # The record must hold this round before anyone can hear what we made of it.
        journal.note_round(expected, heard)
        if ended_step:
            journal.note_step()
        if rounds.open > agent.round and not agent.finished:
            log.warning("missed rounds %d to %d; catching up", agent.round, rounds.open - 1)
            agent.skip_to(rounds.open)
            if not agent.finished:
                journal.begin_stay()
    rounds.leave()
