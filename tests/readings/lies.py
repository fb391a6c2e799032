"""Packets from a sender that lies: whatever their bytes, they get a right checksum."""

import zlib

import numpy as np

from pulm.experiment.file import fingerprint
from pulm_net.frames import Identity
from tests.readings.air import Air, check_statistics

SETTINGS = {"runtime.mtu": 150}


def some_packets():
    """Honest packets of every kind, without their checksums."""
    air = Air(4, settings=SETTINGS)
    for node in (1, 2, 3):
        air.publish(node, "heat", 20.1 * node)
        air.publish(node, "heat", np.float32([[node, 0.1]]), step=300)
        air.publish(node, "größe", [1, 2, node], step=node)
    air.run(0.15)
    return [packet[:-4] for _, node, packet in air.sent if node]


def with_checksum(air, body):
    whose = b"".join(Identity.of(fingerprint(air.experiment), ""))
    return body + zlib.crc32(whose + body).to_bytes(4)


def check_survives(bodies):
    """The node's own value stays, results are sound, and what it passes on can be read."""
    air = Air(4, settings=SETTINGS)
    air.publish(0, "heat", 1.5)
    for body in bodies:
        air.deliver(0, with_checksum(air, body))
        air.run(0.02)
    air.run(0.3)
    node = air.nodes[0]
    assert node.latest(b"heat").values[0] == 1.5
    for name in node.topic.tables.names():
        latest = node.latest(name)
        assert set(latest.values) <= {0, 1, 2, 3}
        assert all(np.isfinite(it).all() for it in latest.values.values())
        if all(np.abs(it).max() < 1e300 for it in latest.values.values()):
            check_statistics(latest)
    assert all(len(packet) <= 150 - 28 for _, _, packet in air.sent)
    assert not any(air.nodes[1].rejected[it] for it in ("malformed", "not_finite", "damaged"))
    air.run(6)
    assert not node.topic.tables.names()
