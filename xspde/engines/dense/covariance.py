"""A field's covariance among some values, without a mesh. For v and w of the variables i and j,

    C_vw = Σ_scales C_ij(‖x_v − x_w‖),

where x are the places at which a scale is read. So the parameters enter through each scale's table
of C and its places. As in `engine.py` one folder up, the work has three stages:

    Tabulator (the sites)  →  Tables (of one process)  →  TabulatedCovariance (among some values).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.common.threads import parallel_map
from xspde.engines.coefficients import Coefficients, Key
from xspde.engines.dense import kernels, tables
from xspde.engines.dense.kernels import Knots, Readings
from xspde.engines.dense.places import IsotropicMap, radius_for
from xspde.gmrf.projector import max_displacement
from xspde.model.process import Process, SystemSum

NUMBERS_AT_ONCE = 2_000_000  # in a batch of covariances with targets, or of sums by knot
_SAME_PLACE = 1e-11  # of the extent
_MOST_RATIO = 35  # of ranges, and
_MOST_SHIFT = 20  # in extents, that a fit can reach


class Tabulator:
    """Makes tables for some sites. With `chordal`, distances on the sphere are straight lines.

    `part` begins the keys of its coefficients, for an engine that has several fields.
    """

    def __init__(
        self, points: Array, spherical: bool, process: Process, *, chordal: bool, part: str = ""
    ) -> None:
        self.points = points
        self.chart = IsotropicMap.around(points, spherical)
        self.radius = radius_for(spherical, chordal)
        self._extent = float(np.linalg.norm(np.ptp(points, axis=0)))
        self._size = self._extent if self._extent > 0 else float(process.ranges.min())
        self._part = part
        self.places_move = not process.isotropic
        self.knots = self._knots_for_sites(process)

    def _knots_for_sites(self, process: Process) -> Knots:
        """Knots for all the distances between the sites' places, wherever a fit moves them."""
        sites = np.unique(self.points, axis=0)
        shortest = KDTree(sites).query(sites, 2)[0][:, 1].min() if len(sites) > 1 else 0.0
        longest = 2 * self._extent  # an arc is longer than its chord
        if isinstance(process, SystemSum):
            if not process.symmetric:
                shortest = 0.0
                longest += _MOST_SHIFT * self._extent + 2 * max_displacement(process)
            ratios = [
                system.anisotropy[0] for system in process.systems if system.stretch is not None
            ]
            if ratios:
                stretch = max(*ratios, _MOST_RATIO) ** (1 if self.chart.spherical else 0.5)
                shortest, longest = shortest / stretch, longest * stretch
        return self.knots_between(shortest / 2, longest)

    def knots_between(self, shortest: float, longest: float) -> Knots:
        if self.radius > 0:
            longest = min(longest, np.pi * self.radius)
        shortest = max(shortest, _SAME_PLACE * self._size)
        return Knots.between(shortest, longest, self.radius)

    def table_key(self, scale: int) -> Key:
        return Key(f"{self._part}table", scale)

    def places_key(self, scale: int) -> Key:
        return Key(f"{self._part}places", scale)

    def coefficients(self, process: Process) -> Coefficients:
        coefficients = {}
        for number, scale in enumerate(process.scales):
            coefficients[self.table_key(number)] = self.chart.table(scale, self.knots)
            if self.places_move:
                coefficients[self.places_key(number)] = self.chart.places(self.points, scale)
        return coefficients

    def at(self, process: Process) -> "Tables":
        return Tables(self, process)


class TargetScale(NamedTuple):
    """One scale's part of the covariances with some targets."""

    number: int
    places: Array  # of the targets: (t, 1 or p, D)
    knots: Knots
    table: Array

    def readings(self, rows: Array | slice) -> Readings:
        places = self.places[rows]
        return _readings(places, np.ones((len(places), self.table.shape[1]), bool))


