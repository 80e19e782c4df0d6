"""Any smoothness: the model against closed forms, and the mesh against dense algebra."""

import numpy as np
import pytest
import reference
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numpy.polynomial.polynomial import polyval
from reference import stacked
from scipy import linalg, special

import xspde
from xspde import Model
from xspde.gmrf import rational
from xspde.gmrf.operators import Operators
from xspde.model.base import process_of

MESH = reference.small_mesh(7)


def pair(nu, **options):
    defaults = {"sd": [1, 2], "range": [0.3, 0.45], "correlation": 0.6}
    return Model.from_matern(["u", "v"], nu=nu, **defaults | options)


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("nu", [0.2, 0.75, 2.3, 4])
def test_a_margin_is_the_matern_function(nu, dim):
    model = Model.from_matern("u", sd=2, range=3, nu=nu, dim=dim)
    h = np.array([1e-4, 0.1, 1, 3, 9])
    x = np.sqrt(8 * nu) * h / 3
    expected = 4 * 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    np.testing.assert_allclose(model.covariance(h).values.ravel(), expected, atol=1e-9)
    found = [model.sd.item(), model.range.item(), model.nu.item()]
    np.testing.assert_allclose(found, [2, 3, nu], rtol=1e-9)


@pytest.mark.parametrize("nu", [[0.5, 1.5], [2, 2], [0.2, 0.3]])
def test_a_pair_has_what_was_asked_and_its_repr_rebuilds_it(nu):
    model = pair(nu)
    np.testing.assert_allclose(model.nu, nu)
    np.testing.assert_allclose(model.range, [0.3, 0.45])
    np.testing.assert_allclose(model.covariance(0)[0], [[1, 1.2], [1.2, 4]], rtol=1e-8)
    assert eval(repr(model)) == model


def test_it_holds_the_parsimonious_model():
    nu = np.array([1.56, 0.59])
    source = xspde.MultivariateMatern(["u", "v"], sd=1, range=np.sqrt(nu), nu=nu, correlation=-0.5)
    there = source.to_spde()
    assert there.exact and there.model.to_matern().exact


@given(st.floats(0.2, 4), st.floats(-1, 6), st.sampled_from([1, 2, 3]))
def test_the_quadratic_is_positive_and_exact_at_its_ends(nu, decades, dim):
    (system,) = process_of(Model.from_matern("u", sd=1, range=1, nu=nu + 1e-9, dim=dim)).systems
    square = system.kappa[0, 0] ** 2
    top = square * 10**decades
    operator, filter_ = rational.approximate(system, top, system.steep)
    everywhere = np.append(0, np.geomspace(1e-3 * square, 1e4 * top))
    assert (polyval(everywhere, operator[:, 0, 0]) > 0).all()
    last = np.array([top + 3 * square])
    ratio = polyval(last, operator[:, 0, 0]) / polyval(last, filter_[:, 0])
    assert ratio == pytest.approx(system.operator(last)[0, 0], rel=1e-6)


@pytest.mark.parametrize("nu", [0.3, 0.5, 1.5, 2, 2.5, 3.3, 3.9])
@pytest.mark.parametrize("span", [30, 300])
def test_the_spectrum_and_the_variance_are_near_the_models(nu, span):
    (system,) = process_of(Model.from_matern("u", sd=1, range=1, nu=nu + 1e-9)).systems
    x = np.geomspace(1, span, 400)
    squares = system.kappa[0, 0] ** 2 * (x - 1)
    operator, filter_ = rational.approximate(system, squares[-1], system.steep)
    found = (polyval(squares, filter_[:, 0]) / polyval(squares, operator[:, 0, 0])) ** 2
    exact = system.spectrum(squares)[:, 0, 0]
    assert abs(np.log(found / exact))[x > span / 10].max() < 0.13
    assert np.trapezoid(found, x) / np.trapezoid(exact, x) == pytest.approx(1, abs=0.08)


def mesh_covariance(model, points, tensor=None):
    """A N P⁻¹ C⁻¹ P⁻ᵀ Nᵀ Aᵀ from dense matrices, variable by variable."""
    (system,) = process_of(model).systems
    operator, filter_ = Operators(MESH, system).rational(system)
    mass, stiffness = reference.mass_and_stiffness(MESH, tensor)
    laplacian = np.linalg.solve(mass, stiffness)
    powers = [np.linalg.matrix_power(laplacian, k) for k in range(4)]
    left = sum(np.kron(operator[k], powers[k]) for k in range(len(operator)))
    right = sum(np.kron(np.diag(filter_[k]), powers[k]) for k in range(2))
    shifts = np.zeros((2, 2)) if model.shift is None else model.shift
    read = linalg.block_diag(*(reference.projector(MESH, points - shift) for shift in shifts))
    root = read @ right @ np.linalg.inv(left)
    return root @ np.kron(np.eye(2), np.linalg.inv(mass)) @ root.T


MODELS = {
    "matern": pair([0.5, 1.5]),
    "steep": pair([3.6, 2.2]),
    "triangular": Model(
        ["u", "v"], b=[[0.2, 0], [-0.1, -0.01]], kappa=[[5, 0], [3, 7]], alpha=[[1.4, 0], [1.4, 3]]
    ),
    "turned and shifted": pair(0.7, anisotropy=(2, 30), shift={"v": (0.05, -0.03)}),
    "two scales": pair(0.5) + pair(1, range=[2, 3]),
}


