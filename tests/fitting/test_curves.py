"""`terms.smooth` and `terms.local`, against the covariances that they add."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from scipy import interpolate

import xspde
from xspde import terms

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
FIELD = xspde.Model.from_matern(["u"], sd=0.5, range=0.3)


def survey(n, seed=0):
    ds = reference.simulated(FIELD, n=n, nugget=0.2, seed=seed)
    return ds.assign(c=("site", np.random.default_rng([seed, 3]).uniform(0, 10, n)))


def dense(fit, ds, added, hidden):
    """Kriging with an intercept and a slope in c, and a further covariance."""
    field = reference.covariance(fit.model, reference.points_of(ds)) + added
    noise, design = fit.nugget.item() ** 2 * np.eye(len(added)), np.vander(ds.c.values, 2)
    return reference.krige(field, noise, np.where(hidden, np.nan, ds.u), design)


@pytest.mark.parametrize("method", ["dense", "neighbours"])
def test_a_local_slope_adds_a_matern_field_times_its_covariate(method):
    ds = survey(40)
    ds["u"] += ds.c * np.sin(3 * ds.x) / 3
    # The last rows are targets, at places of the data but with other values of the covariate.
    whole = xr.concat([ds, ds.isel(site=slice(5)).assign(c=lambda own: 10 - own.c)], "site")
    fit = ds.spde.fit("u", mean=[terms.local("c")], method=method, max_steps=3)
    sd, range_ = fit.summary().estimate[["local_sd[u,c]", "local_range[u,c]"]]
    slope = xspde.Model.from_matern(["u"], sd=sd, range=range_, nu=1.5)
    centred = (whole.c - ds.c.mean()).values
    added = reference.covariance(slope, reference.points_of(whole)) * np.outer(centred, centred)
    log_likelihood, mean, error = dense(fit, whole, added, np.arange(45) >= 40)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-2)
    maps = fit.predict(whole.isel(site=slice(40, None)))
    np.testing.assert_allclose([maps.u, maps.u_sd], [mean[40:], error[40:]], atol=2e-3)

    steeper = fit.predict(ds.assign(c=ds.c + 1)).u - fit.predict(ds).u
    np.testing.assert_allclose(fit.effect("c", ds.drop_vars(["u", "c"])).u, steeper, atol=1e-8)


def test_a_curve_is_a_cubic_smoothing_spline():
    """Its prior is that of a natural spline whose roughness is a sum of independent squares."""
    ds = survey(60)
    ds["c"] = np.round(ds.c)
    ds["u"] += np.sin(ds.c)
    fit = ds.spde.fit("u", mean=[terms.smooth("c")], method="dense")
    low, middle, high = np.quantile(ds.c, [0.158655, 0.5, 0.841345])
    scaled = (ds.c.values - middle) / (1.5 * (high - low))
    w = scaled / np.hypot(1, scaled)
    knots, which = np.unique(w, return_inverse=True)
    fine = np.linspace(knots[0], knots[-1], 20_000)
    bends = interpolate.CubicSpline(knots, np.eye(len(knots)), bc_type="natural")(fine, 2)
    prior = np.linalg.pinv(bends.T @ bends, 1e-9)[np.ix_(which, which)]
    line = np.vander(w, 2)
    off_line = np.eye(60) - line @ np.linalg.pinv(line)
    prior = off_line @ prior @ off_line
    added = fit.summary().estimate["smooth_sd[u,c]"] ** 2 * prior / prior.diagonal().mean()
    log_likelihood, mean, sd = dense(fit, ds, added, np.zeros(60, bool))
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-2)
    np.testing.assert_allclose([fit.predict().u, fit.predict().u_sd], [mean, sd], atol=1e-3)


def test_a_known_curve_lies_in_its_band():
    errors = []
    for seed in range(5):
        ds = survey(150, seed)
        fit = ds.assign(u=ds.u + np.sin(ds.c)).spde.fit(
            "u", mean=[terms.smooth("c")], method="dense"
        )
        found = fit.effect("c")
        errors.append((found.u - np.sin(found.c) + np.sin(ds.c).mean()).values / found.u_sd.values)
        assert found.u_sd.median() < 0.1
    assert 0.5 < np.sqrt(np.mean(np.concatenate(errors) ** 2)) < 1.3


def test_a_curve_straightens_beyond_the_data_and_may_be_listed_with_its_line():
    ds = survey(80)
    ds["u"] += np.sin(ds.c)
    fit, both = (
        ds.spde.fit("u", mean=[*line, terms.smooth("c")], method="dense") for line in ([], ["c"])
    )
    pd.testing.assert_frame_equal(fit.summary(), both.summary())
    far = fit.effect("c", [1000, 1001]).u
    assert far.diff("c").item() == pytest.approx(fit.summary().estimate["mean[u,c]"], abs=1e-3)


def warming(seed=0):
    rng = np.random.default_rng(seed)
    sites = reference.stations(rng.random((25, 2)))
    weather = xspde.Model.from_matern(["u"], sd=0.3, range=1)
    ds = sites.spde.simulate(weather, size=20, seed=seed).rename(sample="year")
    ds = ds.assign_coords(year=np.arange(2000, 2020))
    ds["u"] = ds.u + rng.normal(0, 0.1, ds.u.shape) + 0.1 * ds.x * (ds.year - 2010)
    return ds


def test_a_trend_is_mapped_for_each_year_of_the_dates(tmp_path):
    ds = warming()
    dated = ds.assign_coords(year=pd.to_datetime([f"{year}-07-01" for year in ds.year.values]))
    dated.u.attrs["units"] = "K"
    grid = ds.spde.grid(shape=(4, 5))
    fit = dated.spde.fit("u", time="year", persistent=False, mean=[terms.local("year")])
    found = fit.effect("year", grid)
    assert found.u.dims == ("y", "x") and found.u.units == "(K) / (year)"
    assert (abs(found.u - 0.1 * grid.x) < 3 * found.u_sd).all() and (found.u_sd < 0.025).all()
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").effect("year", grid), found)


def test_the_sd_of_a_trend_allows_for_what_the_years_share():
    """With the pattern known to be flat, the trend is that of generalised least squares."""
    ds = warming()
    fixed = {"local_sd[u,year]": 1e-3, "local_range[u,year]": 1.0, "drift_sd[u,year]": 5e-4}
    fit = ds.spde.fit("u", mean=[terms.local("year")], method="dense", fixed=fixed)
    points = reference.points_of(ds)
    covariance = reference.covariance(fit.model, points) + fit.nugget.item() ** 2 * np.eye(25)
    of_one_year = 1 / np.linalg.inv(covariance).sum()
    expected = np.sqrt(of_one_year / (20 * ds.year.var().item()))
    np.testing.assert_allclose(fit.effect("year").u_sd, expected, rtol=0.02)


def test_the_stations_own_drifts_add_their_covariance_and_stay_out_of_the_map():
    ds = warming()
    own = xr.DataArray(np.random.default_rng(1).normal(0, 0.03, 25), dims="site")
    ds["u"] = ds.u + own * (ds.year - 2010)
    fit = ds.spde.fit("u", mean=[terms.local("year")], method="dense", calibrate=True)
    rows = ["local_sd[u,year]", "local_range[u,year]", "drift_sd[u,year]"]
    sd, range_, drift_sd = fit.summary().estimate[rows]
    assert fit.summary().lower[rows[2]] < own.std() < fit.summary().upper[rows[2]] < 0.05
    lines = ds.u.polyfit("year", 1).polyfit_coefficients.sel(degree=1)
    assert abs(fit.effect("year").u - 0.1 * ds.x).mean() < abs(lines - 0.1 * ds.x).mean()

    points, years = reference.points_of(ds), (ds.year - ds.year.mean()).values
    slope = xspde.Model.from_matern(["u"], sd=sd, range=range_, nu=1.5)
    slopes = reference.covariance(slope, points) + drift_sd**2 * np.eye(25)
    field = np.kron(np.eye(20), reference.covariance(fit.model, points))
    field += np.kron(np.outer(years, years), slopes)
    values, noise = ds.u.transpose("year", "site").values.ravel(), fit.nugget.item() ** 2
    expected = reference.krige(field, noise * np.eye(500), values, np.vander(years.repeat(25), 2))
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-2)


@pytest.mark.parametrize(
    ("term", "values", "words"),
    [
        (terms.smooth, [1, 2, 3] * 10, "'c' has 3 distinct.*without terms.smooth"),
        (terms.smooth, list("abcde") * 6, "'c' holds text"),
        (terms.local, [1.0, np.nan, 2] * 10, "'c' is missing at 10"),
        (terms.local, [2.0] * 30, "collinear"),
    ],
)
def test_a_covariate_that_cannot_serve_is_named(term, values, words):
    with pytest.raises((ValueError, TypeError), match=words):
        survey(30).assign(c=("site", values)).spde.fit("u", mean=[term("c")])
