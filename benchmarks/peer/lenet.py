"""The one training loop that all contenders run, and the search for their settings."""

import itertools
import os
import statistics
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.utils import parameters_to_vector, vector_to_parameters

from pulm.data.arrays import read_idx
from pulm.data.folders import open_directory
from pulm.tasks.models import lenet

NODES, HELD_OUT, ACCURACY, LOOK_EVERY = 4, 2000, 0.95, 5


class Recipe(NamedTuple):
    """SGD with a momentum of 0.9."""

    rate: float
    batch: int  # of a node
    period: int = 1  # steps between two averagings


@cache
def mnist() -> tuple[Tensor, Tensor]:
    samples = read_idx(open_directory(Path(os.environ["PULM_TEST_DATA"], "mnist"))).samples
    order = torch.randperm(len(samples), generator=torch.Generator().manual_seed(0))
    images = torch.tensor(samples.features)[order].float()
    return (images - images.mean()) / images.std(), torch.tensor(samples.labels)[order].long()


def start(seed: int, recipe: Recipe) -> tuple[nn.Module, torch.optim.Optimizer]:
    torch.manual_seed(seed)
    model = lenet((1, 28, 28), 10)
    return model, torch.optim.SGD(model.parameters(), recipe.rate, momentum=0.9)


def losses(model: nn.Module, node: int, seed: int, recipe: Recipe) -> Iterator[Tensor]:
    images, labels = (it[HELD_OUT + node :: NODES] for it in mnist())
    draw = torch.Generator().manual_seed(NODES * seed + node)
    while True:
        for rows in torch.randperm(len(labels), generator=draw).split(recipe.batch)[:-1]:
            yield nn.functional.cross_entropy(model(images[rows]), labels[rows])


def weights(model: nn.Module) -> Tensor:
    return parameters_to_vector(model.parameters()).detach()


@torch.no_grad()
def is_accurate(vector: Tensor) -> bool:
    model, (images, labels) = lenet((1, 28, 28), 10), (it[:HELD_OUT] for it in mnist())
    vector_to_parameters(vector, model.parameters())
    guesses = torch.cat([model(part).argmax(1) for part in images.split(100)])
    return bool((guesses == labels).float().mean() >= ACCURACY)


def steps_needed(recipe: Recipe, seed: int) -> int:
    """Return the steps until ACCURACY, found in one process. A period of 1 stands for DDP too."""
    torch.set_num_threads(1)
    models, optimizers = zip(*(start(seed, recipe) for _ in range(NODES)), strict=True)
    streams = [losses(model, node, seed, recipe) for node, model in enumerate(models)]
    for step in range(1, 12_000 // recipe.batch + 60):
        for optimizer, stream in zip(optimizers, streams, strict=True):
            optimizer.zero_grad()
            next(stream).backward()
            optimizer.step()
        if step % recipe.period == 0:
            mean = torch.stack([*map(weights, models)]).mean(0)
            for model in models:
                vector_to_parameters(mean.clone(), model.parameters())
            if step % LOOK_EVERY == 0 and step >= 20 and is_accurate(mean):
                return step
    return 10**6


def tune() -> None:
    every_step = itertools.product((0.03, 0.06, 0.1), (16, 32, 64, 128), [1])
    periodic = itertools.product((0.015, 0.03), (16, 32), (10, 25, 50))
    with ProcessPoolExecutor() as pool:
        for recipe in itertools.starmap(Recipe, (*every_step, *periodic)):
            steps = [*pool.map(steps_needed, [recipe] * 3, range(3))]
            exchanges = statistics.median(steps) // recipe.period
            print(recipe, steps, f"steps, {exchanges} exchanges", flush=True)
