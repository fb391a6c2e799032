"""Node i pulls one weight towards i², so the three together pull it to 5/3."""

import os
import time
from pathlib import Path

import torch

from pulm_node import join

weight = torch.zeros(1, requires_grad=True)
optimizer = torch.optim.SGD([weight], lr=0.1)
# With elastic membership, two nodes would begin while the third still loads torch.
Path(os.environ["PULM_OUT"], f"loaded-{os.environ['PULM_INDEX']}").touch()
while len([*Path(os.environ["PULM_OUT"]).glob("loaded-*")]) < 3:
    time.sleep(0.01)
cluster = join()
cluster.wrap(optimizer)
for _ in range(cluster.step, 60):
    optimizer.zero_grad()
    (weight - cluster.index**2).square().backward()
    optimizer.step()
cluster.agree()
print(f"weight {weight.item()} mean {cluster.average(cluster.index**2).value}")
