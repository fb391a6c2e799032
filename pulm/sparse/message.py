"""A round's message under `algorithm.top_k`. Fields with no size given are varints.

message:  the sender, its tick, the count of updates, the updates, and three fields that begin
          with their size and may be empty: the table, the offer, and a piece of whole weights
update:   its name, the tick at which it was made, and its content with its size
table:    the set of all updates that the sender knows of, with its size, and then the entries
entry:    the node, its age in ticks, and its status with its size
status:   the set of known updates that the node lacks, whether it is recovering, and perhaps
          its want: the source, the checksum of the weights, and a bit for each piece it has
offer:    the set of known updates that are *not* settled at the sender
piece:    the checksum of all pieces, the number of this one, how many there are, and its bytes
"""

from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

from pulm.errors import Rejected
from pulm.gossip import Entry
from pulm.sparse.holdings import MOST_NUMBERS, Holdings, UpdateId
from pulm.varints import Reader, sized, varint, varints

ENTRIES_BYTES = 16_000  # Past these, a table leaves the remaining entries out.
MOST_PIECES = 60  # A want has a bit for each, in one varint.


class Update(NamedTuple):
    """One node's progress of one period. `codes.py` has the content."""

    name: UpdateId
    made_at: int
    content: bytes

    def encode(self) -> bytes:
        return self.name.encode() + varint(self.made_at) + sized(self.content)

    @classmethod
    def read(cls, reader: Reader, nodes: int) -> "Update":
        return cls(UpdateId.read(reader, nodes), reader.number(MOST_NUMBERS), reader.sized())


class Want(NamedTuple):
    """A node's request for the whole weights of one of its senders."""

    source: int
    checksum: int = 0  # of the weights of which it has pieces
    pieces: int = 0  # a bit for each piece that it has


class Piece(NamedTuple):
    """A part of whole weights: see `whole.py`."""

    checksum: int
    number: int
    of: int
    content: bytes

    def encode(self) -> bytes:
        return varints(*self[:3]) + self.content

    @classmethod
    def read(cls, data: bytes) -> "Piece":
        reader = Reader(data)
        checksum, number, of = reader.number(), reader.number(), reader.number(MOST_PIECES)
        if number >= of:
            raise Rejected("bad_index")
        return cls(checksum, number, of, data[reader.at :])


class Status(NamedTuple):
    """A node's entry in the gossip table: the updates that it holds, and what it asks for."""

    held: Holdings
    recovering: bool = False
    want: Want | None = None


class Message(NamedTuple):
    """A message that was received and parsed."""

    sender: int
    tick: int
    updates: list[Update]
    known: Holdings
    entries: dict[int, Entry]  # by node; `read_status` reads their values
    offer: Holdings | None  # the updates that the sender's weights hold, and it no longer keeps
    piece: Piece | None


def write_table(known: Holdings, statuses: Mapping[int, tuple[int, Status]]) -> bytes:
    """Return a table. `statuses` has each node's age and status, the most important first."""
    entries = b""
    for node, (age, (held, recovering, want)) in statuses.items():
        if len(entries) < ENTRIES_BYTES:
            status = (known - held).encode() + varints(recovering, *(want or ()))
            entries += varints(node, age) + sized(status)
    return sized(known.encode()) + entries


def write_message(
    sender: int, tick: int, updates: list[Update], table: bytes, offer: bytes, piece: bytes
) -> bytes:
    fields = varints(sender, tick, len(updates)), *(it.encode() for it in updates)
    return b"".join([*fields, sized(table), sized(offer), sized(piece)])


def read_message(data: bytes, nodes: int) -> Message:
    """Parse a message, or raise Rejected. The updates' contents are not checked here."""
    reader = Reader(data)
    sender, tick = reader.number(nodes - 1), reader.number(MOST_NUMBERS)
    updates = [Update.read(reader, nodes) for _ in range(reader.number())]
    table, unsettled, piece = Reader(reader.sized()), reader.sized(), reader.sized()
    known_bytes, entries = table.sized() if table.data else Holdings().encode(), {}
    while not table.is_at_end:
        node, age = table.number(nodes - 1), table.number(tick)
        entries[node] = Entry(tick - age, sized(known_bytes) + table.sized())
        read_status(entries[node].value, nodes)
    if not reader.is_at_end or (unsettled and sender not in entries):
        raise Rejected("malformed")
    known = read_holdings(known_bytes, nodes)
    offer = known - read_holdings(unsettled, nodes) if unsettled else None
    return Message(
        sender, tick, updates, known, entries, offer, Piece.read(piece) if piece else None
    )


# Nodes mostly know of the same updates and lack none, so the same bytes come again and again.
@lru_cache(256)
def read_holdings(data: bytes, nodes: int) -> Holdings:
    holdings = Holdings.read(reader := Reader(data), nodes)
    if not reader.is_at_end:
        raise Rejected("malformed")
    return holdings


@lru_cache(256)
def read_status(value: bytes, nodes: int) -> Status:
    reader = Reader(value)
    held = read_holdings(reader.sized(), nodes) - Holdings.read(reader, nodes)
    recovering = bool(reader.number(1))
    if reader.is_at_end:
        return Status(held, recovering)
    return Status(
        held, recovering, Want(reader.number(nodes - 1), reader.number(), reader.number())
    )
