"""Encoding frames as datagrams. This module does no I/O."""

from collections.abc import Iterator

from pulm.errors import InputError
from pulm_net.datagrams import format
from pulm_net.datagrams.erasure import Piece, parity_pieces
from pulm_net.datagrams.format import HEADER, IP_AND_UDP, MAGIC, SMALLEST_PIECE, VERSION, Layout
from pulm_net.datagrams.seals import seal_of
from pulm_net.frames import Identity

MOST_OVERHEAD = IP_AND_UDP + HEADER.size + 16  # with the seal of a node that has keys
SMALLEST_MTU = MOST_OVERHEAD + 2 * SMALLEST_PIECE  # Cutting a frame evenly may halve its pieces.


def check_mtu(mtu: int) -> None:
    if mtu < SMALLEST_MTU:
        raise InputError(
            f"runtime.mtu is {mtu}, and rounds over datagrams need at least {SMALLEST_MTU}. "
            "Raise it. Only `Readings` fits smaller packets."
        )


def bytes_on_network(length: int, mtu: int, loss: float, overhead: int = MOST_OVERHEAD) -> int:
    """Return the bytes that a frame takes as datagrams, with their parity and headers."""
    check_mtu(mtu)
    layout = Layout.of(length, mtu - overhead, loss)
    return layout.datagrams * (layout.size + overhead)


class Writer:
    """Cuts one sender's frames into sealed datagrams, and adds parity for the expected loss."""

    def __init__(
        self, node: int, identity: Identity, key: bytes | None, mtu: int, loss: float
    ) -> None:
        self.node, self.identity, self.key, self.loss = (
            node,
            format.short_identity(identity),
            key,
            loss,
        )
        self.incarnation_id, self._serial = format.new_incarnation_id(), 0
        self._seal = seal_of(self.incarnation_id, key)
        self._overhead = IP_AND_UDP + HEADER.size + self._seal.size
        check_mtu(mtu)
        self._mtu, self._room = mtu, mtu - self._overhead

    def fit(self, interface_mtu: int) -> None:
        """Keep within the interface's MTU too, or IP cuts each datagram in two and loss doubles."""
        self._room = max(SMALLEST_MTU, min(self._mtu, interface_mtu)) - self._overhead

    def bytes_for(self, length: int) -> int:
        """Return the bytes that a frame of this length takes on the network, with all overhead."""
        return bytes_on_network(length, self._room + self._overhead, self.loss, self._overhead)

    def datagrams(self, frame: bytes) -> Iterator[bytes]:
        layout, first = Layout.of(len(frame), self._room, self.loss), self._serial
        self._serial += layout.datagrams
        prefix = MAGIC, VERSION, bool(self.key), self.node, self.identity, self.incarnation_id
        sent, cut = format.milliseconds(), layout[:3]
        for index, (data, escape) in enumerate(_pieces(frame, layout)):
            header = HEADER.pack(*prefix, sent, first + index, index, *cut, escape)
            yield self._seal.close(header, first + index, data)


def _pieces(frame: bytes, layout: Layout) -> Iterator[Piece]:
    """Yield the data pieces and then the parity, so that without loss no receiver waits for it."""
    size, blocks, indices = layout.size, layout.blocks, range(layout.k * layout.blocks)

    def cut(index: int) -> bytes:
        return frame[index * size : (index + 1) * size].ljust(size, b"\0")

    yield from map(Piece, map(cut, indices))
    parity = [
        parity_pieces([*map(cut, indices[it::blocks])], layout.parity) for it in range(blocks)
    ]
    for across in zip(*parity, strict=True):
        yield from across
