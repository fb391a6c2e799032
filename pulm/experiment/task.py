"""The [task] table: the model and its data."""

import difflib
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pulm.experiment.section import Section

MODELS = ("average", "logistic", "mlp", "lenet", "resnet18")
NAMED_DATA = ("synthetic", "mnist", "cifar10", "har")


class TaskSettings(Section):
    model: str = Field(
        "logistic",
        description='`average`, `logistic`, `mlp`, `lenet`, `resnet18`, or `"file.py:function"`.',
    )
    data: str = Field(
        "synthetic",
        min_length=1,
        description="`synthetic`, `mnist`, `cifar10`, `har`, or a path. "
        "A path with `{node}` in it gives each node its own file.",
    )
    split: Literal["random", "by-label", "dirichlet"] = Field(
        "random", description="How one data set is dealt out to the nodes."
    )
    alpha: float = Field(
        0.5, gt=0, description="Of the Dirichlet split. The smaller, the more the shards differ."
    )
    weighting: Literal["equal", "samples"] = Field(
        "equal", description="Whether nodes count equally, as in the paper, or by their samples."
    )
    label: str | int | None = Field(
        None, description="A table's label column, by name or position from 0. Default: the last."
    )
    classes: list[int | float | str] | None = Field(
        None, description="Default: those found, sorted. With two, the second is +1."
    )
    positive: int | float | str | None = Field(
        None, description="Learn this one class against all the rest."
    )
    regression: bool = Field(
        False, description="The label is a number to predict, not a class. For torch models."
    )
    batch_size: Annotated[int, Field(ge=1)] | Literal["full"] | None = Field(
        None, description="Default: `full` for logistic regression, 100 for the others."
    )
    standardize: bool | None = Field(
        None,
        description="Default: on for tables and images, off for synthetic data and per-node files.",
    )
    test_fraction: float = Field(
        0.2,
        ge=0,
        lt=1,
        description="The share held out where the data brings no test set. Not for `synthetic`.",
    )
    regularization: float = Field(
        0.1, ge=0, description="λ, the weight of logistic regression's non-convex regulariser."
    )
    device: str = Field("cpu", description="Where torch computes, such as `cuda:0`.")

    dimension: int | None = Field(
        None,
        ge=1,
        le=100_000_000,
        description="Of synthetic vectors (default 1024) or features (default 30), "
        "or the features of LIBSVM files.",
    )
    samples: int = Field(1000, ge=1, description="Synthetic samples for each node.")
    heterogeneity: float = Field(
        0.1, ge=0, le=1e6, description="σ_h: how far a node's true synthetic weights stray."
    )
    outlier: float = Field(
        0.0,
        ge=-1e100,
        le=1e100,
        description="Added to every entry of node 0's synthetic vector, to make one far outlier.",
    )

    features: list[str | int] | None = Field(
        None,
        min_length=1,
        description="A table's columns to use. Default: all but the label and identifiers.",
    )
    ignore: list[str | int] | None = Field(None, description="A table's columns to leave out.")
    categories: dict[str, list[str]] | None = Field(
        None,
        description='The values of text columns, as in `{ sex = ["F", "M"] }`. '
        "An empty list stands for the values found.",
    )
    header: bool | None = Field(
        None, description="Whether a table has a row of names. Default: detected."
    )
    separator: Literal[",", ";", "\t", "|", " "] | None = Field(
        None, description="What stands between a table's cells. Default: detected."
    )
    decimal: Literal[".", ","] | None = Field(
        None, description="A table's decimal mark. Default: detected."
    )
    encoding: str | None = Field(
        None, description="Of a text file, such as `cp1251`. Default: Unicode, or else `cp1252`."
    )
    sheet: str | int | None = Field(None, description="A workbook's sheet, by name.")
    image_size: int | None = Field(
        None, ge=1, le=4096, description="Crop and scale image files to this many pixels a side."
    )

    shape: list[Annotated[int, Field(ge=1, le=100_000_000)]] | None = Field(
        None,
        min_length=1,
        description="Of one sample, in per-node files that are not tables. Default: as found.",
    )
    mean: list[float] | None = Field(
        None,
        description="What standardizing subtracts from each feature or colour channel. "
        "Default: measured on all training data.",
    )
    scale: list[Annotated[float, Field(gt=0)]] | None = Field(
        None, description="What standardizing then divides by. Default: measured likewise."
    )
    total_samples: int | None = Field(
        None,
        ge=1,
        description="The training samples of all nodes together, for weighing per-node files "
        "by samples. Default: counted.",
    )

    @field_validator("model")
    @classmethod
    def _model_is_known(cls, model: str) -> str:
        file, _, function = model.rpartition(":")
        if model in MODELS or (file and function.isidentifier()):
            return model
        if ".py" in model or ":" in model:
            raise ValueError(f'"{model}" needs the form "file.py:function"')
        nearest = difflib.get_close_matches(model.lower(), MODELS, 1, cutoff=0)[0]
        raise ValueError(
            f'"{model}" is not a model. Did you mean "{nearest}"? '
            f'There are {", ".join(MODELS)} and "file.py:function"'
        )

    @model_validator(mode="after")
    def _settings_go_together(self) -> Self:
        if (self.mean is None) != (self.scale is None):
            raise ValueError("mean and scale go together; give both or neither")
        if self.mean is not None and self.standardize is False:
            raise ValueError("mean and scale need standardize = true")
        if self.regression and self.model in ("average", "logistic"):
            raise ValueError('regression needs a torch model; set model = "mlp"')
        if self.regression and (self.classes or self.positive is not None):
            raise ValueError("regression has no classes; remove classes and positive")
        if self.outlier and (self.model, self.data) != ("average", "synthetic"):
            raise ValueError("outlier is for averaging synthetic vectors; remove it")
        if self.per_node and self.split != "random":
            raise ValueError("files with {node} in their path are split already; remove split")
        return self

    @property
    def per_node(self) -> bool:
        return "{node}" in self.data

    def file_of(self, node: int) -> Path:
        return Path(self.data.replace("{node}", str(node)))

    def anchored(self, folder: Path) -> Self:
        """These settings with their paths made absolute, taking them as relative to `folder`."""
        changes = {}
        if self.data not in NAMED_DATA:
            changes["data"] = str(folder / Path(self.data).expanduser())
        if ":" in self.model:
            changes["model"] = str(folder / Path(self.model).expanduser())
        return self.model_copy(update=changes)
