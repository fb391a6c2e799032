"""A saved torch model's outputs."""

from pathlib import Path

import numpy as np
import torch
from safetensors.torch import load_file

from pulm.arrays import Vector
from pulm.data.scaling import Scaling
from pulm.own_code import blamed
from pulm.tasks.models import BUILT_IN, Shape
from pulm.tasks.neural import CHUNK, input_type, prepared
from pulm.tasks.own import own_parts


@torch.no_grad()
def outputs_of(
    model: str, sizes: tuple[Shape, int], weights: Path, features: Vector, scaling: Scaling | None
) -> Vector:
    """Run the saved model on the features. `sizes` is (a sample's shape, the number of outputs)."""
    module = (
        BUILT_IN[model](*sizes) if model in BUILT_IN else own_parts(model, lambda: sizes)["model"]
    )
    with blamed(f"{weights} is damaged, or does not fit {Path(model).name}"):
        module.load_state_dict(load_file(weights))
    module.to("cpu").eval()
    parts, kind = [], input_type(module)
    with blamed(f"{Path(model).name} failed on samples of shape {features.shape[1:]}"):
        for start in range(0, features.shape[0], CHUNK):
            chunk = prepared(features[start : start + CHUNK], scaling, kind, model)
            parts.append(module(torch.tensor(chunk)).reshape(len(chunk), -1).double().numpy())
    return np.concatenate(parts)
