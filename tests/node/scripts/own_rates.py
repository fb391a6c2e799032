"""A plateau scheduler that follows the node's own loss cuts the rate on one node only."""

import torch

from pulm_node import join

cluster = join()
model = torch.nn.Linear(1, 1, bias=False)
model.weight.data.zero_()
optimizer = cluster.wrap(torch.optim.SGD(model.parameters(), lr=0.01), model)
plateau = torch.optim.lr_scheduler.ReduceLROnPlateau(optimizer, patience=2)
for _epoch in range(12):
    for _ in range(10):
        optimizer.zero_grad()
        loss = (model.weight - 10 * cluster.index).square().sum()  # The optimum of both is 5.
        loss.backward()
        optimizer.step()
    plateau.step(loss.item())
cluster.agree()
print(f"rate {optimizer.param_groups[0]['lr']:.0e}, weight {model.weight.item():.2f}")
