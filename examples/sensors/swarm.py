"""One of a swarm of sensors that come and go. Each keeps printing what all of them read.

Here: pulm launch --experiment examples/sensors/swarm.toml examples/sensors/swarm.py
On each device, with its own index: PULM_INDEX=3 python examples/sensors/swarm.py
"""

import itertools
import math
import time
from contextlib import suppress
from pathlib import Path

from pulm_node import Readings

with suppress(KeyboardInterrupt), Readings(Path(__file__).with_name("swarm.toml")) as readings:
    for tick in itertools.count(1):  # A control loop at 10 Hz. Neither call waits.
        temperature = 20.0 + readings.index + math.sin(tick / 50)  # Read your sensor here.
        readings.publish("temperature", temperature)
        now = readings.latest("temperature")
        if tick % 10 == 0:
            print(
                f"{now.mean:.1f} °C ({now.min:.1f} to {now.max:.1f}) from nodes {[*now.values]}, "
                f"at most {max(now.ages.values()):.1f} s old",
                flush=True,
            )
        time.sleep(0.1)