class Tables:
    """Each scale's table, and its places for all the sites."""

    def __init__(self, tabulator: Tabulator, process: Process) -> None:
        self.tabulator = tabulator
        self.process = process
        chart, points, scales = tabulator.chart, tabulator.points, process.scales
        for scale in scales:
            chart.check_seam(points, scale)
        self.tables = [chart.table(scale, tabulator.knots) for scale in scales]
        self.places = [chart.places(points, scale) for scale in scales]
        self.slopes = []
        if tabulator.places_move:
            self.slopes = [tables.slopes(table, tabulator.knots) for table in self.tables]
        self._for_targets: dict[tuple[int, Knots], Array] = {}

    def among(self, rows: Array, observed: Array) -> "TabulatedCovariance":
        return TabulatedCovariance(self, rows, observed)

    def numbers(self, scale: int | None) -> list[int]:
        """One scale, or all of them."""
        return list(range(len(self.tables))) if scale is None else [scale]

    def variance(self, scale: int | None = None) -> Array:
        """The covariance (p, p) at one site, if its variables are read at one place."""
        return np.sum([self.tables[number][0] for number in self.numbers(scale)], axis=0)

    def variance_at(self, points: Array, scale: int | None = None) -> Array:
        """The variance at some points: (t, p)."""
        return np.tile(self.variance(scale).diagonal(), (len(points), 1))

    def sum_variances(self, points: Array, columns: Array) -> Array:
        """(c,): the variance of the field's product with each column (t, p, c) at some points."""
        (t, p, count), parts = columns.shape, self.targets(points)

        def from_rows(rows: Array) -> Array:
            """The sum over the pairs among some rows, plus twice that with later rows."""
            rest = slice(rows[0], None)
            matrix = np.zeros((len(rows) * p, (t - rows[0]) * p))
            for part in parts:
                readings = part.readings(rows), part.readings(rest)
                kernels.interpolate(*readings, part.knots, part.table, False, matrix)
            matrix[:, len(matrix) :] *= 2
            products = matrix @ columns[rest].reshape(-1, count)
            return np.sum(columns[rows].reshape(-1, count) * products, axis=0)

        batches = np.array_split(np.arange(t), min(t, 1 + (t * p) ** 2 // NUMBERS_AT_ONCE))
        return np.sum(parallel_map(from_rows, batches), axis=0)

    def targets(self, points: Array, scale: int | None = None) -> list[TargetScale]:
        tabulator, parts = self.tabulator, []
        for number in self.numbers(scale):
            process = self.process.scales[number]
            places = tabulator.chart.places(points, process)
            everywhere = np.concatenate([places, self.places[number]])
            diagonal = np.linalg.norm(np.ptp(everywhere, axis=(0, 1)))
            knots = tabulator.knots_between(0, 2 * diagonal)
            if (number, knots) not in self._for_targets:
                self._for_targets[number, knots] = tabulator.chart.table(process, knots)
            parts.append(TargetScale(number, places, knots, self._for_targets[number, knots]))
        return parts


def _readings(places: Array, observed: Array) -> Readings:
    """The `observed` values (m, p) of sites whose `places` are (m, 1 or p, D)."""
    site, variable = np.nonzero(observed)
    if places.shape[1] == 1:
        return Readings(places[:, 0].copy(), site.copy(), variable.copy())
    return Readings(places[observed], np.arange(len(site)), variable.copy())


class TabulatedCovariance:
    """The covariance C among the `observed` values (m, p) of some sites, taken site by site."""

    def __init__(self, owner: Tables, rows: Array, observed: Array) -> None:
        self._owner = owner
        self._tabulator = owner.tabulator
        self._knots = owner.tabulator.knots
        self._rows = rows
        self._observed = observed
        self._readings = [_readings(places[rows], observed) for places in owner.places]
        self._size = int(observed.sum())

    def upper(self) -> Array:
        """The upper triangle of C."""
        matrix = np.zeros((self._size, self._size))
        for readings, table in zip(self._readings, self._owner.tables, strict=True):
            kernels.interpolate(readings, readings, self._knots, table, True, matrix)
        return matrix

    def matrix(self) -> Array:
        return _mirrored(self.upper())

    def sensitivity(self, in_matrix: Array) -> Coefficients:
        """The derivatives in the tables, from the upper triangle of a derivative in C."""
        sensitivity = {}
        for scale, readings in enumerate(self._readings):
            in_table = np.zeros_like(self._owner.tables[scale])
            kernels.sum_into_table(readings, self._knots, in_matrix, in_table)
            sensitivity[self._tabulator.table_key(scale)] = in_table
            if self._tabulator.places_move:
                in_places = self._place_sensitivity(scale, in_matrix)
                sensitivity[self._tabulator.places_key(scale)] = in_places
        return sensitivity

    def _place_index(self, scale: int) -> tuple[Array, Array]:
        """Where each value's place lies among those of all the sites (n, 1 or p)."""
        site, variable = np.nonzero(self._observed)
        is_shifted = self._owner.places[scale].shape[1] > 1
        return self._rows[site], variable if is_shifted else np.zeros_like(variable)

    def _gradients(self, scale: int) -> Iterator[Array]:
        """For each axis, the upper triangle of ∂C_vw / ∂x_v. The lower one is minus its mirror."""
        readings, slopes = self._readings[scale], np.zeros((self._size, self._size))
        kernels.interpolate(
            readings, readings, self._knots, self._owner.slopes[scale], True, slopes
        )
        for x in self._owner.places[scale][self._place_index(scale)].T:
            yield slopes * (x[:, None] - x)

    def _place_sensitivity(self, scale: int, in_matrix: Array) -> Array:
        sensitivity = np.zeros_like(self._owner.places[scale])
        for axis, gradient in enumerate(self._gradients(scale)):
            gradient *= in_matrix
            by_value = 2 * (gradient.sum(axis=1) - gradient.sum(axis=0))
            np.add.at(sensitivity[..., axis], self._place_index(scale), by_value)
        return sensitivity

    def derivative(self, tangents: Coefficients, parameter: int) -> Array | None:
        """∂C in one parameter, or None if that does not move it."""
        matrix = np.zeros((self._size, self._size))
        for scale, readings in enumerate(self._readings):
            table = tangents[self._tabulator.table_key(scale)][parameter]
            if table.any():
                kernels.interpolate(readings, readings, self._knots, table, True, matrix)
            if not self._tabulator.places_move:
                continue
            moves = tangents[self._tabulator.places_key(scale)][parameter][self._place_index(scale)]
            if moves.any():
                for t, upper in zip(moves.T, self._gradients(scale), strict=True):
                    matrix += upper * (t[:, None] - t)
        return _mirrored(matrix) if matrix.any() else None

    def derivatives_times(self, w: Array, tangents: Coefficients) -> Array:
        """∂C w (values, c, q), for columns w (values, c)."""
        total = np.zeros(())
        for scale in range(len(self._readings)):
            of_table = tangents[self._tabulator.table_key(scale)]
            total = total + self._through_table(scale, w, of_table)
            if self._tabulator.places_move:
                of_places = tangents[self._tabulator.places_key(scale)]
                total = total + self._through_places(scale, w, of_places)
        return total

    def _through_table(self, scale: int, w: Array, tangents: Array) -> Array:
        """∂C w through one scale's table, whose tangents are (q, knots, p, p)."""
        readings = self._readings[scale]
        q, knots, p, _ = tangents.shape
        count = w.shape[1]
        # The table is symmetric, so its last axis can stand for the variable of the result.
        by_knot = tangents.transpose(1, 2, 3, 0).reshape(knots * p, p * q)
        # These sums serve all the parameters, so no derivative of C is ever formed.
        batches = 1 + len(readings.places) * count * knots * p // NUMBERS_AT_ONCE
        by_place = []
        for centres in np.array_split(readings.places, batches):
            sums = np.zeros((len(centres), count, knots, p))
            kernels.sum_by_knot(centres, readings, self._knots, w, sums)
            by_place.append((sums.reshape(-1, knots * p) @ by_knot).reshape(-1, count, p, q))
        return np.concatenate(by_place)[readings.place_of, :, readings.variables]

    def _through_places(self, scale: int, w: Array, tangents: Array) -> Array:
        """∂C w through one scale's places, whose tangents are (q, n, 1 or p, D).

        With the gradients E and the tangents t along one axis, ∂C_vw = E_vw (t_v − t_w).
        """
        site, variable = self._place_index(scale)
        derivatives = np.zeros((*w.shape, len(tangents)))
        for axis, upper in enumerate(self._gradients(scale)):
            t = tangents[:, site, variable, axis].T[:, None]
            moved = (t * w[..., None]).reshape(len(w), w.shape[1] * len(tangents))
            derivatives += t * (upper @ w - upper.T @ w)[..., None]
            derivatives -= (upper @ moved - upper.T @ moved).reshape(derivatives.shape)
        return derivatives

    def with_targets(self, parts: list[TargetScale], rows: Array) -> Array:
        """The covariance between some of the targets and the values: (rows · p, values)."""
        matrix = np.zeros((len(rows) * self._observed.shape[1], self._size))
        for part in parts:
            sites = self._readings[part.number]
            kernels.interpolate(part.readings(rows), sites, part.knots, part.table, False, matrix)
        return matrix

    def with_points(self, points: Array, scale: int | None = None) -> Array:
        """The covariance between some points and the values: (t · p, values)."""
        return self.with_targets(self._owner.targets(points, scale), np.arange(len(points)))


def _mirrored(upper: Array) -> Array:
    return upper + np.triu(upper, 1).T
