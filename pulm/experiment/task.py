"""The [task] table: the model and its data."""

import difflib
import os
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field, field_validator, model_validator

from pulm.errors import InputError
from pulm.experiment.base import Section

MODELS = ("average", "logistic", "linear", "mlp", "lenet", "resnet18")
WITHOUT_TORCH = MODELS[:3]
MOST_FOR_NEWTON = 1500  # parameters; a message has half their square
FILE_FORM = ("header", "separator", "decimal", "encoding", "sheet", "every_row")
"""The settings that say how one file is saved."""
NAMED_DATA = ("synthetic", "mnist", "cifar10", "har")


class TaskSettings(Section):
    """The [task] table: the model, its data and how to read that data."""

    model: str = Field(
        "logistic",
        description=f'{", ".join(f"`{name}`" for name in MODELS)}, or `"file.py:function"`.',
    )
    data: str = Field(
        "synthetic",
        min_length=1,
        description="`synthetic`, `mnist`, `cifar10`, `har`, or a path. "
        "A path with `{node}` in it gives each node its own file.",
    )
    files: list[str] | None = Field(
        None,
        min_length=1,
        description='In place of `data`: a file for each node, with `""` for those elsewhere.',
    )
    split: Literal["random", "by-label", "sorted", "dirichlet"] = Field(
        "random", description="How one data set is dealt out to the nodes."
    )
    alpha: float = Field(
        0.5,
        gt=0,
        description="The parameter of the Dirichlet split. The smaller it is, the more the "
        "shards differ.",
    )
    weighting: Literal["equal", "samples"] = Field(
        "equal", description="Whether nodes count equally, as in the paper, or by their samples."
    )
    label: str | int | None = Field(
        None, description="A table's label column, by name or position from 0. Default: the last."
    )
    classes: list[int | float | str] | None = Field(
        None,
        description="The classes of the label. Default: those found, sorted. With two, the "
        "second is the positive one.",
    )
    positive: int | float | str | None = Field(
        None, description="Learn this one class against all the rest."
    )
    regression: bool = Field(
        False, description="The label is a number to predict, not a class. `linear` implies it."
    )
    batch_size: Annotated[int, Field(ge=1)] | Literal["full"] | None = Field(
        None,
        description="The samples in one gradient. Default: `full` for `logistic` and `linear`, "
        "and 100 for the others.",
    )
    standardize: bool | None = Field(
        None,
        description="Whether each feature is scaled to mean 0 and deviation 1. Default: yes for"
        " tables and images, and no for per-node files.",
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
    ridge: float = Field(
        0.0,
        ge=0,
        description="α: for N samples, `logistic` and `linear` add α ‖weights‖² / 2N to the loss.",
    )
    standardize_label: bool | None = Field(
        None,
        description="Whether a regression's label is standardized. Default: for `linear`, and "
        "for a built-in network whose step size times the labels' root mean square "
        "is above 1.",
    )
    device: str = Field("cpu", description="Where torch computes, such as `cuda:0`.")

    dimension: int | None = Field(
        None,
        ge=1,
        le=100_000_000,
        description="The length of a synthetic vector (default 1024), the number of synthetic "
        "features (default 30), or the number of features in LIBSVM files.",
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
    numbers: list[str | int] | None = Field(
        None, description="Columns that are quantities, although some cells have leading zeros."
    )
    missing: list[str] | None = Field(
        None,
        description="The texts that stand for a gap among categories and classes, besides an "
        "empty cell. Default: `NA`, `?`, `null` and the like.",
    )
    merge_case: bool | None = Field(
        None,
        description="Whether texts that differ only in case are one value. Default: yes, unless"
        " a file often uses both spellings.",
    )
    standardize_categories: bool | None = Field(
        None,
        description="Whether one-hot features are standardized too. Default: unless there is a "
        "`ridge`, or a column has over 100 categories.",
    )
    min_count: int | None = Field(
        None,
        ge=1,
        description="The rows that a text or a class needs to [leave a site](../guides/tables.md"
        "#what-leaves-a-site), and that a site needs. Default: 10 between machines, and else 1.",
    )
    rare_classes: Literal["stop", "skip"] | None = Field(
        None, description="What a site does about rows whose class no site names. Default: `stop`."
    )
    reading: Literal[1, 2] = Field(
        2,
        description="The version of the rules for reading a table. [Those of releases 0.1 and "
        "0.2](data.md#earlier-releases) are 1, which is the default in a file that "
        "names its data. Write 2 in new files.",
    )
    every_row: bool | None = Field(
        None, description="Take all rows below the header for data, and none for units or totals."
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
        None,
        description="The encoding of a text file, such as `cp1251`. Default: Unicode, or else "
        "`cp1252`.",
    )
    sheet: str | int | None = Field(None, description="A workbook's sheet, by name.")
    image_size: int | None = Field(
        None, ge=1, le=4096, description="Crop and scale image files to this many pixels a side."
    )

    shape: list[Annotated[int, Field(ge=1, le=100_000_000)]] | None = Field(
        None,
        min_length=1,
        description="The shape of one sample, in per-node files that are not tables. Default: "
        "as found.",
    )
    mean: list[float] | None = Field(
        None,
        description="What standardizing subtracts from each feature or colour channel. "
        "Default: measured on all training data.",
    )
    scale: list[Annotated[float, Field(gt=0)]] | None = Field(
        None, description="What standardizing then divides by. Default: measured likewise."
    )
    label_mean: float | None = Field(None, description="Like `mean`, for a regression's label.")
    label_scale: float | None = Field(None, gt=0, description="Like `scale`, for that label.")
    total_samples: int | None = Field(
        None,
        ge=1,
        description="The training samples of all nodes together, for weighing per-node files "
        "by samples. Default: counted.",
    )

    script: str | None = Field(
        None,
        min_length=1,
        description="[Your own script](../guides/containers.md#your-own-script), which each "
        "node runs. `steps` and the model and data of `[task]` then do not apply.",
    )
    arguments: list[str] | None = Field(
        None, description="The arguments for the script's command line."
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
        if (self.label_mean is None) != (self.label_scale is None):
            raise ValueError("label_mean and label_scale go together; give both or neither")
        if self.regression and self.model in ("average", "logistic"):
            raise ValueError('regression needs another model; set model = "linear" or "mlp"')
        if self.model == "linear" and not self.regression:
            raise ValueError(
                'linear predicts a number; remove regression, or set model = "logistic"'
            )
        if self.ridge and self.model not in ("logistic", "linear"):
            raise ValueError("ridge is for logistic and linear; remove it")
        if self.files and not any(self.files):
            raise ValueError("files names none; give this machine's")
        if self.regression and (self.classes or self.positive is not None):
            raise ValueError("regression has no classes; remove classes and positive")
        if self.outlier and (self.model, self.data) != ("average", "synthetic"):
            raise ValueError("outlier is for averaging synthetic vectors; remove it")
        if self.per_node and self.split != "random":
            raise ValueError("with a file for each node, the data is split already; remove split")
        return self

    @property
    def per_node(self) -> bool:
        return bool(self.files) or "{node}" in self.data

    @property
    def threshold(self) -> int:
        """The rows that a value needs before a site names it. 1 withholds nothing."""
        return self.min_count or 1

    def file_of(self, node: int) -> Path:
        if not self.files:
            return Path(self.data.replace("{node}", str(node)))
        if not self.files[node]:
            raise InputError(
                f"the data of node {node} is on another machine. List every file in task.files."
            )
        return Path(self.files[node])

    def is_in_reach(self, node: int) -> bool:
        return bool(not self.files or self.files[node]) and os.path.exists(self.file_of(node))

    def anchored(self, folder: Path) -> Self:
        """Return these settings with their paths made absolute, relative to `folder`."""
        changes: dict[str, object] = {}
        if self.files:
            changes["files"] = [it and str(folder / Path(it).expanduser()) for it in self.files]
        if self.data not in NAMED_DATA:
            changes["data"] = str(folder / Path(self.data).expanduser())
        if ":" in self.model:
            changes["model"] = str(folder / Path(self.model).expanduser())
        if self.script:
            changes["script"] = str(folder / Path(self.script).expanduser())
        return self.model_copy(update=changes)
