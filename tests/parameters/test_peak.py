"""The peak of a shift is found beneath its ripples, and never where the likelihood has no value."""

import numpy as np
import pytest
import reference

import xspde
from xspde.parameters.field.peak import smooth_peak


def test_the_hill_is_found_beneath_its_ripples():
    def rippled(z):
        return -10 * np.sum((z - [0.4, -0.2]) ** 2) + 0.2 * np.sin(40 * z).sum()

    peak = smooth_peak(rippled, np.zeros(2), radius=1)
    np.testing.assert_allclose(peak.position, [0.4, -0.2], atol=0.03)
    np.testing.assert_allclose(peak.information, 20 * np.eye(2), atol=2)


@pytest.mark.parametrize("wall", [0.1, 1.5, 3])
def test_a_slope_is_not_followed_past_a_wall(wall):
    def walled(z):
        return z[0] if np.linalg.norm(z) < wall else -np.inf

    peak = smooth_peak(walled, np.zeros(2), radius=1)
    assert np.linalg.norm(peak.position) < wall
    assert (np.linalg.eigvalsh(peak.information) > 0).all()


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
@pytest.mark.slow
def test_a_shift_that_a_coarse_mesh_leads_astray_is_told():
    ds = xspde.datasets.load("surface")
    with pytest.warns(xspde.SPDEWarning, match="shift of 'dew_point'.*raise max_nodes"):
        ds.spde.fit(["temperature", "dew_point"], asymmetric=True, max_nodes=400)


def test_the_interval_of_a_shift_does_not_depend_on_its_unit():
    ds = reference.simulated(n=60)
    in_metres = ds.assign_coords(x=1e6 * ds.x, y=1e6 * ds.y)
    row = in_metres.spde.fit(asymmetric=True, method="dense").summary().loc["shift_x[v]"]
    assert row.sd > 1000
    assert row.upper - row.lower == pytest.approx(2 * 1.96 * row.sd, rel=1e-3)
