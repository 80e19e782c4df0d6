"""A posterior that is made from another is conditioned afresh, unless it is told to reuse."""

from dataclasses import replace

import numpy as np
import pytest
import reference
from reference import PAIR

MESH = reference.small_mesh()


def posterior_of(ds, nugget):
    return ds.spde.condition(PAIR, nugget=nugget, mesh=MESH)._fitted.posterior


def test_other_parameters_and_other_data():
    ds = reference.simulated(n=20).sortby("y")  # as a fit orders its sites
    first = posterior_of(ds, 0.2)
    noisier, fewer = posterior_of(ds, 0.5), posterior_of(ds.isel(site=slice(12)), 0.2)
    for derived, expected in (
        (first.with_parameters(noisier.parameters), noisier),
        (first.with_data(first.data.subset(np.arange(12))), fewer),
    ):
        assert derived.conditioned.log_likelihood == pytest.approx(
            expected.conditioned.log_likelihood
        )


def test_a_factor_is_reused_only_on_request():
    first = posterior_of(reference.simulated(n=20), 0.2)
    again = replace(first).reusing(first.conditioned)
    assert again.conditioned is first.conditioned
    assert replace(again).conditioned is not first.conditioned
