"""The information about the surfaces' coefficients α, approximately.

The exact one would take a solve for each coefficient. Instead, that about the K surfaces' levels is
exact, and is shared out over the values: the field's part by how much of each value is signal, and
the nugget's by how much is noise.

A surface of the sd also bends the field's long waves, which a change of level does not. That adds
(B f)ᵀ K⁻¹ (B f), for the field f and its covariance K at the knots.
"""

import numpy as np
from scipy import linalg

from xspde.common import Array
from xspde.engines.likelihood import Conditioned, LikelihoodDerivatives
from xspde.estimation.surfaces.layout import SurfaceLayout
from xspde.model import matern
from xspde.model.parameters import Parameters
from xspde.model.variation import SurfaceReader

_LEAST_SHARE = 1e-30  # so that their sum is not zero
_TABLE = 200  # distances, between which a covariance is interpolated


def surface_information(
    layout: SurfaceLayout,
    conditioned: Conditioned,
    parameters: Parameters,
    found: LikelihoodDerivatives,
) -> Array:
    """The information about all the coefficients: (K · b, K · b)."""
    count, b = layout.shape
    observed, residuals = conditioned.data.observed, conditioned.residuals()
    of_levels = found.information[-count:, -count:]
    weighted = []
    for quantity, j in layout.owners:
        of_field, of_nugget = np.maximum(found.shares[:, j].T, _LEAST_SHARE)
        shares = of_nugget if quantity == "nugget" else of_field
        weighted.append(layout.at_sites.multiply(np.sqrt(shares / shares.sum())[:, None]).tocsr())

    information = np.zeros((count, b, count, b))
    for k, (quantity, j) in enumerate(layout.owners):
        for other in range(k, count):
            block = of_levels[k, other] * (weighted[k].T @ weighted[other]).toarray()
            if other == k and quantity == "sd":
                block += _bending(layout, parameters, j, residuals[:, j], observed[:, j])
            # The coefficients are centred on both sides.
            block -= np.outer(layout.means[k], block.sum(axis=0))
            block -= np.outer(block.sum(axis=1), layout.means[other])
            information[k, :, other], information[other, :, k] = block, block.T
    return information.reshape(count * b, count * b)


def _bending(
    layout: SurfaceLayout, parameters: Parameters, j: int, residuals: Array, observed: Array
) -> Array:
    """(b, b) for the sd of variable j, whose scaled residuals are (n, R)."""
    weights = layout.at_sites.T @ observed.astype(float)
    field = layout.at_sites.T @ residuals / np.maximum(weights, 1)
    reader = SurfaceReader(layout.basis.knots, len(parameters.nugget))
    variation = parameters.variation
    # A longer range makes the field so much stiffer.
    field *= np.exp(parameters.process.smoothness[j] * reader.surfaces(variation, "range")[:, [j]])

    distances = np.linspace(0, layout.distances.max(), _TABLE)
    table = np.zeros(_TABLE)
    for scale in parameters.all_scales:
        correlation = matern.correlation_at(distances, scale.ranges[j], scale.smoothness[j])
        table += scale.sd[j] ** 2 * correlation
    covariance = np.interp(layout.distances, distances, table)
    noise = parameters.nugget[j, j] / np.maximum(weights.max(axis=1), 1) + 1e-3 * table[0]
    precision = linalg.inv(covariance + np.diag(noise))
    at_knots = reader.matrix(layout.basis).toarray()
    return at_knots.T @ (field @ field.T * precision) @ at_knots
