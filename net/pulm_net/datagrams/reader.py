"""From datagrams to frames: each whole or not at all, once, and in its sender's order. No sockets.

A datagram changes nothing until its seal has been checked. Of each sender, at most two unfinished
frames are kept, and only the pieces that have come.
"""

from collections import defaultdict
from collections.abc import Iterable

from pulm.errors import InputError
from pulm_net.datagrams import format
from pulm_net.datagrams.erasure import Piece, data_pieces
from pulm_net.datagrams.format import HEADER, MAGIC, VERSION, Layout, began
from pulm_net.datagrams.seals import Seal, seal_of
from pulm_net.datagrams.writer import Writer
from pulm_net.frames import Rejected, is_packet, why_unreadable

MOST_UNFINISHED = 2
MOST_INCARNATIONS = 16
WINDOW = 4096  # A datagram that so many have overtaken counts as repeated.
SILENCE = 3.0  # seconds, after which an incarnation that overlaps the current one is believed
CUT = 0.4  # What a link loses in a longer silence says nothing about its packet loss.
_WINDOW_MASK, _PREFIX = 2**WINDOW - 1, MAGIC + bytes([VERSION])


class Assembly:
    """The pieces of one frame."""

    def __init__(self, layout: Layout) -> None:
        self.layout, self._count = layout, layout.blocks
        self._blocks: dict[int, dict[int, Piece]] = defaultdict(dict)
        self._lacking = layout.k * layout.blocks

    def add(self, index: int, piece: Piece) -> bool:
        """Add a piece, and return True once there are enough. No index comes twice."""
        if len(block := self._blocks[index % self._count]) < self.layout.k:
            block[index // self._count] = piece
            self._lacking -= 1
        return not self._lacking

    def frame(self) -> bytes:
        blocks = [data_pieces(self._blocks.pop(it)) for it in range(self._count)]
        pieces = [piece for across in zip(*blocks, strict=True) for piece in across]
        return b"".join(pieces)[: self.layout.length]


class Incarnation:
    """What has come from one process of a sender."""

    def __init__(self, seal: Seal) -> None:
        self.seal, self.newest, self.sent = seal, -1, 0
        self.seen = 0  # a bit for each serial, back from the newest
        self.done = -1  # the first serial of the last frame that was whole

    def has_seen(self, serial: int) -> bool:
        back = self.newest - serial
        return back >= 0 and (back >= WINDOW or bool(self.seen >> back & 1))

    def see(self, serial: int, sent: int) -> int:
        """Note a datagram's serial, and return by how much it raises the newest."""
        if (ahead := serial - self.newest) < 0:
            self.seen |= 1 << -ahead
            return 0
        self.seen = (self.seen << min(ahead, WINDOW) | 1) & _WINDOW_MASK
        self.newest, self.sent = serial, sent
        return ahead


class Link:
    """What has come from one sender."""

    def __init__(self) -> None:
        self.incarnations: dict[bytes, Incarnation] = {}  # the current one last
        self.current: Incarnation | None = None
        self.heard = float("-inf")
        self.due = self.came = 0  # datagrams
        self.bytes_ = 0  # in the pieces of frames that were not whole yet
        self.unfinished: dict[int, Assembly] = {}  # by their first serials

    def follow(self, its_id: bytes, incarnation: Incarnation, now: float) -> None:
        """Switch to another process of the sender, if it began after the current one last sent.

        Any other is a recording, a second node with this index, or a restart whose clock was set
        back, which only silence can tell.
        """
        if self.current and began(its_id) <= self.current.sent and now - self.heard < SILENCE:
            raise Rejected("stale")
        self.incarnations.pop(its_id, None)
        self.incarnations[its_id] = self.current = incarnation
        self.unfinished, self.heard = {}, float("-inf")
        if len(self.incarnations) > MOST_INCARNATIONS:
            del self.incarnations[next(iter(self.incarnations))]

    def add(
        self, incarnation: Incarnation, first: int, layout: Layout, index: int, piece: Piece
    ) -> bool:
        """Add a piece to the frame that begins at serial `first`. Return True once it is whole."""
        if not (assembly := self.unfinished.get(first)):
            assembly = self.unfinished[first] = Assembly(layout)
        elif assembly.layout != layout:
            raise Rejected("malformed")
        self.bytes_ += layout.size
        if whole := assembly.add(index, piece):
            incarnation.done = first
        elif len(self.unfinished) > MOST_UNFINISHED:
            del self.unfinished[min(self.unfinished)]
        return whole

    def take(self, first: int) -> Assembly:
        """Return a finished frame, and drop the unfinished ones that it has overtaken."""
        assembly = self.unfinished[first]
        self.unfinished = {later: it for later, it in self.unfinished.items() if later > first}
        return assembly


class Reader:
    """Checks datagrams, and puts together the frames of all senders."""

    def __init__(self, own: Writer, senders: Iterable[int], largest: int) -> None:
        self.own, self.largest = own, largest
        self.links = {sender: Link() for sender in senders}

    def put(self, datagram: bytes, now: float) -> Assembly | None:
        """Return the frame that the datagram completes, if any.

        Raises Rejected, or InputError if another live node has our index.
        """
        if len(datagram) <= HEADER.size or not datagram.startswith(_PREFIX):
            if is_packet(datagram):  # Readings may share the group.
                return None
            raise why_unreadable(datagram, MAGIC, VERSION, HEADER.size + 1)
        _, _, sealed, node, identity, its_id, sent, serial, index, length, k, parity, escape = (
            HEADER.unpack_from(datagram)
        )
        own, link = self.own, self.links.get(node)
        if not link and (node != own.node or its_id == own.incarnation_id):
            return None
        if identity[:4] != own.identity[:4]:
            raise Rejected("other_run", node)
        if sealed != bool(own.key):
            raise Rejected("other_keys", node)
        known = link and link.incarnations.get(its_id)
        incarnation = known or Incarnation(seal_of(its_id, own.key))
        data = incarnation.seal.open(datagram, serial, node)
        if identity != own.identity:
            raise Rejected("other_experiment", node, b"" if index else bytes(data))
        if not link:
            raise self._index_conflict(its_id, sent)
        if incarnation.has_seen(serial):
            raise Rejected("repeated")
        if length > self.largest:
            raise Rejected("too_large", node)
        layout, first = Layout(length, k, parity, len(data)), serial - index
        if not layout.is_possible() or index >= layout.datagrams:
            raise Rejected("malformed")
        if incarnation is not link.current:
            link.follow(its_id, incarnation, now)
        ahead = incarnation.see(serial, sent)
        link.due += ahead if now - link.heard < CUT else 1
        link.came, link.heard = link.came + 1, now
        piece = Piece(data, escape)
        if first > incarnation.done and link.add(incarnation, first, layout, index, piece):
            return link.take(first)
        return None

    def _index_conflict(self, its_id: bytes, sent: int) -> Rejected | InputError:
        """Judge a datagram that another process has sent with our index.

        Of two live nodes, the younger stops. What our own earlier process sent is only stale.
        """
        node, own = self.own.node, began(self.own.incarnation_id)
        if sent <= own:
            return Rejected("stale")
        if sent - began(its_id) < format.milliseconds() - own:
            return Rejected("twin", node)
        return InputError(
            f"another node {node} of this run is on the network already. Give each node its own "
            "--index, and each run its own --run NAME or runtime.group."
        )
