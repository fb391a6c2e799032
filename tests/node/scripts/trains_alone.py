"""Node 1 is frozen from the given step on, and thawed when node 0 has taken all forty."""

import os
import signal
import sys
import time

import torch

from pulm_node import join

cluster = join()
pids = cluster.average([os.getpid() * (cluster.index == 1) * 2.0]).value
w = torch.nn.Parameter(torch.zeros(1))
optimizer = cluster.wrap(torch.optim.SGD([w], lr=0.1))
frozen = False
while cluster.step < 40:
    if cluster.index == 1 and cluster.step == int(sys.argv[1]) and not frozen:
        frozen = True
        os.kill(os.getpid(), signal.SIGSTOP)
    optimizer.zero_grad()
    (w - cluster.index).square().sum().backward()
    optimizer.step()
if cluster.index == 0:
    os.kill(round(pids[0]), signal.SIGCONT)
    while cluster.status().nodes[1].state == "not heard":
        time.sleep(0.05)
print(f"alone {cluster.agree().share_alone:.2f}")
