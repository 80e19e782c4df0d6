"""Families and limits as users meet them: fits, their checks, storage and `autofit`."""

import io
import pickle

import counted
import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import xarray as xr
from scipy import stats

import xspde


def fit_of(family, ds, **options):
    return ds.spde.fit("u", family=family, **counted.size_options(family, "u"), **options)


@pytest.mark.parametrize("family", counted.CONSTANTS)
def test_a_family_is_recovered_and_calibrated(family, tmp_path):
    ds = counted.simulated(family, 700, seed=1)
    train, test = ds.isel(site=slice(350)), ds.isel(site=slice(350, None))
    fit = fit_of(family, train)
    table = fit.summary()
    truth = {f"{name}[u]": value for name, value in counted.CONSTANTS[family].items()}
    for row, value in (truth | {"sd[u]": 1, "range[u]": 0.3}).items():
        assert abs(table.estimate[row] - value) < 3 * table.sd[row], row
    assert (table.sd["nugget[u]"] > 0) == (family in ("poisson", "binomial"))

    scores = fit.cross_validate(level=0.8)
    assert stats.kstest(scores.u_pit, "uniform").pvalue > 0.01
    assert scores.coverage.item() == pytest.approx(0.8, abs=0.06)
    low, high = fit.predict(test, quantiles=[0.05, 0.95]).u_quantile
    expected = test.eta
    if family != "student_t":
        expected = 1 / (1 + np.exp(-test.eta)) if family == "binomial" else np.exp(test.eta)
    assert ((low < expected) & (expected < high)).mean() == pytest.approx(0.9, abs=0.08)

    fit.to_netcdf(tmp_path / "fit.nc")
    for copy in (xspde.open_fit(tmp_path / "fit.nc"), pickle.loads(pickle.dumps(fit))):
        xr.testing.assert_allclose(copy.predict(test), fit.predict(test), rtol=1e-8)


def test_outliers_hardly_move_a_student_fit():
    ds = reference.simulated(counted.FIELD, 300, nugget=0)
    noisy = ds.u + 0.15 * np.random.default_rng(0).standard_normal(300)
    noisy[::20] += 6
    fit = ds.assign(u=noisy).spde.fit("u", family="student_t")
    assert fit.converged and np.abs(fit.predict().u - ds.u).max() < 1.5
    with pytest.warns(xspde.SPDEWarning, match="15 value.* distort the fit"):
        gaussian = ds.assign(u=noisy).spde.fit("u")
    assert np.std(fit.predict().u - ds.u) < np.std(gaussian.predict().u - ds.u) / 2


def test_a_sharp_edge_does_not_inflate_the_sd():
    ds = xspde.datasets.load("surface").isel(station=slice(0, None, 4))
    fit = ds.assign(frost=ds.temperature < 0).spde.fit("frost", family="binomial")
    assert fit.model.sd < 10 and "expectation propagation" in fit.notes[-1]


def rain(n, seed=0):
    ds = reference.simulated(counted.FIELD, n, nugget=0.2, seed=seed)
    return ds.assign(u=np.maximum(ds.u - ds.u.median(), 0) ** 2)


@pytest.mark.parametrize("transform", ["sqrt", "boxcox"])
@pytest.mark.slow_after_first
def test_rain(transform):
    ds = rain(1000)
    train, test = ds.isel(site=slice(300)), ds.isel(site=slice(300, None))
    fit = train.spde.fit("u", transform=transform, censored="zeros")
    maps = fit.predict(test, noise=True, quantiles=[0.5, 0.9], exceed=0)
    assert maps.u_quantile.min() == 0 and fit.simulate(test, seed=0).u.min() == 0
    chance, wet = maps.u_exceedance.values, test.u.values > 0
    assert np.mean((wet - chance) ** 2) == pytest.approx(np.mean(chance * (1 - chance)), abs=0.02)
    # One field's errors are correlated, so the benchmark's figures are the sharp ones.
    high = maps.u_quantile[1].values
    assert 0.03 < np.mean((test.u.values > high)[high > 0]) < 0.17
    assert stats.kstest(fit.cross_validate("random", k=3).u_pit, "uniform").pvalue > 0.01


