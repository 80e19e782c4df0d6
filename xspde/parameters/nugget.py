"""The nugget: the covariance (p, p) of the measurement noise at one site.

An estimated sd τ has the coordinate θ = log(τ² / local² + SOFT), where `local` is the typical
difference of neighbours. That is logarithmic for a large nugget and linear in τ² for a small one,
so zero is within reach, and the way back from it is not flat.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import xarray as xr

from xspde.common import Array
from xspde.common.messages import Note, SPDEValueError
from xspde.common.types import PerPair, PerVariable
from xspde.engines.data import Data
from xspde.model import arguments
from xspde.model.parameters import Parameters
from xspde.parameters import weak
from xspde.parameters.bounds import UNDETERMINED, BoundNotes
from xspde.parameters.correlations import correlation_coordinates, correlation_root
from xspde.parameters.group import Coordinate, ParameterGroup, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.rows import (
    Labels,
    Row,
    Section,
    correlation_rows,
    sd_rows,
)
from xspde.priors import Distribution

_SD, _CORRELATION = "nugget[{}]", "nugget_correlation[{},{}]"
_SOFT = 0.02
_LOWER = np.log(_SOFT + 1e-4)  # a hundredth of the typical difference of neighbours
_UPPER = 12
_NO_NOISE = Note(
    "is at its lower bound: the data show no measurement noise, besides any that known errors or "
    "a family account for."
)


class Nugget(ParameterGroup):
    key = "nugget"

    def __init__(self, setup: Setup) -> None:
        names, guess = setup.names, setup.guess
        self._names = names
        self.held = [_SD.format(name) for name in names]  # so that a fixed sd can be zero
        self._known = known_sds(setup.options, names, setup.data)
        self._free = np.flatnonzero(np.isnan(self._known))
        self._local = guess.local[self._free]
        self._correlated = setup.options.nugget_kind == "correlated"

        sd, correlation = guess.nugget, np.eye(len(names))
        if setup.previous is not None:
            sd = _sds(setup.previous)
            if sd.all():
                correlation = setup.previous.nugget / np.outer(sd, sd)
        self.coordinates = [
            soft_coordinate(_SD.format(names[j]), sd[j] / guess.local[j], _NO_NOISE)
            for j in self._free
        ]
        if self._correlated:
            root = np.linalg.cholesky(correlation)
            self.coordinates += correlation_coordinates(names, root, _CORRELATION)

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        sizes, correlations = np.split(theta, [len(self._free)])
        sd = self._known.copy()
        sd[self._free] = self._local * soft_sd(sizes)
        if not self._correlated:
            return replace(parameters, nugget=np.diag(sd**2))
        root = sd[:, None] * correlation_root(correlations, len(sd))
        return replace(parameters, nugget=root @ root.T, correlated_nugget=True)

    def weak_priors(self, setup: Setup) -> dict[str, Distribution]:
        return {
            _SD.format(self._names[j]): weak.of_nugget(setup.data, j) for j in self._free.tolist()
        }

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        rows = sd_rows(_SD, labels, _sds, Section.NOISE, may_vanish=True)
        if parameters.correlated_nugget:
            rows += correlation_rows(_CORRELATION, labels, _correlations, Section.NOISE)
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored:
        return {"covariance": parameters.nugget, "correlated": parameters.correlated_nugget}

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        covariance = np.array(stored["covariance"])
        return replace(parameters, nugget=covariance, correlated_nugget=stored["correlated"])


def soft_coordinate(name: str, relative_sd: float, at_bound: Note | None) -> Coordinate:
    """The coordinate of an sd that may be zero. It starts at so many times its typical size."""
    start = np.log(relative_sd**2 + _SOFT)
    return Coordinate(name, start, _LOWER, _UPPER, BoundNotes(at_bound, UNDETERMINED))


def soft_sd(theta: Array) -> Array:
    """The way back, to sds over their typical size."""
    return np.sqrt(np.exp(theta) - _SOFT)


def known_sds(options: FitOptions, names: tuple[str, ...], data: Data) -> Array:
    """The sds that `nugget` and `fixed` give, and NaN for those that are to be estimated.

    One that the data cannot tell from a family's own noise is zero, unless it is asked for. So is
    that of areas alone, which looks the same as detail that is finer than an area. Taken as detail
    it is mapped, so that the map adds up to the data, and it widens the intervals within an area.
    """
    nugget = options.nugget
    if isinstance(nugget, str):
        sds = np.full(len(names), np.nan)
    elif isinstance(nugget, Mapping):
        by_name: dict[str, float | str] = arguments.by_variable("nugget", nugget, names, "estimate")
        sds = np.array([_known_sd(name, value) for name, value in by_name.items()])
    else:
        sds = _given_sds(nugget, names)
    for j, name in enumerate(names):
        if _SD.format(name) in options.fixed:
            sds[j] = _known_sd(name, options.fixed[_SD.format(name)])
        elif np.isnan(sds[j]) and not _is_asked_for(options, name):
            sds[j] = np.nan if shows_nugget(data, j) and not data.only_areas else 0
    return sds


def shows_nugget(data: Data, j: int) -> bool:
    if data.responses is None:
        return True
    size = np.broadcast_to(data.responses.size, data.values.shape)[:, j]
    return data.responses.families[j].shows_nugget(size[data.observed[:, j]])


def _is_asked_for(options: FitOptions, name: str) -> bool:
    is_named = isinstance(options.nugget, Mapping) and name in options.nugget
    return (
        is_named or options.nugget_kind == "correlated" or _SD.format(name) in options.named_priors
    )


def given_covariance(nugget: PerVariable, correlation: PerPair, names: tuple[str, ...]) -> Array:
    """The covariance that `condition` is given as sds and their correlation."""
    arguments.refuse_true("nugget", nugget, "Give the standard deviation of the noise.")
    sd = _given_sds(nugget, names)
    matrix = arguments.correlations(correlation, names)
    if np.linalg.eigvalsh(matrix)[0] <= 0:
        raise SPDEValueError("nugget_correlation is not positive definite.", "Weaken it.")
    return matrix * np.outer(sd, sd)


def _given_sds(nugget: PerVariable, names: tuple[str, ...]) -> Array:
    if isinstance(nugget, xr.DataArray) and "variable" in nugget.dims:
        nugget = {name: float(nugget.sel(variable=name)) for name in names}
    return arguments.positive("nugget", nugget, names, zero=True)


def _known_sd(name: str, value: float | str) -> float:
    if isinstance(value, str) and value == "estimate":
        return np.nan
    return arguments.positive("nugget", value, (name,), zero=True)[0]


def _sds(parameters: Parameters) -> Array:
    return np.sqrt(parameters.nugget.diagonal())


def _correlations(parameters: Parameters) -> Array:
    """(p, p), and 0 where either sd is zero."""
    nugget, variances = parameters.nugget, parameters.nugget.diagonal()
    return nugget / np.where(nugget == 0, 1, np.sqrt(np.outer(variances, variances)))
