"""The settings that follow from a user's graph: its number of nodes, and its links' direction."""

import logging
import os
from functools import cache
from pathlib import Path
from typing import Any

from pulm.edge_lists import is_edge_list, read_edge_list, saved_graph

log = logging.getLogger("pulm")


def with_graph(given: dict[str, Any], folder: Path) -> dict[str, Any]:
    """Fill in `nodes` and `network.directed` if `network.trace` is a graph, relative to `folder`.

    From then on, `directed` is what tells a graph from a trace with rounds.
    """
    network = given.get("network")
    if not isinstance(network, dict) or (trace := network.get("trace")) is None:
        return given
    if not isinstance(trace, str | os.PathLike):
        network = {"directed": True} | network | {"trace": (trace := str(saved_graph(trace)))}
    path, directed = folder / os.path.expanduser(trace), network.get("directed")
    # A coordinator may lack the file. A node that lacks it says so when it opens its channel.
    if not os.path.isfile(path):
        return given
    if directed is not None and "nodes" in given:  # As in a run folder, all is filled in.
        return given | {"network": network}
    if directed is None and not is_edge_list(path):
        return given
    graph = read_edge_list(path)
    if directed is None and not (directed := graph.has_cycle):
        _warn(
            f"Each line of {path.name} counts as a link both ways, as in an undirected graph of "
            "networkx. Read one way, the graph has no cycle, and so is not strongly connected. "
            "Set network.directed to false or true to say which you mean."
        )
    task = given.get("task")
    nodes = {} if isinstance(task, dict) and task.get("files") else {"nodes": graph.nodes}
    return nodes | given | {"network": network | {"directed": directed}}


@cache  # A sweep loads one file many times.
def _warn(line: str) -> None:
    log.warning("%s", line)
