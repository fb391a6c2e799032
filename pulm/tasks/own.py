"""The user's own model, `file.py:function`, with its loss and data if it gives them."""

import functools
import inspect
import math
import sys
from collections.abc import Callable, Sequence
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import nn

from pulm.arrays import Vector
from pulm.data.arrays import joined
from pulm.data.samples import Samples, Source, check_size, listed
from pulm.errors import InputError
from pulm.experiment import Experiment
from pulm.experiment.unused import DataKind
from pulm.loading.shards import Loader, Shards, from_sources
from pulm.own_code import blamed, define, read_source
from pulm.tasks.seeding import seeded

Loss = Callable[[Any, torch.Tensor], torch.Tensor]
Sizes = Callable[[], tuple[tuple[int, ...], int]]
"""Returns a sample's shape and the number of classes. Called only if the user's function asks."""
PARTS = ("model", "loss", "data", "test")
ARGUMENTS = ("shape", "features", "classes")


def load_own(
    experiment: Experiment, nodes: Sequence[int], load: Loader
) -> tuple[nn.Module, Loss | None, Shards]:
    task = experiment.task
    shards = functools.cache(lambda: load(experiment, nodes))
    parts = own_parts(task.model, lambda: (shards().shape, len(shards().classes) or 1))
    with blamed(f"{task.model} failed"), redirect_stdout(sys.stderr):
        if parts.get("data") is None:
            return parts["model"], parts.get("loss"), shards()
        if shards.cache_info().currsize or task.data != "synthetic":
            raise InputError(
                f"{task.model} gives its own data, so task.data and the arguments that describe it "
                "do not apply. Remove them, or return no data."
            )
        return parts["model"], parts.get("loss"), _own_shards(parts, experiment, nodes)


def own_parts(model: str, sizes: Sizes) -> dict[str, Any]:
    # Standard output is for results, such as the summary in JSON.
    with blamed(f"{model} failed"), redirect_stdout(sys.stderr):
        function = define(model, read_source(model, "task.model"), "pulm_own_model", "function")
        return _parts(function(**_arguments(function, sizes, model)), model)


def _arguments(function: Callable[..., Any], sizes: Sizes, model: str) -> dict[str, Any]:
    wanted = []
    for name, parameter in inspect.signature(function).parameters.items():
        gathers = parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD)
        if name in ARGUMENTS and not gathers:
            wanted.append(name)
        elif parameter.default is parameter.empty and not gathers:
            raise InputError(
                f"{model} takes the argument {name}, and pulm can give only {listed(ARGUMENTS)}. "
                "Rename it, or give it a default."
            )
    if not wanted:
        return {}
    shape, classes = sizes()
    known = {"shape": shape, "features": math.prod(shape), "classes": classes}
    return {name: known[name] for name in wanted}


def _parts(result: Any, model: str) -> dict[str, Any]:
    if isinstance(result, tuple) and len(result) <= len(PARTS):
        result = dict(zip(PARTS, result, strict=False))
    parts = result if isinstance(result, dict) else {"model": result}
    if (
        not isinstance(parts.get("model"), nn.Module)
        or not set(parts) <= set(PARTS)
        or not (parts.get("loss") is None or callable(parts["loss"]))
        or (parts.get("test") is not None and parts.get("data") is None)
    ):
        found = listed([f"{key}: {type(value).__name__}" for key, value in parts.items()])
        raise InputError(
            f'{model} gave {found}. Return a torch module, or a dict with one under "model" and, '
            'if wanted, a "loss" function, "data", and beside the data a "test" set.'
        )
    return parts


def _own_shards(parts: dict[str, Any], experiment: Experiment, nodes: Sequence[int]) -> Shards:
    data, task = parts["data"], experiment.task
    path = Path(task.model)
    test = None if parts.get("test") is None else _samples(parts["test"], path)
    if not callable(data):
        source = joined(_samples(data, path), test, path, "its own data")
        shards = from_sources([source], [], experiment, nodes, standardize=False)
    elif task.split != "random":
        raise InputError(f"{path} gives each node its data. Remove task.split.")
    else:
        sources = []
        for node in nodes:
            with seeded(experiment.seed, "own data", node):
                sources.append(Source(path, _samples(data(node), path)))
        if len(shapes := {source.samples.features.shape[1:] for source in sources}) > 1:
            raise InputError(
                f"{path} gives inputs of the shapes {shapes}. Give all nodes the same."
            )
        if test is not None:
            whole = task.model_copy(update={"test_fraction": 0.0})
            experiment = experiment.model_copy(update={"task": whole})
        shards = from_sources(sources, nodes, experiment, nodes, standardize=False)
        if test is not None:
            scaling = shards.label_scaling
            shards.test = {None: scaling.apply_to_labels(test) if scaling else test}
    shards.kind = DataKind("own", test is not None)
    shards.notes.insert(0, f"The data comes from {path.name}.")
    return shards


def _samples(data: Any, path: Path) -> Samples:
    """Make samples from a pair (inputs, targets), or from a data set that yields such pairs."""
    data = getattr(data, "tensors", data)
    if isinstance(data, tuple | list) and len(data) == 2 and hasattr(data[0], "shape"):
        inputs, targets = map(_array, data)
    elif (
        hasattr(data, "__getitem__")
        and hasattr(data, "__len__")
        and len(data)
        and len(data[0]) == 2
    ):
        check_size(len(data) * _array(data[0][0]).size, path)
        pairs = [data[index] for index in range(len(data))]
        inputs, targets = (np.stack([_array(pair[i]) for pair in pairs]) for i in (0, 1))
    else:
        raise InputError(
            f"{path} gives data of the type {type(data).__name__}. "
            "Give a pair (inputs, targets), or a torch Dataset of such pairs."
        )
    numeric = inputs.dtype.kind in "biuf" and targets.dtype.kind in "biuf"
    if not numeric or not inputs.ndim or inputs.shape[:1] != targets.shape[:1]:
        raise InputError(
            f"{path} gives inputs {inputs.shape} of {inputs.dtype} and targets {targets.shape} of "
            f"{targets.dtype}. Both must be numbers, with one row for each sample."
        )
    if not (np.isfinite(inputs).all() and np.isfinite(targets).all()):
        raise InputError(f"{path} gives data with NaN or infinity in it. Fill or drop those rows.")
    return Samples(inputs, targets)


def _array(values: Any) -> Vector:
    return values.numpy(force=True) if isinstance(values, torch.Tensor) else np.asarray(values)
