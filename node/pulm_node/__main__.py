"""A node as the launcher starts it: with its options as JSON, and a listening socket."""

import json
import socket
import sys
from pathlib import Path

from pulm_coordinator.lifetime import run_as_child


def serve() -> None:
    from pulm.runs.folder import RunFolder
    from pulm_coordinator.addresses import Address
    from pulm_node.place import find_place
    from pulm_node.service import run_node

    options, listener = json.loads(sys.argv[1]), socket.socket(fileno=int(sys.argv[2]))
    out = Path(options["out"])
    experiment = RunFolder(out).experiment
    place = find_place(experiment.nodes, listen=listener, **options["place"])
    metrics = Address.parse(options["metrics"], 0) if options["metrics"] else None
    run_node(experiment, place, out, options["run"], metrics)


run_as_child(serve)
