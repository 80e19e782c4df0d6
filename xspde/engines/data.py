"""Observations as arrays: n sites, p variables, R replicates and k mean coefficients."""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.mesh.sizing import site_spacing

_SPACING_SAMPLE = 100_000


@dataclass(frozen=True, eq=False)
class ReplicateGroup:
    """Replicates with the same gaps, errors and covariates, which share one factorisation."""

    replicates: Array
    rows: Array
    observed: Array  # (m, p)
    columns: Array  # (m, p, replicates + k): the values, then the design; 0 where not observed
    error: Array  # (m, p): known variances


@dataclass(frozen=True, eq=False)
class Data:
    """The last axis of `design` and `error` has length 1 where the replicates share them."""

    points: Array  # (n, D), Cartesian
    spherical: bool
    values: Array  # (n, p, R), NaN where not observed
    design: Array  # (n, k, 1 or R)
    owner: Array  # (k,): the variable whose mean each coefficient belongs to
    error: Array  # (n, p, 1 or R): known variances
    separate: bool = False  # whether each replicate has its own mean coefficients

    @property
    def dim(self) -> int:
        return 2 if self.spherical else self.points.shape[1]

    @property
    def size(self) -> int:
        return self.values.shape[1]

    @cached_property
    def observed(self) -> Array:
        return ~np.isnan(self.values)

    @cached_property
    def present(self) -> Array:
        """(n, p): observed in any replicate."""
        return np.asarray(self.observed.any(axis=2))

    @cached_property
    def extent(self) -> float:
        """The diagonal of the sites' bounding box."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def tree(self) -> Any:
        return KDTree(self.points, balanced_tree=False)

    def spread(self, design: Array) -> Array:
        """A design (m, k) as (m, p, k), each column under its own variable."""
        return design[:, None, :] * (self.owner == np.arange(self.size)[:, None])

    @cached_property
    def groups(self) -> list[ReplicateGroup]:
        members: dict[bytes, list[int]] = {}
        for r in range(self.values.shape[2]):
            own = [part[..., r] for part in (self.design, self.error) if part.shape[2] > 1]
            key = b"".join(part.tobytes() for part in [self.observed[..., r], *own])
            members.setdefault(key, []).append(r)
        return [self._group(np.array(replicates)) for replicates in members.values()]

    def _group(self, replicates: Array) -> ReplicateGroup:
        first = replicates[0]
        rows = np.flatnonzero(self.observed[..., first].any(axis=1))
        observed = self.observed[rows, :, first]
        design = self.spread(replicate(self.design, first)[rows])
        columns = np.concatenate([self.values[:, :, replicates][rows], design], axis=2)
        error = np.where(observed, replicate(self.error, first)[rows], 0)
        return ReplicateGroup(
            replicates, rows, observed, np.where(observed[..., None], columns, 0), error
        )

    @cached_property
    def blind_spots(self) -> list[tuple[Array, Array]]:
        """Replicates whose mean is not determined, and the directions (k, ·) in which it is not.

        That is a category that a fold took away, or a variable that a replicate lacks.
        """
        k = len(self.owner)
        designs = [g.columns[..., len(g.replicates) :][g.observed] for g in self.groups]
        sets = [(g.replicates, x.T @ x) for g, x in zip(self.groups, designs, strict=True)]
        if not self.separate:
            sets = [(np.arange(self.values.shape[2]), sum((g for _, g in sets), np.zeros((k, k))))]
        found = []
        for replicates, gram in sets:
            values, vectors = np.linalg.eigh(gram)
            if (blind := values <= 1e-12 * values.max(initial=1)).any():
                found.append((replicates, vectors[:, blind]))
        return found

    def subset(self, rows: Array) -> "Data":
        parts = ("points", "values", "design", "error")
        return replace(self, **{name: getattr(self, name)[rows] for name in parts})

    def without(self, held: Array) -> "Data":
        """With the values that `held` marks taken out, and the sites that this empties."""
        rest = replace(self, values=np.where(held, np.nan, self.values))
        return rest.subset(np.flatnonzero(rest.present.any(axis=1)))

    @cached_property
    def residuals(self) -> Array:
        """The values less their least-squares mean."""
        result = self.values.copy()
        for j in range(self.size):
            rows, replicates = np.nonzero(self.observed[:, j])
            design = self.design[rows, :, replicates % self.design.shape[2]][:, self.owner == j]
            order = np.argsort(replicates, kind="stable")
            cuts: Any = np.flatnonzero(np.diff(replicates[order])) + 1 if self.separate else []
            for part in np.split(order, cuts) if design.size else []:
                at = rows[part], j, replicates[part]
                result[at] -= design[part] @ np.linalg.lstsq(design[part], result[at])[0]
        return result

    @cached_property
    def spacing(self) -> list[tuple[Array, Array]]:
        """For each variable, distinct sites that stand for its own, and their local spacing."""
        known: dict[bytes, tuple[Array, Array]] = {}
        masks = self.present.T
        for mask in masks:
            if mask.tobytes() not in known:
                points = self.points[mask]
                share = min(1.0, _SPACING_SAMPLE / max(len(points), 1))
                points = points[sample(len(points), _SPACING_SAMPLE)]
                site = distinct(np.rint((points - points[:1]) / (1e-7 * self.extent or 1)))[1]
                _, first, counts = np.unique(site, return_index=True, return_counts=True)
                points = points[first]
                spacing = site_spacing(points, self.dim, counts > 1) * share ** (1 / self.dim)
                known[mask.tobytes()] = points, spacing
        return [known[mask.tobytes()] for mask in masks]


def replicate(array: Array, number: int) -> Array:
    """One replicate's part of an array whose last axis may be shared."""
    return array[..., number % array.shape[-1]]


def sample(count: int, most: int) -> Array:
    """At most `most` of `count` indices, in order, and the same on every call."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(0).choice(count, most, replace=False))


def sample_each(masks: Iterable[Array], most: int) -> Array:
    """The rows in a sample of each mask's, so that a variable with few sites keeps them all."""
    rows = [np.flatnonzero(mask) for mask in masks]
    return np.unique(np.concatenate([own[sample(len(own), most)] for own in rows]))


def distinct(points: Array) -> tuple[Array, Array]:
    """The distinct points, and which of them each point is."""
    order = np.lexsort(points.T)
    new = np.ones(len(points), bool)
    new[1:] = np.diff(points[order], axis=0).any(axis=1)
    inverse = np.empty(len(points), np.intp)
    inverse[order] = np.cumsum(new) - 1
    return points[order[new]], inverse
