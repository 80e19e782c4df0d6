"""What is to be estimated, and the coordinates to do it in."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from xspde.common import Array
from xspde.common.threads import Runner
from xspde.engines.data import Data
from xspde.engines.likelihood import MeanPrior
from xspde.engines.resolution import Meshing
from xspde.estimation.objective import Space
from xspde.model.process import Process, SystemSum
from xspde.parameters import start
from xspde.parameters.densities import preset
from xspde.parameters.full import FullFamily
from xspde.parameters.gneiting import STRUCTURES, MaternFamily
from xspde.parameters.rows import Quantity, quantities
from xspde.parameters.systems import (
    Family,
    NuggetFamily,
    Parameters,
    Shape,
    ShiftFamily,
    SystemFamily,
)

_APART = 6.0  # the ratio of the ranges with which neighbouring scales start


@dataclass(frozen=True, eq=False)
class Problem:
    names: tuple[str, ...]
    shape: Shape
    nugget: Array  # known standard deviations, NaN where they are to be estimated
    correlated: bool = False
    correction: str | None = None  # the estimator of the paper's nugget iteration
    scales: int = 1
    asymmetric: bool = False
    start: Process | None = None
    fixed: Mapping[str, float] | None = None
    priors: Mapping[str, Any] | str | None = None
    mean_prior: MeanPrior | None = None
    dense: bool = False
    meshing: Meshing | None = None
    submesh: bool = True
    max_nodes: int | None = None
    max_steps: int = 100
    run: Runner | None = None
    rotate: bool = True  # whether a full system may be estimated in a form that is rotated later

    @property
    def rotates(self) -> bool:
        """Only white noises can be rotated, and only if no entry of b or kappa is pinned."""
        shape, names = self.shape, [*(self.fixed or {}), *(self.priors or {})]
        pinned = self.priors == "paper" or any(n.startswith(("b[", "kappa[")) for n in names)
        plain = (
            np.tril(shape.alpha) == 2 * np.tri(len(self.names))
        ).all() and not shape.noise_alpha.any()
        return bool(
            self.rotate and shape.structure == "full" and plain and not pinned and self.scales == 1
        )


def make_space(data: Data, problem: Problem, guess: start.Guess | None = None) -> Space:
    """The free coordinates, starting from the data or from `problem.start`."""
    guess = guess or start.guess(data, problem.shape.nu)
    names, given = problem.names, problem.start
    spacing = min(float(np.median(spacing)) for _, spacing in data.spacing)
    limits = min(spacing / 2, data.extent / 20), 20 * data.extent
    shift = None
    if problem.asymmetric:
        steps = getattr(given, "shift", None)
        steps = start.shifts(data, guess) if steps is None else steps
        shift = ShiftFamily(names, steps, float(guess.range.min()) / 4)
    nugget = NuggetFamily(names, problem.nugget, guess, problem.correlated)
    parameters = Parameters(_fields(data, problem, guess, limits), shift, nugget)
    process = parameters.build(parameters.start)[0]
    named = quantities(names, process, problem.correlated)
    fixed = _known_names("fixed", problem.fixed or {}, named)
    for name, value in fixed.items():
        link = named[name].link
        if not link.low < value < link.high:
            raise ValueError(
                f"{name} cannot be fixed at {value:g}. It lies between {link.low:g} and "
                f"{link.high:g}, ends excluded."
            )
    priors = problem.priors or {}
    if isinstance(priors, str):
        priors = preset(priors, data, problem.names, process, spacing)
    priors = _known_names("prior", priors, named)
    return Space(parameters, named, fixed, {k: v for k, v in priors.items() if k not in fixed})


def _fields(
    data: Data, problem: Problem, guess: start.Guess, limits: tuple[float, float]
) -> list[Family]:
    given, count = problem.start, problem.scales
    structure, covariance_based = problem.shape.structure, problem.shape.structure in STRUCTURES
    if isinstance(given, SystemSum) and len(given.systems) == count and not covariance_based:
        starts: list[Any] = list(given.systems)
    else:
        if given is not None:
            guess = replace(guess, range=given.ranges, sd=given.sd, correlation=given.correlation)
        starts = []
        for factor in _APART ** (np.arange(count) - (count - 1) / 2):
            sd = guess.sd * min(factor, 1) ** 0.5 / count**0.5
            starts.append(replace(guess, range=guess.range * factor, sd=sd))
    if covariance_based:
        nu = problem.shape.nu if given is None else given.smoothness
        space = data.dim, data.points.shape[1]
        return [MaternFamily(problem.names, structure, starts[0], nu, limits, *space)]
    family = FullFamily if problem.rotates else SystemFamily
    return [
        family(problem.names, problem.shape, own, limits, f"@{s + 1}" * (count > 1))
        for s, own in enumerate(starts)
    ]


def _known_names(
    argument: str, given: Mapping[str, Any], named: Mapping[str, Quantity]
) -> dict[str, Any]:
    for name in given:
        if name not in named:
            raise KeyError(
                f"{argument} names {name!r}, which this model does not have. Besides the mean's "
                f"coefficients it has {', '.join(named)}."
            )
    return dict(given)
