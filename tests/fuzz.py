"""Coverage-guided fuzzing of the readers, by hand: `pip install atheris`, then

python -m tests.fuzz wire|barrier|checkpoint -max_total_time=60
"""

import logging
import sys
import tempfile
from contextlib import suppress
from pathlib import Path

import atheris
import numpy as np

with atheris.instrument_imports(include=["pulm_node", "pulm_coordinator"]):
    from pulm import InputError
    from pulm.agent import Snapshot
    from pulm_coordinator import protocol
    from pulm_coordinator.barrier import Barrier
    from pulm_node import checkpoint, wire
    from pulm_node.inbox import Inbox

IDENTITY = protocol.Identity(b"e" * 8, b"r" * 8)
BETWEEN = b"||"


def read_wire(data):
    inbox = Inbox(IDENTITY, [1, 2], 5)
    for frame in data.split(BETWEEN):
        inbox.put(frame, 0)
    for message in inbox.take([1, 2], (2, 8))[1]:
        assert np.isfinite(message).all()


def read_barrier(data):
    barrier = Barrier(2, IDENTITY, 2.5, 9, lambda _, frame: protocol.decode_answer(frame))
    for now, frame in enumerate(data.split(BETWEEN)):
        before = barrier.round
        barrier.receive(b"peer", frame, now)
        barrier.tick(now)
        assert barrier.round >= before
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
        protocol.Report(s, i, 0, r, r + 1) for s, r in ((1, 0), (2, 0), (2, 1)) for i in (0, 1)
    ]
    reader, first = {
        "wire": (read_wire, [wire.encode(IDENTITY, i, 4 + i, np.ones(2)) for i in (1, 2)]),
        "barrier": (read_barrier, [protocol.encode_report(IDENTITY, each) for each in reports]),
        "checkpoint": (read_checkpoint, [checkpoint.checkpoint_paths(folder)[1].read_bytes()]),
    }[sys.argv.pop(1)]
    (folder / "corpus").mkdir()
    (folder / "corpus/first").write_bytes(BETWEEN.join(first))
    atheris.Setup([*sys.argv, "-timeout=5", str(folder / "corpus")], reader)
    atheris.Fuzz()
