"""The sd of each basis effect, which may be zero as the nugget's may, and any range."""

from dataclasses import asdict, replace

import numpy as np

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.engines.basis import USUAL_RANGE, BasisColumns
from xspde.engines.data import Data
from xspde.model.effects import BasisEffect
from xspde.model.parameters import Parameters
from xspde.parameters import weak
from xspde.parameters.bounds import BoundNotes, at_lowest
from xspde.parameters.field.margins import LEEWAY
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.nugget import soft_coordinate, soft_sd
from xspde.parameters.rows import POSITIVE, Labels, Row, Section
from xspde.priors import Distribution, pc_sd

_NO_EFFECT = at_lowest("the data show no such effect.")
_OF_RANGE = BoundNotes.meaning(
    "the slope changes as quickly as the model allows.", "the slope hardly varies, or only evenly."
)
_START = 0.5  # of the typical difference of neighbours, so that it may move either way
_SHORTEST, _LONGEST = 2.0, 5.0  # ranges: in spacings of the knots, and in extents of the data


class BasisSds(ParameterGroup):
    key = "basis_effects"

    def __init__(self, setup: Setup) -> None:
        data = self._data = setup.data
        before = () if setup.previous is None else setup.previous.basis_effects
        known = {effect.row: effect for effect in before}
        self._typical = [setup.guess.local[own.variable] / own.prior.size for own in data.bases]
        self.coordinates = []
        for basis, typical in zip(data.bases, self._typical, strict=True):
            sd, range_ = _START * typical, None
            if basis.row in known:
                sd, range_ = known[basis.row].sd, known[basis.row].range
            elif basis.prior.share is not None:
                sd = basis.prior.share * self._spread(basis)
            self.coordinates.append(soft_coordinate(basis.row, sd / typical, _NO_EFFECT))
            if basis.prior.distances is not None:
                start, low, high = np.log(
                    [range_ or USUAL_RANGE * data.extent, *range_limits(data, basis)]
                )
                self.coordinates.append(
                    Coordinate(range_row(basis.row), start, low, high, _OF_RANGE, LEEWAY)
                )

    def _spread(self, basis: BasisColumns) -> float:
        """The sd that the coefficients would have if the term were all the variable's variation."""
        return float(np.nanstd(self._data.residuals[:, basis.variable])) / basis.prior.size

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        effects, coordinates = [], iter(theta)
        for basis, typical in zip(self._data.bases, self._typical, strict=True):
            sd = float(typical * soft_sd(next(coordinates)))
            range_ = None if basis.prior.distances is None else float(np.exp(next(coordinates)))
            effects.append(BasisEffect(basis.row, basis.variable, basis.prior.draws, sd, range_))
        return replace(parameters, basis_effects=tuple(effects)) if effects else parameters

    def preset_priors(self, preset: PriorPreset, start: Parameters) -> dict[str, Distribution]:
        """The prior of a field's sd: 5% on an sd above three times the data's."""
        bases = self._data.bases if preset == "pc" else ()
        return {basis.row: pc_sd(3 * self._spread(basis)) for basis in bases}

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        return {basis.row: weak.of_basis(setup.data, basis) for basis in setup.data.bases}

    def standing_priors(self, setup: Setup) -> dict[str, Distribution]:
        """Those of local slopes. However many the values are, they hold only one such map."""
        priors = {}
        for basis in setup.data.bases:
            if basis.prior.distances is not None:
                priors[basis.row] = weak.of_basis(setup.data, basis)
                priors[range_row(basis.row)] = weak.of_range(setup.data)
        return priors

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        rows = []
        for k, effect in enumerate(parameters.basis_effects):
            is_slope = effect.row.startswith(("local_sd", "drift_sd"))
            unit = "" if is_slope else labels.units[effect.variable]
            rows.append(Row(effect.row, _sds, k, POSITIVE, Section.NOISE, unit, draws=effect.draws))
            if effect.range is not None:
                name = range_row(effect.row)
                rows.append(Row(name, _ranges, k, POSITIVE, Section.NOISE, labels.length))
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        return [asdict(effect) for effect in parameters.basis_effects] or None

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        return replace(parameters, basis_effects=tuple(BasisEffect(**entry) for entry in stored))


def _sds(parameters: Parameters) -> Array:
    return np.array([effect.sd for effect in parameters.basis_effects])


def _ranges(parameters: Parameters) -> Array:
    return np.array([effect.range for effect in parameters.basis_effects], float)


def range_row(sd_row: str) -> str:
    return sd_row.replace("_sd[", "_range[", 1)


def range_limits(data: Data, basis: BasisColumns) -> tuple[float, float]:
    """The ranges that the knots of a field's basis can hold, and the data can tell apart."""
    assert basis.prior.distances is not None
    spacing = float(np.median(np.sort(basis.prior.distances, axis=1)[:, 1]))
    return _SHORTEST * spacing, _LONGEST * data.extent
