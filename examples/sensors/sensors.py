"""Sensors that average their readings: `pulm launch -n 8 examples/sensors/sensors.py`."""

import numpy as np

from pulm_node import join

cluster = join()
# Temperature and humidity, as this sensor reads them.
reading = np.random.default_rng(cluster.index).normal([21.0, 40.0], [2.0, 5.0])
mean = cluster.average(reading, tolerance=1e-6)
print(
    f"sensor {cluster.index} read {reading[0]:.1f} °C and {reading[1]:.1f}%; "
    f"after {mean.rounds} rounds the mean is {mean.value[0]:.4f} °C and {mean.value[1]:.4f}% "
    f"(certificate {mean.certificate:.0e})\n",
    end="",
)
