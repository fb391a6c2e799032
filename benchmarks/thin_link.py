"""What a node broadcasts until the median node's LeNet is right on 95% of MNIST's test images.

PULM_TEST_DATA names a folder with `mnist` in it. Ten nodes, five seeds, and the default network
unless another is named. As root, it also measures what crosses a node's interface. Words on the
command line choose the contenders, as in `python -m benchmarks.thin_link sparse`.
"""

import math
import os
import statistics
import sys
from collections.abc import Iterator, Mapping
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.common import PULM, scratch
from benchmarks.hosts import start_on
from pulm import load_experiment
from pulm.machine import cores, using_threads
from pulm.network import channels
from pulm.runs.folder import RunFolder
from pulm.runs.summary import summarize
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks import build_task
from pulm.tasks.training import Training
from pulm_netem.plans.faults import COORDINATOR
from tests.netem.lan import Lan, interface_bytes
from tests.support import ROOT

NODES, SEEDS, ACCURACY = 10, range(5), 0.95
EXAMPLES = ROOT / "examples/thin-link"
# Each node hears all others once, which is what a server's mean gives it.
SERVER = {"algorithm.name": "dgd", "network.kind": "full", "network.loss": 0}
FULL = {"network.kind": "full", "algorithm.rounds": 3}
PLAIN = {"algorithm.mixing": "uniform", "algorithm.bits": None}
PAPER = PLAIN | {
    "algorithm.local_steps": 1,
    "algorithm.momentum": 0,
    "algorithm.step_size": 0.1,
    "algorithm.decay": "none",
    "algorithm.decay_steps": None,
    "task.batch_size": 50,
    "steps": 600,
}


class Contender(NamedTuple):
    file: str
    settings: Mapping[str, Any]
    every: int  # periods between two measurements
    watch: float = 0  # model sizes, for which it is followed even after it has reached ACCURACY


CONTENDERS = {
    "random, ours": Contender("random.toml", {}, 1),
    "random, FedAvg": Contender("random.toml", SERVER | PLAIN, 1),
    "random, the paper's": Contender("random.toml", PAPER, 10),
    "sorted, ours": Contender("sorted.toml", {}, 3, watch=100),
    "sorted, FedAvg": Contender("sorted.toml", SERVER | PLAIN, 3),
    "sorted, the paper's": Contender("sorted.toml", PAPER, 20),
    "by label, ours": Contender("by-label.toml", {}, 10, watch=300),
    "by label, FedAvg": Contender("by-label.toml", SERVER | PLAIN, 10),
    "by label, the paper's": Contender("by-label.toml", PAPER, 20),
    "sparse, full, no loss": Contender("sparse.toml", FULL | {"network.loss": 0}, 1),
    "sparse, full, 10% loss": Contender("sparse.toml", FULL, 1),
    "sparse, default network": Contender("sparse.toml", {}, 1),
    "sparse, default, 1%": Contender("sparse.toml", {"algorithm.top_k": 0.01}, 1),
    "sparse, full, by label": Contender("sparse-by-label.toml", {}, 10, watch=math.inf),
}


def data() -> dict[str, Any]:
    return {"task.data": Path(os.environ["PULM_TEST_DATA"], "mnist")}


def curve(contender: Contender, seed: int) -> Iterator[tuple[float, int, float]]:
    """Model sizes that the average node has broadcast, steps, and the median node's accuracy."""
    settings = data() | {"seed": seed} | dict(contender.settings)
    task = build_task(load_experiment(EXAMPLES / contender.file, settings))
    assert isinstance(task, Training)
    network = channels(task.experiment, range(NODES))
    agents = make_agents(task, network)
    with using_threads(1):
        for period, step in enumerate(simulated_steps(agents, network), 1):
            if period % contender.every == 0:
                accuracy = statistics.median(task.test_accuracy(it.x) or 0 for it in agents)
                sent = statistics.fmean(it.bytes_sent for it in agents)
                yield sent / agents[0].x.nbytes, step, accuracy


