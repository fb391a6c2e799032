"""The one way in which state travels: in `wrap`, at the end of `agree`, and in recovery.

A node names what it wants on the board. The source packs that between two of its steps, as a
*parcel*, and broadcasts it once. If it does not come, the node asks again. Then every node that
holds it sends it, so it crosses any number of hops, and only while someone lacks it.

A large parcel is asked for piece by piece, and a node holds only the latest pieces. The source
reads each piece when it is asked for, and goes on training meanwhile. Nodes that want one parcel
are served at the pace of the slowest, so that they share each broadcast.
"""

import hashlib
import json
import math
import struct
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from pulm_node.api.adapter import Pieces
from pulm_node.api.board import Board
from pulm_node.api.calls import Status, Want

TOPIC = b"transfer"
HEAD = struct.Struct("<8sIII")  # the parcel's key, the piece, how many there are, the label's size
KEPT_PIECES = 2
MOST_ASKS_AWAITED = 3  # A node that has asked more often for a piece holds no other up.


class Parcel(NamedTuple):
    """An answer to a want."""

    label: bytes  # It travels with every piece.
    pieces: Pieces


class Piece(NamedTuple):
    """One piece of a parcel, as it has come."""

    label: bytes
    content: bytes
    of: int  # how many pieces the parcel has


@dataclass
class Held:
    """The packet of a piece, which this node can send again."""

    packet: bytes | memoryview
    quiet_until: float
    wanted_at: float
    answered: int  # the highest count of asks for which it was sent


def key_of(want: Want) -> bytes:
    return hashlib.blake2b(json.dumps(want._replace(piece=0)).encode(), digest_size=8).digest()


class Transfer:
    """Holds parcels, and sends their pieces while the board shows that they are wanted."""

    def __init__(self, board: Board, pack: Callable[[Want], Parcel | None]) -> None:
        """`pack` returns this node's answer to a want, or None if it has none."""
        self._board, self._pack = board, pack
        self._parcels: dict[bytes, tuple[Parcel, float]] = {}
        """What this node has packed, by key, and when that was last wanted."""
        self._held: dict[tuple[bytes, int], Held] = {}
        self._asked_at, self._retry_seconds = math.inf, 0.0
        board.node.gossip.listeners[TOPIC] = self._receive

    def _receive(self, sender: int, packet: bytes | memoryview) -> None:
        if len(packet) >= HEAD.size:
            # The node that wants it may have got it just now too, and needs a moment to say so.
            now, heartbeat = self._board.clock(), self._board.node.timing.heartbeat
            self._hold(Held(packet, now + heartbeat, now, answered=1))

    def _hold(self, held: Held) -> None:
        key, piece, *_ = HEAD.unpack_from(held.packet)
        self._held.setdefault((key, piece), held)
        own = (want := self._board.own.want) and (key_of(want), want.piece)
        for old in [it for it in self._held if it[0] == key and it != own][:-KEPT_PIECES]:
            del self._held[old]

    def ask(self, want: Want, size: int) -> Piece | None:
        """Return what was wanted, or else ask for it if that is due. Call it until it has come."""
        board, now = self._board, self._board.clock()
        if held := self._held.get((key_of(want), want.piece)):
            *_, pieces, label_size = HEAD.unpack_from(held.packet)
            if want.piece + 1 >= pieces:
                board.update(want=None, asks=0)
            label, content = held.packet[HEAD.size :][:label_size], HEAD.size + label_size
            return Piece(bytes(label), bytes(held.packet[content:]), pieces)
        if board.own.want != want:
            board.expect(max(size, board.message_bytes))
            board.update(want=want, asks=1)
            self._asked_at, self._retry_seconds = now, board.node.timing.heartbeat
        elif now > self._asked_at + self._retry_seconds + 2 * board.node.engine.link_seconds(size):
            board.update(asks=board.own.asks + 1)
            # On moving links, a long pause would let the seconds with a path both ways go by.
            longest = board.node.timing.heartbeat if board.links_move else board.timeout
            self._asked_at, self._retry_seconds = now, min(2 * self._retry_seconds, longest)
        return None

    def answer(self) -> None:
        """Pack what other nodes want of this one. Only the script's own thread may call it."""
        board = self._board
        for status in board.present(lambda it: it.want and it.want.source == board.index).values():
            assert status.want
            if (key := key_of(status.want)) not in self._parcels:
                was_waiting = board.node.waits.since
                board.node.waits.end()  # Packing may take long, and heartbeats must go on.
                if (parcel := self._pack(status.want)) is not None:
                    with board.lock:
                        self._parcels[key] = parcel, board.clock()
                        self.tick()
                if was_waiting is not None:
                    board.node.waits.begin()
        if self._parcels:
            with board.lock:
                self.tick()

    def tick(self) -> None:
        """Send the pieces that were asked for, and drop all that nobody wants."""
        if not (self._held or self._parcels):
            return
        board, now = self._board, self._board.clock()
        wanting = [it for it in (*board.present().values(), board.own) if it.want]
        for status in wanting:
            assert status.want
            key, piece = key_of(status.want), status.want.piece
            if key in self._parcels:
                self._parcels[key] = self._parcels[key][0], now
                self._read(key, piece, wanting)
            if held := self._held.get((key, piece)):
                held.wanted_at = now
                if status.asks > held.answered and now >= held.quiet_until:
                    held.answered = status.asks
                    board.node.gossip.broadcast(TOPIC, held.packet)
                    seconds = board.node.engine.link_seconds(len(held.packet))
                    held.quiet_until = max(now, board.node.outbox.busy_until) + seconds
        since = now - board.timeout
        self._held = {key: it for key, it in self._held.items() if it.wanted_at > since}
        self._parcels = {key: it for key, it in self._parcels.items() if it[1] > since}

    def _read(self, key: bytes, piece: int, wanting: list[Status]) -> None:
        """Make the packet of a piece of our own parcel, unless a node lacks an earlier one."""
        (label, pieces), now = self._parcels[key]
        wants = (it.want for it in wanting if it.want and it.asks <= MOST_ASKS_AWAITED)
        lags = any(it.piece < piece and key_of(it) == key for it in wants)
        if (key, piece) not in self._held and piece >= 0 and not lags:
            content = pieces[piece] if piece < len(pieces) else b""
            packet = b"".join([HEAD.pack(key, piece, len(pieces), len(label)), label, content])
            self._hold(Held(packet, 0.0, now, answered=0))
