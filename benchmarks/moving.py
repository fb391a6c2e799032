"""Training while the real links move: the clock's rate and result, and how soon LeNet is good.

Needs root, and PULM_TEST_DATA. Each host is a network namespace. Each directed link is drawn anew
every second, is up 35% of the time, and then loses 10% of its packets.

python -m benchmarks.moving [rates | race]
"""

import ctypes
import math
import multiprocessing
import os
import queue
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, suppress
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager

from benchmarks.common import PULM, compare, scratch
from benchmarks.hosts import start_on
from pulm import InputError, load_experiment
from pulm.experiment.file import dotted
from pulm.experiment.toml import read_toml
from pulm.replay import Replay
from pulm.runs.analysis import round_times
from pulm.runs.folder import RunFolder
from pulm.runs.record import newest_round
from pulm.runs.summary import mean_of
from pulm.tasks import build_task
from pulm.tasks.training import Training
from pulm_netem.plans.faults import COORDINATOR
from tests.netem.lan import CLONE_NEWNET, Lan
from tests.netem.radio import EveryPacket, one_machines_loss, play, radio, radio_faults, run_on
from tests.support import ROOT, wait_for

NODES, ACCURACY, CAP, SEEDS = 6, 0.95, 60, 3
FORK = multiprocessing.get_context("fork")
TORCH = "torch"
UNLIKE_DATA: dict[str, Any] = {"task.heterogeneity": 10, "algorithm.step_size": 0.5}


def example(name: str) -> dict[str, Any]:
    return dotted(read_toml(ROOT / f"examples/swarm/{name}.toml"))


def rates() -> None:
    print("Logistic regression by the clock, with the pace that pulm chooses")
    for title, nodes, chain, changes in (
        ("six", 6, False, {}),
        ("a chain of six", 6, True, {}),
        ("twenty", 20, False, {}),
        ("unlike data", 6, False, UNLIKE_DATA),
        ("unlike, cosine", 6, False, UNLIKE_DATA | {"algorithm.decay": "cosine"}),
    ):
        for seed in range(SEEDS if nodes == 6 else 1):
            settings = example("logistic") | {"nodes": nodes} | changes
            with (
                scratch() as folder,
                radio(nodes, radio_faults(nodes, chain=chain, seed=seed)) as lan,
            ):
                run_on(lan, folder, settings)
                summary = RunFolder(folder / "run").summary() or {}
                pace = (folder / "log").read_text().partition("a round lasts ")[2].split()[0]
            print(
                f"  {title:<16}{summary['rounds_per_second'] * float(pace):7.1%} of the rate of "
                f"{pace} s, loss {summary['loss'] / one_machines_loss(settings) - 1:+.3%}, "
                f"{summary['delivered_share']:.0%} delivered, "
                f"least share {min(summary['shares']):.0%}",
                flush=True,
            )


def lenet_settings(seed: int) -> dict[str, Any]:
    data = Path(os.environ["PULM_TEST_DATA"], "mnist")
    return example("lenet") | {"seed": seed, "task.data": data, "runtime.threads": 1}


def set_links(lan: Lan, moving: bool, seed: int) -> None:
    """Make the nodes' links move, or hold still. The coordinator's links never fail."""
    play(lan, radio_faults(NODES, seed=seed) if moving else [])


def by_pulm(task: Training, sync: str, moving: bool) -> Iterator[tuple[float, np.ndarray]]:
    """The seconds from the end of round 0, and the nodes' mean model, after each exchange."""
    seed = task.experiment.seed
    settings = lenet_settings(seed) | {"runtime.sync": sync, "runtime.interface": "eth1"}
    with scratch() as folder:
        run = RunFolder(folder)
        with Lan([*range(NODES), COORDINATOR]) as lan, ExitStack() as stack:
            lan.take_over(EveryPacket)
            # Six processes that load torch on one machine start some seconds apart.
            processes = start_on(lan, stack, PULM, folder, settings | {"runtime.listen_seconds": 8})
            wait_for(lambda: any(newest_round(run.node(it)) for it in range(NODES)), "a round")
            set_links(lan, moving, seed)
            limit = time.monotonic() + CAP
            while time.monotonic() < limit and processes[0].poll() is None:
                time.sleep(0.2)
        times = round_times(run)
        with suppress(InputError):
            again = Replay(run, task)
            for _ in again.steps():
                agents = [it for it in again.agents if not it.recovering]
                ended = times[max(it.round for it in agents) - 1] - times[0]
                yield ended, mean_of(np.array([it.x for it in agents]))


def by_torch(task: Training, moving: bool) -> Iterator[tuple[float, np.ndarray]]:
    """The same steps on the same batches, timed from the end of the first averaging."""
    experiment, reports = task.experiment, FORK.Queue()

    def work(node: int, lan: Lan, folder: Path) -> None:
        with open(f"/run/netns/{lan.prefix}-{node}") as namespace:
            ctypes.CDLL(None).setns(namespace.fileno(), CLONE_NEWNET)
        os.environ["GLOO_SOCKET_IFNAME"] = "eth1"
        dist.init_process_group("gloo", f"file://{folder}/store", timedelta(hours=1), NODES, node)
        period, x = (
            experiment.algorithm.local_steps,
            torch.nn.Parameter(torch.tensor(task.start(0))),
        )
        averager = PeriodicModelAverager(period, warmup_steps=period - 1)
        for step in range(experiment.last_step):
            x.grad = torch.tensor(task.gradient(node, x.detach().numpy(), step)[1])
            x.data -= experiment.algorithm.step_size * x.grad
            averager.average_parameters([x])
            if node == 0 and (step + 1) % period == 0:
                reports.put((time.monotonic(), x.detach().numpy().copy()))
        time.sleep(CAP)

    with scratch() as folder, Lan(range(NODES)) as lan, ExitStack() as stack:
        lan.take_over(EveryPacket)
        for node in range(NODES):
            (worker := FORK.Process(target=work, args=(node, lan, folder))).start()
            stack.callback(worker.join)
            stack.callback(worker.kill)
        found = [reports.get(timeout=CAP)]
        set_links(lan, moving, experiment.seed)
        with suppress(queue.Empty):
            while len(found) < experiment.last_step // experiment.algorithm.local_steps:
                found.append(reports.get(timeout=max(0, found[0][0] + CAP - time.monotonic())))
    return ((at - found[0][0], x) for at, x in found)


def seconds_until_good(name: str, moving: bool, seeds: Iterator[int]) -> float:
    experiment = load_experiment(None, lenet_settings(next(seeds)))
    task = build_task(experiment)
    assert isinstance(task, Training)
    models = by_torch(task, moving) if name == TORCH else by_pulm(task, name, moving)
    return next((at for at, x in models if (task.test_accuracy(x) or 0) >= ACCURACY), math.inf)


def race() -> None:
    contenders = {
        f"{name}, {'moving' if moving else 'still'}": partial(
            seconds_until_good, name, moving, iter(range(SEEDS))
        )
        for name in ("clock", "neighbours", "barrier", TORCH)
        for moving in (False, True)
    }
    compare(f"Seconds until LeNet has {ACCURACY:.0%}. inf: not within {CAP} s", contenders, SEEDS)


if __name__ == "__main__":
    torch.set_num_threads(1)
    os.environ["PULM_SKIP_KEYS_WARNING"] = "1"
    for part in sys.argv[1:] or ("rates", "race"):
        {"rates": rates, "race": race}[part]()
