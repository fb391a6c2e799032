"""What the benchmarks share."""

import json
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import psutil

from benchmarks.floor import senders
from pulm.runs.folder import RunFolder

PULM = [sys.executable, "-m", "pulm_cli"]


@contextmanager
def scratch() -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="pulm-benchmark-") as folder:
        yield Path(folder)


def hearing_three(folder: Path, nodes: int = 10) -> dict[str, Any]:
    """The settings of the floor's graph, on which every node hears three others in every round."""
    rows = [f"0,{sender},{node}" for node in range(nodes) for sender in senders(node, nodes)]
    trace = folder / f"three-of-{nodes}.csv"
    trace.write_text("\n".join(["round,sender,receiver", *rows]))
    return {"nodes": nodes, "network.trace": trace}


def flags(settings: Mapping[str, Any]) -> list[str]:
    return [f"--set={key}={value}" for key, value in settings.items()]


def command(verb: str, out: Path, settings: Mapping[str, Any], *more: str) -> list[str]:
    return [*PULM, verb, "--json", f"--out={out}", *flags(settings), *more]


@dataclass
class Measured:
    summary: dict[str, Any]
    seconds: float
    first_round: float  # seconds from the command to the end of the first round, on every node
    launcher_megabytes: float
    node_megabytes: float  # the largest peak of any node


def peak_megabytes(pid: int) -> float:
    """The process's peak resident memory. Linux only."""
    with suppress(OSError, IndexError):
        return int(Path(f"/proc/{pid}/status").read_text().split("VmHWM:")[1].split()[0]) * 1024e-6
    return 0.0


def measure(verb: str, settings: Mapping[str, Any], *more: str) -> Measured:
    """Run `pulm run` or `pulm simulate` as a user would, and watch its memory."""
    with scratch() as folder, (folder / "errors").open("w+") as errors:
        began, run, own, nodes = time.time(), RunFolder(folder / "run"), 0.0, 0.0
        arguments = command(verb, run.path, settings, *more)
        with subprocess.Popen(arguments, stdout=subprocess.PIPE, stderr=errors) as process:
            while True:
                with suppress(subprocess.TimeoutExpired):
                    output = process.communicate(timeout=0.5)[0]
                    break
                own = max(own, peak_megabytes(process.pid))
                with suppress(psutil.Error):
                    children = psutil.Process(process.pid).children(recursive=True)
                    nodes = max([nodes, *(peak_megabytes(child.pid) for child in children)])
        seconds = time.time() - began
        if process.returncode:
            raise SystemExit((folder / "errors").read_text())
        first = max(run.segments(node)[0].times()[0] for node in range(run.experiment.nodes))
        return Measured(json.loads(output), seconds, first - began, own, nodes)


def rate(settings: Mapping[str, Any], *more: str) -> float:
    return float(measure("run", settings, *more).summary["rounds_per_second"])


def compare(title: str, contenders: Mapping[str, Callable[[], float]], turns: int = 5) -> None:
    """Take each figure in turn, several times. Print medians, spreads and ratios to the first
    figure of the same turn."""
    figures: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(turns):
        for name, contender in contenders.items():
            figures[name].append(contender())
    print(f"{title} (median and range of {turns})")
    first = next(iter(figures.values()))
    for name, values in figures.items():
        median, spread = statistics.median(values), f"{min(values):.4g} to {max(values):.4g}"
        ratios = sorted(value / base for value, base in zip(values, first, strict=True))
        ratio = f"{statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"
        print(f"  {name:<24}{median:>9.4g}  ({spread})  ratio {ratio}", flush=True)
