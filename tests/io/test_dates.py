import io
from datetime import date, datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr

import xspde


def read(columns, **options):
    rows = zip(*columns.values(), strict=True)
    lines = [";".join(["x", "y", *columns])]
    lines += [";".join([f"{k}.5", "2", *row]) for k, row in enumerate(rows)]
    return xspde.read_stations(io.BytesIO("\n".join(lines).encode()), **options)


def read_workbook(cells):
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["x", "y", "t"])
    for k, cell in enumerate(cells):
        book.active.append([k, 2, cell])
    book.save(buffer)
    return xspde.read_stations(io.BytesIO(buffer.getvalue()))


def assert_dates(array, expected):
    assert array.dtype.kind == "M"
    np.testing.assert_array_equal(array, np.array(expected, "datetime64[us]"))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y"),
        *("%d-%b-%Y", "%b %d, %Y", "%d %B %Y", "%B %d, %Y", "%d%b%Y", "%Y-%b-%d"),
        *("%d.%m.%y", "%d/%m/%y", "%m/%d/%y", "%d-%b-%y", "%Y-%m", "%m/%Y", "%b %Y"),
        *("%Y-%m-%dT%H:%M:%S", "%Y-%m-%d %H:%M", "%Y-%m-%d %H:%M:%S.%f", "%Y%m%dT%H%M%S"),
        *("%d.%m.%Y %H:%M", "%m/%d/%Y %I:%M:%S %p"),
    ],
)
def test_spellings(spelling):
    moments = [datetime(2020, 12, 31, 15, 4, 5, 250000), datetime(1999, 5, 2, 0, 30)]
    texts = [moment.strftime(spelling) for moment in moments]
    column = read({"t": [*texts, "NA"]}).t
    assert_dates(column, [*(datetime.strptime(text, spelling) for text in texts), "NaT"])
    assert column.date_format == spelling


@pytest.mark.parametrize(
    ("cells", "expected"),
    [
        (["1/2/2020", "1/13/2020"], ["2020-01-02", "2020-01-13"]),
        (["1.2.20", "31.1.20"], ["2020-02-01", "2020-01-31"]),
        (["31-DEC-55", "1 Sept 2001"], ["1955-12-31", "2001-09-01"]),
        (["2020-12-31 24:00", "2020-12-31"], ["2021-01-01", "2020-12-31"]),
        (["01/01/2020", "01/01/2021"], ["2020-01-01", "2021-01-01"]),
        (["2020-01-02", "-999", "?"], ["2020-01-02", "NaT", "NaT"]),
    ],
)
def test_untidy_dates(cells, expected):
    assert_dates(read({"date": cells}, na_values=-999).date, expected)


def test_the_format_keeps_different_times_apart():
    assert read({"t": ["2020-12-31", "2020-12-31 06:00"]}).t.date_format == "%Y-%m-%d %H:%M"


@pytest.mark.parametrize(
    ("zones", "expected"),
    [
        (("+01:00", "+01:00"), ["09:00:00", "09:00:00"]),
        (("-0330", "-0330"), ["13:30:00", "13:30:00"]),
        (("Z", " UTC"), ["10:00:00", "10:00:00"]),
        (("+01:00", "+02"), ["09:00:00", "08:00:00"]),
    ],
)
def test_zones_become_utc(zones, expected, tmp_path):
    cells = [f"2020-03-29T10:00{zone}" for zone in zones]
    ds = read({"t": [*cells, ""]})
    assert ds.t.time_zone == "UTC"
    ds.to_netcdf(tmp_path / "table.nc")
    times = ds.to_dataframe().t
    assert [time.isoformat() for time in times] == [*(f"2020-03-29T{t}" for t in expected), "NaT"]
    assert pd.Timestamp(times[0].strftime(ds.t.date_format)) == pd.Timestamp(cells[0])


def test_a_workbooks_dates():
    column = read_workbook([date(2020, 1, 2), None, datetime(2020, 12, 31, 6), "2021-03-04"]).t
    assert_dates(column, ["2020-01-02", "NaT", "2020-12-31T06", "2021-03-04"])
    assert column.date_format == "%Y-%m-%d %H:%M:%S"


