"""L-BFGS on exact averages. This is ours, not the paper's: measured, and not proved.

Each node runs the same optimizer on the mean loss and gradient, so all choose the same next point.
A lost message may leave them with different points or curvature pairs. So a step counts only if
its average was exact and the node had evaluated the mean point. Any other step just brings the
nodes to that point. No pair is therefore wrong, and once old pairs have been replaced, all nodes
hold the same ones again.
"""

from collections.abc import Sequence

import numpy as np

from pulm.arrays import Vector
from pulm.experiment.settings import AlgorithmSettings
from pulm.rules.base import WORST_CERTIFICATE, distance_from_uniform
from pulm.rules.least_squares import LeastSquaresSteps

PAIRS = 20
EXACT = 1e-8  # the certificate of an average that counts as exact
SAME_POINT = 1e-4  # a node's distance from the mean point, as a share of the step's length
SUFFICIENT = 1e-4  # Armijo's constant
ROUNDING = 1e-9
MOST_BACKTRACKS = 8  # After these in a row, the loss at `last` is the one in doubt.


class Lbfgs(LeastSquaresSteps):
    """In every step, with the loss f and gradient g of f_i at x:

        x̄, f̄, ḡ = the averages of x, f and g, by least squares in R rounds
        x = x̄ − B ḡ, or else part of the way back if f̄ did not fall enough

    B approximates the inverse Hessian from the last pairs of a step s and the change y in ḡ.
    """

    title = "PULM-L-BFGS"
    takes_tolerance = takes_loss = True
    takes_local_steps = False
    remembers = ("x", "last", "last_g", "s", "y", "members", "progress")

    def __init__(
        self, node: int, nodes: int, x: Vector, algorithm: AlgorithmSettings | None = None
    ) -> None:
        super().__init__(node, nodes, x, algorithm)
        self.last, self.last_g = x, np.zeros_like(x)
        self.s = self.y = np.empty((0, self.d), x.dtype)
        # The nodes in the loss at `last`, and those in the latest exact average.
        self.members = np.ones((2, nodes), bool)
        # The loss at `last`, the backtracks towards it, and the certificate.
        self.progress = np.array([np.inf, 0, WORST_CERTIFICATE])

    @property
    def parts(self) -> dict[str, int]:
        return {"z": self.d, "g": self.d, "f": 1, "w": self.n}

    def begin(self, step: int, g: Vector) -> None:
        own = np.concatenate([self.x, g], dtype=self.x.dtype)
        self.start_average(own)

    def end(self) -> None:
        self.average.end()
        mean, inexact = self.split(self.average.x), self.average.certificate()
        self.w, own, self.x = self.average.w.copy(), self.x, mean["z"].copy()
        del self.average
        self.progress = np.array([*self.progress[:2], WORST_CERTIFICATE])
        step = self.x - self.last
        near = SAME_POINT * np.linalg.norm(step) + ROUNDING * np.linalg.norm(own)
        if self._is_exact(self.w) and np.linalg.norm(self.x - own) <= near:
            self._advance(step, float(mean["f"][0]), mean["g"].copy(), inexact)

    def _is_exact(self, w: Vector) -> bool:
        """Return whether w is the exact mean of the nodes whose loss is being minimized.

        If two averages in a row are exact for other nodes, as after a death, their loss takes over.
        """
        members, (current, latest) = w != 0, self.members
        if distance_from_uniform(w[members] / w.sum(dtype=float)) > EXACT:
            return False
        if (members != current).any() and (members == latest).all():
            current, self.progress = members, np.array([np.inf, 0, WORST_CERTIFICATE])
        self.members = np.array([current, members])
        return bool((members == current).all())

    def _advance(self, step: Vector, f: float, g: Vector, inexact: float) -> None:
        """Accept the mean point and choose the next one, or go part of the way back."""
        (before, backtracks, _), slope = self.progress, min(0.0, float(self.last_g @ step))
        if f > before + SUFFICIENT * slope + EXACT * abs(before) and backtracks < MOST_BACKTRACKS:
            self.progress = np.array([before, backtracks + 1, WORST_CERTIFICATE])
            parabola = -slope / (2 * (f - before - slope))  # where the loss along the step is least
            self.x = self.last + min(0.5, max(0.1, float(parabola))) * step
            return
        change = g - self.last_g
        if before < np.inf and step @ change > ROUNDING**2:
            self.s = np.vstack([self.s[1 - PAIRS :], step])
            self.y = np.vstack([self.y[1 - PAIRS :], change])
        self.last, self.last_g, direction = self.x, g, self._direction(g)
        # The square of the second term estimates twice the loss that is left to gain.
        left = max(float(np.linalg.norm(g)), float(abs(g @ direction)) ** 0.5)
        self.progress = np.array([f, 0, max(inexact, left)])
        if left > (self.algorithm.tolerance or 0):
            self.x = self.x - direction

    def _direction(self, g: Vector) -> Vector:
        """Return B g, by the two-loop recursion (Nocedal, 1980)."""
        if not len(self.s):
            return g / max(1.0, float(np.linalg.norm(g)))
        q, pairs, alphas = g.copy(), [*zip(self.s, self.y, strict=True)], []
        for s, y in reversed(pairs):
            alphas.append(s @ q / (s @ y))
            q -= alphas[-1] * y
        q *= (self.s[-1] @ self.y[-1]) / (self.y[-1] @ self.y[-1])
        for (s, y), alpha in zip(pairs, reversed(alphas), strict=True):
            q += (alpha - y @ q / (s @ y)) * s
        return q

    def certificate(self) -> float:
        """Return the larger of the last average's certificate and the distance from the optimum."""
        return float(self.progress[2])

    def adopt(self, inbox: Sequence[Vector]) -> None:
        super().adopt(inbox)
        self.progress = np.array([np.inf, 0, WORST_CERTIFICATE])
