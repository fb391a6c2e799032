"""Saves at the step that it is given, or with "resume" goes on from there."""

import sys

import torch

from pulm_node import join

cluster = join()
torch.manual_seed(0)
model = torch.nn.Sequential(torch.nn.Linear(2, 4), torch.nn.BatchNorm1d(4))
optimizer = torch.optim.Adam(model.parameters(), lr=0.02)
parts, path = (cluster, model, optimizer), f"saved-{cluster.index}.pt"
if "resume" in sys.argv:
    for part, state in zip(parts, torch.load(path), strict=True):
        part.load_state_dict(state)
cluster.wrap(optimizer, model)
print("starts at step", cluster.step)
for step in range(cluster.step, 40):
    torch.manual_seed(2 * step + cluster.index)
    optimizer.zero_grad()
    (model(torch.randn(8, 2)) - torch.randn(8, 4) - cluster.index).square().mean().backward()
    optimizer.step()
    if str(step + 1) in sys.argv:
        torch.save([part.state_dict() for part in parts], path)
cluster.agree()
print("weights", torch.nn.utils.parameters_to_vector(model.parameters()).tolist())
