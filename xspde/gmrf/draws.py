"""Random numbers that do not depend on how the draws are batched."""

from collections.abc import Sequence
from typing import TypeAlias, TypeVar

import numpy as np

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.common.types import Seed

# One generator for each draw.
Streams: TypeAlias = Sequence[np.random.Generator]
_Items = TypeVar("_Items", Array, Streams)

BATCH = 32  # draws at a time
_ZERO_PIVOT = 1e-13  # of the variance on the diagonal; a smaller pivot is rounding error


def entropy(seed: Seed) -> int:
    """One number that stands for a seed, a generator, or None."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise SPDEValueError(
            f"seed is {seed!r}.", "Give a whole number from 0 up, a NumPy Generator or None."
        ) from None


def streams(root: int, numbers: Sequence[int]) -> Streams:
    """A separate generator for each numbered draw."""
    return [np.random.default_rng([root, int(number)]) for number in numbers]


def batches(items: _Items) -> list[_Items]:
    """A few draws at a time, because each takes a vector as long as the mesh."""
    return [items[start : start + BATCH] for start in range(0, len(items), BATCH)]


def white(generators: Streams, *shape: int) -> Array:
    """Standard normal numbers (*shape, draws)."""
    return np.stack([generator.standard_normal(shape) for generator in generators], axis=-1)


def square_root(covariance: Array) -> Array:
    """Lower triangular L with L Lᵀ = covariance, for matrices (..., p, p) that may be singular.

    This is Cholesky's method, with a column of zeros wherever the pivot vanishes.
    """
    root = np.zeros_like(covariance)
    for j in range(covariance.shape[-1]):
        explained = (root[..., j:, :j] * root[..., j, None, :j]).sum(axis=-1)
        column = covariance[..., j:, j] - explained
        pivot = column[..., :1]
        vanishes = pivot <= _ZERO_PIVOT * np.abs(covariance[..., j, j, None])
        root[..., j:, j] = column / np.sqrt(np.where(vanishes, np.inf, pivot))
    return root
