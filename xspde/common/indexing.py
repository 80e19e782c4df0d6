"""Samples, distinct rows and groups of indices, which are the same on every call."""

from collections.abc import Iterable

import numpy as np

from xspde.common import Array


def sample(count: int, most: int) -> Array:
    """At most `most` of `count` indices, in order, and the same on every call."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def sample_each(masks: Iterable[Array], most: int) -> Array:
    """The rows in a sample of each mask's, so that a variable with few sites keeps them all."""
    samples = []
    for mask in masks:
        rows = np.flatnonzero(mask)
        samples.append(rows[sample(len(rows), most)])
    return np.unique(np.concatenate(samples))


def spread_out(points: Array, first: int, most: int, closest: float = 0.0) -> tuple[Array, float]:
    """Some points, each the farthest from those before it, and that distance for the last.

    They begin with the point of the number `first`, and none lie nearer together than `closest`.
    """
    chosen = [first]
    distance = np.linalg.norm(points - points[first], axis=1)
    gap = distance.max()
    while len(chosen) < min(most, len(points)) and distance.max() >= closest:
        chosen.append(int(distance.argmax()))
        gap = distance[chosen[-1]]
        distance = np.minimum(distance, np.linalg.norm(points - points[chosen[-1]], axis=1))
    return points[chosen], float(gap)


def distinct(points: Array) -> tuple[Array, Array]:
    """The distinct points, and which of them each point is."""
    order = np.lexsort(points.T)
    new = np.ones(len(points), bool)
    new[1:] = np.diff(points[order], axis=0).any(axis=1)
    inverse = np.empty(len(points), np.intp)
    inverse[order] = np.cumsum(new) - 1
    return points[order[new]], inverse


def indices_by_label(labels: Array) -> list[Array]:
    """For each distinct label in rising order, the indices that have it."""
    if len(labels) == 0:
        return []
    order = np.argsort(labels, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(labels[order])) + 1)
