"""How soon things start, and what a node without torch weighs."""

import subprocess
import sys
import time
from functools import partial
from statistics import median

from benchmarks.common import PULM, compare, measure


def seconds(*command: str) -> float:
    began = time.perf_counter()
    subprocess.run(command, check=True, stdout=subprocess.DEVNULL)
    return time.perf_counter() - began


def main() -> None:
    contenders = {
        "python -c pass": partial(seconds, sys.executable, "-c", "pass"),
        "pulm --help": partial(seconds, *PULM, "--help"),
    }
    compare("Seconds to start", contenders, turns=9)
    runs = [measure("run", {}, "--metrics") for _ in range(5)]
    print("The default run, with metrics on (median of 5)")
    first = sorted(run.first_round for run in runs)
    print(f"  seconds to the first round {median(first):.2f} ({first[0]:.2f} to {first[-1]:.2f})")
    print(f"  seconds in all             {median(run.seconds for run in runs):.1f}")
    print(f"  MB in the largest node     {median(run.node_megabytes for run in runs):.1f}")


if __name__ == "__main__":
    main()
