"""A user's rule in a script: one for each piece of the model, kept from step to step.

A step may be void, and then leaves no trace. So every step begins from what the rule remembered at
the end of the last step that counted, with the x that the model has now.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.errors import RunError
from pulm.rules.base import Rule, State


class KeptRules:
    """The rules of one optimizer's pieces, and what they remember."""

    def __init__(self) -> None:
        self._layout = ""
        self._rules: dict[int, Rule] = {}
        self._states: dict[int, State] = {}

    def resume(self, layout: str, piece: int, x: Vector, make: Callable[[], Rule]) -> Rule:
        """Return the piece's rule, ready for a step. Other trained tensors get new rules."""
        if layout != self._layout:
            self._layout, self._rules, self._states = layout, {}, {}
        if piece not in self._rules:
            self._rules[piece] = make()
        rule = self._rules[piece]
        if piece not in self._states:
            self.commit({piece: rule.state()})
        rule.restore(self._states[piece] | {"x": x})
        if not np.array_equal(rule.x, x):
            raise RunError('in a script, a rule must remember x as "x". Add it to `remembers`.')
        return rule

    def commit(self, states: Mapping[int, State]) -> None:
        """Keep what the rules remember after a step that has counted. The model holds their x."""
        for piece, state in states.items():
            self._states[piece] = {name: array for name, array in state.items() if name != "x"}

    def state_dict(self) -> dict[str, Any]:
        """Return the states as tensors, which `torch.load` opens without running any code."""
        import torch

        pieces = {
            piece: {name: torch.tensor(array) for name, array in state.items()}
            for piece, state in self._states.items()
        }
        return {"layout": self._layout, "pieces": pieces} if any(pieces.values()) else {}

    def load_state_dict(self, saved: Mapping[str, Any]) -> None:
        self._layout = saved.get("layout", "")
        self._states = {
            int(piece): {name: tensor.numpy(force=True) for name, tensor in state.items()}
            for piece, state in saved.get("pieces", {}).items()
        }
