"""The one way in which state travels: in `wrap`, at the end of `agree`, and in recovery.

A node names what it wants on the board. The source packs that between two of its steps, and
broadcasts the *parcel* once. If the parcel does not come, the node asks again. Then every node that
holds the parcel sends it, so it crosses any number of hops, and only while someone lacks it.
"""

import hashlib
import json
import math
from collections.abc import Callable
from dataclasses import dataclass

from pulm_node.api.board import Board
from pulm_node.api.calls import Want

TOPIC = b"transfer"


@dataclass
class Parcel:
    """An answer to a want, with the eight bytes of its key in front."""

    packet: bytes
    quiet_until: float
    wanted_at: float
    answered: int  # the highest count of asks for which it was sent


def key_of(want: Want) -> bytes:
    return hashlib.blake2b(json.dumps(want).encode(), digest_size=8).digest()


class Transfer:
    """Holds parcels, and sends them while the board shows that they are wanted."""

    def __init__(self, board: Board, pack: Callable[[Want], bytes | None]) -> None:
        """`pack` returns this node's answer to a want, or None if it has none."""
        self._board, self._pack, self._parcels = board, pack, dict[bytes, Parcel]()
        self._asked_at, self._retry_seconds = math.inf, 0.0
        board.node.gossip.listeners[TOPIC] = self._receive

    def _receive(self, sender: int, packet: bytes) -> None:
        # The node that wants it may have got it just now too, and needs a moment to say so.
        now, heartbeat = self._board.clock(), self._board.node.timing.heartbeat
        self._parcels.setdefault(packet[:8], Parcel(packet, now + heartbeat, now, answered=1))

    def ask(self, want: Want, size: int) -> bytes | None:
        """Return what was wanted, or else ask for it if that is due. Call it until it has come."""
        board, now = self._board, self._board.clock()
        if parcel := self._parcels.get(key_of(want)):
            board.update(want=None, asks=0)
            return parcel.packet[8:]
        if board.own.want != want:
            board.expect(max(size, board.message_bytes))
            board.update(want=want, asks=1)
            self._asked_at, self._retry_seconds = now, board.node.timing.heartbeat
        elif now > self._asked_at + self._retry_seconds + 2 * board.node.engine.link_seconds(size):
            board.update(asks=board.own.asks + 1)
            self._asked_at, self._retry_seconds = now, min(2 * self._retry_seconds, board.timeout)
        return None

    def answer(self) -> None:
        """Pack what other nodes want of this one. Only the script's own thread may call it."""
        board = self._board
        for status in board.present(lambda it: it.want and it.want.source == board.index).values():
            assert status.want
            if (key := key_of(status.want)) not in self._parcels:
                was_waiting = board.node.waits.since
                board.node.waits.end()  # Packing may take long, and heartbeats must go on.
                if (content := self._pack(status.want)) is not None:
                    with board.lock:
                        self._parcels[key] = Parcel(key + content, 0.0, board.clock(), answered=0)
                        self.tick()
                if was_waiting is not None:
                    board.node.waits.begin()

    def tick(self) -> None:
        """Send the parcels that were asked for again, and drop those that nobody wants."""
        if not self._parcels:
            return
        board, now = self._board, self._board.clock()
        for status in (*board.present().values(), board.own):
            if status.want and (parcel := self._parcels.get(key_of(status.want))):
                parcel.wanted_at = now
                if status.asks > parcel.answered and now >= parcel.quiet_until:
                    parcel.answered = status.asks
                    parcel.quiet_until = now + board.node.engine.link_seconds(len(parcel.packet))
                    board.node.gossip.broadcast(TOPIC, parcel.packet)
        since = now - board.timeout
        self._parcels = {key: it for key, it in self._parcels.items() if it.wanted_at > since}
