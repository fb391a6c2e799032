"""A 16 MB frozen layer with a 4 KB trained head, and what each call sends."""

import os
import re
from urllib.request import ProxyHandler, build_opener

import torch

from pulm_node import join


def measure(what, call):
    def read(name):
        page = build_opener(ProxyHandler({})).open(f"http://{os.environ['PULM_METRICS']}/metrics")
        return float(re.search(rf"(?m)^{name}\b\S* (\S+)", page.read().decode())[1])

    sent, rounds = read("pulm_sent_bytes_total"), read("pulm_round")
    call()
    sent, rounds = read("pulm_sent_bytes_total") - sent, read("pulm_round") - rounds
    print(f"{what} sent {sent} in {rounds} rounds")


cluster = join()
torch.manual_seed(0)
frozen = torch.nn.Linear(4000, 1000).requires_grad_(False)
torch.manual_seed(cluster.index)
model = torch.nn.Sequential(frozen, torch.nn.Linear(1000, 1))
optimizer = torch.optim.SGD(model[1].parameters(), lr=0.01)
measure("wrap", lambda: cluster.wrap(optimizer, model))
for _ in range(20):
    optimizer.zero_grad()
    loss = model(torch.randn(2, 4000)).square().mean() / 1000
    loss.backward()
    measure("step", optimizer.step)
measure("log", lambda: cluster.log(loss=loss, norm=3))
measure("spread", cluster.spread)
measure("agree", cluster.agree)
