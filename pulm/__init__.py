"""Decentralized averaging and training over a network that drops messages.

The public names are those in `__all__` here, in `pulm_node` and in `pulm_cli`. They are imported
on first use, so that a process loads only what it needs.
"""

from importlib import import_module
from typing import TYPE_CHECKING

from pulm.errors import InputError, PulmError, RunError

if TYPE_CHECKING:
    from pulm.arrays import Heard
    from pulm.experiment import Experiment, load_experiment
    from pulm.prediction import predict
    from pulm.prediction.output import Predictions
    from pulm.rules.base import Rule
    from pulm.rules.contract import check_rule
    from pulm.rules.parts import Part
    from pulm.runs.summary import Result
    from pulm.simulator import simulate

__all__ = [
    "Experiment",
    "Heard",
    "InputError",
    "Part",
    "Predictions",
    "PulmError",
    "Result",
    "Rule",
    "RunError",
    "check_rule",
    "load_experiment",
    "predict",
    "simulate",
]
_HOMES = {
    "Experiment": "pulm.experiment",
    "Heard": "pulm.arrays",
    "load_experiment": "pulm.experiment",
    "predict": "pulm.prediction",
    "Part": "pulm.rules.parts",
    "Predictions": "pulm.prediction.output",
    "Result": "pulm.runs.summary",
    "Rule": "pulm.rules.base",
    "check_rule": "pulm.rules.contract",
    "simulate": "pulm.simulator",
}


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'pulm' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)
