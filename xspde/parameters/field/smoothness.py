"""The smoothness ν of each variable in fractional systems. All the scales share it.

An estimated ν has the coordinate log ν. It moves at a constant range and sd, so the coordinates of
the systems keep their meaning.
"""

from dataclasses import replace
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.model import matern
from xspde.model.parameters import Parameters
from xspde.model.process import SystemSum
from xspde.parameters import weak
from xspde.parameters.bounds import OF_SMOOTHNESS
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import Labels, Row, Section, variable_rows
from xspde.priors import Distribution


class Smoothness(ParameterGroup):
    key = "fractional"
    of_fields = True

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return options.has_spde

    def __init__(self, setup: Setup) -> None:
        self._orders = orders = setup.orders
        lower, upper = np.log([matern.LEAST_NU, matern.MOST_NU])
        self.coordinates = [
            Coordinate(f"nu[{setup.names[j]}]", np.log(orders.nu[j]), lower, upper, OF_SMOOTHNESS)
            for j in np.flatnonzero(orders.free_nu)
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if not self._orders.fractional:
            return parameters
        nu = self._orders.nu
        nu[self._orders.free_nu] = np.exp(theta)
        systems = tuple(matern.with_smoothness(system, nu) for system in parameters.spde.systems)
        return replace(parameters, process=replace(parameters.spde, systems=systems))

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        names = [coordinate.name for coordinate in self.coordinates if setup.data.only_areas]
        return dict.fromkeys(names, weak.of_smoothness())

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if not (isinstance(parameters.process, SystemSum) and parameters.process.fractional):
            return []
        return variable_rows("nu[{}]", labels, attrgetter("process.smoothness"), Section.SHAPE)

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        if not (isinstance(parameters.process, SystemSum) and parameters.process.fractional):
            return None
        return [system.fractional for system in parameters.process.systems]

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        scales = zip(parameters.spde.systems, stored, strict=True)
        systems = tuple(replace(system, fractional=fractional) for system, fractional in scales)
        return replace(parameters, process=replace(parameters.spde, systems=systems))
