"""The share of messages on time, and the round rate, under real packet loss on every link.

Needs root. Each node has a network namespace, and segmentation offload is off, so that a packet
is what it would be on a wire. Loss comes from netem if the kernel has it, or else from nftables.
"""

import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

from benchmarks.common import PULM, hearing_three, scratch
from benchmarks.floor import NODES, senders
from pulm.errors import RunError
from pulm.runs import analysis
from pulm.runs.folder import RunFolder
from pulm_netem.faults import COORDINATOR, Fault
from pulm_netem.rules import NetemRules, NftRules
from tests.netem.lan import Lan

LOSSES = (0, 0.01, 0.05, 0.1, 0.3)
ROUNDS = 600
SIZES = {"0.3 KB": 30, "8 KB": 1024}
LINKS = tuple((sender, node) for node in range(NODES) for sender in senders(node, NODES))


def run_on(lan: Lan, folder: Path, numbers: int) -> tuple[float, float]:
    """The share delivered and the rounds a second, with the default timing."""
    task = {"task.model": "average", "task.dimension": numbers, "steps": ROUNDS}
    flags = [f"--set={key}={value}" for key, value in (hearing_three(folder) | task).items()]
    peers = ",".join(lan.address[node] for node in range(NODES))
    place = [f"--peers={peers}", f"--coordinator={lan.address[COORDINATOR]}", f"--out={folder}"]
    with ExitStack() as stack:
        log = stack.enter_context((folder / "log").open("w"))

        def start(host: int | str, *arguments: str) -> subprocess.Popen[bytes]:
            command = [*lan.inside(host), *PULM, *arguments, *flags]
            process = stack.enter_context(subprocess.Popen(command, stderr=log))
            stack.callback(process.terminate)
            return process

        start(COORDINATOR, "coordinator")
        nodes = [start(node, "node", f"--index={node}", *place) for node in range(NODES)]
        if any(node.wait() for node in nodes):
            sys.exit((folder / "log").read_text())
    run = RunFolder(folder)
    links = analysis.delivery(run).values()
    share = sum(link.heard for link in links) / sum(link.expected for link in links)
    return share, analysis.rounds_per_second(run) or 0.0


def main() -> None:
    with Lan([*range(NODES), COORDINATOR], offload=False) as lan:
        try:
            lan.shell(COORDINATOR, NetemRules.probe)
            lan.take_over(NetemRules)
        except RunError:
            lan.take_over(NftRules)
        for size, numbers in SIZES.items():
            print(f"{size} messages, {ROUNDS} rounds, loss by {lan.backend.name}")
            clean = None
            for loss in LOSSES:
                lan.apply(*([Fault("loss", "all links", LINKS, amount=loss)] if loss else []))
                with scratch() as folder:
                    share, rate = run_on(lan, folder, numbers)
                clean = clean or rate
                figures = f"{share:.2%} on time, {rate:.0f} rounds a second"
                print(f"  {loss:>4.0%} of packets: {figures}, ratio {rate / clean:.2f}", flush=True)


if __name__ == "__main__":
    main()
