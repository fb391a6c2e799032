"""A model's scores beside those of a trivial guess, from counts that add up over sites."""

from collections import Counter
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Literal, Self

import numpy as np
from pydantic import BaseModel, NonNegativeInt, ValidationError

from pulm.arrays import Vector
from pulm.errors import InputError
from pulm.files import write_text

SCORES = "scores.json"
MAX_POINTS = 1000


class Counts(BaseModel):
    """Additive statistics of some training and test samples, in the label's own units."""

    trained: dict[int, NonNegativeInt] = {}  # the number of training samples, by class
    confusion: list[tuple[int, int, NonNegativeInt]] = []  # a class, the guess, and how often
    train: tuple[NonNegativeInt, float] = (0, 0)  # in regression: the labels' count and mean
    test: tuple[NonNegativeInt, float] = (0, 0)
    spread: float = 0  # the test labels' squared distances from their mean, summed
    errors: float = 0  # the test labels' squared distances from the predictions, summed

    @classmethod
    def of(cls, trained: Vector, labels: Vector, guesses: Vector, regression: bool) -> Self:
        if not regression:
            pairs = Counter(zip(labels.tolist(), guesses.tolist(), strict=True))
            confusion = [(*pair, count) for pair, count in sorted(pairs.items())]
            return cls(trained=Counter(trained.tolist()), confusion=confusion)
        train, test = ((len(it), float(it.sum() / max(1, len(it)))) for it in (trained, labels))
        spread, errors = (float(np.sum((labels - it) ** 2)) for it in (test[1], guesses))
        return cls(train=train, test=test, spread=spread, errors=errors)

    def __add__(self, other: "Counts") -> "Counts":
        pairs: Counter[tuple[int, int]] = Counter()
        for label, guess, count in self.confusion + other.confusion:
            pairs[label, guess] += count
        test = _pooled(self.test, other.test)
        return Counts(
            trained=Counter(self.trained) + Counter(other.trained),
            confusion=[(*pair, count) for pair, count in sorted(pairs.items())],
            train=_pooled(self.train, other.train),
            test=test,
            spread=self._squares_from(test[1]) + other._squares_from(test[1]),
            errors=self.errors + other.errors,
        )

    def _squares_from(self, guess: float) -> float:
        return self.spread + self.test[0] * (self.test[1] - guess) ** 2

    def figures(self, everyone: "Counts") -> dict[str, Any]:
        """Return the model's accuracy or error, and that of the trivial guess.

        The trivial guess is the commonest class, or the mean label, in `everyone`'s training data.
        """
        if count := sum(count for *_, count in self.confusion):
            commonest = max(sorted(everyone.trained), key=everyone.trained.__getitem__, default=0)
            right = sum(count for label, guess, count in self.confusion if guess == label)
            lucky = sum(count for label, _, count in self.confusion if commonest == label)
            return {
                "test_samples": count,
                "accuracy": right / count,
                "guess_accuracy": lucky / count,
            }
        if not (count := self.test[0]):
            return {"test_samples": 0}
        return {
            "test_samples": count,
            "rmse": (self.errors / count) ** 0.5,
            "guess_rmse": (self._squares_from(everyone.train[1]) / count) ** 0.5,
            "r2": 1 - self.errors / self.spread if self.spread else None,
        }


def _pooled(one: tuple[int, float], other: tuple[int, float]) -> tuple[int, float]:
    count = one[0] + other[0]
    return count, (one[0] * one[1] + other[0] * other[1]) / max(1, count)


class Scores(BaseModel):
    """What scores.json holds."""

    version: Literal[1] = 1
    held_out: bool
    """Whether the scores are on held-out samples. If not, they are on the training samples."""
    sites: dict[int, Counts]
    """The counts by node if each node has its own data. Otherwise there is a single entry."""
    points: list[tuple[float, float]] = []
    """In regression, some pairs of a label and its prediction, from this machine's data."""

    @property
    def total(self) -> Counts:
        return sum(self.sites.values(), Counts())

    def summary(self) -> dict[str, Any]:
        total = self.total
        sites = [{"node": node} | it.figures(total) for node, it in sorted(self.sites.items())]
        apart: Mapping[str, Any] = {"sites": sites} if len(sites) > 1 else {}
        return {"held_out": self.held_out, **total.figures(total), **apart}

    def save(self, folder: Path) -> None:
        write_text(folder / SCORES, self.model_dump_json() + "\n")

    @classmethod
    def load(cls, folder: Path) -> Self | None:
        try:
            return cls.model_validate_json((folder / SCORES).read_bytes())
        except FileNotFoundError:
            return None
        except (OSError, ValidationError):
            raise InputError(
                f"{folder / SCORES} is damaged, or from a later release. Delete it, or upgrade."
            ) from None
