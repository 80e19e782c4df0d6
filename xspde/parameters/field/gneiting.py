"""The multivariate Matérn model of Gneiting et al., in coordinates where every point is valid.

C_ij(h) = sd_i sd_j ρ_ij M(κ_ij h; ν_ij). "parsimonious" has one κ, and ν_ij = (ν_i + ν_j) / 2.
"bivariate" has a κ for each variable, and its cross term departs from the means of κ and ν.
Each ρ_ij is estimated as a share of the largest that the other parameters allow.
"""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations
from operator import attrgetter

import numpy as np

from xspde.common import Array
from xspde.common.types import PriorPreset
from xspde.model import matern
from xspde.model.gneiting import MaternProcess, correlation_bound
from xspde.model.parameters import Parameters
from xspde.parameters.bounds import OF_SMOOTHNESS, BoundNotes
from xspde.parameters.correlations import correlation_root
from xspde.parameters.field import margins
from xspde.parameters.group import Coordinate, Setup, Stored
from xspde.parameters.options import FitOptions
from xspde.parameters.orders import given_smoothness
from xspde.parameters.peaked import PeakedGroup, Start
from xspde.parameters.rows import (
    POSITIVE,
    Labels,
    Row,
    Section,
    variable_rows,
)
from xspde.priors import Distribution

_LEAST_NU, _MOST_NU = 0.1, 8
_SMOOTHER = 4  # times the usual start of ν
_FEW_VALUES = 300  # for which a second search takes a moment
_OF_CROSS_RANGE = BoundNotes.meaning(
    "what the two share is far shorter than their own ranges.",
    "what the two share is far longer than their own ranges.",
    alarm=True,
)
_OF_CROSS_NU = BoundNotes.meaning(
    "it is the mean of their own ν, the least that gives a valid model.",
    "what the two share is far smoother than either of them.",
)


class Gneiting(PeakedGroup):
    key = "matern"

    @staticmethod
    def is_wanted(options: FitOptions) -> bool:
        return not options.has_spde

    def __init__(self, setup: Setup) -> None:
        self._setup = setup
        self._parsimonious = setup.options.structure == "parsimonious"
        names = setup.names
        guess = setup.guess.with_margins_of(setup.start)
        nu = setup.orders.nu if setup.start is None else setup.start.smoothness

        kappa, ranged = np.sqrt(8 * nu) / guess.range, names
        if self._parsimonious:
            kappa, ranged = np.exp(np.log(kappa).mean(keepdims=True)), names[:1]
        shortest, longest = setup.range_limits
        # The limits are on 1/κ, which is an eighth of the range at the largest ν.
        limits = np.full(len(ranged), shortest / 8), np.full(len(ranged), longest)
        lower, upper = np.log([_LEAST_NU, _MOST_NU])
        smoothness = [
            Coordinate(f"nu[{name}]", start, lower, upper, OF_SMOOTHNESS)
            for name, start in zip(names, np.log(nu), strict=True)
        ]
        cross_term = []
        if not self._parsimonious:
            pair = ",".join(names)
            cross_term = [
                Coordinate(f"range[{pair}]", 0, -3, 3, _OF_CROSS_RANGE, margins.LEEWAY),
                Coordinate(f"nu[{pair}]", -2, -9, 2, _OF_CROSS_NU),
            ]
        kinds = [
            margins.range_coordinates(ranged, kappa, *limits),
            margins.sd_coordinates(names, guess.sd),
            smoothness,
            margins.pair_coordinates(names, np.linalg.cholesky(guess.correlation)),
            cross_term,
        ]
        self.coordinates = [coordinate for kind in kinds for coordinate in kind]
        self._cuts = np.cumsum([len(kind) for kind in kinds[:-1]])

    def starts(self) -> list[list[Start]]:
        """Two starts on few sites, where a rough field and a smooth one with noise are rivals."""
        setup = self._setup
        is_given = setup.start is not None or setup.options.nu is not None
        if is_given or setup.data.observed.sum() > _FEW_VALUES:
            return []
        usual = {coordinate.name: coordinate.start for coordinate in self.coordinates}
        # The range is √(8ν) / κ, and stays as it is.
        steps = {"nu": np.log(_SMOOTHER), "range": -np.log(_SMOOTHER) / 2}
        rows = {f"{kind}[{name}]": step for kind, step in steps.items() for name in setup.names}
        smoother = {row: usual[row] + step for row, step in rows.items() if row in usual}
        return [[Start({row: usual[row] for row in smoother}), Start(smoother)]]

    def apply(self, theta: Array, parameters: Parameters) -> Parameters:
        data = self._setup.data
        log_length, log_sd, log_nu, correlations, cross_term = np.split(theta, self._cuts)
        marginal_nu = np.exp(log_nu)
        nu = (marginal_nu + marginal_nu[:, None]) / 2
        kappa = np.exp(-(log_length + log_length[:, None]) / 2) * np.ones_like(nu)
        # On the sphere, distances are chords, so the model must be valid in three dimensions.
        embedding = data.points.shape[1]
        if self._parsimonious:
            height = matern.amplitude(np.ones(1), nu, embedding)
            bound = np.sqrt(np.outer(height.diagonal(), height.diagonal())) / height
        else:
            log_range_ratio, log_extra_nu = cross_term
            cross = ~np.eye(2, dtype=bool)
            nu[cross] += np.exp(log_extra_nu)
            kappa[cross] *= np.exp(-log_range_ratio)
            bound = np.where(cross, correlation_bound(kappa, nu, embedding), 1.0)
        root = np.exp(log_sd)[:, None] * correlation_root(correlations, data.size)
        process = MaternProcess(root @ root.T * bound, kappa, nu, data.dim)
        return replace(parameters, process=process)

    def constraints(self, fixed: Mapping[str, float]) -> Mapping[str, float]:
        names, given = self._setup.names, self._setup.options.nu
        if given is None:
            return fixed
        pairs = zip(names, given_smoothness(given, names).tolist(), strict=True)
        return {**fixed, **{f"nu[{name}]": nu for name, nu in pairs if not np.isnan(nu)}}

    def preset_priors(self, preset: PriorPreset, start: Parameters) -> dict[str, Distribution]:
        # The table of combinations leaves only "pc" for a model without b and κ.
        return margins.pc_priors(self._setup)

    @staticmethod
    def rows(labels: Labels, parameters: Parameters) -> list[Row]:
        if not isinstance(parameters.process, MaternProcess):
            return []
        ranges, nu = attrgetter("process.cross_ranges"), attrgetter("process.nu")
        rows = margins.margin_rows(labels)
        rows += variable_rows("nu[{}]", labels, attrgetter("process.smoothness"), Section.SHAPE)
        for (i, a), (j, b) in combinations(enumerate(labels.names), 2):
            rows.append(
                Row(f"range[{a},{b}]", ranges, (i, j), POSITIVE, Section.SHAPE, labels.length)
            )
            rows.append(Row(f"nu[{a},{b}]", nu, (i, j), POSITIVE, Section.SHAPE))
        return rows

    @staticmethod
    def store(parameters: Parameters) -> Stored | None:
        process = parameters.process
        if not isinstance(process, MaternProcess):
            return None
        return {name: getattr(process, name) for name in ("dim", "colocated", "kappa", "nu")}

    @staticmethod
    def restore(stored: Stored, parameters: Parameters) -> Parameters:
        colocated, kappa, nu = (np.array(stored[name]) for name in ("colocated", "kappa", "nu"))
        return replace(parameters, process=MaternProcess(colocated, kappa, nu, stored["dim"]))
