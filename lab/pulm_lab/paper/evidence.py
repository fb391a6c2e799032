"""What the words of a conclusion mean, in numbers. The paper gives only curves."""

import numpy as np

from pulm.arrays import Vector
from pulm_lab.paper.curves import Curve
from pulm_lab.paper.results import Line

EXACT = 1e-8
"""An average has converged below this error."""
SETTLED = 0.1
"""Training has converged when the gradient norm is below this share of its first value."""
ROUNDING = 1e-13
"""Errors below this come from floating-point rounding, and no longer from the method."""


class CannotJudge(Exception):
    """A changed study lacks the runs or measures that a claim needs. The message names them."""


def converged(line: Line) -> bool:
    """Return whether the line's runs converged with every seed."""
    if line.experiment.averages:
        return bool(np.all(line.last("average_error") < EXACT))
    return bool(np.all(line.last("gradient_norm") < SETTLED * line.columns("gradient_norm")[:, 0]))


def first_loss(line: Line) -> float:
    losses = line.columns("loss" if line.trials[0].exact else "batch_loss").mean(axis=0)
    return float(next(iter(losses[~np.isnan(losses)]), np.nan))


def trained(line: Line) -> bool:
    """Return whether the line converged or at least halved its loss.

    All curves overlap at the start, so an overlap is evidence only after that much training.
    """
    return converged(line) or bool(line.last("loss").mean() < first_loss(line) / 2)


def level(line: Line, measure: str, start: float = 0.5, end: float = 1.0) -> float:
    """Return a noisy measure's median over the seeds and a stretch of the run."""
    if any(curve.diverged for curve in line.curves):
        return np.inf
    share = line.columns("step")[0] / line.experiment.last_step
    if not (stretch := (start < share) & (share <= end)).any():
        raise CannotJudge("the curves have too few points")
    return float(np.median(line.columns(measure)[:, stretch]))


def gap(lines: list[Line], measure: str) -> float:
    """Return the final gap between the best and the worst line, each averaged over its seeds."""
    means = [float(line.last(measure).mean()) for line in lines]
    return max(means) - min(means) if np.isfinite(means).all() else np.inf


def _descent(curve: Curve, measure: str) -> tuple[Vector, Vector]:
    """Return the rounds and log₁₀ errors until rounding takes over, without the first tenth."""
    rounds, errors = curve.column("round"), curve.column(measure)
    if np.isnan(errors).any():
        raise CannotJudge(f"these runs have no {measure}")
    length = int(np.argmax(np.append(errors, 0) < ROUNDING))
    kept = slice(max(1, length // 10), length)
    if len(rounds[kept]) < 4:
        raise CannotJudge("a curve has too few points before it reaches rounding errors")
    return rounds[kept], np.log10(errors[kept])


def rounds_per_decade(line: Line, measure: str) -> float:
    """Return how many rounds a tenfold fall of the measure takes, at the median seed."""
    slope = np.median([np.polyfit(*_descent(curve, measure), 1)[0] for curve in line.curves])
    return float(-1 / slope) if slope < 0 else np.inf


def falls_exponentially(curve: Curve, measure: str) -> bool:
    """Return whether the measure falls, and an exponential fits it better than a power law."""
    rounds, errors = _descent(curve, measure)
    if np.ptp(errors) < 0.01:
        return False
    exponential, power = (np.corrcoef(x, errors)[0, 1] for x in (rounds, np.log(rounds)))
    return bool(exponential < min(power, 0))
