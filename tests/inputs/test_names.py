"""Errors and warnings give the names of the variables and columns that they concern."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspde


@pytest.fixture
def ds():
    x, y, u, height = np.random.default_rng(0).uniform(size=(4, 30))
    columns = {"u": u, "height": height, "flat": np.ones(30), "count": np.arange(30)}
    ds = xr.Dataset({name: ("site", values) for name, values in columns.items()})
    return ds.assign_coords(x=("site", x), y=("site", y))


def condition(ds, **options):
    model = xspde.Model.from_matern(["u"], range=0.3, sd=1.0)
    return ds.spde.condition(model, nugget=0.1, **options)


def names_of(call, *arguments, **options):
    with pytest.raises((ValueError, TypeError)) as caught:
        call(*arguments, **options)
    return caught.value.names


def test_the_names_in_errors_about_the_data(ds):
    assert names_of(ds.spde.fit, "u", time=3) == ()
    assert names_of(ds.spde.fit, "u", varying={"sd": "flat"}) == ("flat", "u")
    assert names_of(ds.spde.fit, "count", family="binomial", trials="height") == ("height",)
    ds.u.attrs["units"], ds.height.attrs["units"] = "kg", "m"
    assert names_of(condition, ds, error="height") == ("height", "u")


def test_the_names_in_errors_about_a_target(ds):
    fit = condition(ds, mean=["height"])
    assert names_of(fit.predict, pd.DataFrame({"a": [0.5], "b": [0.5]})) == ("x", "y")
    assert names_of(fit.predict, ds.assign_coords(x=ds.x + 1e6)) == ("x", "y")
    assert names_of(fit.predict, ds.assign(height=ds.height * np.nan)) == ("height",)


def test_the_names_in_an_error_about_a_table():
    frame = pd.DataFrame([[1.0, 2.0, 3.0]], columns=["x", "u", "u"])
    assert names_of(xspde.read_stations, frame) == ("u",)
