"""Node 2 is frozen at step 20, and woken once the others are at step 110."""

import os
import signal
import sys
import time
from pathlib import Path

import torch

from pulm_node import join

cluster = join()
model = torch.nn.Linear(1, 1)
optimizer = cluster.wrap(torch.optim.SGD(model.parameters(), 0.01), model)
sleeper = Path("sleeper")


def steps():
    if "while" not in sys.argv:
        yield from range(cluster.step, 300)
    while "while" in sys.argv and cluster.step < 300:
        yield cluster.step


for step in steps():
    if (cluster.index, step) == (2, 20) and not sleeper.exists():
        sleeper.write_text(str(os.getpid()))
        os.kill(os.getpid(), signal.SIGSTOP)
    if (cluster.index, step) == (0, 110):
        os.kill(int(sleeper.read_text()), signal.SIGCONT)
    optimizer.zero_grad()
    model(torch.ones(1)).square().sum().backward()
    time.sleep(0.02)  # The time of a batch.
    optimizer.step()
    if step % 50 == 49:
        mean = cluster.average(float(cluster.index), name=f"validation {step}")
        print(f"step {step}: mean {mean.value:.2f} of {mean.members}, ok {mean.ok}")
cluster.agree()
print(f"ends with w {model.weight.item()!r}")
