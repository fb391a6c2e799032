"""An information filter with no centre: sensors track a target that none of them can locate alone.

    pulm launch --experiment examples/tracking/tracking.toml examples/tracking/track.py

In information form a measurement z = Hx + noise adds Hᵀ R⁻¹ [H z] to the filter's [Y y]. So the
central filter's update is a sum over the sensors, and each node gets that sum from the readings of
one step. Steps go by the time of day, so the sensors' clocks must agree to within a step.
"""

import sys
import time

import numpy as np

from pulm_node import Readings

STEP_SECONDS, NOISE = 0.2, 0.05
WAIT_STEPS = 15  # After so many steps, go on without a sensor's measurement.
# The state is the position and the velocity, which random accelerations change.
MOTION = np.kron([[1, STEP_SECONDS], [0, 1]], np.eye(2))
DISTURBANCE = np.kron(
    [[STEP_SECONDS**3 / 3, STEP_SECONDS**2 / 2], [STEP_SECONDS**2 / 2, STEP_SECONDS]], np.eye(2)
)


def target(step):
    angle = 0.05 * step
    return np.array([3 * np.cos(angle), 2 * np.sin(2 * angle)])


def measure(sensor, step):
    """Return the direction in which a sensor looks, and how far along it the target seems."""
    direction = np.array([np.cos(sensor), np.sin(sensor)])
    noise = np.random.default_rng([sensor, step]).normal(0, NOISE)
    return direction, direction @ target(step) + noise


def information(sensor, step):
    direction, z = measure(sensor, step)
    return np.outer(direction, [*direction, z]) / NOISE**2


class Filter:
    def __init__(self):
        self.x, self.covariance = np.zeros(4), 100 * np.eye(4)

    def step(self, total):
        """Predict, add the sensors' summed information, and return the position."""
        matrix = np.linalg.inv(MOTION @ self.covariance @ MOTION.T + DISTURBANCE)
        vector = matrix @ MOTION @ self.x
        matrix[:2, :2] += total[:, :2]
        vector[:2] += total[:, 2]
        self.covariance = np.linalg.inv(matrix)
        self.x = self.covariance @ vector
        return self.x[:2]


def track(readings, steps):
    first = measured = fused = int(time.time() / STEP_SECONDS)
    own, central = Filter(), Filter()  # The second is only for comparison. It sees everything.
    while fused < first + steps:
        while measured <= time.time() / STEP_SECONDS:
            readings.publish("position", information(readings.index, measured), step=measured)
            measured += 1
        now = readings.latest("position", step=fused)
        if fused == measured or (now.count < readings.nodes and measured < fused + WAIT_STEPS):
            time.sleep(0.02)
            continue
        position = own.step(now.sum if now.ok else np.zeros((2, 3)))
        best = central.step(sum(information(sensor, fused) for sensor in range(readings.nodes)))
        print(
            f"step {fused}: sensors {[*now.values]} put it at {position.round(6).tolist()}, "
            f"{np.linalg.norm(position - target(fused)):.2f} from the target and "
            f"{np.linalg.norm(position - best):.0e} from the central filter"
        )
        fused += 1


if __name__ == "__main__":
    with Readings() as readings:
        track(readings, steps=int(sys.argv[1]) if sys.argv[1:] else 40)
