"""A node of a cluster, and the API that makes your own script one.

Call `join` to train a model or to average arrays with other nodes. Open `Readings` to share a few
live numbers without waiting. The other public names are what those two return or take.
"""

from importlib import import_module
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pulm_net.packets.links import PacketTransport
    from pulm_node.api.calls import Agreement, Average
    from pulm_node.api.cluster import Cluster
    from pulm_node.api.joining import join
    from pulm_node.api.readings import Readings
    from pulm_node.readings.latest import Latest
    from pulm_node.status import ClusterStatus, NodeStatus, Notice

__all__ = [
    "Agreement",
    "Average",
    "Cluster",
    "ClusterStatus",
    "Latest",
    "NodeStatus",
    "Notice",
    "PacketTransport",
    "Readings",
    "join",
]
_HOMES = {
    "Agreement": "pulm_node.api.calls",
    "Average": "pulm_node.api.calls",
    "Cluster": "pulm_node.api.cluster",
    "ClusterStatus": "pulm_node.status",
    "Latest": "pulm_node.readings.latest",
    "NodeStatus": "pulm_node.status",
    "Notice": "pulm_node.status",
    "PacketTransport": "pulm_net.packets.links",
    "Readings": "pulm_node.api.readings",
    "join": "pulm_node.api.joining",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pulm_node' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
