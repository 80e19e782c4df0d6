"""The constants of each variable's family: its dispersion, Tweedie power or degrees of freedom.

Each has its value on its link as its coordinate. A dispersion is first made free of units.
"""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from xspde.common import Array
from xspde.common.messages import Code, SPDEValueError
from xspde.model import arguments
from xspde.model.families import FAMILIES
from xspde.model.families.base import Family, Gaussian, LinkFamily
from xspde.model.parameters import Parameters
from xspde.parameters.bounds import BoundNotes
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.rows import POSITIVE, Labels, Link, Row, Section


class _Constant(NamedTuple):
    link: Link
    lowest: float  # that is estimated
    highest: float
    at_lowest: str
    at_highest: str


_DISPERSION = "dispersion"
_CONSTANTS = {
    _DISPERSION: _Constant(
        POSITIVE, 1e-4, 1e4, "the data show no noise of this kind", "the values clump extremely"
    ),
    "tweedie_power": _Constant(
        Link(1, 2),
        1.05,
        1.95,
        "the variance grows like the mean, as that of counts does",
        "the variance grows like the square of the mean, as that of a gamma does",
    ),
    "df": _Constant(POSITIVE, 2.1, 100, "the outliers are gross", "the noise is all but Gaussian"),
}


class Families(ParameterGroup):
    key = "families"

    def __init__(self, setup: Setup) -> None:
        self.coordinates = []
        self._families: list[Family] = []
        self._free: list[tuple[int, str]] = []  # for each coordinate, its variable and constant
        self._typical: list[float] = []  # of each variable's values
        self.held: set[str] = set()
        responses = setup.data.responses
        if responses is None or all(isinstance(family, Gaussian) for family in responses.families):
            return
        for j, family in enumerate(responses.families):
            y = responses.measured[:, j][setup.data.observed[:, j]]
            self._typical.append(
                y.mean() if isinstance(family, LinkFamily) else setup.guess.local[j]
            )
            family = family.suited_to(y, float(setup.guess.nugget[j]))
            if setup.previous is not None and setup.previous.family(j).name == family.name:
                family = setup.previous.family(j)
            self._add(j, setup.names[j], family, setup.options.fixed)

    def _add(self, j: int, variable: str, family: Family, fixed: Mapping[str, float]) -> None:
        held = {}
        for name, value in family.constants.items():
            row, (link, lowest, highest, low, high) = _row_name(name, variable), _CONSTANTS[name]
            if row in fixed:
                held[name] = _checked(name, variable, fixed[row])
                self.held.add(row)
                continue
            if name == _DISPERSION:
                value /= family.dispersion_unit(self._typical[j])
            start, lower, upper = link.forward(np.array([value, lowest, highest]))
            notes = BoundNotes.meaning(f"{low}.", f"{high}.")
            self.coordinates.append(Coordinate(row, start, lower, upper, notes))
            self._free.append((j, name))
        self._families.append(replace(family, **held))

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        families = list(self._families)
        # Backwards, because the unit of a dispersion may depend on the constant after it.
        for (j, name), coordinate in zip(self._free[::-1], theta[::-1], strict=True):
            value = float(_CONSTANTS[name].link.backward(coordinate))
            if name == _DISPERSION:
                value *= families[j].dispersion_unit(float(self._typical[j]))
            families[j] = replace(families[j], **{name: value})
        return replace(parameters, families=tuple(families))

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        rows = []
        for j, family in enumerate(parameters.families):
            for name in family.constants:
                has_unit = name == _DISPERSION and not isinstance(family, LinkFamily)
                values, unit = partial(_constants, name), labels.units[j] if has_unit else ""
                row = _row_name(name, labels.names[j])
                rows.append(Row(row, values, j, _CONSTANTS[name].link, Section.NOISE, unit))
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        stored = [
            {"name": family.name, "constants": family.constants} for family in parameters.families
        ]
        return stored or None

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        families = tuple(FAMILIES[entry["name"]](**entry["constants"]) for entry in stored)
        return replace(parameters, families=families)


def given_families(
    kinds: Mapping[str, Family], given: Mapping[str, float | Mapping[str, float] | None]
) -> tuple[Family, ...]:
    """Each variable's family, with the constants that `condition` is given by their names."""
    names = tuple(kinds)
    constants: dict[str, dict[str, float]] = {variable: {} for variable in names}
    for name, argument in given.items():
        values: dict[str, float | None] = arguments.by_variable(name, argument, names, None)
        wanting = [variable for variable in names if name in kinds[variable].constants]
        if argument is not None and not wanting:
            raise SPDEValueError(f"No variable has a family with a {name}.", "Leave it out.")
        for variable in wanting:
            value = values[variable]
            if value is None:
                raise SPDEValueError(
                    f"The family {kinds[variable].name!r} of {variable!r} has a {name}.",
                    Code(f"Give it with {name}=, as in fit.summary(), or call fit to estimate it."),
                    names=[variable],
                )
            constants[variable][name] = _checked(name, variable, float(value))
    if all(isinstance(kind, Gaussian) for kind in kinds.values()):
        return ()
    return tuple(replace(kinds[variable], **constants[variable]) for variable in names)


def _checked(name: str, variable: str, value: float) -> float:
    _CONSTANTS[name].link.check(_row_name(name, variable), value)
    return value


def _row_name(constant: str, variable: str) -> str:
    return f"{constant}[{variable}]"


def _constants(name: str, parameters: Parameters) -> Array:
    return np.array([family.constants.get(name, np.nan) for family in parameters.families])
