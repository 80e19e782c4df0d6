"""The sd of each basis effect. Its coordinate is like the nugget's, and reaches zero."""

from dataclasses import asdict, replace

import numpy as np

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.model.effects import BasisEffect
from xspde.model.parameters import Parameters
from xspde.parameters import weak
from xspde.parameters.bounds import at_lowest
from xspde.parameters.group import ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import POSITIVE, Labels, Row, Section
from xspde.priors import Distribution, pc_sd

_NO_EFFECT = at_lowest("the data show no such effect.")
_START = 0.5  # of the typical difference of neighbours, so that it may move either way


class BasisSds(ParameterGroup):
    key = "basis_effects"

    def __init__(self, setup: Setup) -> None:
        self._data = setup.data
        self._typical = setup.guess.local[[basis.variable for basis in setup.data.bases]]
        before = () if setup.previous is None else setup.previous.basis_effects
        known = {effect.row: effect.sd for effect in before}
        self.coordinates = [
            soft_coordinate(basis.row, known.get(basis.row, _START * typical) / typical, _NO_EFFECT)
            for basis, typical in zip(setup.data.bases, self._typical, strict=True)
        ]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        pairs = zip(self._data.bases, (self._typical * soft_sd(theta)).tolist(), strict=True)
        effects = tuple(
            BasisEffect(basis.row, basis.variable, basis.draws, sd) for basis, sd in pairs
        )
        return replace(parameters, basis_effects=effects) if effects else parameters

    def preset_priors(self, preset: PriorPreset, start: Parameters) -> dict[str, Distribution]:
        """The prior of a field's sd: 5% on an sd above three times the data's."""
        residuals = self._data.residuals
        return {
            basis.row: pc_sd(3 * float(np.nanstd(residuals[:, basis.variable])))
            for basis in self._data.bases
            if preset == "pc"
        }

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        return {basis.row: weak.of_nugget(setup.data, basis.variable) for basis in setup.data.bases}

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        rows = []
        for k, effect in enumerate(parameters.basis_effects):
            unit = labels.units[effect.variable]
            rows.append(Row(effect.row, _sds, k, POSITIVE, Section.NOISE, unit, draws=effect.draws))
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return [asdict(effect) for effect in parameters.basis_effects] or None

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return replace(parameters, basis_effects=tuple(BasisEffect(**entry) for entry in stored))


def _sds(parameters: Parameters) -> Array:
    return np.array([effect.sd for effect in parameters.basis_effects])
