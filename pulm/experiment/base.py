"""The base classes that settings rest on: a table of settings, and the traits of a rule."""

from abc import ABC
from typing import ClassVar

from pydantic import BaseModel, ConfigDict


class Section(BaseModel):
    """A table of settings. It is frozen, and refuses unknown keys and wrong types."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        strict=True,
        allow_inf_nan=False,
        defer_build=True,
    )


class RuleTraits(ABC):  # noqa: B024
    """What a rule declares about itself, so that settings can be checked against it.

    `pulm.Rule` derives from this class, and adds the arithmetic.
    """

    title: ClassVar[str] = ""
    """Its name in figures. Default: that of its class."""
    averages: ClassVar[bool] = False
    """It finds the mean of the nodes' first x, and gets no gradients. Otherwise it trains."""
    several_rounds: ClassVar[bool] = False
    """`algorithm.rounds` and `schedule` give the rounds in a step. Otherwise there is one."""
    tracks_w: ClassVar[bool] = False
    """It sets `w`, so it has a W error and a certificate."""
    takes_tolerance: ClassVar[bool] = False
    """It may be stopped once every node's certificate is at most `algorithm.tolerance`."""
    takes_local_steps: ClassVar[bool] = True
    """If it trains, g may stand for many steps of an optimizer, and momentum may move its x."""
    second_order: ClassVar[bool] = False
    """Its g goes on with the loss, and then the d × d numbers of the Hessian."""
    takes_bits: ClassVar[bool] = False
    """The first d numbers of its messages may be rounded. It gives those that it hears equal
    weights, or sets `coefficients`."""
    mixings: ClassVar[tuple[str, ...]] = ("uniform",)
    """The values of `algorithm.mixing` that it takes. The first is the default."""
    needs_out_degree: ClassVar[bool] = False
    """Only our Push baselines do, and only the simulator runs them."""

    class Settings(Section):
        """Further keys of [algorithm], as the fields of a pydantic model."""
