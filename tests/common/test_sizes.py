"""What cannot fit is refused before the work starts, and what can still runs."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

import xspde

BILLION = 10**9
MODEL = xspde.Model.from_matern("u", sd=1, range=0.5)


def noise(variables=1, sites=20):
    rng = np.random.default_rng(0)
    values = {f"v{k}": ("site", rng.normal(size=sites)) for k in range(variables)}
    return reference.stations(rng.random((sites, 2))).assign(values)


def record():
    days = pd.date_range("2020", periods=6)
    ds = noise().assign_coords(time=days)
    return ds.assign(v0=(("site", "time"), np.random.default_rng(1).normal(size=(20, 6))))


def with_categories():
    labels = np.tile([f"kind{k}" for k in range(200)], 200)
    return noise(sites=len(labels)).assign({f"c{k}": ("site", labels) for k in range(20)})


def fit():
    return noise().rename(v0="u").spde.condition(MODEL, nugget=0.1, method="dense")


def names(count):
    return [f"v{k}" for k in range(count)]


@pytest.fixture(autouse=True)
def small_machine(monkeypatch):
    monkeypatch.setenv("MEM_LIMIT", str(4 * BILLION))


REFUSED = {
    "shape is too large": lambda: noise().spde.grid(shape=10**400),
    "larger spacing": lambda: noise().spde.grid(spacing=1e-9),
    "Raise max_edge": lambda: noise().spde.mesh(max_edge=1e-9),
    "too large to measure": lambda: noise().spde.mesh(max_edge=1e300),
    "1,000,000,000 bin": lambda: noise().spde.variogram(bins=BILLION),
    "1,000,000,000 lag": lambda: record().spde.variogram(time="time", time_lags=BILLION),
    "max_pairs is over": lambda: noise().spde.variogram(max_pairs=10**400),
    "Lower season": lambda: record().spde.fit(time="time", season=BILLION),
    "more than the 20 sites": lambda: fit().cross_validate("block", k=BILLION),
    "Predict in parts": lambda: fit().predict(noise().spde.grid(), quantiles=np.full(10**5, 0.5)),
    "size is over": lambda: fit().simulate(size=10**400),
    "Draw fewer or": lambda: noise(sites=1).spde.simulate(MODEL, size=10**7),
    "Draw fewer at a time": lambda: noise().spde.gmrf(MODEL).sample(BILLION),
    "scales is over": lambda: noise().spde.autofit(scales=BILLION),
    "parameters of 200 variables": lambda: noise(200).spde.fit(),
    "model of 1,000 variables": lambda: xspde.Model.from_matern(names(1000), sd=1, range=1),
    "pairs of sites": lambda: noise(sites=50_000).spde.variogram(max_pairs=10**12),
    "3,981 terms": lambda: with_categories().spde.fit("v0", mean=[f"c{k}" for k in range(20)]),
    "2,001 variables": lambda: noise(2001).spde.variogram(),
    "50,000 variables": lambda: xspde.Model(names(50_000), b=1, kappa=1),
}


@pytest.mark.filterwarnings("ignore:overflow encountered", "ignore:invalid value encountered")
@pytest.mark.parametrize("message", REFUSED)
def test_an_absurd_size_is_refused(message):
    with pytest.raises(ValueError, match=message):
        REFUSED[message]()


def test_absurd_chunks_are_refused():
    pytest.importorskip("dask")
    with pytest.raises(ValueError, match=r"10,000,000 chunks.*larger"):
        fit().simulate(size=BILLION, chunks=100)
    with pytest.raises(ValueError, match=r"One chunk.*smaller"):
        fit().simulate(size=BILLION, chunks=BILLION).compute()
    with pytest.raises(ValueError, match=r"draws at once.*smaller"):
        noise(sites=1).spde.simulate(MODEL, size=10**7, chunks=10**7).compute()


def test_lazy_draws_may_be_far_more_than_the_memory_holds():
    pytest.importorskip("dask")
    grid = noise().spde.grid(shape=100)
    lazy = grid.spde.simulate(MODEL, size=10**6, chunks=100, seed=1)
    few = grid.spde.simulate(MODEL, size=2, chunks=10**30, seed=1)
    xr.testing.assert_allclose(lazy.isel(sample=slice(2)).compute(), few.compute())


def test_lags_beyond_the_record_are_empty():
    far = record().spde.variogram(time="time", time_lags=10**4)
    near = record().spde.variogram(time="time", time_lags=5)
    xr.testing.assert_identical(far.isel(time_lag=slice(6)), near)
    assert far.time_lag[-1] == 10**4 and near["count"].isel(time_lag=-1).any()
    assert not far["count"].isel(time_lag=slice(6, None)).any()
