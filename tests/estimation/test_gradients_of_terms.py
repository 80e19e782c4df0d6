"""The gradient with basis effects, against finite differences, in each engine and family."""

import numpy as np
import pytest
import spacetime
from scipy import special, stats
from test_gradients import check, objective, skewed, uneven

from xspde import terms
from xspde.engines import derivatives
from xspde.parameters.options import FitOptions

MEAN = {
    "u": [terms.smooth("y"), terms.group("lab"), terms.group("time")],
    "v": [terms.group("lab"), terms.local("time")],
}


def labelled(change=lambda ds: ds):
    def changed(ds):
        ds = change(ds.assign_coords(time=[0, 1, 2]))
        return ds.assign(lab=("site", np.arange(ds.sizes["site"]) % 4))

    return changed


def counts(ds):
    return ds.assign(u=np.round(3 * np.exp(ds.u / 2)))


CASES = {
    "plain": ({}, lambda ds: ds, {}),
    "everything": ({"scales": 2, "asymmetric": True, "nu": "estimate"}, lambda ds: ds, {}),
    "a prior on the mean": ({"prior": {"mean[u]": stats.t(5, 1, 0.3)}}, lambda ds: ds, {}),
    "powers": ({}, skewed, {"transform": "boxcox", "error": {"u": "error"}}),
    "varying": ({}, lambda ds: ds, {"varying": {"sd": ["x"], "nugget": ["y"]}}),
    "counts": ({}, counts, {"family": {"u": "negative_binomial"}}),
    "varying counts": ({}, counts, {"family": {"u": "poisson"}, "varying": {"sd": ["x"]}}),
    "limits": ({}, lambda ds: ds.assign(u=np.maximum(ds.u, 0)), {"censored": {"u": "zeros"}}),
    "presences": (
        {},
        lambda ds: ds.assign(u=np.round(special.expit(ds.u))),
        {"family": {"u": "binomial"}},
    ),
}


@pytest.mark.parametrize("method", ["sparse", "dense"])
@pytest.mark.parametrize("case", CASES)
@pytest.mark.slow_after_first
def test_gradient(case, method):
    options, change, data_options = CASES[case]
    options = FitOptions(method=method, **options)
    check(objective(options, labelled(change), mean=MEAN, **data_options))


def test_gradient_by_neighbours():
    check(objective(FitOptions(method="neighbours"), labelled(), mean=MEAN))


def test_gradient_where_replicates_share_a_factor():
    check(objective(FitOptions(), labelled(), mean=[terms.group("lab"), terms.local("x")]))


def test_gradient_of_a_large_basis_in_parts(monkeypatch):
    monkeypatch.setattr(derivatives, "_SOLVED_NUMBERS", 2000)
    check(objective(FitOptions(), labelled(), mean=MEAN))


@pytest.mark.parametrize("route", spacetime.ROUTES)
@pytest.mark.parametrize("family", ["gaussian", "poisson"])
@pytest.mark.slow_after_first
def test_gradient_in_time(family, route, monkeypatch):
    spacetime.take_route(route, monkeypatch)
    change = labelled(lambda ds: uneven(ds).pipe(lambda own: own.assign(u=np.round(own.u))))
    options = {"time": "time", "mean": MEAN, "family": {"u": family}}
    check(objective(FitOptions(method="dense"), change, **options))
