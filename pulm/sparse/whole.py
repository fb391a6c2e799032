"""Sends whole weights in the rounds' messages, to a built-in task that repairs cannot catch up.

The node names a sender in its entry, as a *want*. That source holds on to its present weights, and
adds a piece of them to each message until no want is left. The want says which pieces have come,
so a lost piece costs only itself. No message is much larger than usual, and nobody waits.

    parcel:  the set of updates that the weights hold, with its size, and then the weights
"""

import zlib

import numpy as np

from pulm.arrays import Vector, is_finite
from pulm.errors import Rejected
from pulm.pieces import cut
from pulm.sparse.message import MOST_PIECES, Message, Piece, Want, read_holdings
from pulm.sparse.relay import Relay
from pulm.varints import Reader, sized, varints


class WholeWeights:
    """One node's transfers of whole weights: the pieces that it sends, and those it receives."""

    def __init__(self, relay: Relay, x: Vector, usual_bytes: int) -> None:
        self._relay, self._type, self._size = relay, x.dtype, x.nbytes
        self._count = min(MOST_PIECES, -(-x.nbytes // usual_bytes))
        self.piece_bytes = -(-x.nbytes // self._count)
        self._outgoing: list[Piece] = []
        self._received: dict[int, Piece] = {}
        self._packed_at = self._next_piece = 0

    def want(self) -> Want | None:
        if not (offer := self._relay.offer):
            return None
        checksum = next((it.checksum for it in self._received.values()), 0)
        return Want(offer.source, checksum, sum(1 << number for number in self._received))

    def piece(self) -> bytes:
        """Return the piece for this round's message, or nothing."""
        return self._outgoing[self._next_piece].encode() if self._outgoing else b""

    def hear(self, messages: list[Message], x: Vector) -> Vector:
        """End a round, and return the node's weights: x, or those that have now come whole."""
        relay = self._relay
        source = relay.offer.source if relay.offer else None
        if source is None:
            self._received = {}
        for piece in (it.piece for it in messages if it.sender == source and it.piece):
            if any(it.checksum != piece.checksum for it in self._received.values()):
                self._received = {}
            self._received[piece.number] = piece
            if len(self._received) >= piece.of:
                x = self._unpack(piece.checksum, x)
        self._prepare_piece(x)
        return x

    def _unpack(self, checksum: int, own: Vector) -> Vector:
        parcel, self._received = (
            b"".join(it.content for _, it in sorted(self._received.items())),
            {},
        )
        reader, relay = Reader(parcel), self._relay
        try:
            applied = read_holdings(reader.sized(), relay.nodes)
            x = np.frombuffer(reader.take(self._size), self._type.newbyteorder("<"))
        except Rejected:
            return own
        if zlib.crc32(parcel) != checksum or not is_finite(x) or not relay.offer:
            return own
        # The parcel may be older than the offer, as when another node asked for it first.
        settled = relay.offer.settled - (relay.offer.settled - applied)
        if not relay.should_take(applied, settled):
            return own
        relay.take_weights(applied, settled)
        return x.astype(self._type)

    def _prepare_piece(self, x: Vector) -> None:
        """Pack, keep or drop the parcel, and choose its next piece."""
        relay = self._relay
        wants = [it.want for it in relay.statuses().values() if it.want]
        wants = [it for it in wants if it.source == relay.node]
        if not wants or relay.tick > self._packed_at + relay.transfer_rounds:
            self._outgoing = []
        if not wants:
            return
        if not self._outgoing:
            parcel = (
                sized(relay.applied.encode()) + x.astype(self._type.newbyteorder("<")).tobytes()
            )
            parts, checksum = cut(len(parcel), self._count), zlib.crc32(parcel)
            self._outgoing = [
                Piece(checksum, k, len(parts), parcel[it]) for k, it in enumerate(parts)
            ]
            self._packed_at, self._next_piece = relay.tick, -1
        had = [it.pieces * (it.checksum == self._outgoing[0].checksum) for it in wants]
        order = [(self._next_piece + step) % self._count for step in range(1, self._count + 1)]
        self._next_piece = next(
            (it for it in order if not all(bits >> it & 1 for bits in had)), order[0]
        )

    def state(self) -> bytes:
        if not (self._outgoing or self._received):
            return b""
        pieces = (sized(it.encode()) for it in (*self._outgoing, *self._received.values()))
        return varints(self._packed_at, self._next_piece, len(self._outgoing)) + b"".join(pieces)

    def restore(self, state: bytes) -> None:
        reader = Reader(state or bytes(3))
        self._packed_at, self._next_piece = reader.number(), reader.number()
        self._outgoing = [Piece.read(reader.sized()) for _ in range(reader.number())]
        self._received = {}
        while not reader.is_at_end:
            piece = Piece.read(reader.sized())
            self._received[piece.number] = piece
