"""The dense engine against plain algebra, and the choice between the engines."""

import warnings

import numpy as np
import pytest
import reference
import xarray as xr
from reference import PAIR, stacked

import xspde
from xspde import Model
from xspde.engines import choice
from xspde.engines.chain import Chain
from xspde.engines.likelihood import Conditioned
from xspde.engines.posterior import make_engine
from xspde.estimation import calculus
from xspde.mesh import sphere
from xspde.model.base import process_of
from xspde.model.parameters import Parameters
from xspde.results.fit import fitted_of


def pair(reach=0.4, **options):
    return Model.from_matern(
        ["u", "v"], sd=[1, 2], range=[reach, 1.3 * reach], correlation=0.6, **options
    )


SHIFT = {"v": (0.07, -0.02)}
MODELS = {
    "rough": pair(nu=[0.3, 1.2]),
    "full": reference.system(2, True, 1),
    "anisotropic": pair(anisotropy=(4, 120)),
    "everything": pair(0.1, nu=0.6, anisotropy=(2, 10), shift=SHIFT) + pair(2, shift=SHIFT),
}


def went_dense(fit):
    return fitted_of(fit).posterior.meshing is None


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_after_first
def test_it_equals_plain_algebra(name):
    model, ds = MODELS[name], reference.simulated(n=30)
    ds.u[:4] = ds.v[2:8] = np.nan
    points, noise = reference.points_of(ds), 0.04 * np.eye(60)
    field, values = reference.covariance(model, points), stacked(ds, "uv")
    expected = reference.krige(field, noise, values)
    fit = ds.spde.condition(model, nugget=0.2, mean="zero", method="dense")
    maps = fit.predict(by_scale=True)
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-6)
    np.testing.assert_allclose(stacked(maps, "uv"), expected[1], atol=1e-7)
    np.testing.assert_allclose(stacked(maps, "uv", "_sd"), expected[2], rtol=1e-6)
    spread = fit.simulate(size=1500, seed=0).std("sample")
    np.testing.assert_allclose(stacked(spread, "uv"), expected[2], rtol=0.08)

    seen, last = ~np.isnan(values), reference.covariance(model.scales[-1], points)
    weights = np.linalg.solve((field + noise)[np.ix_(seen, seen)], last[seen]).T
    part = maps.isel(scale=-1)
    np.testing.assert_allclose(stacked(part, "uv", "_scale"), weights @ values[seen], atol=1e-7)
    variance = (last - weights @ last[seen]).diagonal()
    np.testing.assert_allclose(stacked(part, "uv", "_scale_sd") ** 2, variance, rtol=1e-6)


def test_the_information_equals_plain_algebra():
    ds = reference.simulated(n=20)
    ds.u[:3] = np.nan
    points, values = reference.points_of(ds), stacked(ds, "uv")
    seen = ~np.isnan(values)

    def build(theta):
        reach, ratio, nu, east = np.array([0.4, 2, 0.7, 0.1]) * np.exp(theta)
        return pair(reach, anisotropy=(ratio, 30), nu=nu, shift={"v": (east, 0.03)})

    def total(theta):
        return {0: (reference.covariance(build(theta), points) + 0.04 * np.eye(40))[seen][:, seen]}

    def parameters(theta):
        return Parameters(process_of(build(theta)), 0.04 * np.eye(2))

    zero = np.zeros(4)
    inverse = np.linalg.inv(total(zero)[0])
    changes = calculus.tangents(total, zero)[0] @ inverse @ values[seen]
    data = fitted_of(ds.spde.condition(PAIR, nugget=1, mean="zero", method="dense")).posterior.data
    engine = make_engine(data, parameters(zero), None)
    tangents = calculus.tangents(lambda theta: engine.coefficients(parameters(theta)), zero)
    found = Conditioned(data, engine.at(parameters(zero))).derivatives(Chain(tangents))[1]
    np.testing.assert_allclose(found, changes @ inverse @ changes.T / 2, rtol=1e-5)


def on_sphere(west, east, south, north, n=40):
    ds = reference.simulated(n=n)
    lon, lat = west + (east - west) * ds.x, south + (north - south) * ds.y
    return ds.assign_coords(lon=lon, lat=lat).drop_vars(["x", "y"])


@pytest.fixture
def always_dense(monkeypatch):
    monkeypatch.setattr(choice, "dense_is_cheaper", choice.dense_is_possible)


@pytest.mark.parametrize("nu", [1, 0.4])
@pytest.mark.parametrize("reach", [1500, 15_000])
@pytest.mark.slow_after_first
def test_when_chosen_it_has_the_spheres_own_covariance(always_dense, reach, nu):
    ds, model = on_sphere(-180, 180, -90, 90), pair(reach, nu=nu)
    points = sphere.to_cartesian(ds.lon.values, ds.lat.values)
    arcs = sphere.arc(np.linalg.norm(points[:, None] - points, axis=2))
    blocks = model.covariance(arcs.ravel(), geometry="sphere").values.reshape(40, 40, 2, 2)
    field = blocks.transpose(2, 0, 3, 1).reshape(80, 80)
    expected = reference.krige(field, 0.25 * np.eye(80), stacked(ds, "uv"))
    fit = ds.spde.condition(model, nugget=0.5, mean="zero")
    assert went_dense(fit) and fit.log_likelihood == pytest.approx(expected[0], abs=2e-3)
    np.testing.assert_allclose(stacked(fit.predict(), "uv", "_sd"), expected[2], rtol=1e-4)

    asked = ds.spde.condition(model, nugget=0.5, mean="zero", method="dense")
    chordal = reference.krige(
        reference.covariance(model, points), 0.25 * np.eye(80), stacked(ds, "uv")
    )
    assert asked.mesh is None and asked.log_likelihood == pytest.approx(chordal[0], abs=1e-5)


