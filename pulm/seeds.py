"""Random streams, each a function of the seed, a purpose and a place such as a node and a step.

No stream outlives its use, so a checkpoint needs only the step to continue every stream.
"""

import zlib

import numpy as np


def stream(seed: int, purpose: str, *place: int) -> np.random.Generator:
    key = (zlib.crc32(purpose.encode()), *place)
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))
