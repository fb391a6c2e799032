"""What each rule pays for an averaging error of 1e-8, and for a gradient norm of 1e-8."""

import time
from collections.abc import Iterator
from statistics import median
from typing import Any

import numpy as np

from pulm import load_experiment
from pulm.agent import Agent
from pulm.machine import using_threads
from pulm.measures import average_error
from pulm.network import channels
from pulm.simulator import make_agents, simulated_steps
from pulm.tasks import build_task
from pulm_net.wire import HEADER

THRESHOLD, SEEDS = 1e-8, 3
LEAST_SQUARES = {"algorithm.name": "pulm", "algorithm.mixing": "least-squares"}
SINGLE_LOOP = {"algorithm.name": "pulm-single-loop"}
NO_LOSS = {"network.loss": 0}


def timed_steps(settings: dict[str, Any]) -> Iterator[tuple[list[Agent], float]]:
    """After each step, yield the agents and the simulator's seconds so far."""
    task = build_task(load_experiment(None, settings))
    network = channels(task.experiment, range(task.experiment.nodes))
    agents, spent, began = make_agents(task, network), 0.0, time.process_time()
    for _ in simulated_steps(agents, network):
        spent += time.process_time() - began
        yield agents, spent
        began = time.process_time()


def cost(settings: dict[str, Any]) -> tuple[float, float, float, float]:
    """Return the rounds, a node's megabytes sent, the seconds, and the error at the end."""
    inputs = None
    for agents, spent in timed_steps(settings):  # noqa: B007
        first, x = agents[0], np.array([agent.rule.x for agent in agents])
        if first.trains:
            if first.round % 10:
                continue
            error = first.task.evaluate(x.mean(axis=0)).gradient_norm
        else:
            if inputs is None:
                inputs = np.array([first.task.start(agent.node) for agent in agents])
            error = average_error(x, inputs)
        if error < THRESHOLD:
            break
    return first.round, first.round * (HEADER.size + first.rule.message.nbytes) / 1e6, spent, error


def show(name: str, settings: dict[str, Any]) -> None:
    costs = [cost(settings | {"seed": seed}) for seed in range(SEEDS)]
    rounds, megabytes, seconds, error = map(median, zip(*costs, strict=True))
    short = f"  stopped at {error:.1e}" if error >= THRESHOLD else ""
    print(f"  {name:<34}{rounds:>7}{megabytes:>9.2f}{seconds:>9.2f}{short}", flush=True)


def main() -> None:
    print(f"{f'Medians of {SEEDS} seeds':<36}{'rounds':>7}{'MB':>9}{'seconds':>9}")
    for n in (10, 20, 50, 100):
        print(f"Averaging, n = {n}, d = 1024, random graphs of density 4/n, 10% loss")
        base = {"nodes": n, "steps": 10_000, "network.kind": "random", "network.density": 4 / n}
        show("PULM", base | {"algorithm.name": "pulm"})
        for memory in (0, 16, n):
            show(
                f"least squares, memory {memory}",
                base | LEAST_SQUARES | {"algorithm.memory": memory},
            )
        show("Push-Sum, no loss", base | NO_LOSS | {"algorithm.name": "push-sum"})
    print("Training, the default experiment")
    show("PULM-DGD", {"steps": 1000})
    show("PULM-DGD, least squares", {"steps": 1000, "algorithm.mixing": "least-squares"})
    show("single loop", SINGLE_LOOP | {"steps": 3000})
    show("Push-DIGing, no loss", NO_LOSS | {"algorithm.name": "push-diging", "steps": 3000})
    for batch in (100, 10):
        print(f"With batches of {batch}, for 3,000 rounds")
        batches = {"task.batch_size": batch}
        show("PULM-DGD", batches | {"steps": 300})
        show("single loop", batches | SINGLE_LOOP | {"steps": 3000})
        show("DGD", batches | {"algorithm.name": "dgd", "steps": 3000})


if __name__ == "__main__":
    with using_threads(1):
        main()
