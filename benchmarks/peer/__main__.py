"""Seconds and bytes until LeNet reaches 95%, for pulm and for torch's own ways, and one average.

Needs root, and PULM_TEST_DATA. Four nodes have a namespace each. The clock starts when all are
connected and have the same weights. Node 0's weights are scored after the run.

python -m benchmarks.peer [tune | averages | training]
"""

import math
import os
import signal
import statistics
import sys
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
import torch.distributed as dist
import zmq
from torch.distributed.algorithms.ddp_comm_hooks.default_hooks import fp16_compress_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.nn.parallel import DistributedDataParallel

from benchmarks.common import compare
from benchmarks.peer import lenet
from benchmarks.peer.hosts import Host, Network, reports_of
from benchmarks.peer.lenet import LOOK_EVERY, NODES, Recipe
from benchmarks.peer.picture import draw
from pulm.arrays import Vector
from pulm.machine import keep_freed_memory
from tests.netem.lan import interface_bytes

SEEDS, CAP = range(3), 30
NETWORKS = {
    "clean": Network(),
    "5 Mbit/s": Network(megabits=5),
    "5% lost": Network(loss=0.05),
    "20% lost": Network(loss=0.2),
    "a node killed": Network(kill=True),
}
# From `tune`: the fewest samples where the link is good, and the fewest exchanges where it is bad.
EVERY_STEP = Recipe(0.03, 16), Recipe(0.03, 32)
PERIODIC = Recipe(0.03, 16, 10), Recipe(0.03, 32, 50)
CONTENDERS = {
    "DDP": EVERY_STEP,
    "DDP, float16 hook": EVERY_STEP,
    "torch's periodic averaging": PERIODIC,
    "pulm": PERIODIC,
}
OURS = {"runtime.death_timeout": 1}, {"runtime.transport": "multicast", "algorithm.bits": 8}


class Result(NamedTuple):
    seconds: float = math.inf
    megabytes: float = math.inf  # through node 0's interface


def train(name: str, bad: bool, seed: int, steps: int, host: Host) -> None:
    recipe = CONTENDERS[name][bad]
    model, optimizer = lenet.start(seed, recipe)
    wrapped, averager = model, None
    if name == "pulm":
        cluster = host.join_pulm(OURS[bad] | {"algorithm.local_steps": recipe.period})
        cluster.wrap(optimizer, model)
    else:
        host.join_torch()
    if name.startswith("DDP"):
        wrapped = DistributedDataParallel(model, gradient_as_bucket_view=True)
        if "float16" in name:
            wrapped.register_comm_hook(None, fp16_compress_hook)
    elif name != "pulm":
        averager = PeriodicModelAverager(recipe.period, warmup_steps=recipe.period - 1)
    stream = lenet.losses(wrapped, host.node, seed, recipe)
    host.begin()
    began, before = time.perf_counter(), interface_bytes()["sent"]
    for step in range(1, round(1.5 * steps) + recipe.period + 1):
        optimizer.zero_grad()
        next(stream).backward()
        optimizer.step()
        if averager:
            averager.average_parameters(model.parameters())
        if host.node == 0 and step % max(LOOK_EVERY, recipe.period) == 0:
            result = Result(time.perf_counter() - began, (interface_bytes()["sent"] - before) / 1e6)
            host.report((result, lenet.weights(model).numpy()))
        if host.network.kill and host.node == NODES - 1 and step == steps // 2:
            os.kill(os.getpid(), signal.SIGKILL)


def race(name: str, network: Network, seed: int, steps: dict[tuple[Recipe, int], int]) -> Result:
    bad = bool(network.loss or network.megabits)
    needed = steps[CONTENDERS[name][bad], seed]
    reports = reports_of(partial(train, name, bad, seed, needed), network, CAP)
    return next((it for it, x in reports if lenet.is_accurate(torch.tensor(x))), Result())


