"""Every pair of features works, with results that agree, or is refused by name."""

import itertools
import re
from functools import cached_property

import covering
import numpy as np
import pytest
import xarray as xr
from problems import Problem
from recipes import DEFAULTS, RECIPES, Option
from scipy import stats

import xspde
from xspde.estimation import correction
from xspde.fitting import runaway
from xspde.fitting.combinations import CONFLICTS, Feature
from xspde.inputs.targets.finding import find_targets
from xspde.results.fit import fitted_of

# One step on a few values and a tiny mesh has much to warn of.
pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

DRAWS = 150
CHANCE = 5  # standard errors, which one in a million comparisons passes
DRAWN_SD = 0.05  # the error of an sd that `aggregate` finds by draws of its own, which aim at 1.5%
# `predict` rids an automatic mesh's sd of its ripple, and sums keep it. These meshes are coarse.
RIPPLE = 0.15
OTHER_MESH = 0.25  # sds, by which a mean on a coarse mesh may differ from that on another
MOSTLY = 0.7
SKEWED = 10  # the sd of positive values, over their mean
LEVELS = [0.1, 0.5, 0.9]


def test_every_feature_has_a_recipe():
    assert set(RECIPES) == {*Feature, *Option}


def test_every_allowed_pair_is_in_a_case():
    met = set()
    for way in covering.cases_of_pairs():
        met |= set(itertools.combinations(covering.features_of(way), 2))
    assert met == set(covering.pairs().allowed)


def test_the_quick_cases_have_every_feature():
    met = {feature for way in covering.cases_of_features() for feature in covering.features_of(way)}
    assert met == set(RECIPES)


def test_every_conflict_is_tried():
    tried = {conflict for pair in covering.pairs().refused for conflict in covering.listed(pair)}
    assert tried == set(CONFLICTS)


def refusals():
    """The first pair of each conflict is in the quick tier."""
    seen = set()
    for pair in covering.pairs().refused:
        new = set(covering.listed(pair)) - seen
        seen |= new
        marks = () if new else pytest.mark.slow
        yield pytest.param(pair, id="+".join(feature.name for feature in pair), marks=marks)


@pytest.mark.parametrize("pair", list(refusals()))
def test_a_pair_is_refused_by_name(pair):
    way = min(covering.pairs().refused[pair], key=lambda way: len(covering.conflicts_of(way)))
    # A pair that is not listed itself implies one that is, as "bivariate" implies no SPDE.
    conflicts = covering.listed(pair) or covering.conflicts_of(way)
    problem = Problem(covering.settings_of(way))
    with pytest.raises(
        ValueError, match="|".join(re.escape(conflict.reason) for conflict in conflicts)
    ):
        problem.fit()


def cases():
    for way in covering.cases_of_pairs():
        marks = () if way in covering.cases_of_features() else pytest.mark.slow
        yield pytest.param(way, id=covering.name_of(way), marks=marks)


@pytest.mark.parametrize("way", list(cases()))
def test_a_case_works(way, tmp_path, monkeypatch):
    settings = covering.settings_of(way)
    monkeypatch.setattr(correction, "_MOST_ITERATIONS", 2)  # single steps would use up all of them
    if settings["tempering"]:
        monkeypatch.setattr(runaway, "_find", found_runaway)
    problem = Problem(settings)
    fit, target = problem.fit(), problem.target()
    assert [
        feature for feature in covering.features_of(way) if not RECIPES[feature].shows(fit)
    ] == []

    results = Results(fit, target)
    for name in fit.variables:
        check_field(results, name)
        check_measurements(results, name, settings_for(name, settings))
    check_validation(fit)

    fit.to_netcdf(tmp_path / "fit.nc")
    results.check_same(xspde.open_fit(tmp_path / "fit.nc"))


def settings_for(name, settings):
    """Those that say what kind of values one variable has."""
    if name == "u":
        return settings
    censored = "zeros" if name == "v" and settings["zeros_in_v"] else None
    return DEFAULTS | {"call": settings["call"], "censored": censored}


