"""Node 0 joins again at once. Node 1 leaves later, so its farewell may reach the new session."""

import time

import torch

from pulm_node import join

weight = torch.nn.Parameter(torch.zeros(1))
optimizer = torch.optim.SGD([weight], lr=1)
for last in (False, True):
    cluster = join()
    cluster.wrap(optimizer)
    weight.grad = torch.full((1,), float(cluster.index))
    optimizer.step()
    time.sleep(0.1 * cluster.index)
    cluster.close()
    time.sleep(0.5 * cluster.index * (not last))
print("weight", weight.item())
