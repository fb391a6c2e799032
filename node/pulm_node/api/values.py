"""Flattening the argument of `average` into one float64 vector, and restoring its structure."""

import zlib
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pulm.arrays import Vector
from pulm.errors import InputError

LONGEST_LAYOUT = 200


class Values:
    """An array or a tensor, or dicts and lists of them, flattened into one vector.

    A list of arrays of one shape is stacked into a single array.
    """

    def __init__(self, given: Any) -> None:
        self._tree = _arrays(given)
        leaves = [leaf.ravel().view(np.float64) for leaf in _leaves(self._tree)]
        self.vector: Vector = leaves[0] if len(leaves) == 1 else np.concatenate([[], *leaves])
        self.layout = _layout(self._tree)
        if len(self.layout) > LONGEST_LAYOUT:
            checksum = zlib.crc32(self.layout.encode(errors="replace"))
            self.layout = f"{self.layout[:LONGEST_LAYOUT]}… ({checksum:08x})"

    def like(self, vector: Vector) -> Any:
        """Return the original structure, with new arrays that hold the vector's numbers."""
        tree, at = _empty_like(self._tree), 0
        for leaf in _leaves(tree):
            numbers = leaf.reshape(-1).view(np.float64)
            numbers[:], at = vector[at : at + len(numbers)], at + len(numbers)
        return tree


def _empty_like(tree: Any) -> Any:
    if isinstance(tree, dict):
        return {key: _empty_like(value) for key, value in tree.items()}
    return [*map(_empty_like, tree)] if isinstance(tree, list) else np.empty_like(tree)


def _arrays(given: Any) -> Any:
    """Return the same structure, with a contiguous array for each leaf. It may be the user's."""
    if isinstance(given, Mapping):
        return {key: _arrays(value) for key, value in given.items()}
    if hasattr(given, "detach"):  # A torch tensor, which may have a type that numpy lacks.
        given = given.detach().cpu().to_dense()
        given = (given.cdouble() if given.is_complex() else given.double()).numpy(force=True)
    with suppress(ValueError, TypeError, RuntimeError):
        given = _masked_as_nan(given)
        return np.asarray(given, complex if np.iscomplexobj(given) else float, order="C")
    if not isinstance(given, list | tuple):
        raise InputError(
            f"cannot average a {type(given).__name__}. Give numbers, arrays or tensors, "
            "or dicts and lists of them."
        )
    parts = [_arrays(part) for part in given]
    alike = all(isinstance(it, np.ndarray) and it.shape == parts[0].shape for it in parts)
    return np.array(parts) if alike else parts


def _masked_as_nan(given: Any) -> Any:
    """Put NaN in place of masked entries, since `np.asarray` would uncover what lies under them."""
    if isinstance(given, list | tuple) and given and not isinstance(given[0], int | float):
        return [*map(_masked_as_nan, given)]
    is_masked = isinstance(given, np.ndarray) and hasattr(given, "mask")
    return np.where(given.mask, np.nan, given) if is_masked else given


def _leaves(tree: Any) -> Iterator[Vector]:
    if isinstance(tree, np.ndarray):
        yield tree
    else:  # Nodes may have built a dict in different orders.
        for part in (
            [tree[key] for key in sorted(tree, key=repr)] if isinstance(tree, dict) else tree
        ):
            yield from _leaves(part)


def _layout(tree: Any) -> str:
    if isinstance(tree, dict):
        return "{" + ", ".join(f"{k!r}: {_layout(tree[k])}" for k in sorted(tree, key=repr)) + "}"
    if isinstance(tree, list):
        return "[" + ", ".join(map(_layout, tree)) + "]"
    return f"{'complex ' * np.iscomplexobj(tree)}shape {tree.shape}"
