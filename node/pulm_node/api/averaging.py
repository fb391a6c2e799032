"""An average by PULM among the nodes that have met for it, paced by their own messages.

An *attempt* is among one set of members. If that set changes, as after a death, the caller begins
the next attempt from the inputs, since part of the dead node's value is in everyone's estimate.

A round ends when each member that this node hears has sent for it, or after a grace in which
nothing is arriving. Any message of the attempt is safe to mix, however late, since z = w · X holds
for all of them. A node that has met its tolerance says so on the board, and sends only while others
go on. The attempt is over when all have said so. No node that is not a member is ever waited for.
Such a node may be the only path between members, so it passes on an attempt that drags on.
"""

import hashlib
import math
import struct
import zlib
from collections import defaultdict, deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pulm.agent import NO_GRADIENT
from pulm.arrays import Vector, is_finite
from pulm.rules import make_rule
from pulm.rules.base import Rule
from pulm_node.api.collective import Collective
from pulm_node.api.recovery import Recovery
from pulm_node.inbox import EARLY_BYTES
from pulm_node.waits import Waiting

TOPIC = b"average "
HEAD = struct.Struct("<8sQ")  # the attempt and the round
STALL_TIMEOUTS = 4
"""An attempt is given up if its certificate has not fallen for so many timeouts."""


class Estimate(NamedTuple):
    """What an average has come to."""

    value: Vector
    certificate: float
    rounds: int
    members: tuple[int, ...]