def trial(contender: Contender, seed: int) -> tuple[float, float, list[float]]:
    """Return the model sizes and the steps until ACCURACY, and the accuracies from then on."""
    reached, afterwards = (math.inf, math.inf), []
    for sizes, step, accuracy in curve(contender, seed):
        if accuracy >= ACCURACY or afterwards:
            reached = min(reached, (sizes, step))
            afterwards.append(accuracy)
            if sizes >= contender.watch:
                break
    return *reached, afterwards


def sizes_a_period(file: str, nodes: int, settings: Mapping[str, Any]) -> float:
    """The model sizes that the average node broadcasts in a period, over four of them."""
    short = {"nodes": nodes, "steps": 4, "algorithm.local_steps": 1}
    task = build_task(load_experiment(EXAMPLES / file, data() | short | dict(settings)))
    network = channels(task.experiment, range(nodes))
    agents = make_agents(task, network)
    periods = len([*simulated_steps(agents, network)])
    return statistics.fmean(it.bytes_sent for it in agents) / agents[0].x.nbytes / periods


def show_growth() -> None:
    print("Model sizes broadcast in a period, with 10, 30 and 60 nodes")
    for name, file, settings in (
        ("sparse, default network", "sparse.toml", {}),
        ("sparse, full, 10% loss", "sparse.toml", FULL),
        ("8 bits, either", "random.toml", {}),
    ):
        sizes = (sizes_a_period(file, nodes, settings) for nodes in (10, 30, 60))
        print(f"  {name:<24}", *(f"{it:>7.3f}" for it in sizes), flush=True)


def on_the_wire(settings: Mapping[str, Any]) -> None:
    """The median node's interface, over a run of real nodes with 1,500 bytes to a packet."""
    with ExitStack() as stack:
        lan = stack.enter_context(Lan([*range(NODES), COORDINATOR], offload=False))
        folder = stack.enter_context(scratch())
        experiment = load_experiment(EXAMPLES / "random.toml", data() | dict(settings))
        given = {
            f"{table}.{key}": value
            for table in ("algorithm", "task")
            for key, value in getattr(experiment, table).model_dump(exclude_defaults=True).items()
        }
        processes = start_on(lan, stack, PULM, folder, given | {"steps": experiment.steps})
        if any(processes[node].wait() for node in range(NODES)):
            sys.exit((folder / "log").read_text())
        broadcast = summarize(RunFolder(folder), None)["bytes_sent"]
        for name in ("sent", "received"):
            counts = [lan.call(node, interface_bytes)[name] / broadcast for node in range(NODES)]
            spread = f"{min(counts):.2f} to {max(counts):.2f}"
            print(f"  {name} {statistics.median(counts):.2f} ({spread})", end="")
        print(f" for each of {broadcast:,} bytes broadcast", flush=True)


def main() -> None:
    print(f"Model sizes broadcast until {ACCURACY:.0%}: the median of the seeds, and each")
    with ProcessPoolExecutor(cores()) as pool:
        trials = {
            name: [pool.submit(trial, contender, seed) for seed in SEEDS]
            for name, contender in CONTENDERS.items()
            if all(word in name for word in sys.argv[1:])
        }
        for name, futures in trials.items():
            sizes, steps, afterwards = zip(*(future.result() for future in futures), strict=True)
            each = ", ".join(f"{size:.4g}" for size in sizes)
            print(f"  {name:<24}{statistics.median(sizes):>8.4g}  ({each})")
            print(
                f"    steps: {statistics.median(steps):.0f} ({min(steps)} to {max(steps)})",
                flush=True,
            )
            if CONTENDERS[name].watch:
                lowest = ", ".join(f"{min(it, default=0):.1%}" for it in afterwards)
                last = ", ".join(f"{it[-1]:.1%}" for it in afterwards if it)
                print(f"    lowest afterwards: {lowest}; in the end: {last}", flush=True)
    if sys.argv[1:] in ([], ["sparse"]):
        show_growth()
    if os.geteuid() == 0 and not sys.argv[1:]:
        print("Bytes through a node's interface: the median node, and the range")
        for name, settings in (("ours", {}), ("the paper's", PAPER | {"steps": 20})):
            print(f"  {name:<12}", end="")
            on_the_wire(settings)


if __name__ == "__main__":
    main()
