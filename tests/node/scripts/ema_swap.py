"""Validation on EMA weights: swap them in, average the loss, swap them out.
With "copy", a copy is validated instead, which must not change the training."""

import copy
import sys

import torch

from pulm_node import join

cluster = join()
batches = 20 + (20 * cluster.index if "unequal" in sys.argv else 0)
model = torch.nn.Linear(1, 1, bias=False)
model.weight.data.zero_()
optimizer = cluster.wrap(torch.optim.SGD(model.parameters(), lr=0.01), model)
ema, trail = model.weight.detach().clone(), []
for _epoch in range(4):
    for _ in range(batches):
        optimizer.zero_grad()
        (model.weight - (8 + 4 * cluster.index)).square().sum().backward()
        optimizer.step()
        ema.lerp_(model.weight.detach(), 0.001)
    judged = copy.deepcopy(model) if "copy" in sys.argv else model
    kept = judged.weight.detach().clone()
    judged.weight.data.copy_(ema)
    cluster.average((judged.weight - 10).square().sum())
    judged.weight.data.copy_(kept)
    trail.append(round(model.weight.item(), 2))
cluster.agree()
print("after each epoch", trail, "at the end", round(model.weight.item(), 3))
