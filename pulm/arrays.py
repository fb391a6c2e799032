"""The array type that parameters and messages have."""

import math
from typing import Any

import numpy as np

Vector = np.ndarray[Any, np.dtype[Any]]


def is_finite(vector: Vector) -> bool:
    # One dot product answers for nearly every vector; only an overflow needs the long way.
    return math.isfinite(np.vdot(vector, vector)) or bool(np.isfinite(vector).all())
