"""A model with observers, whose buffers begin at infinity. Node 2 is restarted by the test."""

import time
import warnings
from pathlib import Path

import torch
from torch.ao import quantization

from pulm_node import join

warnings.simplefilter("ignore")
again = Path("killed").exists()
cluster = join()
model = torch.nn.Sequential(quantization.QuantStub(), torch.nn.Linear(3, 2))
model.qconfig = quantization.get_default_qat_qconfig("fbgemm")
quantization.prepare_qat(model, inplace=True)
optimizer = cluster.wrap(torch.optim.SGD(model.parameters(), lr=0.05), model)
print("starts at step", cluster.step, "finite", all(it.isfinite().all() for it in model.buffers()))
if again:
    Path("back").touch()
while cluster.step < 20 or not cluster.average(Path("back").exists()).value > 0.99:
    optimizer.zero_grad()
    (model(torch.randn(8, 3)) - 1).square().mean().backward()
    optimizer.step()
    if cluster.index == 2 and cluster.step == 10 and not again:
        print("ready to die")
        time.sleep(1000)
cluster.agree()
print("bias", model[1].bias.tolist())
