"""The inbox under the clock, where a message is still of use after its round.

z = w · X holds for every message of an exchange. So a round mixes each sender's newest message of
the current exchange, if no earlier round has had it. Its *lag* is how many rounds old it is then.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence

from pulm.arrays import Heard, Shape, Vector
from pulm.runs.record import LONGEST_LAG
from pulm_coordinator.protocol import State
from pulm_coordinator.rounds import Position
from pulm_net import wire
from pulm_net.frames import Identity, Rejected
from pulm_node.inbox import NEVER, Inbox, Message, Peer
from pulm_node.sync.timetable import Timetable

ANSWER_EVERY = 0.5


class ClockInbox(Inbox):
    """Sorts messages by their rounds alone, since the clock never runs a round twice."""

    def __init__(
        self,
        identity: Identity,
        senders: Sequence[int],
        clock: Callable[[], float],
        timetable: Timetable,
        explain: Callable[[bytes], str | None],
    ) -> None:
        super().__init__(identity, senders, clock, timetable.window, explain)
        self.timetable, self.exchange, self._first_round = timetable, 0, 0
        self._mixes_from = 0
        """The first round whose messages are of the current piece."""
        self.heard_at = NEVER
        """When the last message came."""
        self.connected_heard_at = clock()
        """When the last message came from a sender that is not isolated."""
        self.in_step: dict[int, int] = defaultdict(int)
        """For each sender, our last exchange in which it was not far from us."""
        self.arrivals: dict[int, list[tuple[int, int]]] = defaultdict(list)
        """By sender, each round in which it was heard, with the lag. The reader clears them."""
        self._lags_now: dict[int, int] = {}
        self._ahead: set[Peer] = set()
        self._answered = 0, NEVER  # how many frames of other experiments, and when

    def expect_like(self, frame: bytes, stamp: wire.Stamp, message: Vector) -> None:
        """Do nothing: the fast path of `put` would miss what a message says of a clock."""

    def _file(self, peer: Peer, message: Message) -> None:
        stamp, ours, timetable = message[0], self.position[1], self.timetable
        if (position := (0, stamp.round)) <= peer.newest:
            raise Rejected("repeated" if position == peer.newest else "stale")
        if (exchange := int.from_bytes(stamp.exchange, "little")) >= timetable.exchanges:
            raise Rejected("future")
        if not timetable.first_round(exchange) <= stamp.round < timetable.first_round(exchange + 1):
            raise Rejected("other_exchange")
        peer.newest, self.heard_at, lag = position, self.clock(), ours - stamp.round
        if not stamp.flags & wire.ISOLATED:
            self.connected_heard_at, self._lags_now[peer.index] = self.heard_at, max(0, lag)
        if abs(exchange - self.exchange) <= timetable.catch_up:
            self.in_step[peer.index] = self.exchange
        if lag < 0:
            self._keep(peer, (stamp._replace(epoch=0), *message[1:]))
            if stamp.state != State.RECOVERING:  # It only asks for sparse updates.
                self._ahead.add(peer)
        elif stamp.round >= self._mixes_from and lag <= LONGEST_LAG:
            self.current[peer.index] = message
        peer.late += stamp.round in peer.missed_rounds

    def _follows(self, peer: Peer) -> bool:
        if not peer.flags & wire.ISOLATED:
            return True
        return self.clock() - self.connected_heard_at > self.timetable.isolation_seconds

    def leaders(self) -> list[Peer]:
        """Return the senders that have sent for a later round, the furthest first."""
        followed = filter(self._follows, self._ahead)
        return sorted(followed, key=lambda it: (it.newest, it.index), reverse=True)

    def round_has_begun(self) -> bool:
        """Whether a sender has sent for this round or a later one."""
        return any(map(self._follows, (*self._ahead, *map(self.peers.__getitem__, self.current))))

    def isolated_senders(self) -> list[int]:
        """Return the senders that are heard, however far their clocks are, but not followed."""
        since = self.clock() - self.timetable.compute_seconds - 3 * self.timetable.pace
        return [
            sender
            for sender, peer in self.peers.items()
            if not self._follows(peer) and (peer.heard_at > since or sender in self.current)
        ]

    @property
    def opens_exchange(self) -> bool:
        """Whether the current round is the first of its exchange."""
        return self.position[1] == self._first_round

    def hears_other_settings(self) -> bool:
        """Whether frames of another experiment have come since this last said so, a while ago."""
        (count, at), now = self._answered, self.clock()
        if self.rejected["other_experiment"] == count or now - at < ANSWER_EVERY:
            return False
        self._answered = self.rejected["other_experiment"], now
        return True

    def take(self, expected: list[int], exchange: bytes, shape: Shape) -> tuple[list[int], Heard]:
        heard, arrays = super().take(expected, exchange, shape)
        self.lags = {sender: self.position[1] - self.current[sender][0].round for sender in heard}
        return heard, arrays

    def move_to(self, position: Position) -> None:
        for sender, lag in self._lags_now.items():
            self.arrivals[sender].append((self.position[1], lag))
        self._lags_now.clear()
        super().move_to((0, position[1]))
        self.exchange = self.timetable.exchange_of(max(0, position[1]))
        self._first_round = self.timetable.first_round(self.exchange)
        self._mixes_from = self.timetable.first_round_of_piece(max(0, position[1]))
        self._ahead = {peer for peer in self._ahead if peer.early}
