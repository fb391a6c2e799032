"""Node 2 dies if told to, and the others average and agree. It prints what `agree` sends."""

import os
import sys

import torch

from pulm_node import join

cluster = join()
weights = torch.nn.Parameter(torch.zeros(100_000))
cluster.wrap(torch.optim.SGD([weights], lr=0.1))
cluster.average(0.9, name="before")
if str(cluster.index) in sys.argv:
    os._exit(1)
for size in (1, 1000):
    mean = cluster.average([0.9] * size, name="after")
    print(f"mean {mean.value.mean():.6f} of {mean.members}, ok {mean.ok}, {mean.rounds} rounds")
weights.data.fill_(1 + cluster.index)
outbox = cluster._session.connection.node.outbox
before = outbox.bytes_sent
members = cluster.agree().members
print(f"w {weights.mean():.4f} of {members}, sent {(outbox.bytes_sent - before) / 4e5} models")
