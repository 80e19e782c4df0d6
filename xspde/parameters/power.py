"""The Box–Cox power of each variable that has transform="boxcox". It is its own coordinate."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xspde.common import Array
from xspde.common.messages import SPDEValueError
from xspde.model.boxcox import LEAST_POWER, MOST_POWER
from xspde.model.parameters import Parameters
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.rows import REAL, Labels, Row, Section

_NOTES = BoundNotes.meaning(
    f"a power of {LEAST_POWER:g} is the log.",
    "the values may be skewed further to the left than a power can mend.",
)


class Power(ParameterGroup):
    key = "power"

    def __init__(self, setup: Setup) -> None:
        # The data come at the starting powers, or at the fixed ones.
        powered = setup.data.powered
        self._power = np.full(len(setup.names), np.nan) if powered is None else powered.power
        rows = {j: power_name(setup.names[j]) for j in np.flatnonzero(~np.isnan(self._power))}
        self.held = set(rows.values()) & set(setup.options.fixed)
        self._free = [j for j, row in rows.items() if row not in self.held]
        self.coordinates = [
            Coordinate(rows[j], self._power[j], LEAST_POWER, MOST_POWER, _NOTES) for j in self._free
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        if np.isnan(self._power).all():
            return parameters
        power = self._power.copy()
        power[self._free] = theta
        return replace(parameters, power=power)

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if parameters.power is None:
            return []
        return [
            Row(power_name(labels.names[j]), _powers, j, REAL, Section.SHAPE)
            for j in np.flatnonzero(~np.isnan(parameters.power)).tolist()
        ]

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        if parameters.power is None:
            return None
        return [None if np.isnan(power) else power for power in parameters.power.tolist()]

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return replace(parameters, power=np.array(stored, float))


def power_name(variable: str) -> str:
    return f"power[{variable}]"


def fixed_power(variable: str, fixed: Mapping[str, float]) -> float | None:
    power = fixed.get(power_name(variable))
    if power is not None and not LEAST_POWER <= power <= MOST_POWER:
        raise SPDEValueError(
            f"{power_name(variable)} cannot be fixed at {power:g}. It lies from {LEAST_POWER:g}, "
            f"which is the log, to {MOST_POWER:g}.",
            names=[power_name(variable)],
        )
    return power


def _powers(parameters: Parameters) -> Array:
    assert parameters.power is not None
    return parameters.power
