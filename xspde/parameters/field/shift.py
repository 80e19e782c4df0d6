"""The shift (p, d) of each variable's pattern against the first's, for `asymmetric=True`.

The coordinates are the shifts of all variables but the first, in quarters of the shortest range.
A shift slides the sites across the cells, and the likelihood gains or loses a little by where they
fall. Its gradient follows those ripples, so the group finds its own peak, from values a few edges
apart.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.model.parameters import Parameters
from xspde.model.process import Process, SystemSum
from xspde.parameters.field.lags import matching_lags
from xspde.parameters.field.peak import smooth_peak
from xspde.parameters.group import Coordinate, Peak, RoughGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.peaked import PeakedGroup, Start
from xspde.parameters.rows import REAL, Labels, Row, Section

_BOUND = 20  # five ranges
_PEAK_RADIUS = 1.5  # edges


class Shift(RoughGroup, PeakedGroup):
    key = "shift"
    has_walls = True  # a long shift reads the field off its mesh

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return options.asymmetric

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._unit = float(setup.guess.range.min()) / 4
        self._dim = setup.data.dim
        start = _shift_of(setup.start)
        if start is None:
            start = np.zeros((len(setup.names), self._dim))
        theta = (start - start[0]) / self._unit
        self.coordinates = [
            Coordinate(name, theta[j, axis], -_BOUND, _BOUND)
            for name, j, axis in _components(setup.names, self._dim)
        ]

    def starts(self) -> list[list[Start]]:
        """A choice for each variable but the first. A given shift is the only start."""
        setup, names = self._setup, self._setup.names
        if _shift_of(setup.start) is not None:
            return []
        starts = []
        for j in range(1, len(names)):
            rows = [name for name, owner, _ in _components(names, self._dim) if owner == j]
            pair = f"correlation[{names[0]},{names[j]}]", f"correlation[{names[j]},{names[0]}]"
            matches = matching_lags(setup.changing_data, setup.guess, setup.orders.nu, j)
            starts.append(
                [
                    Start(dict(zip(rows, lag / self._unit, strict=True)), pair, np.sign(r), gain)
                    for lag, r, gain in matches
                ]
            )
        return starts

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
            Row(name, _against_first, (j, axis), REAL, Section.SHAPE, labels.length)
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


def _against_first(parameters: Parameters) -> Array:
    shift = parameters.spde.shift
    assert shift is not None
    return shift - shift[0]
