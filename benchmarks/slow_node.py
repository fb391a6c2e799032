"""LeNet on four nodes, of which one is five times slower: the time to 95%, and the others' idling.

Needs root, and PULM_TEST_DATA. A step is made to last its time by sleeping, so that shared cores
hide nothing. Idle time is all that a fast node spends outside its steps, the averaging included.
"""

import math
import statistics
import time
from functools import partial
from typing import NamedTuple

import torch
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager

from benchmarks.peer import lenet
from benchmarks.peer.hosts import Host, Network, reports_of
from benchmarks.peer.lenet import NODES, Recipe

STEP_SECONDS, SLOWER, SEEDS, CAP = 0.06, 5, range(3), 120
SHORT, LONG = Recipe(0.03, 16, 10), Recipe(0.03, 32, 25)  # SHORT is the best on a clean link.


class Contender(NamedTuple):
    recipe: Recipe
    is_ours: bool
    steps: int  # of a fast node, after which the run ends


CONTENDERS = {
    "torch, every 10 steps": Contender(SHORT, False, 220),
    "pulm, the time of 10 steps": Contender(SHORT, True, 320),
    "pulm, the time of 25 steps": Contender(LONG, True, 325),
}


def train(name: str, slow: bool, seed: int, host: Host) -> None:
    recipe, is_ours, last_step = CONTENDERS[name]
    model, optimizer = lenet.start(seed, recipe)
    cluster, averager = None, None
    if is_ours:
        settings = {"algorithm.local_seconds": (recipe.period + 0.5) * STEP_SECONDS}
        (cluster := host.join_pulm(settings)).wrap(optimizer, model)
    else:
        host.join_torch()
        averager = PeriodicModelAverager(recipe.period, warmup_steps=recipe.period - 1)
    seconds = STEP_SECONDS * (SLOWER if slow and host.node == NODES - 1 else 1)
    per_period = 1 if is_ours else recipe.period
    stream, steps, periods = lenet.losses(model, host.node, seed, recipe), 0, 0
    host.begin()
    began = time.perf_counter()
    busy = 0.0
    while periods < last_step // recipe.period:
        due = (now := time.perf_counter()) + seconds
        optimizer.zero_grad()
        next(stream).backward()
        time.sleep(max(0, due - time.perf_counter()))
        busy += time.perf_counter() - now
        optimizer.step()
        if averager:
            averager.average_parameters(model.parameters())
        steps = cluster.step if cluster else steps + 1
        if steps // per_period > periods and host.node == 0:
            spent = time.perf_counter() - began
            host.report((spent, 1 - busy / spent, lenet.weights(model).numpy()))
        periods = steps // per_period


def race(name: str, slow: bool, seed: int) -> tuple[float, float]:
    """Return the seconds until node 0 has 95% after an averaging, and its idle share in the run."""
    reports = reports_of(partial(train, name, slow, seed), Network(), CAP)
    reached = (spent for spent, _, x in reports if lenet.is_accurate(torch.tensor(x)))
    return next(reached, math.inf), reports[-1][1]


if __name__ == "__main__":
    torch.set_num_threads(1)
    lenet.mnist(), lenet.start(0, SHORT)
    for name in CONTENDERS:
        base = math.nan
        for slow in False, True:
            seconds, idle = zip(*(race(name, slow, seed) for seed in SEEDS), strict=True)
            median, each = statistics.median(seconds), " ".join(f"{it:5.1f}" for it in seconds)
            base = base if slow else median
            print(
                f"{name:<28}{'one slow' if slow else 'all fast':<10}{each} s, "
                f"{median / base:.2f} of all fast, idle {statistics.median(idle):.1%}",
                flush=True,
            )