def test_a_limit_at_zero_is_a_true_zero_only_if_nothing_can_lie_below():
    ds = rain(60).pipe(lambda ds: ds.assign(flag=ds.u == 0))

    def lowest(**options):
        fit = ds.spde.condition(counted.FIELD, nugget=0.2, **options)
        assert np.isfinite(fit.cross_validate().crps)
        return fit.predict(quantiles=0.1).u_quantile.min()

    assert lowest(censored="flag") < 0
    assert lowest(censored="zeros") == 0
    assert (
        lowest(censored="flag", transform="sqrt") == lowest(censored="flag", transform="log") == 0
    )


def test_many_zeros_without_a_remedy_are_reported():
    with pytest.warns(xspde.SPDEWarning) as caught:
        rain(100).spde.fit("u", transform="sqrt")
    assert any("50% of the values of 'u' are exactly zero" in str(w.message) for w in caught)


def laboratory_table():
    ds = reference.simulated(counted.FIELD, 200, nugget=0.2)
    limit = np.where(np.arange(200) % 2, 0.5, 1)
    cells = [
        f"<{low}" if u < low else f"{u:.4f}"
        for u, low in zip(np.exp(ds.u.values), limit, strict=True)
    ]
    text = pd.DataFrame({"x": ds.x, "y": ds.y, "u": cells}).to_csv(index=False)
    return ds.u, xspde.read_stations(io.StringIO(text))


def test_non_detects_go_from_the_file_to_the_fit(tmp_path):
    truth, ds = laboratory_table()
    fit, limits = ds.spde.fit(transform="log"), ds.u_censored.values == 1
    assert f"({limits.sum()} censored)" in repr(fit)
    ignoring = ds.spde.fit(transform="log", censored={"u": None})
    errors = [
        np.log(either.predict(quantiles=0.5).u_quantile[0]).values - truth.values
        for either in (fit, ignoring)
    ]
    assert abs(errors[0][limits].mean()) < errors[1][limits].mean() / 2

    scores = fit.cross_validate()
    assert stats.kstest(scores.u_pit, "uniform").pvalue > 0.01 and np.isfinite(scores.crps)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").cross_validate(), scores)
    with pytest.warns(xspde.SPDEWarning, match="a probability"):
        assert xspde.compare([fit, ignoring], folds=None).delta_aic.isna().all()


def test_a_box_cox_power_of_zero_is_the_log_with_limits_too():
    _, ds = laboratory_table()
    powered = ds.spde.fit(transform="boxcox", fixed={"power[u]": 0})
    assert powered.log_likelihood == pytest.approx(
        ds.spde.fit(transform="log").log_likelihood, abs=0.01
    )


@pytest.mark.slow
def test_counts_learn_from_a_gaussian_variable():
    model = xspde.Model.from_matern(["u", "v"], sd=1, range=0.3, correlation=0.9)
    ds = reference.simulated(model, 200, nugget=[0, 0.1])
    counts = ds.assign(u=("site", np.random.default_rng(0).poisson(np.exp(ds.u - 0.5))))
    both = counts.spde.fit(family={"u": "poisson"})
    alone = counts.spde.fit("u", family="poisson")
    errors = [np.std(np.log(either.predict().u) - ds.u) for either in (both, alone)]
    assert errors[0] < 0.8 * errors[1]


def test_a_new_count_has_the_targets_exposure_and_compares():
    ds = counted.simulated("poisson", 80)
    ds["size"].attrs["units"] = "s"
    fit, target = fit_of("poisson", ds), ds.isel(site=slice(5))
    rate = fit.predict(target).u
    assert rate.units == "1 / (s)" and rate.long_name == "u per unit of size"
    moved = target.assign_coords(x=target.x + 1e-3)
    rate = fit.predict(moved).u
    np.testing.assert_allclose(fit.predict(moved, noise=True).u, rate * target["size"])
    np.testing.assert_allclose(fit.predict(moved.drop_vars("size"), noise=True).u, rate)
    with pytest.raises(ValueError, match="target's exposure 'size' must be a positive"):
        fit.predict(target.assign(size=-target["size"]), noise=True)

    clumped = fit_of("negative_binomial", ds)
    table = xspde.compare([fit, clumped])
    assert list(table.family) == ["poisson", "negative_binomial"] and table.delta_aic.notna().all()
    assert np.isfinite(clumped.cross_validate(2, refit=True).log_score)