class Averaging:
    """Runs the attempts of one node, and counts their rounds and messages."""

    def __init__(self, recovery: Recovery) -> None:
        self._recovery, self._board, self._node = recovery, recovery.board, recovery.board.node
        self._packets: dict[int, deque[bytes]] = defaultdict(deque)
        self._attempt_tag, self._passed_on = b"", deque[int](maxlen=256)
        self._mixing = ""  # if not the experiment's
        self.rounds = self.expected = self.heard = 0
        self._node.gossip.listeners[TOPIC] = self._receive

    def _receive(self, sender: int, packet: bytes) -> None:
        if len(packet) > HEAD.size:
            attempt, round = HEAD.unpack_from(packet)
            drags_on = attempt != self._attempt_tag and round >= self._board.nodes
            if drags_on and (checksum := zlib.crc32(packet)) not in self._passed_on:
                self._passed_on.append(checksum)
                self._node.gossip.broadcast(TOPIC, packet)
            room = EARLY_BYTES // (len(packet) * len(self._node.inbox.peers))
            self._packets[sender].append(packet)
            while len(self._packets[sender]) > max(2, min(room, self._board.nodes)):
                self._packets[sender].popleft()

    def _messages(self, sender: int, attempt: bytes) -> dict[int, bytes]:
        """Return the packets of this attempt that have come from a sender, by round."""
        packets = [it for it in [*self._packets[sender]] if it[:8] == attempt]
        return {HEAD.unpack_from(packet)[1]: packet for packet in packets}

    def run(
        self, collective: Collective, x: Vector, goal: float, rounds: int, mixing: str = ""
    ) -> Waiting[Estimate]:
        """Average until every certificate is at most `goal`, or the rounds or the time end."""
        self._board.expect(x.nbytes)
        self._mixing, done = mixing, dict[str, Estimate]()
        try:
            while not (yield from self._attempt(collective, x, goal, rounds, done)):
                collective.attempts += 1
                # A member may have finished an attempt that this node gave up a moment later.
                for operation in collective.operations().values():
                    if operation.members and operation.attempt in done:
                        collective.attempt = operation.attempt
                        collective.publish(attempt=operation.attempt)
                        return done[operation.attempt]
            return done[collective.attempt]
        finally:
            with self._board.lock:  # What a faster node has sent for the next average stays.
                for packets in self._packets.values():
                    while packets and packets[0][:8].hex() == collective.attempt:
                        packets.popleft()

    def _attempt(
        self, collective: Collective, x: Vector, goal: float, rounds: int, done: dict[str, Estimate]
    ) -> Waiting[bool]:
        """Put this attempt's result into `done`. Return False if the members change first."""
        board, clock, members = self._board, self._board.clock, collective.members()
        whose = [(j, it.incarnation) for j, it in members.items()]
        attempt = hashlib.blake2b(repr((collective.number, whose)).encode(), digest_size=8).digest()
        self._attempt_tag, collective.attempt = attempt, attempt.hex()
        rule = self._rule(self._mixing, [*members], x)
        senders, silent = [j for j in self._node.inbox.peers if j in members], set[int]()
        round, estimate, lowest, fell_at = 0, None, math.inf, clock()

        def is_void() -> bool:
            return [(j, it.incarnation) for j, it in collective.members().items()] != whose

        def goes_on() -> bool:
            needed = [
                it.rounds
                for it in collective.operations().values()
                if it.attempt == collective.attempt
            ]
            sent = (max(self._messages(j, attempt), default=-1) for j in self._node.inbox.peers)
            return round < max(needed, default=0) or any(it >= round for it in sent)

        def is_over() -> bool:
            operations = collective.operations()
            return all(
                j in operations and operations[j].attempt == collective.attempt for j in members
            )

        while True:
            if (certificate := rule.certificate() or 0.0) < 0.99 * lowest or not goal:
                lowest, fell_at = certificate, clock()
            stalled = clock() > fell_at + STALL_TIMEOUTS * board.timeout
            late = clock() >= collective.deadline
            if certificate <= goal or (not estimate and (round >= rounds or stalled or late)):
                rule.end()
                if not (estimate or late):
                    collective.publish(attempt=collective.attempt, rounds=round)
                estimate = Estimate(rule.x, certificate, round, tuple(members))
                done[collective.attempt] = estimate
            if estimate:
                limit = min(collective.deadline, clock() + 2 * STALL_TIMEOUTS * board.timeout)
                yield from collective.until(lambda: goes_on() or is_over() or is_void(), limit)
                if clock() >= limit or (is_over() and not goes_on()):
                    return True
            if is_void() and not is_over():
                return False
            with board.lock:
                packet = HEAD.pack(attempt, round) + rule.speak().tobytes()
                leaves_at = clock() + self._node.gossip.broadcast(TOPIC, packet)
            yield from collective.until(
                self._round_end(attempt, round, senders, silent, leaves_at, is_void)
            )
            messages = self._take(attempt, round, senders, silent, packet, x)
            if self._mixing and (round, len(messages)) == (0, len(members) - 1):
                rule = self._rule("uniform", [*members], x)  # Having heard all, this is exact.
            rule.hear(messages)
            round, self.rounds = round + 1, self.rounds + 1

    def _rule(self, mixing: str, members: list[int], x: Vector) -> Rule:
        own = self._board.experiment.algorithm
        changes = {"name": "pulm", "bits": None, "mixing": mixing or own.mixing}
        place = members.index(self._board.index)
        rule = make_rule(own.model_copy(update=changes), place, len(members), x)
        rule.begin(0, NO_GRADIENT)
        return rule

    def _round_end(
        self,
        attempt: bytes,
        round: int,
        senders: list[int],
        silent: set[int],
        leaves_at: float,
        is_void: Callable[[], bool],
    ) -> Callable[[], bool]:
        """Return the test for the end of a round. Senders that have fallen silent get no grace."""
        node, board, began = self._node, self._board, self._board.clock()

        def is_over() -> bool:
            lacking = [j for j in senders if max(self._messages(j, attempt), default=-1) < round]
            # With nobody to wait for, a node must still not outrun its link.
            pause = node.timing.hop + node.engine.link_seconds(board.message_bytes)
            wait = pause if silent.issuperset(lacking) else node.timing.grace
            if any(map(node.inbox.is_arriving, lacking)):
                # What keeps arriving may be a step that this call halts, and not the message.
                return is_void() or board.clock() > leaves_at + STALL_TIMEOUTS * board.timeout
            return board.clock() >= max(leaves_at, began + wait * bool(lacking or not senders))

        return is_over

    def _take(
        self,
        attempt: bytes,
        round: int,
        senders: list[int],
        silent: set[int],
        own: bytes,
        x: Vector,
    ) -> list[Vector]:
        """Return each sender's message nearest to this round, if the channel lets it through."""
        expected = self._node.channel.expected(self._recovery.steps.channel_round + round)
        messages = []
        for sender, peer in self._node.inbox.peers.items():
            if not ((packets := self._messages(sender, attempt)) or sender in senders):
                continue
            (silent.add if max(packets, default=-1) < round else silent.discard)(sender)
            if sender in expected:
                packet = packets[min(packets, key=lambda it: abs(it - round))] if packets else b""
                whole = len(packet) == len(own)
                if heard := whole and is_finite(
                    it := np.frombuffer(packet, x.dtype, -1, HEAD.size)
                ):
                    messages.append(it)
                heard = heard and sender not in silent
                peer.heard, peer.missed = peer.heard + heard, peer.missed + (not heard)
                self.heard, self.expected = self.heard + heard, self.expected + 1
        return messages
