"""From datagrams to frames: each whole or not at all, once, and in its sender's order. No sockets.

A datagram changes nothing until its seal has been checked. Of each sender, at most two unfinished
frames are kept, and only the pieces that have come.
"""

from collections import defaultdict
from collections.abc import Iterable

from pulm.errors import InputError
from pulm_net.datagrams import format
from pulm_net.datagrams.erasure import Piece, first_pieces
from pulm_net.datagrams.format import HEADER, MAGIC, VERSION, Layout, began
from pulm_net.datagrams.seals import Seal, seal_of
from pulm_net.datagrams.writer import Writer
from pulm_net.frames import Rejected, is_packet, why_unreadable

UNFINISHED = 2
STARTS = 16
WINDOW = 4096  # A datagram that so many have overtaken counts as repeated.
SILENCE = 3.0  # until a start that does not follow on from the last one is believed
CUT = 0.4  # What a link loses in a longer silence says nothing about its packet loss.
_WINDOW_MASK, _LEAD = 2**WINDOW - 1, MAGIC + bytes([VERSION])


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
        blocks = [first_pieces(self._blocks.pop(it)) for it in range(self._count)]
        pieces = [piece for across in zip(*blocks, strict=True) for piece in across]
        return b"".join(pieces)[: self.layout.length]


class Start:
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
        self.starts: dict[bytes, Start] = {}  # the current one last
        self.current: Start | None = None
        self.heard = float("-inf")
        self.due = self.came = 0  # datagrams
        self.bytes_ = 0  # in the pieces of frames that were not whole yet
        self.unfinished: dict[int, Assembly] = {}  # by their first serials

    def follow(self, name: bytes, start: Start, now: float) -> None:
        """Switch to another process of the sender, if it began after the current one last sent.

        Any other is a recording, a second node with this index, or a restart whose clock was set
        back, which only silence can tell.
        """
        if self.current and began(name) <= self.current.sent and now - self.heard < SILENCE:
            raise Rejected("stale")
        self.starts.pop(name, None)
        self.starts[name] = self.current = start
        self.unfinished, self.heard = {}, float("-inf")
        if len(self.starts) > STARTS:
            del self.starts[next(iter(self.starts))]

    def add(self, start: Start, first: int, layout: Layout, index: int, piece: Piece) -> bool:
        if not (assembly := self.unfinished.get(first)):
            assembly = self.unfinished[first] = Assembly(layout)
        elif assembly.layout != layout:
            raise Rejected("malformed")
        self.bytes_ += layout.size
        if whole := assembly.add(index, piece):
            start.done = first
        elif len(self.unfinished) > UNFINISHED:
            del self.unfinished[min(self.unfinished)]
        return whole

    def take(self, first: int) -> Assembly:
        """Return a finished frame, and drop the unfinished ones that it has overtaken."""
        assembly = self.unfinished[first]
        self.unfinished = {later: it for later, it in self.unfinished.items() if later > first}
        return assembly


class Reader:
    def __init__(self, own: Writer, senders: Iterable[int], largest: int) -> None:
        self.own, self.largest = own, largest
        self.links = {sender: Link() for sender in senders}

    def put(self, datagram: bytes, now: float) -> Assembly | None:
        """Return the frame that the datagram completes, if any.

        Raises Rejected, or InputError if another live node has our index.
        """
        if len(datagram) <= HEADER.size or not datagram.startswith(_LEAD):
            if is_packet(datagram):  # Readings may share the group.
                return None
            raise why_unreadable(datagram, MAGIC, VERSION, HEADER.size + 1)
        _, _, sealed, node, whose, name, sent, serial, index, length, k, parity, stand_in = (
            HEADER.unpack_from(datagram)
        )
        own, link = self.own, self.links.get(node)
        if not link and (node != own.node or name == own.start):
            return None
        if whose[:4] != own.whose[:4]:
            raise Rejected("other_run", node)
        if sealed != bool(own.key):
            raise Rejected("other_keys", node)
        start = (link and link.starts.get(name)) or Start(seal_of(name, own.key))
        data = start.seal.open(datagram, serial, node)
        if whose != own.whose:
            raise Rejected("other_experiment", node, b"" if index else bytes(data))
        if not link:
            raise self._twin(name, sent)
        if start.has_seen(serial):
            raise Rejected("repeated")
        if length > self.largest:
            raise Rejected("too_large", node)
        layout, first = Layout(length, k, parity, len(data)), serial - index
        if not layout.is_possible() or index >= layout.datagrams:
            raise Rejected("malformed")
        if start is not link.current:
            link.follow(name, start, now)
        ahead = start.see(serial, sent)
        link.due += ahead if now - link.heard < CUT else 1
        link.came, link.heard = link.came + 1, now
        if first > start.done and link.add(start, first, layout, index, Piece(data, stand_in)):
            return link.take(first)
        return None

    def _twin(self, name: bytes, sent: int) -> Rejected | InputError:
        """Of two live nodes with one index, the younger stops. Our own earlier start is none."""
        node, own = self.own.node, began(self.own.start)
        if sent <= own:
            return Rejected("stale")
        if sent - began(name) < format.milliseconds() - own:
            return Rejected("twin", node)
        return InputError(
            f"another node {node} of this run is on the network already. Give each node its own "
            "--index, and each run its own --run NAME or runtime.group."
        )
