import io

import numpy as np
import openpyxl
import pytest
import xarray as xr

import xspde


def read(cells, header="u", **options):
    lines = [f"x;y;{header}", *(f"{k};2;{cell}" for k, cell in enumerate(cells))]
    return xspde.read_stations(io.BytesIO("\n".join(lines).encode()), **options)


def assert_limits(ds, values, flags):
    np.testing.assert_array_equal(ds.u, values)
    np.testing.assert_array_equal(ds.u_censored, flags)


@pytest.mark.parametrize(
    ("cells", "values", "flags"),
    [
        (["1.5", "<0.5", ">100", ""], [1.5, 0.5, 100, np.nan], [0, 1, -1, 0]),
        (["1,250", "< 0,5", "≥ 1.000"], [1.25, 0.5, 1000], [0, 1, -1]),
        (["≤0.5", "<=1e-3", "＜２", ">=-4", "3"], [0.5, 0.001, 2, -4, 3], [1, 1, 1, -1, 0]),
        (["<0.5", "<0.5", "<NA>"], [0.5, 0.5, np.nan], [1, 1, 0]),
    ],
)
def test_limits(cells, values, flags):
    assert_limits(read(cells), values, flags)


def test_limits_in_a_workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    for row in [["x", "y", "u"], [1, 2, 1.5], [3, 4, "<0,5"], [5, 6, 2]]:
        book.active.append(row)
    book.save(buffer)
    assert_limits(xspde.read_stations(io.BytesIO(buffer.getvalue())), [1.5, 0.5, 2], [0, 1, 0])


def test_the_flags_follow_cf(tmp_path):
    ds = read(["1", "<0.5"])
    assert ds.u.ancillary_variables == "u_censored" and ds.u_censored.dtype == np.int8
    meanings = dict(
        zip(ds.u_censored.flag_values, ds.u_censored.flag_meanings.split(), strict=True)
    )
    assert meanings == {-1: "above_limit", 0: "not_censored", 1: "below_limit"}
    ds.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), ds)

    spaced = read(["1", "<0.5"], "Cd total")
    assert spaced["Cd total_censored"][1] == 1
    assert "ancillary_variables" not in spaced["Cd total"].attrs


@pytest.mark.parametrize(
    "cells",
    [
        ["<5", "5-10", ">10"],
        ["<5", "<5", "<5", "5 to 10", "0"],
        ["<5", "≥5"],
        ["<5", "medium", ">10"],
        ["BDL", "detected"],
    ],
)
def test_class_labels_stay_text(cells):
    ds = read(cells)
    assert list(ds.u.values) == cells and "u_censored" not in ds


@pytest.mark.parametrize("word", ["<LOD", "< DL", "BDL", "nd", "n.d.", "ND"])
def test_a_non_detect_without_a_number(word):
    with pytest.warns(xspde.SPDEWarning, match=f"1 non-detect.*'{word}' in line 3") as caught:
        assert_limits(read(["1.5", word, "<0.5"]), [1.5, np.nan, 0.5], [0, 1, 1])
    assert "na_values" not in str(caught[0].message)


def test_nd_without_limits_is_missing():
    ds = read(["1.5", "nd"])
    assert np.isnan(ds.u[1]) and "u_censored" not in ds


def test_na_values_come_first():
    ds = read(["1.5", "<0.5"], na_values=["<0.5"])
    assert np.isnan(ds.u[1]) and "u_censored" not in ds
    ds = read(["99", ">99", "nd", "1"], na_values=[99, "nd"])
    assert_limits(ds, [np.nan, 99, np.nan, 1], [0, -1, 0, 0])


def test_a_stray_word_is_blamed_and_not_the_limit():
    with pytest.warns(xspde.SPDEWarning, match="1 cell.*'lost' in line 4"):
        assert read(["1", "<0.5", "lost", "2"]).u[1] == "<0.5"
    with pytest.warns(xspde.SPDEWarning, match="'<0.5 mg' in line 3. Write a limit") as caught:
        read(["1", "<0.5 mg", "2"])
    assert "na_values" not in str(caught[0].message)


def test_the_files_own_flags_are_kept():
    assert_limits(read(["1;0", "<0.5;1", "0.2;1"], "u;u_censored"), [1, 0.5, 0.2], [0, 1, 1])
    with pytest.warns(xspde.SPDEWarning, match="flags are in 'u_censored_'"):
        ds = read(["1;no", "<0.5;yes"], "u;u_censored")
    assert_limits(ds, [1, 0.5], ["no", "yes"])
    assert list(ds[ds.u.ancillary_variables].values) == [0, 1]
