"""A study: one of the paper's experiments, as a file of settings and sweeps."""

import difflib
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import Field, field_validator

from pulm.errors import InputError
from pulm.experiment.base import Section
from pulm.experiment.file import dotted
from pulm.experiment.toml import checked, read_toml

FOLDER = Path(__file__).parent / "studies"
NAMES = (
    "w-error",
    "averaging-under-loss",
    "training-under-loss",
    "inner-rounds",
    "averaging-by-topology",
    "logistic-by-topology",
    "mnist-by-topology",
)
TOPOLOGIES: dict[int, dict[str, Any]] = {
    1: {"kind": "ring", "disconnect": 0.2},
    2: {"kind": "latent", "density": 0.2, "disconnect": 0.2},
    3: {"kind": "latent", "density": 0.3, "disconnect": 0.2},
    4: {"kind": "latent", "density": 0.3, "disconnect": 0.4},
    5: {"kind": "random", "density": 0.1},
    6: {"kind": "random", "density": 0.2},
    7: {"kind": "random", "density": 0.3},
}
MOST_VALUES = 12  # More lines than this cannot be told apart.

Measure = Literal[
    "w_error", "average_error", "loss", "gradient_norm", "accuracy", "consensus_error"
]
Claim = Literal[
    "exponential-fall",
    "pulm-converges",
    "push-needs-no-loss",
    "gradient-stalls",
    "loss-overlaps",
    "accuracy-overlaps",
    "consensus-falls",
    "consensus-varies",
    "inputs-alike",
    "random-beats-latent",
    "split-matters-more",
    "topology-matters-more",
]
Value = bool | int | float | str


class Figure(Section):
    """A `[[figure]]` table: the settings to sweep, the measures to draw and the claims to judge."""

    name: str = Field(pattern=r"^[a-z0-9][a-z0-9-]{0,59}$", description="Of its files.")
    title: str
    measures: list[Measure] = Field(min_length=1)
    claims: list[Claim] = Field(default_factory=list, description="What the page judges.")
    seeds: int = Field(5, ge=1, le=1000)
    points: int = Field(200, ge=1, le=100_000, description="How often a curve is measured.")
    sweep: dict[str, Any] = Field(description="The first key makes lines, and a second panels.")
    settings: dict[str, Any] = Field(default_factory=dict)
    quick: dict[str, Any] = Field(default_factory=dict, description="Applied without --full.")

    @field_validator("sweep")
    @classmethod
    def _sweep_can_be_drawn(cls, given: dict[str, Any]) -> dict[str, list[Value]]:
        sweep = dotted(given)
        if len(sweep) not in (1, 2):
            raise ValueError("give one or two settings, as in sweep.network.loss = [0, 0.1]")
        if "seed" in sweep:
            raise ValueError("every line is run with several seeds; set `seeds` instead")
        for key, values in sweep.items():
            if not isinstance(values, list) or not all(isinstance(v, Value) for v in values):
                raise ValueError(f"{key} needs a list of numbers or words")
            if not 0 < len(set(values)) == len(values) <= MOST_VALUES:
                raise ValueError(f"{key} needs 1 to {MOST_VALUES} values, all different")
        return sweep


class Study(Section):
    """A study file: the settings and figures of one of the paper's experiments."""

    version: Literal[1] = 1
    title: str
    paper: str = Field("", description="What the paper reports.")
    settings: dict[str, Any] = Field(default_factory=dict, description="For all its figures.")
    figure: Annotated[list[Figure], Field(min_length=1)]

    @field_validator("figure")
    @classmethod
    def _names_differ(cls, figures: list[Figure]) -> list[Figure]:
        if len({figure.name for figure in figures}) < len(figures):
            raise ValueError("two figures have the same name; rename one")
        return figures


def find_studies(name: str) -> list[Path]:
    """Return the study files that a name on the command line stands for."""
    if name == "all":
        return [FOLDER / f"{each}.toml" for each in NAMES]
    if name in NAMES:
        return [FOLDER / f"{name}.toml"]
    if name.lower().endswith(".toml") or Path(name).is_file():
        return [Path(name)]
    nearest = difflib.get_close_matches(name.lower(), [*NAMES, "all"], 1, cutoff=0)[0]
    raise InputError(
        f'"{name}" is neither an experiment of the paper nor a file. Did you mean "{nearest}"? '
        "`pulm paper` lists them."
    )


def read_study(path: Path) -> Study:
    tables = read_toml(path)
    if "figure" not in tables:
        raise InputError(
            f"{path} has no [[figure]]. Start from `pulm paper {NAMES[0]} --show`, "
            "or give a single experiment to `pulm simulate`."
        )
    return checked(Study, tables, str(path))
