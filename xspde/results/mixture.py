"""Predictions mixed over several sets of parameters, to allow for their uncertainty.

With weights w_c and each component's Gaussian N(m_c, v_c) on the transformed scale, a value on the
data's scale has the cdf F(y) = Σ w_c F(y | m_c, v_c). Without parameter uncertainty there is one
component, of weight 1.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from xspde.common import Array, warn
from xspde.common.errors import conditioning_explained
from xspde.common.threads import serial_blas
from xspde.engines.posterior import Posterior
from xspde.engines.predictor import Predictor
from xspde.inputs.distributions.base import Predictive, bisect
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import meshes
from xspde.model.process import SystemSum

# Weights with their posteriors. The first is at the estimate, and the others are alternatives.
Mixture = list[tuple[float, Posterior]]

_BISECTIONS = 30  # narrow a quantile to 1e-9 of the spread between the components' own


def at_estimate(components: Mixture) -> Posterior:
    _, posterior = components[0]
    return posterior


def with_weight(components: Mixture) -> Mixture:
    """The estimate, and the alternatives that count."""
    first, *alternatives = components
    return [first, *(component for component in alternatives if component[0] > 0)]


def main_predictor(
    inputs: Inputs,
    estimated: Posterior,
    points: Array,
    *,
    joint: bool = False,
    for_draws: bool = False,
) -> Predictor:
    """The predictor at the estimate. It warns if the fit's mesh does not serve the points.

    Draws are `joint` too, and leave a dense fit for a mesh sooner.
    """
    posterior = estimated.serving(len(points), joint=for_draws)
    if posterior is not estimated and posterior.meshing is not None:
        spde, sites = posterior.parameters.spde, posterior.data.points
        meshes.warn_if_coarse(posterior.meshing, spde, sites, inputs.names)
    with conditioning_explained():
        predictor = posterior.predictor(points, joint=joint or for_draws)
    mesh_was_given = posterior.meshing is not None and not posterior.meshing.automatic
    if mesh_was_given and predictor.left_mesh:
        warn(
            "Some targets lie outside the mesh that was given. They are predicted on an automatic "
            "mesh that covers them."
        )
    if predictor.wider is not None and isinstance(posterior.process, SystemSum):
        served = points[predictor.on_wider]
        meshes.warn_if_coarse(predictor.wider, posterior.process, served, inputs.names)
    return predictor


def alternative_predictor(
    posterior: Posterior, points: Array, *, joint: bool = False, for_draws: bool = False
) -> Predictor:
    """The predictor of a copy of an alternative, so that its factor is freed after use."""
    with conditioning_explained():
        serving = replace(posterior).serving(len(points), joint=for_draws)
        return serving.predictor(points, joint=joint or for_draws)


def mixed_moments(
    weights: Sequence[float], moments: Sequence[Iterable[Array]]
) -> tuple[Array, Array]:
    """A mixture's mean and variance, from each component's, by the law of total variance."""
    means, variances = zip(*moments, strict=True)
    mean = _average(weights, means)
    squares = [
        variance + (part - mean) ** 2 for part, variance in zip(means, variances, strict=True)
    ]
    return mean, _average(weights, squares)


@serial_blas()  # once woken, its threads would spin beside those of the next batch
def _average(weights: Sequence[float], values: Sequence[Array]) -> Array:
    return np.tensordot(weights, values, axes=1)


class Component(NamedTuple):
    """The Gaussians of many values on the model's scale, and their way to the data's."""

    distribution: Predictive
    mean: Array
    variance: Array


@dataclass(frozen=True, eq=False)
class Mixed:
    """The predictive distributions of many values, on the data's scale."""

    weights: list[float]
    components: list[Component]

    def mean_and_sd(self) -> tuple[Array, Array]:
        moments = [back.moments(mean, variance) for back, mean, variance in self.components]
        mean, variance = mixed_moments(self.weights, moments)
        return mean, np.sqrt(variance)

    def exceedance(self, threshold: float) -> Array:
        chances = [
            back.exceedance(mean, variance, threshold) for back, mean, variance in self.components
        ]
        return _average(self.weights, chances)

    def quantile(self, level: float) -> Array:
        """A quantile, by bisection between those of the components."""
        quantiles = [
            back.quantile(mean, variance, level) for back, mean, variance in self.components
        ]
        if len(quantiles) == 1:
            return quantiles[0]
        low, high = np.min(quantiles, axis=0), np.max(quantiles, axis=0)
        low, high = bisect(self._cdf, level, low, high, _BISECTIONS)
        middle = (low + high) / 2
        return np.round(middle) if self.components[0].distribution.is_discrete else middle

    def _cdf(self, values: Array) -> Array:
        chances = [back.cdf(mean, variance, values) for back, mean, variance in self.components]
        return _average(self.weights, chances)
