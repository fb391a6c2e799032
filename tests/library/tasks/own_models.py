"""Models as users write them. The tests name these functions in task.model."""

import numpy as np
import torch
from torch import nn


class Awkward(nn.Module):
    def __init__(self, features, classes):
        super().__init__()
        self.frozen = nn.Linear(features, 4).requires_grad_(False)
        self.norm = nn.BatchNorm1d(4)
        self.first, self.second = nn.Linear(4, 4, bias=False), nn.Linear(4, 4, bias=False)
        self.second.weight = self.first.weight
        self.unused = nn.Parameter(torch.ones(3))
        self.dropout, self.last = nn.Dropout(0.2), nn.Linear(4, classes)
        self.register_buffer("calls", torch.tensor(2**40 + 1))
        self.register_buffer("keep", torch.tensor([True, True, False, True]))
        self.register_buffer("floor", torch.full((4,), -torch.inf))
        self.register_buffer("level", torch.zeros(()))

    def forward(self, x):
        if self.training:
            self.calls += 1
            self.level = 0.9 * self.level + 0.1 * x.mean()
            x += 1e-3 * np.random.rand()
        x = self.second(self.first(self.norm(self.frozen(x)))).maximum(self.floor)
        return self.last(self.dropout(x * self.keep))


def awkward(features, classes):
    return Awkward(features, classes)


def double(features, classes):
    return nn.Linear(features, classes).double()


def half(features, classes):
    return nn.Sequential(nn.Linear(features, classes).bfloat16())


def lazy():
    return nn.Sequential(nn.LazyBatchNorm1d(), nn.LazyLinear(1))


def narrow():
    return nn.Linear(7, 2)


def two_outputs(features):
    return nn.Linear(features, 2)


def raises():
    return {}["width"]


def forgets_to_return():
    nn.Linear(2, 2)


def needs_more(depth):
    return nn.Linear(depth, 2)


def unreduced_loss(features):
    return nn.Linear(features, 2), nn.CrossEntropyLoss(reduction="none")


def line():
    x = torch.randn(60, 1)
    data = torch.utils.data.Subset(torch.utils.data.TensorDataset(x, 2 * x + 1), range(50))
    return {"model": nn.Linear(1, 1), "loss": nn.SmoothL1Loss(), "data": data}


def tokens():
    def data(node):
        words = np.random.randint(0, 10, (20 * node, 3))
        return words, words[:, 0] % 2

    model = nn.Sequential(nn.Embedding(10, 4, sparse=True), nn.Flatten(), nn.Linear(12, 2))
    return {"model": model, "data": data, "test": data(1)}


class Fragile(nn.Linear):
    def forward(self, x):
        assert self.bias.abs().max() < 100, "too large"
        return super().forward(x)


def fragile(features):
    return Fragile(features, 2)


class LikeCudnn(nn.GRU):
    """A recurrent layer that refuses `backward` in evaluation mode, as it would under cuDNN."""

    def forward(self, x):
        def refuse(_):
            raise RuntimeError("cudnn RNN backward can only be called in training mode")

        outputs = super().forward(x[None])[0][0]
        if torch.backends.cudnn.enabled and not self.training and outputs.requires_grad:
            outputs.register_hook(refuse)
        return outputs


def recurrent(features):
    return LikeCudnn(features, 2)


CLASS_WEIGHTED = nn.CrossEntropyLoss(torch.tensor([1.0, 3.0]))


def class_weighted(features):
    return nn.Linear(features, 2), CLASS_WEIGHTED


def line_at_each_node():
    def data(node):
        x = torch.randn(20, 1)
        return x, 200 * x + 1000

    return {"model": nn.Linear(1, 1), "data": data, "test": data(0)}


def always_wrong():
    x = torch.tensor([[1.0], [-1.0]] * 10)
    labels = (x[:, 0] > 0).long()
    return {"model": nn.Linear(1, 2), "data": (x, labels), "test": (x, 1 - labels)}
