"""The tempering of means that run too high on a log scale."""

import pickle
from dataclasses import replace

import counted
import numpy as np
import pytest
import reference
import xarray as xr
from scipy import special

import xspde
from xspde.engines.tempering import Tempering
from xspde.results.fit import Fit, fitted_of

FIELD = xspde.Model.from_matern("u", sd=1, range=0.2)
AXIS = np.arange(0.05, 1, 0.1)
GRID = xr.Dataset(coords={"y": AXIS, "x": AXIS})
WHOLE = xr.ones_like(GRID.y * GRID.x, bool)

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")


def saturating(z, rng):
    return special.expit(4 * z) * np.exp(0.3 * rng.standard_normal(z.shape))


KINDS = {
    "empty regions": (lambda z, rng: rng.poisson(np.where(z > 0, 30, 0)), {"family": "poisson"}),
    "saturating": (saturating, {"transform": "log"}),
    "scattered zeros": (
        lambda z, rng: rng.poisson(30 * np.exp(z / 2)) * (rng.random(z.shape) < 0.5),
        {"family": "poisson"},
    ),
    "skewed noise": (lambda z, rng: rng.gamma(0.6, np.exp(z / 2)), {"transform": "log"}),
}


def is_tempered(fit):
    return any("tempered" in note for note in fit.notes)


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    draw, options = KINDS[request.param]
    ds = reference.simulated(FIELD, 1000, nugget=0)
    ds["u"] = ("site", draw(ds.u.values, np.random.default_rng(0)))
    fit = ds.isel(site=slice(300)).spde.fit("u", method="dense", **options)
    return fit, ds.isel(site=slice(300, None)), options


@pytest.mark.slow_after_first
def test_predictions_add_up_to_new_values(case):
    fit, test, options = case
    assert is_tempered(fit)
    as_given = fit.dataset.spde.condition(fit.model, nugget=fit.nugget, method="dense", **options)
    assert as_given.log_likelihood == pytest.approx(fit.log_likelihood, abs=0.01)
    assert as_given.predict(test, noise=True).u.sum() > 1.3 * test.u.sum()
    error = np.hypot(*(ds.u.std() / np.sqrt(ds.u.size) for ds in (test, fit.dataset)))
    assert abs(fit.predict(test, noise=True).u.mean() - test.u.mean()) < 2.5 * error
    assert fit.cross_validate().u.sum() / fit.dataset.u.sum() == pytest.approx(1, abs=0.03)
    refitted = fit.cross_validate(3, refit=True)
    assert refitted.u.sum() / fit.dataset.u.sum() == pytest.approx(1, abs=0.25)


@pytest.mark.slow_after_first
def test_all_results_agree(case, tmp_path):
    fit = case[0]
    maps, draws = fit.predict(GRID, quantiles=[0.2, 0.8]), fit.simulate(GRID, size=2000, seed=0).u
    below = (draws < maps.u_quantile).mean("sample")
    assert np.abs(below - below["quantile"]).max() < 0.04
    sums = fit.aggregate(WHOLE, noise=False)
    assert sums.u.item() == pytest.approx(maps.u.mean().item(), rel=1e-5)
    measured = fit.predict(GRID, noise=True).u.mean().item()
    assert fit.aggregate(WHOLE).u.item() == pytest.approx(measured, rel=1e-5)

    # A fold of one value takes the way of the maps, and must give the closed form.
    one = fit.dataset.site == fit.dataset.u.values.argmax()
    closed = fit.cross_validate().u[one].item()
    assert fit.cross_validate(one).u[one].item() == pytest.approx(closed, rel=0.1)

    fit.to_netcdf(tmp_path / "fit.nc")
    for copy in (xspde.open_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_allclose(copy.predict(GRID, quantiles=[0.2, 0.8]), maps, rtol=1e-6)


@pytest.mark.slow
def test_the_doubt_about_the_correction_is_in_every_sd():
    ds = reference.simulated(FIELD, 200, nugget=0)
    model = xspde.Model.from_matern("u", sd=0.5, range=0.2)
    plain = np.exp(ds).spde.condition(model, nugget=0.1, transform="log", method="dense")
    fitted, strength, error = fitted_of(plain), 20.0, 0.3
    pivot = -2.0  # so that every cell lies above it
    tempering = Tempering(*np.array([[pivot], [strength], [error], [0], [0]]))
    posterior = replace(fitted.posterior, tempering=tempering)
    fit = Fit(replace(fitted, estimate=replace(fitted.estimate, posterior=posterior)))

    before, after = plain.predict(GRID), fit.predict(GRID)
    variance = np.log1p((before.u_sd / before.u) ** 2)
    above = np.maximum(np.log(before.u) - plain.summary().estimate["mean[u]"] - pivot, 0)
    loss = above * (1 - 1 / (1 + strength * variance))
    np.testing.assert_allclose(after.u, before.u * np.exp(-loss), rtol=1e-6)
    np.testing.assert_allclose(
        (after.u_sd / after.u) ** 2, np.expm1(variance + (error * loss) ** 2)
    )
    means = fit.simulate(GRID, size=4000, seed=0).u.mean(["y", "x"])
    assert fit.aggregate(WHOLE).u_sd.item() == pytest.approx(means.std().item(), rel=0.08)


@pytest.mark.slow
def test_each_year_keeps_its_own_level():
    ds = reference.simulated(FIELD, 150, nugget=0).assign_coords(year=[1, 2, 3])
    z = reference.draw(FIELD, reference.points_of(ds), 0, 1, 3)["u"]
    ds["u"] = (("site", "year"), saturating(z, np.random.default_rng(0)) * [1, 30, 1000])
    options = {"transform": "log", "replicate_mean": "separate", "mesh": reference.small_mesh(30)}
    fit = ds.spde.fit(**options)
    as_given = ds.spde.condition(fit.model, nugget=fit.nugget, **options)
    kept = fit.aggregate(WHOLE).u / as_given.aggregate(WHOLE).u
    assert kept.min() > 0.35 and kept.max() < 0.75


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie"])
def test_a_true_model_is_left_alone(family):
    ds = counted.simulated(family, 200)
    fit = ds.spde.fit("u", family=family, exposure="size", method="dense")
    assert fitted_of(fit).posterior.tempering is None and not is_tempered(fit)