def field_covariance(model, points):
    total = 0
    for scale in model.scales:
        (system,) = process_of(scale).systems
        if system.fractional:
            total = total + mesh_covariance(scale, points, system.diffusion())
        else:
            total = total + reference.mesh_covariance(MESH, scale, points)
    return total


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_after_first
def test_kriging_and_draws_equal_dense_ones(name, backend):
    model, ds = MODELS[name], reference.simulated(n=25)
    ds.u[:4] = ds.v[2:8] = np.nan
    field, values = field_covariance(model, reference.points_of(ds)), stacked(ds, "uv")
    expected = reference.krige(
        field, 0.04 * np.eye(50), values, np.kron(np.eye(2), np.ones((25, 1)))
    )
    fit = ds.spde.condition(model, nugget=0.2, mesh=MESH, submesh=False)
    maps = fit.predict()
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-7)
    np.testing.assert_allclose(stacked(maps, "uv"), expected[1], atol=1e-7)
    np.testing.assert_allclose(stacked(maps, "uv", "_sd"), expected[2], rtol=1e-7)
    spread = fit.simulate(size=1500, seed=0).std("sample")
    np.testing.assert_allclose(stacked(spread, "uv"), expected[2], rtol=0.08)


@pytest.mark.parametrize("name", MODELS)
def test_the_public_precision_and_projector_give_the_field(name):
    ds = reference.simulated(n=10)
    gmrf = ds.spde.gmrf(MODELS[name], mesh=MESH)
    read = gmrf.projector.toarray()
    found = read @ np.linalg.solve(gmrf.precision.toarray(), read.T)
    np.testing.assert_allclose(
        found, field_covariance(MODELS[name], reference.points_of(ds)), atol=1e-7
    )


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.5, 3.5, [0.5, 1.5]])
@pytest.mark.slow_after_first
def test_the_automatic_mesh_is_near_exact_cokriging(nu):
    model = pair(nu)
    ds = reference.simulated(model, n=150)
    grid = ds.spde.grid(shape=15)
    exact, found = (
        ds.spde.condition(model, nugget=0.1, method=method).predict(grid)
        for method in ("dense", "sparse")
    )
    sd = stacked(exact, "uv", "_sd")
    assert np.quantile(abs(stacked(found - exact, "uv")) / sd, 0.9) < 0.2
    assert np.quantile(abs(stacked(found, "uv", "_sd") / sd - 1), 0.9) < 0.15


@pytest.mark.parametrize("on_grid", [True, False])
@pytest.mark.parametrize("nu", [0.25, 0.5, 2.5, 3.6])
@pytest.mark.slow_after_first
def test_draws_have_the_models_covariance(nu, on_grid):
    model, axis = pair(nu), np.linspace(0, 1, 11)
    ds = xr.Dataset(coords={"y": axis, "x": axis if on_grid else axis + 0.004 * (axis == 0.5)})
    values = ds.spde.simulate(model, size=300, seed=0).to_dataarray().values
    for step in (0, 1, 3):
        found = np.einsum("isyx,jsyx->ij", values[:, :, step:], values[:, :, : 11 - step])
        found /= values[0, :, step:].size
        error = (found - model.covariance(step / 10).values[0]) / [[1, 2], [2, 4]]
        assert abs(error).max() < 0.08


def test_the_correlation_map_is_near_the_models():
    model, axis = pair([0.5, 1.5]), np.linspace(0, 1, 9)
    found = xr.Dataset(coords={"y": axis, "x": axis}).spde.gmrf(model).correlation((0.5, 0.5))
    along = found.sel(y=0.5).isel(x=slice(5, None)).transpose("x", ...)
    np.testing.assert_allclose(along, model.correlation(axis[5:] - 0.5), atol=0.05)


@pytest.mark.parametrize("method", ["sparse", "dense"])
@pytest.mark.slow_after_first
def test_the_smoothness_is_recovered(method):
    points = np.random.default_rng(0).random((150, 2))
    values = reference.draw(pair([0.5, 1.5]), points, 0.05, size=12)
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    fit = ds.spde.fit(nu="estimate", method=method, nugget=0.05, max_nodes=4000)
    rows = fit.summary().loc[["nu[u]", "nu[v]"]]
    assert (abs(rows.estimate - [0.5, 1.5]) < 3 * rows.sd).all() and (rows.sd < 0.15).all()
    np.testing.assert_allclose(fit.model.nu, rows.estimate)


@pytest.mark.slow
def test_an_estimate_can_become_steep():
    ds = reference.simulated(Model.from_matern("u", sd=1, range=0.5, nu=4), n=200, nugget=0.003)
    on_mesh, exact = (ds.spde.fit(nu="estimate", method=method) for method in ("sparse", "dense"))
    assert on_mesh.model.nu > 3.2 and exact.model.nu > 3.2
    again = ds.spde.condition(on_mesh.model, nugget=on_mesh.nugget, mesh=on_mesh.mesh)
    assert again.log_likelihood == pytest.approx(on_mesh.log_likelihood, abs=1e-2)


def test_a_smoothness_can_be_held_in_each_way():
    ds = reference.simulated()
    given = ds.spde.fit(nu={"u": 0.7, "v": "estimate"})
    fixed = ds.spde.fit(nu="estimate", fixed={"nu[u]": 0.7})
    assert given.aic == pytest.approx(fixed.aic, abs=0.02)
    assert given.summary().loc["nu[u]"].tolist() == pytest.approx([0.7, 0, 0.7, 0.7])
    np.testing.assert_allclose(ds.spde.fit(start=given.model).model.nu, given.model.nu)
    assert ds.spde.fit(structure="parsimonious", nu=[0.7, "estimate"]).model.nu[0] == pytest.approx(
        0.7
    )


def test_the_weather_data_reach_the_parsimonious_model(weather):
    fit = weather.spde.fit(["pressure", "temperature"], nu="estimate", mean="zero")
    assert fit.log_likelihood > -1265.75
    on_mesh = weather.spde.condition(fit.model, nugget=fit.nugget, mean="zero", method="sparse")
    assert on_mesh.log_likelihood > -1266.7
