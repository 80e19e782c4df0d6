import numpy as np
import pytest
import xarray as xr

from xspde import datasets


def test_unknown_name_lists_the_choices():
    assert datasets.names() == ("storm", "surface")
    with pytest.raises(ValueError, match=r"'rain'.*'storm', 'surface'"):
        datasets.load("rain")


@pytest.mark.parametrize("name", datasets.names())
def test_every_load_is_fresh(name):
    first = datasets.load(name)
    original = first.copy(deep=True)
    first["temperature"].values[...] = 0
    first.attrs.clear()
    xr.testing.assert_identical(datasets.load(name), original)


@pytest.mark.parametrize("name", datasets.names())
def test_variables_are_described(name):
    data = datasets.load(name)
    for variable in [*data.data_vars, "lon", "lat"]:
        assert {"units", "long_name", "standard_name"} <= data[variable].attrs.keys()
        assert data[variable].dtype == np.float64


@pytest.mark.parametrize("name", datasets.names())
def test_values_suit_their_units(name):
    data = datasets.load(name)
    assert (data.temperature.units, data.pressure.units) == ("degC", "hPa")
    assert -45 < data.temperature.min() < 0 < data.temperature.max() < 35
    assert 960 < data.pressure.min() < 1013 < data.pressure.max() < 1050


def test_surface_has_one_report_for_each_site():
    data = datasets.load("surface")
    assert dict(data.sizes) == {"station": 640}
    assert data.indexes["station"].is_unique
    assert len(np.unique(np.column_stack([data.lon, data.lat]), axis=0)) == 640
    assert ((data.lon > -125) & (data.lon < -66) & (data.lat > 24) & (data.lat < 49.5)).all()


def test_surface_is_clean_but_incomplete():
    data = datasets.load("surface")
    assert set(data.data_vars) == {"temperature", "dew_point", "pressure", "elevation"}
    assert ((data.elevation >= 0) & (data.elevation < 3000)).all()
    assert data.dew_point.min() > -30
    assert not (data.dew_point > data.temperature).any()
    observed = data[["temperature", "dew_point", "pressure"]].to_dataarray().notnull()
    assert observed.any("variable").all()
    assert not observed.all()


def test_storm_keeps_its_missing_cells():
    data = datasets.load("storm")
    assert set(data.data_vars) == {"temperature", "pressure"}
    assert data.temperature.dims == data.pressure.dims == ("lat", "lon")
    assert data.temperature.shape == (33, 36)
    assert data.temperature.isnull().sum() == 224
    xr.testing.assert_equal(data.temperature.isnull(), data.pressure.isnull())
