"""An average by PULM among the nodes that have met for it, paced by their own messages.

An *attempt* is among one set of members. If that set changes, as after a death, the caller begins
the next attempt from the inputs, since part of the dead node's value is in everyone's estimate. An
attempt averages a long vector piece after piece, each with its own w.

In a piece's first round, each node sends its input as it is. A node that hears all members then
has the exact mean. It adds them up in the members' order, so all such nodes have the same bits.

A round ends when each member that this node hears has sent for it, or after a grace in which
nothing is arriving. Any message of the piece is safe to mix, however late, since z = w · X holds
for all of them. A node that has met its tolerance says so on the board, and sends only while others
go on. The piece is over when all have said so. No node that is not a member is ever waited for.
Such a node may be the only path between members, so it passes on an attempt that drags on.

A node gives up when its rounds are spent, or its certificate has long stopped falling. But members
may begin far apart, since each waits for a dead node by its own estimate of the link. So once an
attempt has taken a timeout or half its rounds, a node says on the board that it has begun. If it
then makes no headway, or half its rounds are spent, it pauses until all members have said so.
"""

import hashlib
import math
import struct
import zlib
from collections import defaultdict, deque
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pulm.arrays import Vector
from pulm.machine import keep_freed_memory
from pulm.pieces import Readable, Writable, count_pieces, cut, piece_bytes
from pulm_node.api.collective import Collective
from pulm_node.api.piece_mean import Message, PieceMean, shares_of
from pulm_node.api.recovery import Recovery
from pulm_node.inbox import EARLY_BYTES
from pulm_node.waits import Waiting

TOPIC = b"average "
HEAD = struct.Struct("<8sHHI")  # the attempt, the piece, the member that sent it, and the round
BEGUN = -1  # in place of the last piece that a node has finished
STALL_TIMEOUTS = 4
"""A piece is given up if its certificate has not fallen for so many timeouts."""


class Estimate(NamedTuple):
    """What an average has come to, in its worst piece."""

    certificate: float
    rounds: int
    members: tuple[int, ...]
    has_weight: bool = True
    """False if all members have a weight of zero. The mean is then the plain one."""


Done = dict[str, tuple[Estimate, Vector]]
"""For each attempt that came as far as the last piece: its estimate, and that piece."""


class Packet(NamedTuple):
    """A message of an average, as it has come."""

    attempt: bytes
    piece: int
    member: int
    round: int
    numbers: bytes | memoryview


@dataclass
class Attempt:
    """This node's side of one attempt."""

    collective: Collective
    tag: bytes
    incarnations: list[tuple[int, int]]  # of the members, by index
    weights: list[float | None]
    goal: float
    rounds: int  # the most for a piece
    silent: set[int]
    piece: int = 0

    @cached_property
    def members(self) -> tuple[int, ...]:
        return tuple(j for j, _ in self.incarnations)

    def is_void(self) -> bool:
        return _incarnations(self.collective) != self.incarnations

    def is_over(self) -> bool:
        """Return whether no member needs more rounds for the current piece."""
        operations = map(self.collective.operations().get, self.members)
        return all(
            it and it.attempt == self.tag.hex() and it.piece >= self.piece for it in operations
        )

    def all_have_begun(self) -> bool:
        operations = self.collective.operations()
        return all(operations[j].attempt for j in self.members if j in operations)

    def rounds_needed(self) -> int:
        here = self.tag.hex(), self.piece
        operations = self.collective.operations().values()
        return max((it.rounds for it in operations if (it.attempt, it.piece) == here), default=0)


def _incarnations(collective: Collective) -> list[tuple[int, int]]:
    return [(j, it.incarnation) for j, it in collective.members().items()]


