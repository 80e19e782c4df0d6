"""The shift (p, d) of each variable's pattern against the first's, for `asymmetric=True`.

The coordinates are the shifts of all variables but the first, in quarters of the shortest range.
A shift slides the sites across the cells, and the likelihood gains or loses a little by where they
fall. Its gradient follows those ripples, so the group finds its own peak, from values a few edges
apart.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.spatial import KDTree

from xspde.common import Array
from xspde.engines.data import Data, sample
from xspde.gmrf.projector import displace
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum
from xspde.parameters.field.peak import smooth_peak
from xspde.parameters.group import Coordinate, Peak, RoughGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import REAL, Labels, Row, Section

_BOUND = 20  # five ranges
_PEAK_RADIUS = 1.5  # edges
_LAGS_PER_AXIS = {1: 41, 2: 17, 3: 9}
_LEAST_SITES = 10
_MOST_SITES = 20_000
_MOST_MATCHED = 1500


class Shift(RoughGroup):
    key = "shift"

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return options.asymmetric

    def __init__(self, setup: Setup) -> None:
        shortest_range = float(setup.guess.range.min())
        self._unit = shortest_range / 4
        self._dim = setup.data.dim
        start = _shift_of(setup.start)
        if start is None:
            start = _best_lags(setup.data, shortest_range)
        theta = (start - start[0]) / self._unit
        self.coordinates = [
            Coordinate(name, theta[j, axis], -_BOUND, _BOUND)
            for name, j, axis in _components(setup.names, self._dim)
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        shift = np.vstack([np.zeros(self._dim), self._unit * theta.reshape(-1, self._dim)])
        return _shifted(parameters, shift)

    def find_peak(self, objective: Callable[[Array], float], start: Array, edge: float) -> Peak:
        return smooth_peak(objective, start, _PEAK_RADIUS * edge / self._unit)

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if _shift_of(parameters.process) is None:
            return []
        return [
            Row(name, partial(_against_first, j, axis), REAL, Section.SHAPE, labels.length)
            for name, j, axis in _components(labels.names, parameters.process.dim)
        ]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return _shift_of(parameters.process)

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return _shifted(parameters, np.array(stored))


def _components(names: tuple[str, ...], dim: int) -> list[tuple[str, int, int]]:
    """The row's name, the variable and the axis of each number that is estimated."""
    return [
        (f"shift_{'xyz'[axis]}[{names[j]}]", j, axis)
        for j in range(1, len(names))
        for axis in range(dim)
    ]


def _shift_of(process: Process | None) -> Array | None:
    return process.shift if isinstance(process, SystemSum) else None


def _shifted(parameters: Parameters, shift: Array) -> Parameters:
    return replace(parameters, process=replace(parameters.spde, shift=shift))


def _against_first(j: int, axis: int, parameters: Parameters) -> float:
    shift = parameters.spde.shift
    assert shift is not None
    return shift[j, axis] - shift[0, axis]


def _best_lags(data: Data, shortest_range: float) -> Array:
    """For each variable, the lag at which its local detail best matches the first variable's.

    The likelihood has side peaks in the shift, so the search has to begin near the right one.
    """
    longest = min(shortest_range, data.extent / 4)
    axis = np.linspace(-longest, longest, _LAGS_PER_AXIS[data.dim])
    lags = np.stack(np.meshgrid(*[axis] * data.dim), axis=-1).reshape(-1, data.dim)
    fullest = int(data.observed.sum(axis=(0, 1)).argmax())
    first_points, first_detail = _local_detail(data, 0, fullest)
    matched = sample(len(first_points), _MOST_MATCHED)

    best = np.zeros((data.size, data.dim))
    for j in range(1, data.size):
        points, detail = _local_detail(data, j, fullest)
        if min(len(points), len(first_points)) < _LEAST_SITES:
            continue
        tree = KDTree(points)
        scores = []
        for lag in lags:
            moved = displace(first_points[matched], -lag, data.spherical)[0]
            distance, nearest = tree.query(moved)
            weight = np.exp(-((4 * distance / longest) ** 2))
            agreement = weight @ (first_detail[matched] * detail[nearest])
            scores.append(abs(agreement) / (np.linalg.norm(weight) + 1))
        best[j] = lags[np.argmax(scores)]
    return best


def _local_detail(data: Data, j: int, replicate: int) -> tuple[Array, Array]:
    """A variable's sites, and each one's value less the mean of its neighbours'."""
    rows = np.flatnonzero(data.observed[:, j, replicate])
    rows = rows[sample(len(rows), _MOST_SITES)]
    points, values = data.points[rows], data.residuals[rows, j, replicate]
    if len(rows) < _LEAST_SITES:
        return points, values
    count = int(np.clip(len(rows) // 20, 5, 100))
    neighbours = KDTree(points).query(points, count)[1]
    return points, values - values[neighbours].mean(axis=1)