def found_runaway(evidence, rows, j):
    """It takes hundreds of values to find that a fit needs tempering, so u is said to."""
    found = runaway._Found(pivot=-0.1, strength=8, error=0.5, level=0.05)
    if evidence.inputs.options.transform["u"] == "log":
        found = found._replace(level=0, noise_level=0.05)
    return found if j == 0 else runaway._Found()


class Results:
    """Maps, sums and draws, each by its `noise`."""

    def __init__(self, fit, target):
        self.fit, self.target = fit, target
        self.space = target.height.dims
        number = target.height.copy(data=np.arange(target.height.size).reshape(target.height.shape))
        self.regions = xr.concat([number >= 0, number < 4, number == 4], "region")
        areas = self.regions * (np.cos(np.radians(target.lat)) if "lat" in target else 1)
        self.weights = areas / areas.sum(self.space)
        self.maps = {noise: fit.predict(target, noise=noise) for noise in (False, True)}
        self.sums = {
            noise: fit.aggregate(self.regions, at=target, noise=noise)
            for noise in (None, False, True)
        }
        self.draws = {
            noise: fit.simulate(target, noise=noise, size=DRAWS, seed=0) for noise in (False, True)
        }

    @cached_property
    def has_two_meshes(self):
        inputs, posterior = fitted_of(self.fit).inputs, fitted_of(self.fit).posterior
        points = find_targets(inputs, self.target, posterior.process.ranges.max())[0].where.points
        return 0 < posterior.predictor(points).left_mesh < len(points)

    def averaged(self, values):
        return (values * self.weights).sum(self.space, skipna=False)

    def check_mean(self, sums, name, values, tolerance):
        """Sums need one mesh for all the cells. A map leaves the fit's only where it must."""
        slack = OTHER_MESH * sums[f"{name}_sd"] if self.has_two_meshes else 0
        expected = self.averaged(values)
        assert (abs(sums[name] - expected) <= tolerance * abs(expected) + slack + 1e-9).all()

    def check_same(self, other):
        def check(found, expected):
            xr.testing.assert_allclose(found, expected, rtol=1e-6, atol=1e-8)

        for noise in (False, True):
            check(other.predict(self.target, noise=noise), self.maps[noise])
            drawn = other.simulate(self.target, noise=noise, size=3, seed=0)
            check(drawn, self.draws[noise].isel(sample=slice(3)))
        check(other.aggregate(self.regions, at=self.target), self.sums[None])


def check_field(results, name):
    maps, sums, draws = results.maps[False], results.sums[False], results.draws[False][name]
    check_moments(draws, maps[name], maps[f"{name}_sd"])
    results.check_mean(sums, name, maps[name], 1e-4)
    check_moments(results.averaged(draws), sums[name], sums[f"{name}_sd"])
    # The last region is one cell.
    meshing = fitted_of(results.fit).posterior.meshing
    tolerance = RIPPLE if meshing is not None and meshing.evened else DRAWN_SD
    of_cell = results.averaged(maps[f"{name}_sd"]).isel(region=-1)
    # The sd of a cell that is mostly zero rests on the few draws in which it is not.
    is_rare = (maps[name] >= 0).all() and (sums[name].isel(region=-1) < of_cell / 2).any()
    check_close(sums[f"{name}_sd"].isel(region=-1), of_cell, tolerance * (4 if is_rare else 1))