class Averaging:
    """Runs the attempts of one node, and counts their rounds and messages."""

    def __init__(self, recovery: Recovery) -> None:
        self._recovery, self._board, self._node = recovery, recovery.board, recovery.board.node
        self._packets: dict[int, deque[Packet]] = defaultdict(deque)
        self._attempt_tag, self._passed_on = b"", deque[int](maxlen=256)
        self.rounds = self.expected = self.heard = 0
        self._node.gossip.listeners[TOPIC] = self._receive

    def _receive(self, sender: int, packet: bytes | memoryview) -> None:
        if len(packet) >= HEAD.size:
            it = Packet(*HEAD.unpack_from(packet), packet[HEAD.size :])  # type: ignore[call-arg]
            drags_on = it.attempt != self._attempt_tag and it.round >= self._board.nodes
            if drags_on and (checksum := zlib.crc32(packet)) not in self._passed_on:
                self._passed_on.append(checksum)
                self._node.gossip.broadcast(TOPIC, packet)
            room = EARLY_BYTES // (len(packet) * len(self._node.inbox.peers))
            self._packets[sender].append(it)
            while len(self._packets[sender]) > max(2, min(room, self._board.nodes)):
                self._packets[sender].popleft()

    def _messages(self, sender: int, attempt: Attempt) -> dict[int, Packet]:
        """Return the packets of the current piece that have come from a sender, by round.

        What a member passes on before it has begun is left out, or it would end our rounds.
        """
        here, is_member = (attempt.tag, attempt.piece), sender in attempt.members
        packets = (it for it in [*self._packets[sender]] if it[:2] == here)
        return {it.round: it for it in packets if it.member == sender or not is_member}

    def _forget(self, is_spent: Callable[[int, Packet], bool]) -> None:
        with self._board.lock:
            for sender, packets in self._packets.items():
                self._packets[sender] = deque(it for it in packets if not is_spent(sender, it))

    def run(
        self,
        collective: Collective,
        x: Readable,
        mean: Writable,
        goal: float,
        rounds: int,
        mixing: str = "",
    ) -> Waiting[Estimate]:
        """Write the `mean`, to a certificate of `goal` if the rounds and the time allow."""
        size, nodes = len(x) * x.dtype.itemsize, self._board.nodes
        self._board.expect(piece_bytes(size, nodes))
        keep_freed_memory(nodes * piece_bytes(size, nodes))
        pieces = cut(len(x), count_pieces(size, nodes))
        done: Done = {}
        try:
            while True:
                attempt = self._begin(collective, goal, rounds)
                if (yield from self._attempt(attempt, x, mean, pieces, mixing, done)):
                    break
                collective.attempts += 1
                # A member may have finished an attempt that this node gave up a moment later.
                finished = (it.attempt for it in collective.operations().values() if it.members)
                if earlier := next((it for it in finished if it in done), ""):
                    collective.attempt = earlier
                    collective.publish(attempt=earlier, piece=len(pieces) - 1)
                    break
            found, mean[pieces[-1]] = done[collective.attempt]
            return found
        finally:  # What a faster node has sent for the next average stays.
            self._forget(lambda _, it: it.attempt.hex() == collective.attempt)

    def _attempt(
        self,
        attempt: Attempt,
        x: Readable,
        mean: Writable,
        pieces: list[slice],
        mixing: str,
        done: Done,
    ) -> Waiting[bool]:
        """Write all pieces but the last, which goes into `done`. False if the members change."""
        members, shares = attempt.members, shares_of(attempt.weights)
        has_weight = any(it != 0 for it in attempt.weights)
        certificate, rounds = 0.0, 0
        for attempt.piece, part in enumerate(pieces):
            own = PieceMean(self._board, x[part], members, shares, mixing)
            is_over = yield from self._piece(attempt, own)
            if own.value is not None:
                certificate, rounds = max(certificate, own.certificate), max(rounds, own.rounds)
                if part is pieces[-1]:
                    found = Estimate(certificate, rounds, members, has_weight)
                    done[attempt.tag.hex()] = found, own.value
                elif is_over:
                    mean[part] = own.value
                    done.clear()  # The earlier attempts' pieces are being overwritten.
            if not is_over:
                return False
        return True

    def _begin(self, collective: Collective, goal: float, rounds: int) -> Attempt:
        """Return an attempt among the present members."""
        whose, left = _incarnations(collective), self._attempt_tag
        tag = hashlib.blake2b(repr((collective.number, whose)).encode(), digest_size=8).digest()
        self._forget(lambda _, it: it.attempt == left != tag)
        self._attempt_tag, collective.attempt = tag, tag.hex()
        statuses = self._board.known_and_own()
        operations = (statuses[j].operation(collective.number) for j, _ in whose)
        weights = [it.weight if it else None for it in operations]
        return Attempt(collective, tag, whose, weights, goal, rounds, set())

    def _piece(self, attempt: Attempt, own: PieceMean) -> Waiting[bool]:
        """Average the attempt's current piece. Return False if the members change first."""
        board, clock, collective = self._board, self._board.clock, attempt.collective
        senders = [j for j in self._node.inbox.peers if j in own.members]
        round, lowest, began, fell_at = 0, math.inf, clock(), clock()
        self._forget(lambda _, it: it.attempt == attempt.tag and it.piece < attempt.piece)

        def stall_seconds() -> float:
            return STALL_TIMEOUTS * board.allowed_silence

        def goes_on() -> bool:
            sent = (max(self._messages(j, attempt), default=-1) for j in self._node.inbox.peers)
            return round < attempt.rounds_needed() or any(it >= round for it in sent)

        while True:
            if (certificate := own.current_certificate()) < 0.99 * lowest or not attempt.goal:
                lowest, fell_at = certificate, clock()
            falls_short = own.value is None and certificate > attempt.goal > 0
            is_half_spent = falls_short and attempt.rounds <= 2 * round < 2 * attempt.rounds
            if (is_half_spent or clock() > began + board.timeout) and not collective.own.attempt:
                collective.publish(attempt=collective.attempt, piece=BEGUN)
            is_stuck = falls_short and clock() > fell_at + board.timeout
            if (is_half_spent or is_stuck) and not attempt.all_have_begun():
                yield from collective.until(lambda: attempt.all_have_begun() or attempt.is_void())
                fell_at = clock()
            stalled = clock() > fell_at + stall_seconds()
            late, is_first = clock() >= collective.deadline, own.value is None
            gives_up = is_first and (round >= attempt.rounds or stalled or late)
            if certificate <= attempt.goal or gives_up:
                if is_first and not late:
                    collective.publish(
                        attempt=collective.attempt, piece=attempt.piece, rounds=round
                    )
                own.settle(round)
                if stalled and certificate > attempt.goal:  # The other pieces would stall too.
                    attempt.rounds = 0
            if own.value is not None:
                limit = min(collective.deadline, clock() + 2 * stall_seconds())
                yield from collective.until(
                    lambda: goes_on() or attempt.is_over() or attempt.is_void(), limit
                )
                if clock() >= limit or (attempt.is_over() and not goes_on()):
                    return True
            if attempt.is_void() and not attempt.is_over():
                return False
            with board.lock:
                head = HEAD.pack(attempt.tag, attempt.piece, board.index, round)
                leaves_at = clock() + self._node.gossip.broadcast(TOPIC, head, own.message(round))
            yield from collective.until(self._round_end(attempt, round, senders, leaves_at))
            own.hear(self._take(attempt, round, senders, own))
            round, self.rounds = round + 1, self.rounds + 1

    def _round_end(
        self, attempt: Attempt, round: int, senders: list[int], leaves_at: float
    ) -> Callable[[], bool]:
        """Return the test for the end of a round. Senders that have fallen silent get no grace."""
        node, board, began = self._node, self._board, self._board.clock()

        def is_over() -> bool:
            lacking = [j for j in senders if max(self._messages(j, attempt), default=-1) < round]
            # With nobody to wait for, a node must still not outrun its link.
            pause = node.timing.hop + node.engine.link_seconds(board.message_bytes)
            wait = pause if attempt.silent.issuperset(lacking) else node.timing.grace
            if any(map(node.inbox.is_arriving, lacking)):
                # What keeps arriving may be a step that this call halts, and not the message.
                stalled = board.clock() > leaves_at + STALL_TIMEOUTS * board.timeout
                return attempt.is_void() or stalled
            return board.clock() >= max(leaves_at, began + wait * bool(lacking or not senders))

        return is_over

    def _take(
        self, attempt: Attempt, round: int, senders: list[int], own: PieceMean
    ) -> list[Message]:
        """Return each sender's message nearest to this round, if the channel lets it through."""
        expected = self._node.channel.expected(self._recovery.steps.channel_round + round)
        messages, silent, taken = [], attempt.silent, {}
        for sender, peer in self._node.inbox.peers.items():
            if not ((packets := self._messages(sender, attempt)) or sender in senders):
                continue
            (silent.add if max(packets, default=-1) < round else silent.discard)(sender)
            packet = packets[min(packets, key=lambda it: abs(it - round))] if packets else None
            taken[sender] = packet.round if packet else 0
            if sender in expected:
                message = self._read(packet, own) if packet else None
                messages += [message] if message else []
                heard = message is not None and sender not in silent
                peer.heard, peer.missed = peer.heard + heard, peer.missed + (not heard)
                self.heard, self.expected = self.heard + heard, self.expected + 1
        here = attempt.tag, attempt.piece
        self._forget(lambda sender, it: it[:2] == here and it.round < taken.get(sender, 0))
        return messages

    def _read(self, packet: Packet, own: PieceMean) -> Message | None:
        is_input, x = not packet.round, own.x
        size = x.nbytes + (0 if is_input else len(own.members) * x.itemsize)
        if len(packet.numbers) != size or packet.member not in own.members:
            return None
        return Message(packet.member, is_input, np.frombuffer(packet.numbers, x.dtype))
