"""Tell four spiral arms apart. The first argument is the optimizer: sgd or adam."""

import sys

import torch
from torch import nn

from pulm_node import join


def spirals(count: int) -> tuple[torch.Tensor, torch.Tensor]:
    labels, radius = torch.randint(4, (count,)), 0.2 + torch.rand(count)
    angle = labels * torch.pi / 2 + 2 * radius + 0.15 * torch.randn(count)
    return 2 * torch.stack([radius * angle.cos(), radius * angle.sin()], dim=1), labels


torch.manual_seed(0)
(points, labels), (test_points, test_labels) = spirals(4000), spirals(1000)
model = nn.Sequential(nn.Linear(2, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 4))
if sys.argv[1:] == ["adam"]:
    optimizer = torch.optim.Adam(model.parameters(), lr=0.005)
else:
    optimizer = torch.optim.SGD(model.parameters(), lr=0.3)
cluster = join()
cluster.wrap(optimizer, model)
points, labels = (t[labels % cluster.nodes == cluster.index] for t in (points, labels))

for _ in range(150):
    batch = torch.randint(len(labels), (64,))
    optimizer.zero_grad()
    nn.functional.cross_entropy(model(points[batch]), labels[batch]).backward()
    optimizer.step()

accuracy = (model(test_points).argmax(dim=1) == test_labels).float().mean()
print(f"accuracy {accuracy:.3f}\n", end="")
