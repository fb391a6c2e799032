"""Node 0 dies. Node 2 waits for it far longer than node 1, as if its link seemed slower."""

import os

import numpy as np

from pulm import load_experiment
from pulm_node import join

# A long grace lengthens the timeout as a slow link does, and leaves the heartbeats as they are.
slower = {"runtime.grace": 12.0} if os.environ["PULM_INDEX"] == "2" else {}
cluster = join(load_experiment(os.environ["PULM_EXPERIMENT"], slower))
cluster.average(0.0, name="all are here")
if cluster.index == 0:
    os._exit(1)
mean = cluster.average(np.full(100, float(cluster.index)), name="without node 0")
print(f"mean {mean.value.mean():.6f} of {mean.members}, ok {mean.ok}, in {mean.rounds} rounds")
