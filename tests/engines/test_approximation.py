"""Families and limits against dense computations, on every engine."""

import counted
import numpy as np
import pytest
import reference
import spacetime
import xarray as xr
from scipy import stats

import xspde

MESH = reference.small_mesh(22)


def engine(method, points, model=counted.FIELD):
    """The options for an engine, and the covariance that it should have."""
    if method == "dense":
        return {"method": "dense"}, reference.covariance(model, points)
    return {"mesh": MESH, "submesh": False}, reference.mesh_covariance(MESH, model, points)


def conditioned(ds, family, model=counted.FIELD, **options):
    own = counted.CONSTANTS[family] | counted.size_options(family, "u")
    return ds.spde.condition(model, family={"u": family}, **own, **options)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("family", counted.LINKS)
def test_laplace(family, method):
    ds = counted.simulated(family, 40)
    options, covariance = engine(method, reference.points_of(ds))
    fit = conditioned(ds, family, nugget=0.2, **options)

    def density(eta):
        return counted.log_density(family, ds.u.values, eta, ds["size"].values)

    total = covariance + 0.04 * np.eye(40)
    mean, top = counted.likeliest_mean(lambda mean: counted.laplace(density, total, mean))
    assert fit.log_likelihood == pytest.approx(top, abs=2e-4)
    assert fit.summary().estimate["mean[u]"] == pytest.approx(mean, abs=2e-3)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("slip", [0, 9, 1e4])
@pytest.mark.slow_after_first
def test_student_against_the_exact_likelihood(method, slip):
    ds = counted.simulated("student_t", 20, mean=0)
    ds["u"][3] += slip
    options, covariance = engine(method, reference.points_of(ds))
    fit = conditioned(ds, "student_t", nugget=0, mean="zero", **options)
    expected = counted.student_by_weights(ds.u.values, covariance, **counted.CONSTANTS["student_t"])
    assert fit.log_likelihood == pytest.approx(expected, abs=0.1)


def test_counts_beside_a_gaussian_variable():
    ds = reference.simulated(n=30)
    counts = counted.draw("poisson", ds.u.values, 2, np.random.default_rng(0))
    ds = ds.assign(u=("site", counts), size=2 + 0 * ds.u)
    options, covariance = engine("dense", reference.points_of(ds), reference.PAIR)
    fit = conditioned(ds, "poisson", reference.PAIR, nugget=[0, 0.5], mean="zero", **options)

    def density(eta):
        gaussian = -((ds.v.values - eta[30:]) ** 2) / 0.5 - np.log(0.5 * np.pi) / 2
        return np.append(counted.log_density("poisson", counts, eta[:30], 2), gaussian)

    assert fit.log_likelihood == pytest.approx(counted.laplace(density, covariance, 0), abs=2e-4)


@pytest.mark.parametrize("route", spacetime.ROUTES)
def test_counts_in_time(route, monkeypatch):
    spacetime.take_route(route, monkeypatch)
    rng, times = np.random.default_rng(0), np.array([0, 1, 2.5, 3, 6])
    points = rng.random((12, 2))
    model = counted.FIELD.with_time(2, persistent=counted.FIELD, site_sd=0.3)
    space = reference.covariance(counted.FIELD, points)
    covariance = np.kron(space, np.exp(-np.abs(times - times[:, None]) / 2) + 1)
    covariance += np.kron(0.09 * np.eye(12), np.ones((5, 5)))
    counts = rng.poisson(np.exp(np.linalg.cholesky(covariance) @ rng.standard_normal(60)))
    ds = reference.stations(points).assign(u=(("site", "t"), counts.reshape(12, 5)), t=times)
    fit = ds.spde.condition(model, nugget=0, family="poisson", time="t")

    def density(eta):
        return counted.log_density("poisson", counts, eta, 1)

    _, top = counted.likeliest_mean(lambda mean: counted.laplace(density, covariance, mean))
    assert fit.log_likelihood == pytest.approx(top, abs=0.3 if route == "tiles" else 2e-4)


