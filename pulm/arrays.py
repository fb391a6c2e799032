"""The array type that parameters and messages have."""

from typing import Any

import numpy as np

Vector = np.ndarray[Any, np.dtype[Any]]


def is_finite(vector: Vector) -> bool:
    # One dot product answers for nearly every vector; only an overflow needs the long way.
    return bool(np.vdot(vector, vector) < np.inf or np.isfinite(vector).all())
