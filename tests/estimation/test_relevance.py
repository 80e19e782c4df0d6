"""The evidence for the weights of covariates, against a plain density and finite differences."""

import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

from xspde.estimation import relevance
from xspde.inputs.learnt.encoding import Encoder


def block(seed):
    rng = np.random.default_rng(seed)
    readings = np.column_stack(
        [rng.normal(size=30), rng.lognormal(size=30), rng.integers(3, size=30)]
    )
    readings[:4, 1] = np.nan
    features = Encoder(readings, [False, False, True], 30)(readings)
    points, times = rng.random((30, 2)), rng.integers(2, size=30)
    others = [times[:, None] == times]
    return relevance.Block(rng.normal(size=30), features, points, times, np.ones((30, 30)), others)


PRIOR = relevance._Prior(3, 1)
POSITION = np.random.default_rng(5).normal(0, 0.5, PRIOR.size)


def test_the_evidence_is_the_density_of_the_values():
    data = block(0)
    range_, field, nugget, joint, other, *weights = np.exp(PRIOR.logs(POSITION))
    additive, z = data.features.weighted(np.array(weights))
    same = data.others[0]
    covariance = additive @ additive.T + joint**2 * np.exp(-cdist(z, z)) + 1 + other**2 * same
    covariance += field**2 * np.exp(-cdist(data.points, data.points) / range_) * same
    expected = stats.multivariate_normal(cov=covariance + nugget**2 * np.eye(30)).logpdf(
        data.values
    )
    found = relevance.Evidence([data], PRIOR, POSITION).value - PRIOR.log_density(POSITION)
    assert found - 15 * np.log(2 * np.pi) == pytest.approx(expected, abs=1e-4)


def test_gradient():
    def at(position):
        return relevance.Evidence([block(0), block(1)], PRIOR, position)

    steps = 1e-5 * np.eye(PRIOR.size)
    expected = [(at(POSITION + step).value - at(POSITION - step).value) / 2e-5 for step in steps]
    gradient, information = at(POSITION).derivatives()
    np.testing.assert_allclose(gradient, expected, atol=1e-5)
    assert np.linalg.eigvalsh(information).min() > 0
