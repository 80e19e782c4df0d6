"""Predictions mixed over several sets of parameters, to allow for their uncertainty.

With weights w_c and each component's Gaussian N(m_c, v_c) on the transformed scale, a value on the
data's scale has the cdf F(y) = Σ w_c F(y | m_c, v_c). Without parameter uncertainty there is one
component, of weight 1.
"""

from dataclasses import dataclass, replace

import numpy as np

from xspde.common import Array, warn
from xspde.common.errors import conditioning_explained
from xspde.engines.posterior import Posterior
from xspde.engines.predictor import Predictor
from xspde.engines.timeline import Timeline
from xspde.inputs.inputs import Inputs
from xspde.inputs.space import meshes
from xspde.inputs.transforms import Transform
from xspde.model.process import SystemSum

# Weights with their posteriors. The first is at the estimate, and the others are alternatives.
Mixture = list[tuple[float, Posterior]]

_BISECTIONS = 30  # narrow a quantile to 1e-9 of the spread between the components' own


def at_estimate(components: Mixture) -> Posterior:
    _, posterior = components[0]
    return posterior


def mixed_transforms(inputs: Inputs, components: Mixture) -> list[Transform]:
    """For arrays (components, ·, ·) of the components that have any weight."""
    powers = [posterior.parameters.power for _, posterior in with_weight(components)]
    if powers[0] is None:
        return inputs.transforms
    return inputs.transforms_at(np.array(powers).T[..., None, None])


def with_weight(components: Mixture) -> Mixture:
    """The estimate, and the alternatives that count."""
    first, *alternatives = components
    return [first, *(component for component in alternatives if component[0] > 0)]


def main_predictor(
    inputs: Inputs, components: Mixture, points: Array, moments: Timeline, *, joint: bool = False
) -> Predictor:
    """The predictor at the estimate. It warns if the fit's mesh does not serve the points."""
    posterior = at_estimate(components).serving(len(points), joint=joint)
    if posterior is not at_estimate(components) and posterior.meshing is not None:
        spde, sites = posterior.parameters.spde, posterior.data.points
        meshes.warn_if_coarse(posterior.meshing, spde, sites, inputs.names)
    with conditioning_explained():
        predictor = posterior.predictor(points, joint=joint, moments=moments)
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
    posterior: Posterior, points: Array, moments: Timeline, *, joint: bool = False
) -> Predictor:
    """The predictor of a copy of an alternative, so that its factor is freed after use."""
    with conditioning_explained():
        serving = replace(posterior).serving(len(points), joint=joint)
        return serving.predictor(points, joint=joint, moments=moments)


@dataclass(frozen=True, eq=False)
class GaussianMixture:
    """The predictive distributions of many values, on the transformed scale."""

    weights: Array  # (components,)
    means: Array  # (components, …)
    variances: Array  # (components, …)

    def mean_and_sd(self, transform: Transform) -> tuple[Array, Array]:
        """On the data's scale, by the law of total variance."""
        means, variances = transform.moments(self.means, self.variances)
        mean = self._average(means)
        return mean, np.sqrt(self._average(variances + (means - mean) ** 2))

    def quantile(self, transform: Transform, level: float) -> Array:
        """On the data's scale, by bisection between the components' own quantiles."""
        quantiles = transform.quantile(self.means, self.variances, level)
        if len(self.weights) == 1:
            return quantiles[0]
        low, high = quantiles.min(axis=0), quantiles.max(axis=0)
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            too_low = self._average(transform.cdf(self.means, self.variances, middle)) < level
            low = np.where(too_low, middle, low)
            high = np.where(too_low, high, middle)
        return (low + high) / 2

    def _average(self, values: Array) -> Array:
        return np.tensordot(self.weights, values, axes=1)