def test_dates_that_a_spreadsheet_half_converted():
    with pytest.warns(xspde.SPDEWarning, match="line 2 may have its day and month swapped"):
        assert (
            read_workbook([date(2020, 11, 1), date(2020, 12, 1), "13/01/2020"]).t.dtype.kind == "U"
        )


@pytest.mark.parametrize(
    "cells", [["2019", "2020"], ["20201231", "20210101"], ["44196", "12.2020"]]
)
def test_numbers_stay_numbers(cells):
    assert list(read({"date": cells}).date.values) == [float(cell) for cell in cells]


@pytest.mark.parametrize(
    ("name", "cells"),
    [
        ("a", ["1-2-3", "1-2-4"]),
        ("a", ["10-12", "11-12"]),
        ("a", ["1.2.10", "1.13.10"]),
        ("a", ["2020.1.2", "2020.10.1"]),
        ("a", ["1001-01-02", "1002-01-02"]),
        ("a", ["May", "now", "10:30"]),
        ("winter", ["2010-11", "2011-12", "2012-13"]),
        ("plot", ["10-12-14", "13-12-14"]),
        ("sample_id", ["2020-01", "2020-02"]),
    ],
)
def test_identifiers_stay_text(name, cells):
    assert list(read({name: cells})[name].values) == cells


def test_ambiguous_dates_are_asked_about():
    cells = ["01/01/2020", "01/02/2020"]
    with pytest.warns(xspde.SPDEWarning, match="'01/02/2020' in line 3 is ambiguous.*dayfirst="):
        assert list(read({"t": cells}).t.values) == cells
    assert_dates(read({"t": cells}, dayfirst=True).t, ["2020-01-01", "2020-02-01"])
    assert_dates(read({"t": cells}, dayfirst=False).t, ["2020-01-01", "2020-01-02"])
    assert_dates(read({"t": ["2020-01-02"]}, dayfirst=True).t, ["2020-01-02"])
    with pytest.raises(ValueError, match="dayfirst is 'no'"):
        read({"t": cells}, dayfirst="no")


def test_only_a_column_of_the_same_layout_settles_the_order():
    assert_dates(read({"t": ["01/02/2020"], "end": ["01/13/2020"]}).t, ["2020-01-02"])
    assert_dates(read({"t": ["01/02/2020"], "end": ["13/02/2020"]}).t, ["2020-02-01"])
    for others in ({"a": ["13.02.2020"]}, {"a": ["13/02/2020"], "b": ["02/13/2020"]}):
        with pytest.warns(xspde.SPDEWarning, match="'t' is read as text.*ambiguous"):
            read({"t": ["01/02/2020"], **others})


@pytest.mark.parametrize(
    ("cells", "options", "words"),
    [
        (["2020-01-02", "2020-02-30", "2020-01-03"], {}, "is no date"),
        (["31.12.2020", "spring", "1.1.2021"], {}, "is no date"),
        (["13/01/2020", "01/14/2020", "15/01/2020"], {}, "is no date with the day first"),
        (["01/02/2020", "13/02/2020"], {"dayfirst": False}, "is no date with the month first"),
        (["2020-01-02 10:00Z", "2020-01-02 11:00"], {}, "has no time zone"),
        (["2020-01-02", "2020-03"], {}, "has no day"),
        (["", "20-12-01", "20-12-21"], {}, "is ambiguous: it may begin with its year"),
    ],
)
def test_a_doubtful_cell_is_pointed_at(cells, options, words):
    with pytest.warns(xspde.SPDEWarning, match=f"'{cells[1]}' in line 3 {words}") as caught:
        assert list(read({"t": cells}, **options).t.values) == cells
    assert len(caught) == 1


def test_dates_can_be_stored_grouped_and_selected(tmp_path):
    content = b"x,y,t\n(km),(km),(UTC)\n1,2,31.12.2020\n3,4,31.12.2020\n5,6,01.01.2021\n"
    ds = xspde.read_stations(io.BytesIO(content))
    ds.to_netcdf(tmp_path / "a.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "a.nc"), ds)
    assert list(ds.groupby("t").mean().x.values) == [2, 5]
    assert ds.set_index(station="t").sel(station=pd.Timestamp("2021-01-01")).x == 5
    assert list(ds.t.dt.strftime(ds.t.date_format) == "31.12.2020") == [True, True, False]
