"""Keeping a container whose node has finished from being started again.

Kubernetes restarts any container that ends, and Swarm any that fails. So this process stays in the
place of a node that has finished, also of one that has finished incomplete.

    python -m pulm_cli.pod CHECKSUM COMMAND...   runs the command, and then stays
    python -m pulm_cli.pod                       only stays

CHECKSUM stands for the experiment. A file on the node's volume keeps it once the command has
finished, so that the same experiment is not run again.
"""

import os
import signal
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from prometheus_client import Metric

STOPS = {signal.SIGTERM, signal.SIGINT}


def run(command: list[str], incomplete: Path) -> None:
    """Run the command, and exit as it does unless it has finished by itself.

    If it finishes incomplete, it leaves its error in the file `incomplete`.
    """
    watched, stopped = {*STOPS, signal.SIGCHLD}, False
    incomplete.unlink(missing_ok=True)
    child = subprocess.Popen(command, env=os.environ | {"PULM_INCOMPLETE_FILE": str(incomplete)})
    signal.pthread_sigmask(signal.SIG_BLOCK, watched)
    while (status := child.poll()) is None:
        if (number := signal.sigwait(watched)) in STOPS:
            stopped = True
            child.send_signal(number)
    if stopped or (status and not incomplete.exists()):
        sys.exit(status if status >= 0 else 128 - status)


def stay(complete: bool) -> None:
    """Serve the state "finished" and answer the probes, until the container is stopped."""
    from prometheus_client.core import GaugeMetricFamily
    from prometheus_client.registry import Collector

    from pulm_net.addresses import METRICS_PORT, Address
    from pulm_net.metrics import FINISHED, serve_metrics

    class Finished(Collector):
        def collect(self) -> "Iterator[Metric]":
            slot = os.environ.get("PULM_SLOT")
            if node := os.environ.get("PULM_INDEX") or (slot and str(int(slot) - 1)):
                state = GaugeMetricFamily("pulm_state", "4: finished.", labels=["node"])
                state.add_metric([node], FINISHED)
                yield state

    signal.pthread_sigmask(signal.SIG_BLOCK, STOPS)
    serve_metrics(Address.parse(os.environ["PULM_METRICS"], METRICS_PORT), Finished())
    if complete:
        print("Finished. This pod stays, so that its files can be fetched.", flush=True)
    else:
        print("Finished, but incomplete. This container stays, and is not restarted.", flush=True)
    signal.sigwait(STOPS)


def main(checksum: str, *command: str) -> None:
    mark = Path(os.environ["PULM_OUT"]).parent / "finished"
    incomplete = mark.with_name("incomplete")
    if not (mark.exists() and mark.read_text() == checksum):
        mark.unlink(missing_ok=True)
        run([*command], incomplete)
        mark.write_text(checksum)
    elif incomplete.exists():
        print(incomplete.read_text("utf-8"), end="", file=sys.stderr)
    stay(complete=not incomplete.exists())


if __name__ == "__main__":
    main(*sys.argv[1:]) if sys.argv[1:] else stay(complete=False)
