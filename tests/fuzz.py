"""Coverage-guided fuzzing of the readers, by hand: `pip install atheris`, then

python -m tests.fuzz wire|datagrams|readings|barrier|checkpoint -max_total_time=60
"""

import logging
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["pulm_net", "pulm_node", "pulm_coordinator", "pulm.runs"]):
    from pulm import InputError
    from pulm.agent import Snapshot
    from pulm.arrays import Shape
    from pulm.runs import checkpoint
    from pulm_coordinator import protocol
    from pulm_coordinator.barrier import Barrier
    from pulm_net import wire
    from pulm_net.datagrams.format import HEADER
    from pulm_net.datagrams.reader import Reader
    from pulm_net.datagrams.seals import Checksum
    from pulm_net.datagrams.writer import Writer
    from pulm_node.gossip import Gossip, Table
    from pulm_node.inbox import Inbox
    from pulm_node.sync.rendezvous import Presence
    from tests.readings.lies import check_survives, some_packets

IDENTITY = protocol.Identity(b"e" * 8, b"r" * 8)
BETWEEN = b"||"


def read_wire(data):
    inbox = Inbox(IDENTITY, [1, 2], float, window=3)
    inbox.gossip, table = Gossip(None, float), Table(b"presence", 0, 3, Presence.decode)
    inbox.gossip.open(table)
    table.publish(Presence(True, False, 1, 5).encode(), 0)
    inbox.move_to((1, 5))
    for frame in data.split(BETWEEN):
        inbox.put(frame, 0)
    for message in inbox.take([1, 2], bytes(8), Shape(2, 8))[1]:
        assert np.isfinite(message).all()
    table.refresh(0)
    assert len(table.packets(0)) >= 1 <= len(table.values(0)) <= 3


def some_frames():
    table, stamp = Table(b"presence", 1, 3, bytes), wire.Stamp(1, 5, flags=wire.SELF_PACED)
    table.publish(Presence(True, False, 1, 5, (0, 5)).encode(), 0)
    heartbeat = wire.heartbeat_content(bytes(8), protocol.encode_epoch(protocol.Epoch(1)))
    gossip = stamp._replace(exchange=b"presence"), table.packets(0)[0]
    return [
        wire.encode(IDENTITY, 1, stamp, np.ones(2), bytes(24)),
        wire.encode(IDENTITY, 2, stamp._replace(round=6), np.ones(2)),
        wire.encode_bytes(IDENTITY, wire.HEARTBEAT, 1, stamp, heartbeat),
        wire.encode_bytes(IDENTITY, wire.GOSSIP, 1, *gossip),
    ]


def read_datagrams(data):
    """Each gets a right checksum, as from a sender that lies."""
    reader = Reader(Writer(0, IDENTITY, None, 576, 0.5), [1, 2], largest=2000)
    for now, body in enumerate(data.split(BETWEEN)):
        with suppress(protocol.Rejected, InputError):
            if whole := reader.put(Checksum().close(body, 0, b""), now):
                assert len(whole.frame()) == HEADER.unpack_from(body)[9] <= 2000
        assert all(len(link.unfinished) <= 2 for link in reader.links.values())


def some_datagrams():
    writers = [Writer(node, IDENTITY, None, 250, 0.5) for node in (1, 2, 1, 0)]
    return [it[:-4] for each in writers for it in [*each.datagrams(bytes(range(256)))][1:4]]


def read_barrier(data):
    barrier = Barrier(2, IDENTITY, 2.5, 9, lambda _, frame: protocol.decode_answer(frame))
    for now, frame in enumerate(data.split(BETWEEN)):
        before = barrier.epoch.number, barrier.round
        barrier.receive(b"peer", frame, now)
        barrier.tick(now)
        assert (barrier.epoch.number, barrier.round) >= before
        with suppress(protocol.Rejected):
            protocol.decode_answer(frame)


def read_checkpoint(data):
    (folder / "fuzzed").write_bytes(data)
    with suppress(checkpoint.Damaged, InputError):
        assert checkpoint.load_checkpoint(folder / "fuzzed")[0].state["x"].tolist() == [1, 1]


with tempfile.TemporaryDirectory() as scratch:
    logging.disable()
    folder = Path(scratch)
    checkpoint.save_checkpoint(folder, Snapshot(1, 3, 0, {"x": np.ones(2)}), "data")
    reports = [
        protocol.Report(s, i, 0, protocol.Epoch(s // 3), protocol.Vote(s > 1), (), r)
        for s, r in ((1, 0), (3, 0), (3, 1))
        for i in (0, 1)
    ]
    reader, first = {
        "wire": (read_wire, some_frames()),
        "datagrams": (read_datagrams, some_datagrams()),
        "readings": (lambda data: check_survives(data.split(BETWEEN)), some_packets()),
        "barrier": (read_barrier, [protocol.encode_report(IDENTITY, each) for each in reports]),
        "checkpoint": (read_checkpoint, [checkpoint.checkpoint_paths(folder)[1].read_bytes()]),
    }[sys.argv.pop(1)]
    (folder / "corpus").mkdir()
    (folder / "corpus/first").write_bytes(BETWEEN.join(first))
    atheris.Setup([*sys.argv, "-timeout=5", str(folder / "corpus")], reader)
    atheris.Fuzz()
