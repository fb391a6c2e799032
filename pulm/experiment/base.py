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
    """The rule's name in figures. The default is the name of its class."""
    averages: ClassVar[bool] = False
    """Whether the rule averages the nodes' initial x, without gradients. Otherwise it trains."""
    several_rounds: ClassVar[bool] = False
    """Whether `algorithm.rounds` and `schedule` set a step's rounds. Otherwise it has one."""
    tracks_w: ClassVar[bool] = False
    """Whether the rule sets `w`, and so has a W error and a certificate."""
    takes_tolerance: ClassVar[bool] = False
    """Whether a run may stop once every node's certificate is at most `algorithm.tolerance`."""
    takes_local_steps: ClassVar[bool] = True
    """Whether, in training, g may stand for many optimizer steps, and momentum may move x.

    It is true by default. Set it to false if the rule needs g to be a true gradient.
    """
    takes_loss: ClassVar[bool] = False
    """Whether g holds the gradient and then the loss, on all samples of `logistic` or `linear`."""
    second_order: ClassVar[bool] = False
    """Whether g holds the gradient, then the loss, then the d × d numbers of the Hessian."""
    takes_bits: ClassVar[bool] = False
    """Whether the first d numbers of the rule's messages may be rounded to `algorithm.bits`.

    Such a rule must give equal weights to the messages that it hears, or set `coefficients`.
    In a message of `Part`s, the parts that have no dtype of their own are rounded.
    """
    mixings: ClassVar[tuple[str, ...]] = ("uniform",)
    """The values of `algorithm.mixing` that the rule accepts. The first is the default."""
    needs_out_degree: ClassVar[bool] = False
    """Whether a node must know its out-degree.

    Only the built-in Push baselines need it, and only the simulator runs them.
    """

    class Settings(Section):
        """The rule's own keys in [algorithm], declared as the fields of a pydantic model."""
