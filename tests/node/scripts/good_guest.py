"""Leaves no trace after `close`, joins twice more, and calls from two threads."""

import sys
import threading
import time
from pathlib import Path

import torch

from pulm import RunError
from pulm_node import join

before = dict(vars(sys))
weight = torch.nn.Parameter(torch.zeros(1))
optimizer = torch.optim.SGD([weight], lr=1)


def step(gradient):
    weight.grad = torch.full((1,), float(gradient))
    optimizer.step()


cluster = join()
cluster.wrap(optimizer)
step(cluster.index)
cluster.close()
assert [name for name, it in vars(sys).items() if before.get(name, it) is not it] == []
assert not optimizer._optimizer_step_pre_hooks | optimizer._optimizer_step_post_hooks
step(1)
assert weight.item() == -1.5

for turn in range(2):  # A notebook's cell is run again, with no `close`.
    cluster = join()
    cluster.wrap(optimizer)
    step(cluster.index)
    assert weight.item() == -2 - turn / 2
    assert cluster.average(cluster.index + turn).value == 0.5 + turn


def call():
    try:
        print("mean", cluster.average(cluster.index).value)
    except RunError as error:
        print(error)
        Path("refused").touch()


threads = [threading.Thread(target=call) for _ in range(2 - cluster.index)]
while cluster.index and not Path("refused").exists():
    time.sleep(0.02)
for thread in threads:
    thread.start()
for thread in threads:
    thread.join()