def test_directions_on_the_sphere_are_those_of_the_mesh(always_dense):
    ds = on_sphere(160, 210, 35, 70)
    model = pair(1500, anisotropy=(2, 40), shift={"v": (200, -100)})
    grid = ds.spde.grid(shape=8)
    dense = ds.spde.condition(model, nugget=0.3)
    mesh = ds.spde.mesh(max_edge=40, extension=3500)
    fine = ds.spde.condition(model, nugget=0.3, mesh=mesh)
    found, expected = dense.predict(grid), fine.predict(grid)
    sd = stacked(expected, "uv", "_sd")
    assert went_dense(dense) and abs(stacked(found - expected, "uv") / sd).max() < 0.12
    np.testing.assert_allclose(stacked(found, "uv", "_sd"), sd, rtol=0.06)


def test_a_global_anisotropy_needs_the_mesh(always_dense):
    ds, model = on_sphere(-170, 170, -40, 40), pair(4000, anisotropy=(2, 0))
    assert not went_dense(ds.spde.condition(model, nugget=0.5))
    with pytest.raises(ValueError, match="no closed form"):
        ds.spde.condition(model, nugget=0.5, method="dense")


@pytest.fixture(scope="module")
def many():
    model = Model.from_matern(list("abcde"), sd=1, range=0.4, correlation=0.5)
    return model, reference.simulated(model, n=60)


def test_the_cheaper_engine_is_taken_unless_an_option_says_otherwise(many):
    model, ds = many
    assert went_dense(ds.spde.condition(model, nugget=0.1))
    for options in ({"method": "sparse"}, {"max_nodes": 2000}, {"submesh": False}):
        assert not went_dense(ds.spde.condition(model, nugget=0.1, **options))
    assert not went_dense(reference.simulated().spde.fit())


def test_a_fit_that_went_dense_does_all_that_a_mesh_does(many, monkeypatch):
    _, ds = many
    fit = ds.spde.fit(progress=False)
    assert went_dense(fit) and fit.aic == pytest.approx(ds.spde.fit(method="dense").aic)
    assert isinstance(fit.mesh, xspde.Mesh) and fit.mesh is fit.mesh
    on_mesh = ds.spde.condition(fit.model, nugget=fit.nugget, mesh=fit.mesh)
    assert on_mesh.log_likelihood == pytest.approx(fit.log_likelihood, abs=2)

    grid = ds.spde.grid(shape=40)  # 8,000 values, too many to draw densely
    exact = fit.predict(grid)
    draws = fit.simulate(grid, size=100, seed=0)
    assert float(abs((draws.a.mean("sample") - exact.a) / exact.a_sd).mean()) < 0.15
    monkeypatch.setattr(choice, "dense_serves", lambda *arguments, joint: False)
    error = abs(fit.predict(grid).a - exact.a) / exact.a_sd
    assert 0 < float(error.mean()) < 0.1


def test_the_mesh_takes_over_where_the_matrix_is_singular(always_dense):
    points = np.random.default_rng(0).random((400, 2))
    ds = reference.stations(points, u=np.sin(3 * points).sum(axis=1))
    model = Model.from_matern("u", sd=1, range=5, nu=4)
    with pytest.raises(ValueError, match="numerically singular"):
        ds.spde.condition(model, nugget=0, method="dense")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", xspde.SPDEWarning)
        fits = [ds.spde.condition(model, nugget=0), ds.spde.fit(start=model, nugget=0, nu=4)]
    for fit in fits:
        np.testing.assert_allclose(fit.predict().u, ds.u, atol=0.01)


def test_many_gappy_replicates_reach_the_same_optimum_by_stages():
    rng = np.random.default_rng(0)
    points = rng.random((15, 2))
    values = reference.draw(PAIR, points, 0.3, size=150)["u"]
    values[rng.random(values.shape) < 0.3] = np.nan
    ds = reference.stations(points).assign(u=xr.Variable(("site", "time"), values))
    steps = []
    fit = ds.spde.fit(progress=steps.append)
    assert went_dense(fit) and steps[0].log_likelihood > fit.log_likelihood / 3
    field = reference.covariance(fit.model, points) + fit.nugget.item() ** 2 * np.eye(15)
    mean = fit.summary().estimate["mean[u]"]
    expected = sum(reference.krige(field, 0, column - mean)[0] for column in values.T)
    assert fit.log_likelihood == pytest.approx(expected, abs=1e-5)
    row = fit.summary().loc["range[u]"]
    assert abs(row.estimate - 0.3) < 3 * row.sd
