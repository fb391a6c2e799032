"""The [task] table: the model and its data."""

from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import Field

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
        description="`synthetic`, `mnist`, `cifar10`, `har`, or a path. "
        "A path with `{node}` in it gives each node its own file.",
    )
    split: Literal["random", "by-label", "dirichlet"] = Field(
        "random", description="How one data set is dealt out to the nodes."
    )
    label: str | int | None = Field(
        None, description="A table's label column, by name or position. Default: the last."
    )
    classes: list[int | float | str] | None = Field(
        None, description="Default: those found, sorted. With two, the second is +1."
    )
    batch_size: Annotated[int, Field(ge=1)] | Literal["full"] | None = Field(
        None, description="Default: `full` for logistic regression, 100 for the others."
    )
    standardize: bool | None = Field(
        None,
        description="Default: on for tables and images, off for synthetic data and per-node files.",
    )
    test_fraction: float = Field(
        0.2, ge=0, lt=1, description="The share held out where the data brings no test set."
    )
    dimension: int | None = Field(
        None,
        ge=1,
        le=100_000_000,
        description="Of synthetic vectors (default 1024) or features (default 30).",
    )
    device: str = Field("cpu", description="Where torch computes, such as `cuda:0`.")

    def anchored(self, folder: Path) -> Self:
        """These settings with their paths made absolute, taking them as relative to `folder`."""
        changes = {}
        if self.data not in NAMED_DATA:
            changes["data"] = str(folder / Path(self.data).expanduser())
        if ":" in self.model:
            changes["model"] = str(folder / Path(self.model).expanduser())
        return self.model_copy(update=changes)
