"""A fit's measurements as its maps show them."""

from dataclasses import replace

import counted
import numpy as np
import pytest
import reference
import spacetime
import xarray as xr

from xspde.fitting import fitted
from xspde.results import outliers
from xspde.results.fit import Fit, fitted_of
from xspde.results.measured import measured

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

DS = reference.simulated(counted.FIELD, 60, nugget=0.1)


def test_counts_are_for_one_unit_of_exposure():
    ds = counted.simulated("poisson", 30)
    ds.u[3] = np.nan
    fit = ds.spde.condition(counted.FIELD, nugget=0, family="poisson", exposure="size")
    found = measured(fit)["u"]
    xr.testing.assert_equal(found.values, fit.dataset.u / fit.dataset["size"])
    np.testing.assert_array_equal(found.size, ds["size"].where(ds.u.notnull(), 1))
    assert found.values.long_name == fit.predict().u.long_name
    assert (found.size_name, found.scale) == ("size", "log rate")


def test_limits_have_a_side_and_true_zeros_have_none():
    flag = (DS.u < -0.5).astype(int) - (DS.u > 1)
    limited = DS.assign(u=np.exp(DS.u.clip(-0.5, 1)), flag=flag)
    fit = limited.spde.condition(counted.FIELD, nugget=0.1, transform="log", censored="flag")
    assert set(flag.values) == {-1, 0, 1} and measured(fit)["u"].scale == "log"
    np.testing.assert_array_equal(measured(fit)["u"].side, flag)
    rain = DS.assign(u=DS.u.clip(0)).spde.condition(counted.FIELD, nugget=0.1, censored="zeros")
    assert not measured(rain)["u"].side.any() and measured(rain)["u"].scale is None


def test_a_long_table_keeps_its_rows():
    fit = spacetime.record(steps=3).spde.condition(spacetime.MODEL, nugget=0.2, time="t")
    for name, found in measured(fit).items():
        xr.testing.assert_equal(found.values, fit.dataset[name])


def test_outliers_are_sought_once_and_not_among_too_many_places(monkeypatch):
    ds = DS.copy(deep=True)
    ds.u[5], ds.u[9] = ds.u[5] + 5, 900
    # As one that was stored, it lacks the search that its notes made.
    fit = Fit(
        replace(fitted_of(ds.spde.fit("u", method="dense", screen=True)), known_outliers=None)
    )
    searches, search = [], fitted.find_outliers
    monkeypatch.setattr(fitted, "find_outliers", lambda *a: searches.append(1) or search(*a))
    with monkeypatch.context() as patch:
        patch.setattr(outliers, "MOST_STATIONS", 59)
        assert np.flatnonzero(measured(fit)["u"].is_outlier).tolist() == [9] and not searches
    found = measured(fit)["u"]
    assert np.flatnonzero(found.is_set_aside).tolist() == [9]
    assert np.flatnonzero(found.is_outlier).tolist() == sorted(fit.outliers().site) == [5, 9]
    assert len(searches) == 1


def test_the_search_that_a_fit_made_for_its_notes_is_kept(monkeypatch):
    fit = DS.assign(u=DS.u + 9 * (np.arange(60) == 5)).spde.fit("u", method="dense")
    monkeypatch.delattr(fitted, "find_outliers")
    assert np.flatnonzero(measured(fit)["u"].is_outlier).tolist() == [5]
