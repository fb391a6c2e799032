"""Adam on a model of 12 MB, which goes in pieces. Node i pulls all numbers of `pulled` towards i.

With `restart`, node 2 waits to be killed at step 6. With `swap`, node 0 validates other weights
while the others take the last steps.
"""

import hashlib
import os
import sys
import time

import torch

from pulm_node import join

cluster = join()
torch.manual_seed(cluster.index)
model = torch.nn.ParameterDict(
    {
        "pulled": torch.zeros(1000, 1000),
        "idle": torch.randn(50, 100, 20, 10).to(memory_format=torch.channels_last),
        "barely": torch.randn(1000, 1000),
    }
)
groups = [{"params": [model["pulled"], model["idle"]]}, {"params": [model["barely"]], "lr": 1e-5}]
optimizer = cluster.wrap(torch.optim.Adam(groups, lr=0.05), model)
began, idle, barely = cluster.step, model["idle"].clone(), model["barely"].clone()
print(f"starts at step {began} with {len(optimizer.state)} moments")
print(f"starts between {model['pulled'].min().item()} and {model['pulled'].max().item()}")
if began:
    open("back", "w").close()
last = int(sys.argv[1]) - 4 * ("swap" in sys.argv and cluster.index == 0)
while cluster.step < last:
    optimizer.zero_grad()
    ((model["pulled"] - cluster.index).square().sum() / 2 + model["barely"].sum()).backward()
    optimizer.step()
    if "restart" in sys.argv and not os.path.exists("back"):
        if (cluster.index, cluster.step) == (2, 6):
            print("ready to die")
            time.sleep(1000)
        time.sleep(0.5 * (cluster.step > 8))
if "swap" in sys.argv:
    trained = model["pulled"].detach().clone()
    model["pulled"].data.fill_(1000)
    cluster.average(0.0)
    assert (model["pulled"] == 1000).all()
    model["pulled"].data.copy_(trained)
cluster.agree()
moved = (barely - model["barely"]).detach() / 1e-5 / max(1, cluster.step - began)
bits = hashlib.sha256(b"".join(it.detach().numpy().tobytes() for it in model.values()))
print(f"ends at step {cluster.step} with bits {int(bits.hexdigest()[:8], 16)}")
print(f"pulled from {model['pulled'].min().item()} to {model['pulled'].max().item()}")
print(f"idle is the same: {model['idle'].equal(idle)}; barely is off by {(moved - 1).std().item()}")
