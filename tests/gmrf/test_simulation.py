import numpy as np
import pytest
import reference
import xarray as xr
from reference import PAIR, stacked

import xspde
from xspde.gmrf.spectral import GridSampler
from xspde.model.base import process_of


def grid(nx, ny, width=1.0, height=1.0):
    return xr.Dataset(coords={"y": np.linspace(height, 0, ny), "x": np.linspace(0, width, nx)})


def sample_covariance(draws, names):
    values = np.hstack([draws[name].values.reshape(draws.sizes["sample"], -1) for name in names])
    return values.T @ values / len(values)


@pytest.mark.parametrize("model", [reference.system(2, False, 0), reference.system(2, True, 1)])
def test_the_discrete_covariance_converges(model):
    ds, errors = reference.stations(np.array([[0.0, 0], [0.4, 0], [-0.4, 0]])), []
    exact = reference.covariance(model, reference.points_of(ds))
    for edge in (0.1, 0.05, 0.025):
        box = reference.stations(np.array([[-1.2, -1], [1.2, 1]]))
        gmrf = ds.spde.gmrf(model, mesh=box.spde.mesh(max_edge=edge / 0.999, extension=1))
        columns = gmrf._field.solve(
            gmrf._located.projector.spread(np.eye(6).reshape(2, 3, 6).transpose(1, 0, 2))
        )
        actual = gmrf._located.projector.read(columns).transpose(1, 0, 2).reshape(6, 6)
        errors.append(np.abs(actual - exact).max() / exact.max())
    # The rate is h², but for a logarithm.
    assert errors[1] < errors[0] / 2.5 and errors[2] < errors[1] / 2.5 and errors[2] < 0.015


def test_node_samples_have_the_inverse_precision():
    gmrf = reference.simulated(n=5).spde.gmrf(PAIR, mesh=reference.small_mesh())
    draws, expected = gmrf.sample(size=5000, seed=0), np.linalg.inv(gmrf.precision.toarray())
    scale = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert np.abs((draws.T @ draws / 5000 - expected) / scale).max() < 0.07
    assert gmrf.sample(seed=0).shape == gmrf.variance().shape == (len(expected),)


def test_the_boundary_does_not_inflate_the_variance():
    sd = grid(11, 11).spde.gmrf(PAIR)._located.sd / PAIR.sd.values
    assert np.abs(sd - 1).max() < 0.03


def test_draws_at_stations_have_the_models_covariance():
    points = np.array([[0, 0], [0.05, 0], [0.2, 0.1], [0.2, 0.1], [0.4, 0.4]])
    draws = reference.stations(points).spde.simulate(PAIR, size=3000, seed=0)
    np.testing.assert_allclose(
        sample_covariance(draws, "uv"), reference.covariance(PAIR, points), atol=0.25
    )
    np.testing.assert_array_equal(draws.u[:, 2], draws.u[:, 3])


@pytest.mark.parametrize(("reach", "height"), [(0.15, 0.6), (0.8, 0.6), (30, 0.6), (0.5, 2)])
@pytest.mark.slow_after_first
def test_grid_draws_have_the_models_covariance(reach, height):
    model = xspde.Model.from_matern(
        ["u", "v"], sd=[1, 2], range=[reach, 1.5 * reach], correlation=0.6
    )
    ds = grid(24, 15, height=height)
    draws = ds.spde.simulate(model, size=1500, seed=1)
    assert draws.u.dims == ("sample", "y", "x")
    some = draws.isel(x=[0, 1, 12, 23], y=[0, 1, 14])
    points = np.column_stack([a.values.ravel() for a in xr.broadcast(some.y, some.x)[::-1]])
    actual, expected = sample_covariance(some, "uv"), reference.covariance(model, points)
    sd = np.sqrt(expected.diagonal())
    assert np.abs((actual - expected) / np.outer(sd, sd)).max() < 4 * np.sqrt(2 / 1500)
    for dim, step in (("x", 1 / 23), ("y", height / 14)):
        variogram = 1 - model.covariance(step).values[0, 0, 0]
        assert (draws.u.diff(dim) ** 2).mean() / 2 == pytest.approx(variogram, rel=0.06)


@pytest.mark.parametrize("nu", [1, 3])
@pytest.mark.parametrize("reach", [0.06, 0.3, 2, 150])
def test_the_waves_of_a_grid_add_up_to_the_covariance(reach, nu):
    model = xspde.Model.from_matern(["u", "v"], sd=1, range=reach, correlation=0.6, nu=nu)
    sampler = GridSampler(process_of(model), (101, 61), (0.01, -0.01))
    bands = [(waves.amplitudes[0], (waves.kx, waves.ky)) for waves in (sampler._low, sampler._high)]
    lags = np.array([[0, 0], [0.01, 0], [0.03, 0.02], [0.3, -0.2], [1, 0], [0, 0.6], [1, 0.6]])
    actual = np.zeros((len(lags), 2, 2))
    for band, (roots, (kx, ky)) in enumerate(bands):
        # The inverse real transform counts each inner column twice in amplitude.
        count = np.where(band & (ky != 0) & (abs(ky) < np.pi / 0.01 - 1e-6), 4, 1)
        waves = count * np.cos(lags[:, 0, None, None] * kx[:, None] + lags[:, 1, None, None] * ky)
        actual += np.einsum("iaxy,jaxy,nxy->nij", roots, roots, waves, optimize=True)
    np.testing.assert_allclose(actual, model.covariance(lag=lags), atol=0.008)


def test_one_seed_morphs_on_a_grid():
    ds = grid(64, 48)
    a, b = (
        ds.spde.simulate(xspde.Model.from_matern("u", sd=1, range=reach), seed=4).u.values.ravel()
        for reach in (0.3, 0.33)
    )
    assert np.corrcoef(a, b)[0, 1] > 0.99


@pytest.mark.parametrize("ds", [grid(9, 7), reference.simulated(n=9)])
def test_seeds(ds):
    first = ds.spde.simulate(PAIR, size=3, seed=1)
    xr.testing.assert_identical(first, ds.spde.simulate(PAIR, size=3, seed=1))
    xr.testing.assert_allclose(first.isel(sample=0), ds.spde.simulate(PAIR, seed=1))
    assert not np.allclose(first.u[0], ds.spde.simulate(PAIR, seed=2).u)


def test_conditional_draws_have_the_predictive_moments():
    ds = reference.simulated(n=12)
    ds["u"][:4] = np.nan
    fit = ds.spde.condition(PAIR, nugget=0.05, mean="linear", mesh=reference.small_mesh(12))
    at = xr.concat(
        [ds.drop_vars(["u", "v"]), reference.stations(np.array([[0.5, 0.5], [1, 1]]))], "site"
    )
    maps, draws = fit.predict(at), fit.simulate(at, size=4000, seed=0)
    sd = stacked(maps, "uv", "_sd")
    assert np.abs((stacked(draws.mean("sample"), "uv") - stacked(maps, "uv")) / sd).max() < 0.06
    np.testing.assert_allclose(stacked(draws.std("sample"), "uv"), sd, rtol=0.05)