def check_measurements(results, name, settings):
    maps, sums, draws = results.maps[True], results.sums[True], results.draws[True][name]
    usual, sd = results.sums[None], f"{name}_sd"
    assert np.isfinite(draws).all()
    assert (maps[sd] > 0).all() and np.isfinite(maps[sd]).all()
    results.check_mean(sums, name, maps[name], 1e-3)

    # By default a sum is of what measurements average, for one unit of exposure or one trial.
    size = 1
    if settings["exposure"] or settings["trials"]:
        size = results.target["effort" if settings["exposure"] else "tested"]
    results.check_mean(usual, name, maps[name] / size, 1e-3)
    # Only where the noise moves the mean do the sums add the doubt about the parameters.
    is_moved = settings["transform"] is not None or settings["censored"] == "zeros"
    if is_moved:
        assert (usual[sd] > 0).all() and (usual[sd] < (1 + DRAWN_SD) * sums[sd]).all()
    else:
        is_linear = settings["family"] in ("gaussian", "student_t")
        check_close(usual[sd], results.sums[False][sd], 1e-9 if is_linear else DRAWN_SD)

    if settings["censored"] == "zeros":
        chance = results.fit.predict(results.target, noise=True, exceed={name: 0})
        check_chance(draws > 0, chance[f"{name}_exceedance"])
    if settings["family"] == "student_t":
        # Its draws may have no moments to compare, and its quantiles are exact.
        quantiles = results.fit.predict(results.target, noise=True, quantiles=LEVELS).u_quantile
        check_chance(draws <= quantiles, quantiles["quantile"])
        return
    check_moments(draws, maps[name], maps[sd])
    may_be_wider = is_moved and settings["call"] == "fit"
    check_moments(results.averaged(draws), sums[name], sums[sd], may_be_wider=may_be_wider)


def check_close(found, expected, tolerance):
    assert np.isfinite(found).all()
    expected = expected.transpose(*found.dims)
    np.testing.assert_allclose(found, expected, rtol=tolerance, atol=1e-9)


def check_chance(happened, chance):
    count, chance = xr.broadcast(happened.sum("sample"), chance)
    tails = stats.binom.cdf(count, DRAWS, chance), stats.binom.sf(count - 1, DRAWS, chance)
    assert np.min(tails) > stats.norm.sf(CHANCE)


def check_moments(draws, mean, sd, *, may_be_wider=False):
    """At each place, and on average over them, which shows a smaller error that they share."""
    assert np.isfinite(mean).all() and np.isfinite(sd).all() and (sd > 0).all()
    z, zeros = (
        array.transpose("sample", *mean.dims).values.reshape(DRAWS, -1)
        for array in ((draws - mean) / sd, draws == 0)
    )
    is_skewed = (draws >= 0).all() & (sd > SKEWED * mean).transpose(*mean.dims)
    # Elsewhere a handful of draws would decide.
    z = z[:, (zeros.mean(axis=0) < MOSTLY) & ~is_skewed.values.ravel()]
    first, second = (np.column_stack([power, power.mean(axis=1)]) for power in (z, z**2))
    assert abs(first.mean(axis=0)[:-1]).max() < CHANCE / np.sqrt(DRAWS)
    assert abs(first[:, -1].mean()) < CHANCE * first[:, -1].std() / np.sqrt(DRAWS)
    # A mean of squares is skewed, and its log much less so.
    ratio = second.mean(axis=0)
    spread = second.std(axis=0) / ratio
    # Draws that happen to lack the tail understate their own error too, which the others show.
    spread[:-1] = np.maximum(spread[:-1], np.sqrt(np.mean(spread[:-1] ** 2)))
    scores = np.log(ratio) / (spread / np.sqrt(DRAWS))
    assert scores.max() < CHANCE, f"The draws have up to {ratio.max():.2f} times the variance."
    if not may_be_wider:
        assert scores.min() > -CHANCE, f"The draws have down to {ratio.min():.2f} of the variance."


def check_validation(fit):
    scores = fit.cross_validate()
    for name in fit.variables:
        measured = fit.dataset[name].notnull()
        assert int(np.isfinite(scores[name]).sum()) >= int(measured.sum()) - 1  # one is set aside
    for score in ("rmse", "mae", "crps", "log_score", "coverage"):
        assert np.isfinite(scores[score]).all()
    assert np.isfinite(fit.outliers()[["measured", "expected", "surprise"]].to_numpy(float)).all()
