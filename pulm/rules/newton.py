"""Newton's method on exact averages. This is ours, not the paper's: measured, and not proved."""

from collections.abc import Sequence
from contextlib import suppress

import numpy as np

from pulm.arrays import Vector
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules.base import WORST_CERTIFICATE
from pulm.rules.least_squares import LeastSquaresSteps

DAMPING = 1e-9  # A softmax's Hessian is singular: shifting all biases alike changes nothing.
LONGEST_STEP = 3.0  # The most that a step moves any parameter, unless max |x| is larger.
MOST_HALVINGS = 10
EXACT = 1e-6  # the certificate of an average that counts as exact


class Newton(LeastSquaresSteps):
    """In every step, with the loss f, gradient g and Hessian H of f_i at x:

        x̄, f̄, b̄, H̄ = the averages of x, f, H x − g and H, by least squares in R rounds
        x = H̄⁻¹ b̄, or else halfway back if the last step raised f̄

    H̄⁻¹ b̄ is the minimum of the mean of the nodes' quadratic models. So the nodes need not agree
    on x, and an inexact average only weighs their models unequally for one step.
    """

    title = "PULM-Newton"
    takes_tolerance = second_order = True
    takes_local_steps = False
    remembers = ("x", "last", "progress")

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        self.last, self._upper = x, np.triu(np.ones((self.d, self.d), bool))
        # The loss at `last`, the halvings since, and the certificate.
        self.progress = np.array([np.inf, 0, WORST_CERTIFICATE])

    @property
    def parts(self) -> dict[str, int]:
        return {"z": self.d, "f": 1, "b": self.d, "h": self.d * (self.d + 1) // 2, "w": self.n}

    def begin(self, step: int, g: Vector) -> None:
        g, f, h = g[: self.d], g[self.d], g[self.d + 1 :].reshape(self.d, self.d)
        h = h + DAMPING * np.eye(self.d)
        own = np.concatenate([self.x, [f], h @ self.x - g, h[self._upper]], dtype=self.x.dtype)
        self.start_average(own)

    def end(self) -> None:
        self.average.end()
        mean, inexact = self.split(self.average.x), self.average.certificate()
        self.w, (before, halvings, _) = self.average.w, self.progress
        del self.average
        x, f = mean["z"].copy(), float(mean["f"][0])
        if inexact < EXACT and f > before + EXACT * abs(before) and halvings < MOST_HALVINGS:
            self.x, self.progress = (
                (self.last + x) / 2,
                np.array([before, halvings + 1, WORST_CERTIFICATE]),
            )
            return
        step, length = self._step(x, mean["b"], mean["h"])
        self.last, self.x = x, (x + step).astype(x.dtype)
        self.progress = np.array([f if inexact < EXACT else np.inf, 0, max(inexact, length)])

    def _step(self, x: Vector, b: Vector, upper: Vector) -> tuple[Vector, float]:
        """Return the Newton step, shortened if too long, and the full step's length in H's norm.

        The square of that length is about twice the loss that was left to gain.
        """
        h = np.empty((self.d, self.d))
        h.T[self._upper] = h[self._upper] = upper
        with suppress(np.linalg.LinAlgError):  # Negative weights may have left no minimum.
            np.linalg.cholesky(h)
            step = np.linalg.solve(h, b - h @ x)
            longest = max(LONGEST_STEP, np.abs(x).max())
            return step / max(1, np.abs(step).max() / longest), float(abs(step @ h @ step)) ** 0.5
        return np.zeros_like(x), WORST_CERTIFICATE

    def certificate(self) -> float:
        """Return the larger of the last average's certificate and the last step's length."""
        return float(self.progress[2])

    def adopt(self, inbox: Sequence[Vector]) -> None:
        super().adopt(inbox)
        self.progress = np.array([np.inf, 0, WORST_CERTIFICATE])
