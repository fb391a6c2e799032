"""Multicast beside ZeroMQ: ten nodes that all hear each other, so that each has nine listeners.

Needs root. Each node has a network namespace, and segmentation offload is off. nftables drops
packets at their receivers, and tbf limits what each node sends. Multicast is coded for the loss.
"""

import os
import sys
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from itertools import permutations

import psutil

from benchmarks.common import PULM, scratch
from benchmarks.hosts import counters, start_on, wait_for_rounds
from pulm_netem.plans.faults import COORDINATOR, Fault
from pulm_netem.rules import backends
from tests.netem.lan import Lan, interface_bytes

NODES, SETTLE, SECONDS = 10, 1, 5
SIZES = {"8 KB": 1024, "250 KB": 31_250}
CONDITIONS = (0, None), (0.1, None), (0.3, None), (0.5, None), (0, 20)  # loss, and Mbit/s
CONTENDERS = ("zmq", "barrier"), ("zmq", "neighbours"), ("multicast", "neighbours")
Processes = list[psutil.Process]


@contextmanager
def cluster(
    numbers: int, transport: str, sync: str, loss: float, megabits: int | None
) -> Iterator[tuple[Lan, Processes]]:
    runtime = {"transport": transport, "sync": sync, "expected_loss": loss, "interface": "eth1"}
    runtime |= {"megabits": 0.95 * megabits} if megabits else {}
    settings = {"nodes": NODES, "network.kind": "full", "network.loss": 0, "steps": 10**6}
    settings |= {"task.model": "average", "task.dimension": numbers}
    settings |= {f"runtime.{key}": value for key, value in runtime.items()}
    with ExitStack() as stack:
        lan = stack.enter_context(Lan([*range(NODES), COORDINATOR], offload=False))
        lan.take_over(backends(transport)["nftables"])
        for node in range(NODES) if megabits else ():
            lan.throttle(node, megabits, burst="32k")
        folder = stack.enter_context(scratch())
        started = start_on(lan, stack, PULM, folder, settings)
        wait_for_rounds(lan, started, folder)
        lan.apply(Fault("loss", "all links", tuple(permutations(range(NODES), 2)), amount=loss))
        hosts = [host for host in started if host != COORDINATOR or sync == "barrier"]
        try:
            yield lan, [psutil.Process(started[host].pid) for host in hosts]
        finally:
            if ended := [host for host in hosts if started[host].poll() is not None]:
                sys.exit(f"These hosts have ended: {ended}\n{(folder / 'log').read_text()}")


def reading(lan: Lan, processes: Processes) -> Counter[str]:
    counts = counters(lan)
    for process in processes:
        counts["cpu"] += sum(process.cpu_times()[:2])
        counts["wire"] += interface_bytes(process.pid)["sent"]
    counts["time"] = time.monotonic()
    return counts


def figures(lan: Lan, processes: Processes) -> str:
    time.sleep(SETTLE)
    before = reading(lan, processes)
    time.sleep(SECONDS)
    counts = reading(lan, processes) - before
    if (rounds := counts["pulm_compute_seconds_count"]) < NODES:
        return f"under one round in {SECONDS} s"
    return (
        f"{rounds / NODES / counts['time']:8.1f} rounds/s"
        f"{counts['heard'] / (counts['heard'] + counts['missed']):8.1%} on time"
        f"{counts['wire'] / max(1, counts['pulm_sent_bytes_total']):7.2f} bytes a byte"
        f"{1000 * counts['cpu'] / rounds:7.1f} ms of CPU a node and round"
    )


def main() -> None:
    print(f"Linux {os.uname().release}, with a load of {os.getloadavg()[0]:.1f} at the start")
    for size, numbers in SIZES.items():
        for loss, megabits in CONDITIONS:
            print(f"{size}, {loss:.0%} lost" + (f", {megabits} Mbit/s" if megabits else ""))
            for transport, sync in CONTENDERS:
                with cluster(numbers, transport, sync, loss, megabits) as running:
                    print(f"  {f'{transport}, {sync}':<22}{figures(*running)}", flush=True)


if __name__ == "__main__":
    main()
