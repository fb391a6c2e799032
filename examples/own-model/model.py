"""A torch model with its own loss and data: which of three spirals is a point on?

To train it on a file instead, return the model alone and set task.data.
"""

import torch
from torch import nn


def spirals(count):
    arm = torch.arange(count) % 3
    radius = 0.2 + torch.rand(count)
    angle = 3 * radius + 2 * torch.pi * arm / 3 + 0.15 * torch.randn(count)
    return radius[:, None] * torch.stack([angle.cos(), angle.sin()], dim=1), arm


def build():
    model = nn.Sequential(
        nn.Linear(2, 32),
        nn.BatchNorm1d(32),
        nn.ReLU(),
        nn.Linear(32, 32),
        nn.ReLU(),
        nn.Linear(32, 3),
    )
    loss = nn.CrossEntropyLoss(label_smoothing=0.05)
    return {"model": model, "loss": loss, "data": spirals(1500)}
