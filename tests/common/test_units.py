"""Conversions between units as files spell them, and of the arguments that declare one."""

import datetime

import numpy as np
import pandas as pd
import pint
import pytest
import xarray as xr

from xspde.common import quantities, units

Q = pint.UnitRegistry().Quantity


@pytest.mark.parametrize(
    ("source", "target", "factor", "offset"),
    [
        ("ft", "metres", 0.3048, 0),
        ("µg/g", "mg kg-1", 1, 0),
        ("%", "mg/kg", 1e4, 0),
        ("pct", "g/kg", 10, 0),
        ("1e-3", "g kg-1", 1, 0),
        ("1e-6", "ppm", 1, 0),
        ("10-3", "0.001", 1, 0),
        ("10^6 m3", "km3", 1e-3, 0),
        ("10³ m", "km", 1, 0),
        ("ppb", "mg/kg", 1e-3, 0),
        ("ppbv", "mol mol-1", 1e-9, 0),
        ("(0 - 1)", "%", 100, 0),
        ("mg/100g", "mg/kg", 10, 0),
        ("UG/L", "mg/l", 1e-3, 0),
        ("μg m⁻³", "mg.m-3", 1e-3, 0),
        ("kg m-2 s-1", "g/m2/day", 8.64e7, 0),
        ("1 / (km2)", "ha-1", 0.01, 0),
        ("rad", "degrees", 180 / np.pi, 0),
        ("Hours", "d", 1 / 24, 0),
        ("K", "°C", 1, -273.15),
        ("degC", "deg F", 1.8, 32),
        ("0.1 degC", "K", 0.1, 273.15),
        ("degC/km", "K m-1", 1e-3, 0),
        ("Δ°F", "degC", 5 / 9, 0),
        ("sqrt(cm)", "sqrt(m)", 0.1, 0),
        ("ton/ha", "ton km-2", 100, 0),
    ],
)
def test_a_conversion(source, target, factor, offset):
    assert units.linear_map(source, target) == pytest.approx((factor, offset), rel=1e-12)
    assert units.conversion(source, target, difference=True) == pytest.approx(factor, rel=1e-12)


@pytest.mark.parametrize(
    ("source", "target"),
    [
        ("mg/kg", "mg/L"),
        ("mol mol-1", "kg kg-1"),
        ("m3 m-3", "g/g"),
        ("ppmv", "mg/kg"),
        ("ppt", "ppb"),
        ("ton/ha", "t/ha"),
        ("Mg/L", "mg/L"),
        ("degrees", "1"),
        ("degrees", "km"),
        ("dB", "%"),
        ("0-100", "%"),
        ("sqrt(degC)", "sqrt(K)"),
    ],
)
def test_what_cannot_be_converted(source, target):
    with pytest.raises(units.UnitMismatchError):
        units.linear_map(source, target)


@pytest.mark.parametrize(
    "value",
    [
        np.timedelta64(12, "h"),
        pd.Timedelta("12h"),
        datetime.timedelta(hours=12),
        pd.to_timedelta(["12h"]),
        pd.Series([pd.Timedelta("12h")]),
        np.array([datetime.timedelta(hours=12)]),
        xr.DataArray(np.array([43200], "m8[s]")),
        xr.DataArray(0.5, attrs={"units": "days"}),
        xr.DataArray(Q([0.5], "day")),
        Q(720, "min"),
        [Q(0.5, "day"), 12, np.timedelta64(720, "m")],
    ],
    ids=lambda value: type(value).__name__,
)
def test_every_form_of_a_duration(value):
    np.testing.assert_allclose(np.array(quantities.plain("lag", value, "hours"), float), 12)


def test_a_quantity_needs_a_unit_to_be_converted_to():
    with pytest.raises(ValueError, match="spacing is in 'km'") as caught:
        quantities.plain("spacing", Q(1, "km"), None)
    assert list(caught.value.names) == ["spacing"]
    with pytest.raises(ValueError, match="cannot be converted to 'mg/L as N'"):
        quantities.plain("exceed", Q(1, "ug/L"), "mg/L as N")
