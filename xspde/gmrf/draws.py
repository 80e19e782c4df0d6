"""Random numbers that do not depend on how the draws are batched."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from xspde.common import Array

_BATCH = 32
Streams = Sequence[np.random.Generator]


def entropy(seed: Any) -> int:
    """One number that stands for a seed, a generator, or None."""
    try:
        return int(np.random.default_rng(seed).integers(2**63))
    except (TypeError, ValueError):
        raise ValueError(
            f"seed is {seed!r}. Give a whole number from 0 up, a NumPy Generator or None."
        ) from None


def streams(root: int, numbers: Sequence[int]) -> Streams:
    """A generator of its own for each numbered draw."""
    return [np.random.default_rng([root, int(number)]) for number in numbers]


def batches(items: Any) -> list[Any]:
    """A few draws at a time, because each takes a vector as long as the mesh."""
    return [items[start : start + _BATCH] for start in range(0, len(items), _BATCH)]


def white(generators: Streams, *shape: int) -> Array:
    """Standard normal numbers (*shape, draws)."""
    return np.stack([generator.standard_normal(shape) for generator in generators], axis=-1)


def square_root(covariance: Array) -> Array:
    """Lower triangular roots of matrices (..., p, p) that may be singular."""
    root = np.zeros_like(covariance)
    for j in range(covariance.shape[-1]):
        rest = covariance[..., j:, j] - (root[..., j:, :j] * root[..., j, None, :j]).sum(axis=-1)
        alive = rest[..., :1] > 1e-13 * np.abs(covariance[..., j, j, None])
        root[..., j:, j] = alive * rest / np.sqrt(np.where(alive, rest[..., :1], 1))
    return root
