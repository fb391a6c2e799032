"""What pulm adds to a node that fine-tunes all of distilgpt2: memory, processor time and bytes.

Needs transformers, and the model from the Hugging Face hub. Node 1 kills itself early on, and
catches up in its next process. The baseline is the same script with no cluster.

python -m benchmarks.large_model [zmq | udp | sparse]
"""

import json
import math
import os
import resource
import signal
import statistics
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.common import PULM, flags, scratch

NAME, PERIOD, EXCHANGES = "distilbert/distilgpt2", 2, 4
SETTINGS = {"network.kind": "full", "network.loss": 0, "algorithm.rounds": 1}
SETTINGS |= {"algorithm.local_steps": PERIOD}
UDP = {"runtime.transport": "udp", "runtime.megabits": 300, "runtime.expected_loss": 0.02}
CONTENDERS = {
    "zmq": {"algorithm.bits": 8},
    "udp": {"algorithm.bits": 8} | UDP,
    "sparse": {"algorithm.top_k": 0.016},
}


def train(in_cluster: bool) -> None:
    import torch
    from transformers import AutoModelForCausalLM

    from pulm_node import join

    cluster, began_at = join(), 0
    model = AutoModelForCausalLM.from_pretrained(NAME)
    optimizer = torch.optim.SGD(model.parameters(), lr=1e-4)
    if in_cluster:
        cluster.wrap(optimizer, model)
        began_at = cluster.step
    torch.manual_seed(cluster.index)
    seconds: dict[bool, list[float]] = {False: [], True: []}
    step, last = began_at, Path(sys.argv[0]).with_name("last step")
    if began_at:
        last.write_text(str(began_at + PERIOD * EXCHANGES))
    while step < (int(last.read_text()) if last.exists() else math.inf if in_cluster else 8):
        text = torch.randint(50_000, (1, 32))
        optimizer.zero_grad()
        model(text, labels=text).loss.backward()
        began = time.process_time()
        optimizer.step()
        step = cluster.step if in_cluster else step + 1
        seconds[step % PERIOD == 0].append(time.process_time() - began)
        if (cluster.index, began_at, step) == (1, 0, PERIOD):
            os.kill(os.getpid(), signal.SIGKILL)
    found = {"model": sum(it.nbytes for it in model.parameters()) / 1e6, "began_at": began_at}
    found["exchange"] = statistics.median(seconds[True][-3:]) - statistics.median(seconds[False])
    if in_cluster:
        assert cluster._session
        outbox = cluster._session.script.board.node.outbox
        before = outbox.bytes_sent
        assert len(cluster.agree().members) == 2
        found["agree"] = (outbox.bytes_sent - before) / 1e6
    cluster.close()
    found["peak"] = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024e-6
    print(f"found {json.dumps(found)}", flush=True)


def figures(command: list[str]) -> list[dict[str, float]]:
    threads = os.environ | {"OMP_NUM_THREADS": "1"}
    done = subprocess.run(command, capture_output=True, text=True, env=threads)
    if done.returncode:
        sys.exit(done.stdout + done.stderr)
    lines = sorted(it for it in done.stdout.splitlines() if "found {" in it)
    return [json.loads(line.partition("found ")[2]) for line in lines]


def main(names: list[str]) -> None:
    (plain,) = figures([sys.executable, "-m", "benchmarks.large_model", "plain"])
    size = plain["model"]
    print(f"The model has {size:.0f} MB, and plain torch peaks at {plain['peak']:,.0f} MB.")
    for name in names:
        with scratch() as folder:
            (script := folder / "train.py").write_text(
                f"import sys\nsys.path[:0] = {sys.path[:1]}\n"
                "from benchmarks.large_model import train\ntrain(True)\n"
            )
            options = flags(SETTINGS | CONTENDERS[name])
            launch = [*PULM, "launch", "-n2", "--restarts=1", f"--out={folder / 'run'}", *options]
            for node, it in enumerate(figures([*launch, str(script)])):
                print(
                    f"{name}, node {node} from step {it['began_at']:.0f}: "
                    f"{(it['peak'] - plain['peak']) / size:.2f} model sizes added, "
                    f"{it['exchange']:.2f} processor seconds for an exchange, "
                    f"{it['agree'] / size:.2f} model sizes sent for agree",
                    flush=True,
                )


if __name__ == "__main__":
    train(False) if sys.argv[1:] == ["plain"] else main(sys.argv[1:] or [*CONTENDERS])
