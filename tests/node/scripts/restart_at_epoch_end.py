"""Node 2 is killed at step 12, and is back while the others validate their second epoch."""

import os
import sys
import time
from pathlib import Path

import torch

from pulm_node import join

killed, back = Path("killed"), Path("back")
again = killed.exists()
cluster = join()
model = torch.nn.Linear(1, 1)
optimizer = torch.optim.SGD(model.parameters(), lr=0.01)
if again:
    back.touch()
cluster.wrap(optimizer, model)
print("starts at step", cluster.step)
for step in range(cluster.step, 40):
    optimizer.zero_grad()
    model(torch.ones(1)).square().sum().backward()
    optimizer.step()
    if cluster.index == 2 and step == 12 and not again:
        killed.touch()
        os.kill(os.getpid(), 9)
    if step == 19 and not again:
        print("validating")
        while not back.exists():
            time.sleep(0.02)
        time.sleep(1)  # The rest of the validation.
    if step % 10 == 9:
        epoch = step // 10
        mean = cluster.average(epoch, name=f"epoch {epoch}" if "named" in sys.argv else "")
        print(f"epoch {epoch}: mean {mean.value} of {mean.members}, ok {mean.ok}")
cluster.agree()