@pytest.mark.parametrize(
    "options",
    [
        {"replicates": "t", "replicate_mean": "separate"},
        {"replicates": "t", "persistent": True},
        {"time": "t"},
        {"replicates": "t", "varying": ["sd"]},
        {"replicates": "t", "boundary": shapely.box(-0.1, -0.1, 1.1, 1.1), "max_nodes": 1500},
    ],
    ids=["replicates", "persistent", "time", "varying", "boundary"],
)
@pytest.mark.parametrize("kind", ["counts", "rain"])
@pytest.mark.filterwarnings("ignore:.*at its bound:xspde.SPDEWarning")
@pytest.mark.slow_after_first
def test_with_the_other_options(kind, options):
    ds = reference.simulated(counted.FIELD, 50, nugget=0).assign_coords(t=np.arange(4))
    eta = 0.7 * (
        ds.u.values[:, None]
        + reference.draw(counted.FIELD, reference.points_of(ds), 0.1, 1, 4)["u"]
    )
    if kind == "counts":
        values, kind = np.random.default_rng(0).poisson(np.exp(eta + 1)), {"family": "poisson"}
    else:
        values, kind = np.maximum(eta + 0.3, 0), {"censored": "zeros"}
    fit = ds.assign(u=(("site", "t"), values)).spde.fit(**kind, **options)
    assert fit.converged
    assert stats.kstest(fit.cross_validate().u_pit.values.ravel(), "uniform").pvalue > 0.01
    maps, draws = fit.predict(), fit.simulate(size=60, seed=0)
    assert np.abs(draws.u.mean("sample") - maps.u).mean() < 0.2 * maps.u_sd.mean()


def small(**changes):
    ds = counted.simulated("binomial", 30)
    for name, value in changes.items():
        ds[name] = ds.get(name, 0 * ds.u).copy()
        ds[name][2] = value
    return ds


BINOMIAL = {"family": "binomial", "trials": "size"}


@pytest.mark.parametrize(
    ("changes", "options", "message"),
    [
        ({"u": -1}, {"family": "poisson"}, "'u' has 1 value.* negative, such as -1"),
        ({"u": 0.5}, {"family": "negative_binomial"}, "not whole numbers, such as 0.5"),
        ({"u": 9, "size": 3}, BINOMIAL, "more successes than trials, such as 9 out of 3"),
        ({}, {"family": "binomial"}, "trials="),
        ({}, {"family": "gamma"}, "are zero.*'tweedie'"),
        ({"u": -2}, {"family": "tweedie"}, "negative, such as -2"),
        ({"size": 1.5}, BINOMIAL, "trials 'size' of 'u' must be a positive whole.*1.5"),
        ({"u": 1, "size": 0}, {"family": "poisson", "exposure": "size"}, "exposure 'size'"),
        ({"size": np.nan}, {"family": "poisson", "exposure": "size"}, "such as nan"),
        ({}, {"exposure": "size"}, "for 'u': an exposure needs a family"),
        ({}, {"family": "poisson", "trials": "size"}, "trials need family='binomial'"),
        ({}, {"family": "poisson", "transform": "sqrt"}, "link takes the place"),
        ({}, {"family": "student_t", "error": {"u": "size"}}, "known error is Gaussian"),
        ({}, {"family": "poisson", "censored": "zeros"}, "need the Gaussian family"),
        ({}, {"family": "poisson", "nugget": "bias-correction"}, "bias-correction"),
        ({}, {"family": "counts"}, "family is 'counts'"),
        ({}, {"family": "tweedie", "fixed": {"tweedie_power[u]": 2}}, "between 1 and 2"),
        ({}, {"family": "poisson", "fixed": {"df[u]": 2}}, "does not have"),
        ({"flag": 2}, {"censored": "flag"}, "'flag', which marks the limits.*such as 2"),
        ({"u": -9}, {"censored": "zeros"}, "negative values, such as -9"),
        ({}, {"censored": "nothing"}, "no variable 'nothing'"),
        ({}, {"censored": {"u": 0.5}}, "name of another"),
    ],
)
def test_what_is_impossible_is_named(changes, options, message):
    with pytest.raises((ValueError, KeyError, TypeError), match=message):
        small(**changes).spde.fit("u", **options)


