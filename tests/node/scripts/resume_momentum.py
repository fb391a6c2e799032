"""Run once with no argument, which saves at step 30, and then with "resume"."""

import sys

import torch

from pulm_node import join

cluster = join()
model = torch.nn.Linear(1, 1, bias=False)
model.weight.data.zero_()
optimizer, step = torch.optim.Adam(model.parameters(), lr=0.02), 0
path = f"saved-{cluster.index}.pt"
if "resume" in sys.argv:
    weights, state, step = torch.load(path)
    model.load_state_dict(weights)
    optimizer.load_state_dict(state)
cluster.wrap(optimizer, model, step=step)
for _ in range(cluster.step, 60):
    optimizer.zero_grad()
    (model.weight - (8 + 4 * cluster.index)).square().sum().backward()
    optimizer.step()
    if cluster.step == 30:
        torch.save((model.state_dict(), optimizer.state_dict(), 30), path)
cluster.agree()
print(f"weight {model.weight.item():.4f}")
