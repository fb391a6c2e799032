"""One of a swarm of sensors that come and go. Each keeps printing the mean of those there."""

import time
from pathlib import Path

from pulm_node import join

cluster = join(Path(__file__).with_name("swarm.toml"))
while True:
    reading = 20.0 + cluster.index  # Read your sensor here.
    mean = cluster.average(reading, timeout=5)
    if mean.ok:  # Otherwise this sensor was cut off, or the others went on without it.
        print(f"{mean.value:.3f} °C is the mean of {mean.nodes}: nodes {mean.members}", flush=True)
    time.sleep(0.5)
