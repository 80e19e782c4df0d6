"""The units that a model's numbers are in, and the factors that take them to others."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, TypeAlias

import numpy as np

from xspde.common import Array, quantities, units
from xspde.common.messages import SPDETypeError, SPDEValueError
from xspde.model import arguments

# One unit for all variables, or for some by name.
VariableUnits: TypeAlias = str | Mapping[str, str | None] | None


class Factors(NamedTuple):
    length: float
    time: float
    variables: Array  # (p,)


@dataclass(frozen=True, eq=False)
class Units:
    """The units of a model or of data. One that is not known takes that of whatever it meets."""

    length: str | None = None
    time: str | None = None
    # On the model's scale, so "sqrt(mm)" for a root, and absent for a log or a link.
    variables: Mapping[str, str] = field(default_factory=dict)

    @classmethod
    def of_arguments(
        cls,
        names: tuple[str, ...],
        length_unit: str | None,
        time_unit: str | None,
        variable_units: VariableUnits,
        *,
        lengths: object = None,
        times: object = None,
        sds: object = None,
    ) -> "Units":
        """The units that a model's arguments name, or else those that its numbers declare."""
        given: dict[str, str | None] = arguments.by_variable("units", variable_units, names, None)
        entries = quantities.by_variable(sds, names) if quantities.declared_unit(sds) else None
        by_name = {
            name: _unit("units", unit, (entries or {}).get(name)) for name, unit in given.items()
        }
        return cls(
            _unit("length_unit", length_unit, lengths),
            _unit("time_unit", time_unit, times),
            {name: unit for name, unit in by_name.items() if unit},
        )

    @property
    def per_length(self) -> str | None:
        """The unit of κ and of wavenumbers."""
        return None if self.length is None else f"1 / ({self.length})"

    def of(self, names: tuple[str, ...]) -> dict[str, str | None]:
        """Each variable's unit, or None."""
        return {name: self.variables.get(name) for name in names}

    def agrees_with(self, other: "Units") -> bool:
        """Whether all the units that both know are the same."""
        pairs = [(self.length, other.length), (self.time, other.time)]
        pairs += [(unit, other.variables.get(name)) for name, unit in self.variables.items()]
        return all(None in pair or pair[0] == pair[1] for pair in pairs)

    def completed_by(self, other: "Units") -> "Units":
        """These units, and the other's where these are not known."""
        variables = {**other.variables, **self.variables}
        return Units(self.length or other.length, self.time or other.time, variables)

    def converted_to(self, other: "Units") -> "Units":
        """The units that numbers have after the `factors_to` the other's."""
        shared = {name: other.variables[name] for name in self._on_the_scale_of(other)}
        return Units(
            self.length and (other.length or self.length),
            self.time and (other.time or self.time),
            {**self.variables, **shared},
        )

    def off_the_scale_of(self, other: "Units") -> list[str]:
        """The variables of which only one of the two has the square root."""
        return [
            name
            for name, unit in self.variables.items()
            if name in other.variables
            and units.is_root(unit) != units.is_root(other.variables[name])
        ]

    def factors_to(self, other: "Units", names: tuple[str, ...]) -> Factors:
        """What multiplies a model's lengths, time scales and sds, for data in the other's units."""
        try:
            length = units.conversion(self.length, other.length)
        except units.UnitMismatchError:
            raise SPDEValueError(
                f"The model's lengths are in {self.length}, which cannot be converted to the "
                f"{other.length} that they meet here.",
                f"Fit or make the model in {other.length}.",
            ) from None
        time = _factor("time_scale", self.time, other.time)
        factors = {
            name: _factor(name, self.variables[name], other.variables[name])
            for name in self._on_the_scale_of(other)
        }
        return Factors(length, time, np.array([factors.get(name, 1.0) for name in names]))

    def _on_the_scale_of(self, other: "Units") -> list[str]:
        off = self.off_the_scale_of(other)
        return [name for name in self.variables if name in other.variables and name not in off]


UNKNOWN = Units()


def _factor(name: str, ours: str | None, theirs: str | None) -> float:
    what, of = f"The model's {name!r}", "what it meets here has"
    return quantities.map_between(ours, theirs, what, of, [name], difference=True).factor


def _unit(argument: str, named: str | None, numbers: object) -> str | None:
    if not isinstance(named, str | None):
        raise SPDETypeError(f"{argument} is {named!r}.", "Give the name of a unit, or None.")
    return units.spelling(named) or units.spelling(quantities.declared_unit(numbers))