def training() -> None:
    recipes = *EVERY_STEP, *PERIODIC
    steps = {(it, seed): lenet.steps_needed(it, seed) for it in recipes for seed in SEEDS}
    print(f"Until {lenet.ACCURACY:.0%}, for each seed. inf: not within {CAP} s, or it failed.")
    seconds: dict[str, dict[str, list[float]]] = {title: {} for title in NETWORKS}
    for title, network in NETWORKS.items():
        for name in CONTENDERS:
            results: list[Result] = []
            for seed in SEEDS:  # Two that do not finish decide the median.
                results += [race(name, network, seed, steps)] if results.count(Result()) < 2 else []
            times, sent = zip(*results, strict=True)
            seconds[title][name], each = sorted(times), " ".join(f"{it:5.2f}" for it in times)
            print(f"{title:<15}{name:<28}{each} s {statistics.median(sent):7.2f} MB", flush=True)
    draw(seconds, CAP, Path("peer.png"))
    print("The picture is peer.png.")


def by_gloo(host: Host) -> Callable[[Vector], Vector]:
    host.join_torch()

    def once(values: Vector) -> Vector:
        dist.all_reduce(total := torch.tensor(values))
        return total.div_(NODES).numpy()

    return once


def by_pulm(host: Host) -> Callable[[Vector], Vector]:
    cluster = host.join_pulm({})
    return lambda values: cluster.average(values).value


def by_bare_broadcast(host: Host) -> Callable[[Vector], Vector]:
    """The least that any average over PUB/SUB must do: no rendezvous, no checks and no record."""
    context = zmq.Context()
    pub, subs = context.socket(zmq.XPUB), [context.socket(zmq.SUB) for _ in range(NODES - 1)]
    pub.xpub_verbose = True
    pub.bind(f"tcp://{host.addresses[host.node]}:5555")
    for sub, address in zip(subs, {*host.addresses} - {host.addresses[host.node]}, strict=True):
        sub.subscribe(b"")
        sub.connect(f"tcp://{address}:5555")
    for _ in subs:
        pub.recv()
    keep_freed_memory(10**8)

    def once(values: Vector) -> Vector:
        pub.send(values, copy=False)
        first, *others = (np.frombuffer(sub.recv(copy=False).buffer) for sub in subs)
        total = values + first
        for other in others:
            total += other
        total /= NODES
        return total

    return once


STILL_OPEN: list[object] = []  # Slower nodes may need what has not left yet.
AVERAGES = {
    "gloo's all_reduce": by_gloo,
    "a bare broadcast": by_bare_broadcast,
    "cluster.average": by_pulm,
}


def average(name: str, numbers: int, times: int, host: Host) -> None:
    once = partial(AVERAGES[name](host), np.random.default_rng(host.node).normal(size=numbers))
    true = np.mean([np.random.default_rng(it).normal(size=numbers) for it in range(NODES)], axis=0)
    assert np.allclose(once(), true, rtol=0, atol=1e-12)
    host.begin()
    began = time.perf_counter()
    for _ in range(times):
        once()
    host.report(1e3 * (time.perf_counter() - began) / times)
    STILL_OPEN.append(once)


def milliseconds(name: str, numbers: int, times: int) -> float:
    return max(reports_of(partial(average, name, numbers, times), Network(), CAP))


def averages() -> None:
    for size, numbers, times in ("8 KB", 1024, 500), ("5 MB", 625_000, 20):
        contenders = {it: partial(milliseconds, it, numbers, times) for it in AVERAGES}
        compare(f"Milliseconds for one exact average of {size}", contenders)


if __name__ == "__main__":
    torch.set_num_threads(1)
    lenet.mnist(), lenet.start(0, PERIODIC[0])  # So that no worker has to load anything.
    for part in sys.argv[1:] or ("averages", "training"):
        {"tune": lenet.tune, "averages": averages, "training": training}[part]()
