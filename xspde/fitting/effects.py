"""What a fit has learnt of each covariate: its partial dependence, and its importance.

The *effect* of a value is the mean of the variable if all the sites had that value, less the
average of those means over the data (Friedman 2001). It is linear in the coefficients, so its sd is
exact. The *importance* is the root of half the mean square by which the mean changes when the
covariate is shuffled among the sites (Jansen 1999). Without interactions, that is the effect's sd.
"""

from collections.abc import Collection, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.indexing import sample
from xspde.engines.functional import in_slots
from xspde.engines.posterior import Posterior
from xspde.estimation.slopes import coefficient_errors
from xspde.inputs.inputs import Inputs
from xspde.inputs.mean.coefficients import Placed
from xspde.inputs.mean.group import Group
from xspde.inputs.mean.local import Local
from xspde.inputs.mean.term import Source

_MOST_VALUES = 20_000  # that stand for the data
_AVERAGED, _SHUFFLED = 100, 400  # rows; only interactions need the former
_GRID = 50  # even steps, and as many quantiles
_ROWS_AT_ONCE = 20_000


class Estimated(NamedTuple):
    mean: Array
    sd: Array


class Effects:
    """The covariates of the mean of variable j. All its results are on the model's scale."""

    def __init__(
        self, inputs: Inputs, posterior: Posterior, j: int, fixed: Collection[str]
    ) -> None:
        """`fixed` are the rows of the summary that were not estimated."""
        self._fixed = fixed
        self._slope_errors: dict[str, Array] = {}
        self._inputs, self._posterior, self._j = inputs, posterior, j
        self._placed = [own for own in inputs.placed if own.variable == j and own.term.sources]
        rows, replicates = np.nonzero(inputs.data.observed[:, j])
        some = sample(len(rows), _MOST_VALUES)
        self.rows = rows[some]  # the site of each of the `values`
        self._readings = {
            term: in_slots(inputs.readings(j, term), self.rows, replicates[some])
            for _, term, _ in self._placed
        }
        self.sources: dict[str, Source] = {}
        self.values: dict[str, Array] = {}  # each covariate's readings in the data
        for term, readings in self._readings.items():
            for k, source in enumerate(term.sources):
                self.sources.setdefault(source.name, source)
                self.values.setdefault(source.name, readings[:, k])

    def is_group(self, name: str) -> bool:
        return all(isinstance(own.term, Group) for own, _ in self._reading(name))

    def is_local(self, name: str) -> bool:
        return any(isinstance(own.term, Local) for own, _ in self._reading(name))

    def grid(self, name: str) -> Array:
        """The codes of its classes, or numbers that span the data and are close where those are."""
        categories, known = self.sources[name].categories, self._known(name)
        if categories is not None:
            return np.arange(len(categories), dtype=float)
        if len(np.unique(known)) <= _GRID and not (known % 1).any() and np.ptp(known) <= _GRID:
            return np.unique(known)
        levels = np.linspace(0, 1, _GRID)
        return np.union1d(np.linspace(known.min(), known.max(), _GRID), np.quantile(known, levels))

    def curve(self, name: str, at: Array) -> Estimated:
        """The effect at some readings. That of a group's label is its own offset."""
        grid = self.grid(name)
        values, which = np.unique(np.append(grid, at), return_inverse=True)
        averages = self._averages(name, values)[which]
        on_grid, wanted = averages[: len(grid)], averages[len(grid) :]
        if not self.is_group(name):
            wanted = wanted - _shares(self._known(name), grid) @ on_grid
        return self._estimated(wanted)

    def slopes(self, name: str, points: Array) -> Estimated:
        """The local slope at some Cartesian points."""
        inputs, parts = self._inputs, []
        if name not in self._slope_errors:
            row = inputs.trends[self._j].row(f"{Local.kind}_sd", name)
            number = [basis.row for basis in inputs.data.bases].index(row)
            errors = coefficient_errors(self._posterior, number, self._fixed)
            self._slope_errors[name] = inputs.basis @ errors @ inputs.basis.T
        for part in np.array_split(points, 1 + len(points) // _ROWS_AT_ONCE):
            rows = np.zeros((len(part), len(self._inputs.labels)))
            for (_, term, columns), _ in self._reading(name):
                if isinstance(term, Local):
                    rows[:, columns] = term.slopes(part)
                elif not term.is_random:
                    rows[:, columns] = 1
            parts.append(self._estimated(rows, self._slope_errors[name]))
        return Estimated(*np.concatenate(parts, axis=1))

    @cached_property
    def importance(self) -> dict[str, Estimated]:
        """Each covariate's, with its standard error by the delta method."""
        rng = np.random.default_rng(0)
        rows, others = (np.resize(rng.permutation(len(self.rows)), _SHUFFLED) for _ in range(2))
        as_given = {term: term.expand(own[rows]) for term, own in self._readings.items()}
        found = {}
        for name, values in self.values.items():
            changes = self._columns(name, rows, values[others])
            for (_, term, columns), _ in self._reading(name):
                changes[:, columns] -= as_given[term]
            moved = changes @ self._coefficients[0]
            size = np.sqrt(np.mean(moved**2) / 2)
            gradient = moved @ changes / (2 * len(moved) * size or 1)
            found[name] = Estimated(size, self._estimated(gradient[None]).sd[0])
        return found

    def _known(self, name: str) -> Array:
        return self.values[name][~np.isnan(self.values[name])]

    def _reading(self, name: str) -> Iterator[tuple[Placed, int]]:
        """The terms that read a covariate, each with its place among their readings."""
        for placed in self._placed:
            for k, source in enumerate(placed.term.sources):
                if source.name == name and source.categories == self.sources[name].categories:
                    yield placed, k

    def _columns(self, name: str, rows: Array, values: Array) -> Array:
        """The design of the terms that read a covariate, if some rows had these values of it."""
        design = np.zeros((len(rows), len(self._inputs.labels)))
        for (_, term, columns), k in self._reading(name):
            readings = self._readings[term][rows]
            readings[:, k] = values
            design[:, columns] = term.expand(readings)
        return design

    def _averages(self, name: str, values: Array) -> Array:
        rows = sample(len(self.rows), _AVERAGED)
        averages = []
        for part in np.array_split(values, 1 + len(values) * len(rows) // _ROWS_AT_ONCE):
            design = self._columns(name, np.tile(rows, len(part)), part.repeat(len(rows)))
            averages.append(design.reshape(len(part), len(rows), -1).mean(axis=1))
        return np.concatenate(averages)

    @cached_property
    def _coefficients(self) -> tuple[Array, Array]:
        """Their mean and covariance in users' units. Those of separate replicates are averaged."""
        inputs, data = self._inputs, self._inputs.data
        seen = np.flatnonzero(data.observed[:, self._j].any(axis=0)).tolist()
        replicates = seen if data.separate else [0]
        means, covariances = zip(*map(self._posterior.conditioned.mean_of, replicates), strict=True)
        covariance = np.mean(covariances, axis=0) / len(means)
        mean = inputs.origin + inputs.basis @ np.mean(means, axis=0)
        return mean, inputs.basis @ covariance @ inputs.basis.T

    def _estimated(self, rows: Array, errors: Array | None = None) -> Estimated:
        mean, covariance = self._coefficients
        variance = np.sum(rows @ (covariance if errors is None else errors) * rows, axis=1)
        return Estimated(rows @ mean, np.sqrt(np.maximum(variance, 0)))


def _shares(values: Array, grid: Array) -> Array:
    """The weights on a rising grid that average its linear interpolant over some values."""
    below, beyond = np.divmod(np.interp(values, grid, np.arange(len(grid))), 1)
    places = np.append(below, below + 1).astype(int)
    return np.bincount(places, np.append(1 - beyond, beyond), len(grid) + 1)[:-1] / len(values)
