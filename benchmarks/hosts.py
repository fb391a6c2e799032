"""A cluster with a network namespace for each process. It needs root."""

import http.client
import socket
import subprocess
import sys
import time
from collections import Counter
from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from benchmarks.common import flags
from pulm_net.addresses import METRICS_PORT
from pulm_netem.plans.faults import COORDINATOR
from tests.netem.lan import Lan
from tests.support import wait_for


def start_on(
    lan: Lan, stack: ExitStack, pulm: list[str], folder: Path, settings: Mapping[str, Any]
) -> dict[int | str, subprocess.Popen[bytes]]:
    """Start a process on each host. They write to `log` in the folder, and end with the stack."""
    log = stack.enter_context((folder / "log").open("w"))
    peers = ",".join(address for host, address in lan.address.items() if host != COORDINATOR)
    place = f"--peers={peers}", f"--coordinator={lan.address[COORDINATOR]}", f"--out={folder}"
    processes = {}
    for host, address in lan.address.items():
        role = ["coordinator"] if host == COORDINATOR else ["node", f"--index={host}", *place]
        command = [*lan.inside(host), *pulm, *role, f"--metrics={address}", *flags(settings)]
        processes[host] = stack.enter_context(subprocess.Popen(command, stdout=log, stderr=log))
        stack.callback(processes[host].kill)
    return processes


def wait_for_rounds(
    lan: Lan, processes: Mapping[int | str, subprocess.Popen[bytes]], folder: Path
) -> None:
    def begun() -> bool:
        if any(process.poll() for process in processes.values()):
            sys.exit((folder / "log").read_text())
        time.sleep(0.2)
        try:
            return counters(lan)["heard"] > 0
        except ConnectionError:
            return False

    wait_for(begun, "the first round")


def counters(lan: Lan) -> Counter[str]:
    """The nodes' metrics, summed. Their messages are under "heard" and "missed"."""
    counts: Counter[str] = Counter()
    for address in (it for host, it in lan.address.items() if host != COORDINATOR):
        with closing(http.client.HTTPConnection(address)) as scrape:
            scrape.sock = lan.socket(COORDINATOR, socket.SOCK_STREAM)
            scrape.sock.connect((address, METRICS_PORT))
            scrape.request("GET", "/metrics")
            for family in text_string_to_metric_families(scrape.getresponse().read().decode()):
                for sample in family.samples:
                    counts[sample.labels.get("fate", sample.name)] += sample.value
    return counts
