"""model.json: how to prepare a model's inputs, and to read its outputs."""

import json
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import Self

from pydantic import BaseModel, PositiveInt

from pulm.errors import InputError
from pulm.files import check_version, write_text

CARD = "model.json"


class Card(BaseModel):
    """The content of model.json. The first release wrote none of the fields that have a default."""

    model: str
    shape: tuple[PositiveInt, ...]
    features: list[str] | None
    classes: list[int | float | str]
    mean: list[float] | None
    scale: list[float] | None
    label: str | int | None = None
    width: PositiveInt | None = None  # of a table with no header
    label_mean: float = 0.0
    label_scale: float = 1.0
    unfinished: str | None = None  # what is wrong with the run that the model is from

    @classmethod
    def load(cls, folder: Path) -> Self:
        with suppress(OSError, ValueError, RecursionError):
            check_version(folder / CARD, content := json.loads((folder / CARD).read_bytes()), 1)
            card = cls.model_validate(content)
            means, scales = len(card.mean or ()), len(card.scale or ())
            scaling_fits = means == scales and means in (0, 1, *card.shape[:1])
            if scaling_fits and (card.features is None or (len(card.features),) == card.shape):
                return card
        raise InputError(f"{folder / CARD} is damaged. Restore it, or use `pulm summarize`.")


def mark_unfinished(folder: Path, step: int, stopped: bool, shortfalls: Sequence[str]) -> None:
    """Note in a saved model that its run was stopped or is incomplete, for whoever uses it."""
    if (stopped or shortfalls) and (folder / CARD).exists():
        said = f"Its run was stopped at step {step:,}." if stopped else " ".join(shortfalls)
        content = json.loads((folder / CARD).read_bytes()) | {"unfinished": said}
        write_text(folder / CARD, json.dumps(content, indent=2) + "\n")