def test_only_limits_and_missing_constants():
    with pytest.raises(ValueError, match="only limits"):
        small().assign(flag=("site", np.ones(30, bool))).spde.fit("u", censored="flag")
    with pytest.raises(ValueError, match="'tweedie' of 'u' has a tweedie_power"):
        small().spde.condition(counted.FIELD, nugget=0, family="tweedie", dispersion=1)


def test_no_trials_say_nothing():
    def given(ds):
        return ds.spde.condition(counted.FIELD, nugget=0, method="dense", **BINOMIAL)

    assert given(small(u=0, size=0)).log_likelihood == given(small(u=np.nan)).log_likelihood


def test_a_mean_that_runs_off_is_refused():
    ds = counted.simulated("poisson", 60)
    ds = ds.assign(soil=xr.where(ds.x < 0.2, "rock", "clay"), u=ds.u.where(ds.x >= 0.2, 0))
    with pytest.raises(ValueError, match=r"no finite estimate.*soil=rock.*are all 0"):
        ds.spde.fit("u", family="poisson", mean=["soil"])
    with pytest.raises(ValueError, match=r"at soil rock are all 0.*'shared'"):
        ds.spde.fit("u", family="poisson", replicates="soil", replicate_mean="separate")
    with pytest.raises(ValueError, match="no finite estimate"):
        ds.assign(u=ds.x > 0.5).spde.fit("u", family="binomial", mean="linear")
    prior = {"mean[u,soil=rock]": stats.norm(0, 2)}
    assert ds.spde.fit("u", family="poisson", mean=["soil"], prior=prior).converged


HELD = {
    "nu": 1,
    "scales": 1,
    "anisotropic": False,
    "mean": "constant",
    "varying": None,
    "method": "dense",
}


def rounded():
    ds = reference.simulated(counted.FIELD, 200, nugget=0.1)
    return ds.assign(u=np.round(8 + 1.5 * ds.u))


@pytest.mark.parametrize(
    ("make", "options", "wanted"),
    [
        (lambda: counted.simulated("poisson", 200, sizes=1), {}, "family='poisson'|binomial'"),
        (lambda: counted.simulated("poisson", 200), {"exposure": "size"}, "family='poisson'"),
        (lambda: counted.simulated("binomial", 200, sizes=1), {}, "family='binomial'"),
        (lambda: counted.simulated("binomial", 200), {"trials": {"u": "size"}}, "'binomial'"),
        (lambda: counted.simulated("tweedie", 300, sizes=1), {}, "'tweedie'|'zeros'"),
        (lambda: rain(200), {}, "censored='zeros'.*transform="),
        (lambda: rain(80), {"transform": "sqrt"}, "transform='sqrt', censored='zeros'"),
        (lambda: laboratory_table()[1], {}, "transform='(log|boxcox)'"),
        (rounded, {}, "^(?!.*family)"),
    ],
)
@pytest.mark.slow_after_first
def test_autofit_recognises_the_kind_of_data(make, options, wanted):
    ds = make()
    fit = ds.spde.autofit("u", **HELD, **options)
    assert pd.Series([fit.code]).str.count(wanted).item(), fit.code
    assert eval(fit.code).log_likelihood == pytest.approx(fit.log_likelihood)
    assert ("taken as" in fit.explanation) == ("family" in fit.code or "zeros" in fit.code)
