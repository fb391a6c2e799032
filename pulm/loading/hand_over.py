"""Shards that a launcher has read, for its local nodes, so that none reads the whole data again.

They are in an anonymous temporary file, whose descriptor the nodes inherit.
"""

import dataclasses
import io
import json
import mmap
import tempfile
from collections.abc import Sequence
from contextlib import ExitStack, suppress
from typing import IO, Any

import numpy as np

from pulm.arrays import parts_of_matrix
from pulm.data.samples import Samples
from pulm.data.scaling import Scaling
from pulm.experiment import Experiment
from pulm.loading.shards import MONITORED_SAMPLES, Shards, load_shards

Place = tuple[int, int, int]
"""A file descriptor, and where a node's part of the file starts and ends."""
FACTS = ("total", "classes", "names", "layout")
SCALINGS = ("scaling", "label_scaling")


class HandOver(ExitStack):
    """The launcher's side. Its `load` is a `Loader` that also writes each node's shard."""

    def __init__(self) -> None:
        super().__init__()
        self.places: dict[int, Place] = {}

    def load(self, experiment: Experiment, nodes: Sequence[int]) -> Shards:
        shards = load_shards(experiment, nodes)
        if experiment.task.data != "synthetic" and experiment.nodes > 1:
            # If the disk is full, the file is dropped, and each node reads the data itself.
            with suppress(OSError), ExitStack() as stack:
                file = stack.enter_context(tempfile.TemporaryFile())
                self.places = {node: _write(file, shards, node) for node in nodes}
                self.enter_context(stack.pop_all())
        return shards


def _write(file: IO[bytes], shards: Shards, node: int) -> Place:
    shared = None in shards.test
    test = shards.test[None][:MONITORED_SAMPLES] if shared else shards.test[node]
    facts = {name: getattr(shards, name) for name in FACTS}
    facts |= {"shared": shared, "shape": shards.shape}
    arrays: dict[str, Any] = {"facts": np.frombuffer(json.dumps(facts).encode(), np.uint8)}
    for name, samples in ("train", shards.train[node]), ("test", test):
        arrays[name] = samples.labels
        arrays |= {f"{name}{i}": it for i, it in enumerate(parts_of_matrix(samples.features))}
    for name in (name for name in SCALINGS if getattr(shards, name)):
        arrays[name] = np.array(dataclasses.astuple(getattr(shards, name)))
    np.savez(content := io.BytesIO(), **arrays)
    start = file.tell()
    file.write(content.getbuffer())
    file.flush()
    return file.fileno(), start, file.tell()


def handed_over(place: Place, experiment: Experiment, nodes: Sequence[int]) -> Shards:
    """Read the one node's shard at `place`. With `place` bound, this is a `Loader`."""
    (descriptor, start, end), (node,) = place, nodes
    with mmap.mmap(descriptor, 0, access=mmap.ACCESS_READ) as content:
        arrays = dict(np.load(io.BytesIO(content[start:end]), allow_pickle=False))
    facts = json.loads(arrays["facts"].tobytes())

    def samples(name: str) -> Samples:
        if f"{name}1" not in arrays:
            return Samples(arrays[f"{name}0"], arrays[name])
        from scipy.sparse import csr_array

        parts = tuple(arrays[f"{name}{i}"] for i in range(3))
        return Samples(csr_array(parts, (len(arrays[name]), *facts["shape"])), arrays[name])

    test = {None if facts["shared"] else node: samples("test")}
    more = {name: facts[name] for name in FACTS}
    more |= {name: Scaling(*arrays[name]) for name in SCALINGS if name in arrays}
    return Shards({node: samples("train")}, test, **more)
