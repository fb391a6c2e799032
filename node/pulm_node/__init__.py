"""One node. The public names are for your own loop: `join`, and what it returns."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from pulm_node.api.calls import Agreement, Average
    from pulm_node.api.cluster import Cluster
    from pulm_node.api.joining import join

__all__ = ["Agreement", "Average", "Cluster", "join"]


def __getattr__(name: str) -> object:
    if name not in __all__:
        raise AttributeError(f"module 'pulm_node' has no attribute {name!r}")
    from pulm_node.api import cluster, joining

    return getattr(joining if name == "join" else cluster, name)
