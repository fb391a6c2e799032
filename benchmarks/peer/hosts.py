"""Forked workers, each in a network namespace, that begin together once they are connected."""

import ctypes
import multiprocessing
import os
import queue
import time
from collections.abc import Callable, Mapping
from contextlib import ExitStack, suppress
from datetime import timedelta
from itertools import permutations
from typing import Any, NamedTuple

import torch
import torch.distributed as dist
from threadpoolctl import threadpool_limits

from benchmarks.common import scratch
from benchmarks.peer.lenet import NODES
from pulm import load_experiment
from pulm_netem.plans.faults import Fault
from pulm_node import Cluster, join
from tests.netem.lan import CLONE_NEWNET, Lan
from tests.netem.radio import EveryPacket

FORK = multiprocessing.get_context("fork")


class Network(NamedTuple):
    loss: float = 0
    megabits: float | None = None  # that a node can send
    kill: bool = False


class Host(NamedTuple):
    """A worker's place in the cluster, and its ways to begin and to report."""

    node: int
    addresses: list[str]
    network: Network
    folder: str
    begin: Callable[[], None]
    report: Callable[[Any], None]

    def join_torch(self) -> None:
        os.environ["GLOO_SOCKET_IFNAME"] = "eth1"
        store, timeout = f"file://{self.folder}/store", timedelta(seconds=100)
        dist.init_process_group("gloo", store, timeout, NODES, self.node)

    def join_pulm(self, settings: Mapping[str, Any]) -> Cluster:
        loss, megabits, _ = self.network
        given = {"nodes": NODES, "network.kind": "full", "network.loss": 0, "algorithm.rounds": 1}
        if settings.get("runtime.transport") == "multicast":
            given |= {"runtime.interface": "eth1", "runtime.expected_loss": loss}
            given |= {"runtime.megabits": 0.95 * megabits} if megabits else {}
        experiment = load_experiment(None, given | dict(settings))
        return join(experiment, index=self.node, peers=",".join(self.addresses), out=self.folder)


def reports_of(work: Callable[[Host], None], network: Network, cap: float) -> list[Any]:
    """Return all that the workers report within `cap` seconds. Faults begin after their set-up."""
    with ExitStack() as stack:
        lan = stack.enter_context(Lan(range(NODES), offload=network == Network(kill=network.kill)))
        lan.take_over(EveryPacket)
        folder, reports = stack.enter_context(scratch()), FORK.Queue()
        ready, go = FORK.Barrier(NODES + 1), FORK.Barrier(NODES + 1)

        def live(node: int) -> None:
            with open(f"/run/netns/{lan.prefix}-{node}") as namespace:
                ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET)
            os.environ["PULM_SKIP_KEYS_WARNING"] = "1"
            torch.set_num_threads(1)
            threadpool_limits(1)  # As torchrun and `pulm launch` do.
            addresses = [*lan.address.values()]
            begin = lambda: (ready.wait(), go.wait())  # noqa: E731
            with suppress(RuntimeError):  # gloo's, when a node has died
                work(Host(node, addresses, network, str(folder), begin, reports.put))
            reports.put(None)
            time.sleep(cap)  # The others may still need it.

        for node in range(NODES):
            (worker := FORK.Process(target=live, args=[node])).start()
            stack.callback(worker.join)
            stack.callback(worker.kill)
        ready.wait(120)
        for node in range(NODES) if network.megabits else ():
            lan.throttle(node, network.megabits, burst="16k")
        if network.loss:
            links = tuple(permutations(range(NODES), 2))
            lan.apply(Fault("loss", "all links", links, amount=network.loss))
        go.wait()
        found, ended, limit = [], int(network.kill), time.monotonic() + cap
        with suppress(queue.Empty):
            while ended < NODES:
                report = reports.get(timeout=max(0, limit - time.monotonic()))
                found += [report] * (report is not None)
                ended += report is None
    return found
