"""Two nodes take 15 steps with gradients of 1 and 3, and agree. Every weight must end at -3."""

import torch

from pulm_node import join

weights = torch.nn.Parameter(torch.zeros(1_000_000))
cluster = join()
optimizer = cluster.wrap(torch.optim.SGD([weights], lr=0.1))
for _ in range(15):
    weights.grad = torch.full_like(weights, 1.0 + 2 * cluster.index)
    optimizer.step()
cluster.agree()
print(f"weights {weights.mean():.3f}")
