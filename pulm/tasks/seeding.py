"""Seeding the global random generators, which models use, by purpose, node and step."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import torch

from pulm.seeds import stream

CPU = torch.device("cpu")


@contextmanager
def seeded(seed: int, purpose: str, *place: int, device: torch.device = CPU) -> Iterator[None]:
    """Seed torch, numpy and Python within the block, and restore their states afterwards."""
    number = int(stream(seed, purpose, *place).integers(2**63))
    states = torch.get_rng_state(), np.random.get_state(), random.getstate()
    torch.default_generator.manual_seed(number)
    np.random.seed(number % 2**32)
    random.seed(number)
    try:
        if device.type == "cpu":
            yield
        else:
            with torch.random.fork_rng([device], device_type=device.type):
                state = torch.Generator(device).manual_seed(number).get_state()
                torch.get_device_module(device).set_rng_state(state, device)
                yield
    finally:
        torch.set_rng_state(states[0])
        np.random.set_state(states[1])
        random.setstate(states[2])
