"""A node as the launcher starts it: with its options as JSON, and a listening socket."""

import json
import logging
import socket
import sys
from functools import partial
from importlib import import_module
from pathlib import Path

from pulm_net.process import run_as_child

log = logging.getLogger("pulm")


def preload(run_folder: str) -> None:
    """Load the code that the nodes of this run will need, but none of the user's."""
    from pulm.experiment.task import WITHOUT_TORCH
    from pulm.runs.folder import TARGETS, RunFolder

    run = RunFolder(run_folder)
    model = run.experiment.task.model
    import_module(f"pulm.tasks.{model if model in WITHOUT_TORCH else 'neural'}")
    import_module("pulm_node.service")
    import_module("pulm.loading.hand_over")
    import_module("numpy.random")
    if (run.path / TARGETS).exists():
        import_module("pulm_node.metrics")


def serve() -> None:
    from pulm.errors import RunIsOver
    from pulm.loading.hand_over import handed_over
    from pulm.loading.shards import load_shards
    from pulm.runs.folder import RunFolder
    from pulm_net.addresses import Address
    from pulm_node.endpoints import find_endpoints
    from pulm_node.service import run_node

    options, listener = json.loads(sys.argv[1]), socket.socket(fileno=int(sys.argv[2]))
    out = Path(options["out"])
    experiment = RunFolder(out).experiment
    endpoints = find_endpoints(experiment, listen=listener, **options["place"])
    metrics = Address.parse(options["metrics"], 0) if options["metrics"] else None
    load = partial(handed_over, options["shard"]) if options["shard"] else load_shards
    # Status 0 only tells the launcher not to start the node again. It judges the whole run itself.
    try:
        run_node(experiment, endpoints, out, options["run"], metrics, load=load)
    except RunIsOver as error:
        log.warning("%s", error)


def main() -> None:
    run_as_child(serve)


if __name__ == "__main__":
    main()
