"""Maps on an automatic mesh, against those of exact kriging."""

import numpy as np
import pytest
import reference
import xarray as xr

import xspde

FAR = xr.Dataset(coords={"y": [0.5], "x": np.linspace(0.55, 0.95, 300)})


def survey():
    """A cluster in the west, and two sites that stretch the box."""
    points = np.random.default_rng(0).random((40, 2)) * [0.3, 1]
    points = np.vstack([points, [[1, 0], [1, 1]]])
    return reference.stations(points, u=np.sin(5 * points[:, 1]), v=points[:, 0])


def ratio_to_exact(model, at, **options):
    mesh, exact = (
        survey().spde.condition(model, nugget=0.1, **own).predict(at).u_sd.values.ravel()
        for own in ({"method": "sparse", **options}, {"method": "dense"})
    )
    return mesh / exact


def roughness(values):
    return np.abs(np.diff(values)).sum()


@pytest.mark.parametrize("nu", [0.6, 1, 2])
@pytest.mark.parametrize("names", [["u"], ["u", "v"]])
@pytest.mark.slow_after_first
def test_the_sd_shows_no_ripple(names, nu):
    model = xspde.Model.from_matern(names, sd=1, range=0.3, nu=nu)
    mesh = survey().spde.condition(model, nugget=0.1, method="sparse").mesh
    even, plain = ratio_to_exact(model, FAR), ratio_to_exact(model, FAR, mesh=mesh)
    assert roughness(even) < roughness(plain) / 3
    np.testing.assert_allclose(even, 1, atol=0.05)


def test_on_a_site_the_sd_is_that_of_the_mesh():
    ds, model = survey(), reference.PAIR
    fit = ds.spde.condition(model, nugget=0.1, method="sparse")
    plain = ds.spde.condition(model, nugget=0.1, mesh=fit.mesh)
    xr.testing.assert_allclose(fit.predict(), plain.predict())


def test_a_faint_short_scale_leaves_the_other_its_mesh():
    ds = reference.simulated(n=600)
    main = xspde.Model.from_matern("u", sd=1, range=0.3)
    faint = xspde.Model.from_matern("u", sd=0.03, range=0.2)
    nodes = [
        len(ds.spde.condition(other + main, nugget=0.05, method="sparse").mesh[1].nodes)
        for other in (faint, xspde.Model.from_matern("u", sd=0.03, range=0.4))
    ]
    assert nodes[0] == pytest.approx(nodes[1], rel=0.1)


@pytest.mark.slow
def test_the_maps_of_one_variable_get_a_finer_mesh_that_is_stored(tmp_path):
    model = xspde.Model.from_matern("u", sd=1, range=0.3)
    ds = reference.simulated(model, n=1800)
    grid = ds.spde.grid(shape=25)
    fit, capped, exact = (
        ds.spde.condition(model, nugget=0.1, **options)
        for options in ({"method": "sparse"}, {"max_nodes": 50_000}, {"method": "dense"})
    )
    assert fit.log_likelihood == capped.log_likelihood
    fine, coarse = ((own.predict(grid) - exact.predict(grid)).u.std() for own in (fit, capped))
    assert fine < 0.75 * coarse
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict(grid), fit.predict(grid))
