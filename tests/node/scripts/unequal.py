"""Node i pulls w towards i, and has ten times the data if i is 0. With `slow`, the last node's
steps take five times as long. With `weigh`, the script gives its weights."""

import sys
import time

import torch

from pulm_node import join

cluster = join()
samples = 1000 if cluster.index == 0 else 100
weight = {"weight": samples} if "weigh" in sys.argv else {}
w = torch.nn.Parameter(torch.zeros(1, dtype=torch.float64))
optimizer = cluster.wrap(torch.optim.SGD([w], lr=float(sys.argv[1])), **weight)
own_steps = 0
while cluster.step < int(sys.argv[2]):
    optimizer.zero_grad()
    ((w - cluster.index).square().sum() / 2).backward()
    if "slow" in sys.argv:
        time.sleep(0.01 if cluster.index == cluster.nodes - 1 else 0.002)
    optimizer.step()
    own_steps += 1
cluster.agree()
print(f"ends at step {cluster.step} after {own_steps} of its own with w {w.item()}")
print(f"mean {cluster.average(float(cluster.index), **weight).value}")
empty = cluster.average(float("nan") if cluster.index else 7.0, weight=0 if cluster.index else 3)
print(f"without the empty {empty.value}")
