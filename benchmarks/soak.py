"""Ten minutes of random kills: `python -m benchmarks.soak [SECONDS]`."""

import random
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from benchmarks.common import command, scratch
from pulm.replay import replay
from pulm.runs import analysis
from pulm.runs.folder import RunFolder

KILL_EVERY = 12
SETTINGS = {"steps": "forever", "runtime.pace": 0.01, "runtime.restarts": 1000}


def process(folder: Path) -> psutil.Process:
    return psutil.Process(int((folder / "pid").read_text()))


def sample(run: RunFolder, launcher: psutil.Process) -> list[float]:
    """Return the memory and handles of the launcher, coordinator and node 0, and the disk used."""
    watched = launcher, process(run.path / "coordinator"), process(run.node(0))
    sizes = {"record": 0, "rest": 0}
    for path in run.path.rglob("*.*"):
        with suppress(FileNotFoundError):
            sizes["record" if path.name.startswith("heard-") else "rest"] += path.stat().st_size
    memory = [each.memory_info().rss / 1e6 for each in watched]
    return [
        *memory,
        *(each.num_fds() for each in watched),
        *(size / 1e6 for size in sizes.values()),
    ]


def main(seconds: float = 600) -> None:
    choose, samples = random.Random(0), []
    with scratch() as folder:
        run, quiet = RunFolder(folder / "run"), {"stderr": subprocess.DEVNULL}
        with psutil.Popen(command("run", run.path, SETTINGS), **quiet) as launcher:
            try:
                for _ in range(round(seconds / KILL_EVERY)):
                    time.sleep(KILL_EVERY)
                    samples.append(sample(run, launcher))
                    process(run.node(choose.randrange(1, 10))).kill()
                time.sleep(KILL_EVERY)
            finally:
                launcher.terminate()
        print("second   MB: launcher, coordinator, node   handles: the same   MB: record, rest")
        for at in sorted({*range(0, len(samples), max(1, len(samples) // 5)), len(samples) - 1}):
            print(f"{(at + 1) * KILL_EVERY:>6}", *(f"{value:>8.3g}" for value in samples[at]))
        pauses = np.sort(np.diff(analysis.round_times(run)))[-len(samples) :]
        print(f"{len(samples)} kills in {analysis.rounds_done(run):,} rounds")
        print(f"pause after a death: median {np.median(pauses):.2f} s, longest {pauses[-1]:.2f} s")
        print(f"the replay matches over {replay(run):,} steps")


if __name__ == "__main__":
    main(*map(float, sys.argv[1:]))