def with_limits(n=30):
    ds = reference.simulated(counted.FIELD, n, nugget=0.2)
    low = -0.6 + 0.3 * (np.arange(n) % 2)
    side = xr.where(ds.u < low, 1, xr.where(ds.u > 1.2, -1, 0))
    return ds.assign(u=np.clip(ds.u, low, 1.2), flag=side)


@pytest.mark.parametrize("method", ["dense", "sparse"])
@pytest.mark.parametrize("transform", [None, "log"])
def test_limits_against_the_exact_likelihood(method, transform):
    ds = with_limits()
    assert set(ds.flag.values) == {-1, 0, 1}
    options, covariance = engine(method, reference.points_of(ds))
    total = covariance + 0.04 * np.eye(30)
    expected = counted.censored_log_likelihood(ds.u.values, ds.flag.values, total, 0)
    if transform:
        expected -= ds.u.where(ds.flag == 0).sum().item()
        ds["u"] = np.exp(ds.u)
    fit = ds.spde.condition(
        counted.FIELD, nugget=0.2, mean="zero", censored="flag", transform=transform, **options
    )
    assert fit.log_likelihood == pytest.approx(expected, abs=0.03)


def importance_sample(ds, family, targets):
    """Draws of η at the sites and then at some targets, with their posterior weights."""
    points = np.vstack([reference.points_of(ds), targets])
    root = np.linalg.cholesky(reference.covariance(counted.FIELD, points))
    eta = np.random.default_rng(0).standard_normal((400_000, len(points))) @ root.T
    logs = counted.log_density(family, ds.u.values, eta[:, : ds.sizes["site"]], ds["size"].values)
    return eta, np.exp(logs.sum(axis=1))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_predictions_are_near_the_exact_posterior_mean(family):
    ds = counted.simulated(family, 7, mean=-0.5)
    targets = reference.points_of(ds) + 0.02
    eta, weights = importance_sample(ds, family, targets)
    inverse = np.exp if family == "poisson" else lambda eta: 1 / (1 + np.exp(-eta))
    expected = np.average(inverse(eta[:, 7:]), axis=0, weights=weights)
    fit = conditioned(ds, family, nugget=0, mean="zero", method="dense")
    np.testing.assert_allclose(fit.predict(reference.stations(targets)).u, expected, rtol=0.03)


@pytest.mark.slow
def test_leaving_one_out_is_near_conditioning_anew():
    ds = counted.simulated("poisson", 40)
    fit = conditioned(ds, "poisson", nugget=0.2)
    quick, slow = fit.cross_validate(), fit.cross_validate(xr.DataArray(np.arange(40), dims="site"))
    np.testing.assert_allclose(quick.u, slow.u, rtol=0.1)
    assert quick.log_score.item() == pytest.approx(slow.log_score.item(), abs=0.02)


def test_where_laplace_is_poor_the_likelihood_is_still_right(tmp_path):
    ds = reference.simulated(counted.FIELD, 40)
    ds["u"], ds["size"] = ds.x > 0.8, 1 + 0 * ds.x
    model = xspde.Model.from_matern("u", sd=40, range=0.2)
    fit = conditioned(ds, "binomial", model, nugget=0, method="dense")
    assert "expectation propagation" in fit.notes[-1]

    # Beside such a field, a logistic noise might as well be Gaussian.
    covariance = reference.covariance(model, reference.points_of(ds)) + np.pi**2 / 3 * np.eye(40)
    sign = np.where(ds.u, 1, -1)
    orthant = stats.multivariate_normal(cov=np.outer(sign, sign) * covariance, seed=0, maxpts=10**5)
    exact = np.log(orthant.cdf(sign * fit.summary().estimate["mean[u]"]))
    assert fit.log_likelihood == pytest.approx(exact, abs=0.2)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict(), fit.predict())


def test_a_model_far_from_the_data_is_explained(monkeypatch):
    monkeypatch.setattr(xspde.engines.approximation.iteration, "_MOST_SWEEPS", 1)
    with pytest.raises(ValueError, match=r"does not settle.*link's scale"):
        conditioned(counted.simulated("poisson", 40), "poisson", nugget=0)
