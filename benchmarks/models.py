"""What messages add to training with torch: time for LeNet, and memory for a model of 45 MB."""

import multiprocessing
import os
import time
from collections.abc import Callable
from multiprocessing.synchronize import Barrier
from pathlib import Path
from typing import Any

from benchmarks.common import compare, hearing_three, measure, peak_megabytes, scratch
from pulm import load_experiment
from pulm.machine import node_threads, using_threads
from pulm.tasks import build_task

SPAWN = multiprocessing.get_context("spawn")
LARGE = """
from torch.nn import Linear, Sequential
def model():
    return Sequential(Linear(30, 3340), Linear(3340, 3340), Linear(3340, 2))
"""


def gradients_alone(settings: dict[str, Any], node: int, start: Barrier, times: Any) -> None:
    task = build_task(load_experiment(None, settings), [node])
    x = task.start(node)
    with using_threads(node_threads(task.experiment)):
        start.wait()
        began = time.time()
        for step in range(task.experiment.last_step):
            task.gradient(node, x, step)
    times.put((began, time.time()))


def plain_torch(path: Path, peaks: Any) -> None:
    """The same model and batch size under torch's own SGD, with no pulm in the loop."""
    import runpy

    import torch

    torch.set_num_threads(1)
    model = runpy.run_path(str(path))["model"]()
    optimizer = torch.optim.SGD(model.parameters(), lr=0.001)
    for _ in range(5):
        optimizer.zero_grad()
        model(torch.randn(100, 30)).logsumexp(1).mean().backward()
        optimizer.step()
    peaks.put((peak_megabytes(os.getpid()), sum(w.nbytes for w in model.parameters()) / 1e6))


def in_processes(work: Callable[..., None], arguments: list[tuple[Any, ...]]) -> list[Any]:
    results = SPAWN.Queue()
    processes = [SPAWN.Process(target=work, args=(*each, results)) for each in arguments]
    for process in processes:
        process.start()
    found = [results.get(timeout=600) for _ in processes]
    for process in processes:
        process.join()
    return found


def lenet(data: Path) -> None:
    settings = {"task.model": "lenet", "task.data": data, "algorithm.rounds": 3, "steps": 150}

    def alone() -> float:
        start = SPAWN.Barrier(10)
        began, ended = zip(
            *in_processes(gradients_alone, [(settings, i, start) for i in range(10)]), strict=True
        )
        return 1e3 * (max(ended) - min(began)) / settings["steps"]

    def together() -> float:
        return 1e3 * 3 / measure("run", settings).summary["rounds_per_second"]

    compare("Milliseconds a LeNet step", {"ten gradients": alone, "pulm run, R = 3": together}, 3)


def large_model() -> None:
    with scratch() as folder:
        (folder / "large.py").write_text(LARGE)
        ((alone, size),) = in_processes(plain_torch, [(folder / "large.py",)])
        settings = hearing_three(folder, 4) | {"task.model": f"{folder}/large.py:model", "steps": 6}
        settings |= {
            "algorithm.rounds": 3,
            "algorithm.step_size": 0.001,
            "runtime.checkpoint_every": 3,
        }
        peak = measure("run", settings).node_megabytes
    print(f"A model of {size:.0f} MB takes {alone:.0f} MB alone and {peak:.0f} MB as a node:")
    print(f"  {(peak - alone) / size:.1f} model sizes more")


def main() -> None:
    large_model()
    if data := os.environ.get("PULM_TEST_DATA"):
        lenet(Path(data, "mnist").resolve())
    else:
        print("LeNet: skipped. Set PULM_TEST_DATA to a folder with mnist/ in it.")


if __name__ == "__main__":
    main()
