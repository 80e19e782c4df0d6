"""The skill, bias and verdict of a cross-validation, against a plain loop over the values."""

import counted
import numpy as np
import pytest
import reference
import xarray as xr

import xspde

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

DS = reference.simulated(counted.FIELD, 80, nugget=0.1)
FLAT = xspde.Model.from_matern("u", sd=0.01, range=0.3)


def plain_skill(values, predicted, sizes, dates, folds):
    """The baseline's best weight is sought on a finer grid than the library's."""
    squares = []
    for weight in np.geomspace(1e-6, 1e6, 120):
        errors = []
        for i in np.flatnonzero(~np.isnan(predicted)):
            others = folds != folds[i]
            same, overall = others & (dates == dates[i]), values[others].sum() / sizes[others].sum()
            rate = (values[same].sum() + weight * overall) / (sizes[same].sum() + weight)
            errors.append(sizes[i] * rate - values[i])
        squares.append(np.sum(np.square(errors)))
    return 1 - np.nansum((predicted - values) ** 2) / min(squares)


@pytest.mark.parametrize("kind", ["loo", "random", "one set"])
def test_skill_and_bias_of_counts_on_several_dates(kind):
    rng = np.random.default_rng(0)
    dates, hours = rng.integers(12, size=80), rng.uniform(1, 20, 80)
    counts = rng.poisson(hours * np.exp(DS.u / 3 + np.sin(dates) / 2))
    ds = DS.assign(u=("site", counts), hours=("site", hours), date=("site", dates))
    fit = ds.spde.condition(
        counted.FIELD, nugget=0, family="poisson", exposure="hours", replicates="date"
    )
    checks = fit.cross_validate(ds.x > 0.7 if kind == "one set" else kind)
    folds = np.arange(80) if kind == "loo" else checks.u_fold.fillna(-1).values
    skill = plain_skill(counts, checks.u.values, hours, dates, folds)
    assert checks.skill.item() == checks.u.skill == pytest.approx(skill, abs=0.01)
    assert checks.bias.item() == checks.u.bias == pytest.approx((checks.u - ds.u).mean().item())
    assert "a flat rate per unit of hours for each date" in checks.verdict


def test_a_good_map_passes_and_the_result_can_be_stored(tmp_path):
    checks = DS.spde.condition(counted.FIELD, nugget=0.1).cross_validate(level=0.9)
    assert checks.u.passed == 1 and checks.verdict == checks.u.verdict
    assert "most of the variation that a flat map misses" in checks.verdict
    assert "90% intervals are honest" in checks.verdict
    checks.to_netcdf(tmp_path / "checks.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "checks.nc"), checks)


def test_faults_are_named():
    fit = (DS + 5).spde.condition(FLAT, nugget=0.1, mean="zero")
    checks = fit.cross_validate()
    assert checks.u.passed == 0
    for words in ("worse than a flat map", f"too low by {-checks.u.bias:.2g}", "too narrow"):
        assert words in checks.verdict


def test_effort_and_seasons_earn_no_credit():
    rng = np.random.default_rng(0)
    hours = rng.uniform(1, 20, 80)
    counts = DS.assign(u=("site", rng.poisson(5 * hours)), hours=("site", hours))
    seasons = DS.assign(u=(("day", "site"), rng.normal(10 * np.arange(6)[:, None], 1, (6, 80))))
    for fit in (
        counts.spde.condition(FLAT, nugget=0, family="poisson", exposure="hours"),
        seasons.spde.condition(FLAT, nugget=1, replicate_mean="separate"),
    ):
        checks = fit.cross_validate()
        assert abs(checks.u.skill) < 0.03 and checks.u.passed == 0


def test_one_sample_on_each_date_is_held_against_the_overall_mean():
    ds = DS.assign(day=("site", np.arange(80.0)))
    checks = ds.spde.condition(
        counted.FIELD.with_time(1e4), nugget=0.1, time="day"
    ).cross_validate()
    flat = (ds.u - ds.u.mean()) * 80 / 79
    assert checks.u.skill == pytest.approx(1 - checks.rmse.item() ** 2 / (flat**2).mean().item())
    assert checks.u.skill > 0.5 and "for each" not in checks.verdict


def test_limits_count_as_the_errors_see_them():
    ds = DS.assign(u=DS.u.clip(-0.3), under=DS.u < -0.3)
    checks = ds.spde.condition(counted.FIELD, nugget=0.1, censored="under").cross_validate()
    flat = (ds.u - ds.u.mean()) * 80 / 79
    assert checks.u.skill == pytest.approx(1 - checks.rmse.item() ** 2 / (flat**2).mean().item())


def test_values_that_were_set_aside_do_not_count():
    ds = DS.assign(u=DS.u.where(np.arange(80) != 9, 900))
    checks = ds.spde.fit("u", method="dense", screen=True).cross_validate()
    assert checks.rmse > 50 and checks.u.skill > 0.5 and abs(checks.u.bias) < 0.1
    assert "not counting 1 value that was set aside" in checks.verdict


def test_a_gain_that_chance_could_give_is_not_praised():
    rng, skills = np.random.default_rng(0), []
    for _ in range(40):
        ds = DS.isel(site=slice(12)).assign(u=("site", rng.normal(size=12)))
        found = ds.spde.condition(counted.FIELD, nugget=0.5, method="dense").cross_validate().u
        skills.append((found.skill, "catch" in found.verdict))
    praised = [is_praised for skill, is_praised in skills if skill > 0.1]
    assert len(praised) >= 3 and sum(praised) <= 1


def test_a_variable_that_is_not_held_out_gets_no_verdict():
    ds = reference.simulated(n=30)
    fit = ds.spde.condition(reference.PAIR, nugget=0.2)
    checks = fit.cross_validate(xr.Dataset({"u": ds.x > 0.5}))
    assert np.isnan(checks.v.skill) and checks.v.passed == 0
    assert checks.verdict == f"{checks.u.verdict} {checks.v.verdict}"


def test_the_scores_give_way_to_the_names_of_the_data():
    ds = DS.rename(u="bias", site="skill")
    model = xspde.Model.from_matern("bias", sd=1, range=0.3)
    checks = ds.spde.condition(model, nugget=0.1).cross_validate()
    assert checks["bias"].dims == ("skill",)
    assert checks.skill_.item() == checks["bias"].attrs["skill"]
    assert checks.bias_.item() == checks["bias"].attrs["bias"]
