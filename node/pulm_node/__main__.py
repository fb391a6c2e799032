"""A node as the launcher starts it: with its options as JSON, and a listening socket."""

import json
import logging
import socket
import sys
from pathlib import Path

from pulm_net.process import run_as_child

log = logging.getLogger("pulm")


def serve() -> None:
    from pulm.runs.folder import RunFolder
    from pulm_net.addresses import Address
    from pulm_node.endpoints import find_endpoints
    from pulm_node.service import run_node
    from pulm_node.sync.base import RunIsOver

    options, listener = json.loads(sys.argv[1]), socket.socket(fileno=int(sys.argv[2]))
    out = Path(options["out"])
    experiment = RunFolder(out).experiment
    endpoints = find_endpoints(experiment, listen=listener, **options["place"])
    metrics = Address.parse(options["metrics"], 0) if options["metrics"] else None
    try:
        run_node(experiment, endpoints, out, options["run"], metrics)
    except RunIsOver as error:  # The others have the result, and the summary names the absence.
        log.warning("%s", error)


run_as_child(serve)
