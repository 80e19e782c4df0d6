"""Long tables, ragged arrays and labels of time, against dense kriging and against wide data."""

import datetime

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from scipy import linalg

import xspde

MODEL = xspde.Model.from_matern(["u"], sd=1, range=0.4)
DAYS = pd.date_range("2020-03-28", periods=4)
GRID = xr.Dataset(coords={"y": [0.2, 0.5, 0.8], "x": [0.3, 0.6]})


def wide(labels=DAYS, sites=25):
    points = np.random.default_rng(1).random((sites, 2))
    values = reference.draw(MODEL, points, 0.1, size=len(labels))["u"].T
    ds = reference.stations(points).assign(u=(("date", "site"), values))
    return ds.assign_coords(date=labels)


def long(labels=DAYS):
    """Shuffled, with gaps, and with a covariate that differs by row."""
    table = wide().to_dataframe().reset_index().sample(frac=0.8, random_state=0)
    table["date"] = pd.Series(labels).iloc[DAYS.get_indexer(table.date)].array
    table["wind"] = np.random.default_rng(2).random(len(table))
    return table.reset_index(drop=True)


def condition(data, **options):
    return data.spde.condition(MODEL, nugget=0.1, method="dense", **options)


def dense(table, design):
    """Kriging of every row of a table, with one independent field for each date."""
    same_date = table.date.to_numpy()[:, None] == table.date.to_numpy()
    field = reference.covariance(MODEL, table[["x", "y"]].to_numpy()) * same_date
    return reference.krige(field, 0.01 * np.eye(len(table)), table.u.to_numpy(), design)


@pytest.mark.parametrize("case", ["same sites", "a station moves", "new sites", "repeats"])
@pytest.mark.parametrize("replicate_mean", ["shared", "separate"])
def test_a_long_table_is_kriged_date_by_date(case, replicate_mean):
    table = long()
    if case == "a station moves":
        table.loc[(table.site == 3) & (table.date > DAYS[1]), "x"] += 0.05
    elif case == "new sites":
        table[["x", "y"]] = np.random.default_rng(3).random((len(table), 2))
    elif case == "repeats":
        table = pd.concat([table, table[:5].assign(u=table.u[:5] + 0.1)], ignore_index=True)
    table.loc[::7, "u"] = np.nan
    design = np.column_stack([np.ones(len(table)), table.wind])
    if replicate_mean == "separate":
        design = np.hstack([design * (table.date == day).to_numpy()[:, None] for day in DAYS])

    fit = condition(table, replicates="date", mean=["wind"], replicate_mean=replicate_mean)
    log_likelihood, mean, sd = dense(table, design)
    assert fit.log_likelihood == pytest.approx(log_likelihood)
    for maps in (fit.predict(), fit.predict(table.drop(columns="u"))):
        np.testing.assert_allclose(maps.u, mean, atol=1e-7)
        np.testing.assert_allclose(maps.u_sd, sd, atol=1e-7)
        np.testing.assert_array_equal(maps.date, table.date)


def test_a_long_table_fits_as_its_wide_form():
    ds = wide()
    table = ds.to_dataframe().reset_index()
    fit = table.spde.fit(replicates="date", max_nodes=600, progress=False)
    expected = ds.spde.fit(max_nodes=600, progress=False)
    assert fit.variables == ("u",)
    pd.testing.assert_frame_equal(fit.summary(), expected.summary())
    xr.testing.assert_allclose(fit.predict(GRID), expected.predict(GRID))
    xr.testing.assert_allclose(fit.simulate(GRID, seed=0), expected.simulate(GRID, seed=0))
    xr.testing.assert_allclose(table.spde.variogram(replicates="date"), ds.spde.variogram())
    for folds, k in (("loo", 10), ("site", 10), ("block", 3)):
        check, wanted = fit.cross_validate(folds, k=k), expected.cross_validate(folds, k=k)
        np.testing.assert_allclose(check.u, wanted.u.to_dataframe(dim_order=list(ds.dims)).u)


def test_folds_may_label_the_rows_of_a_long_table():
    table = long()
    held = table.index % 5 == 0
    check = condition(table, replicates="date").cross_validate(xr.DataArray(held, dims="index"))
    _, mean, _ = dense(table.assign(u=table.u.mask(held)), np.ones((len(table), 1)))
    np.testing.assert_allclose(check.u, np.where(held, mean, np.nan), atol=1e-7)


def moving_station():
    ds = wide()
    x = ds.x.broadcast_like(ds.u).copy()
    x[2:, 0] += 0.05
    return ds.assign_coords(x=x, y=ds.y.broadcast_like(ds.u))


def test_an_array_in_which_a_station_moves():
    ds = moving_station()
    maps = condition(ds, replicates="date").predict()
    table = ds.to_dataframe(dim_order=ds.u.dims).reset_index()
    _, mean, _ = dense(table, np.ones((len(table), 1)))
    assert maps.u.dims == ds.u.dims
    np.testing.assert_allclose(maps.u.values.ravel(), mean, atol=1e-7)


def ragged(kind):
    table = long().sort_values("site")
    stations = table.groupby("site").first()
    ds = xr.Dataset(
        {"u": ("obs", table.u), "height": ("station", stations.wind)},
        {"date": ("obs", table.date), "x": ("station", stations.x), "y": ("station", stations.y)},
    )
    if kind == "contiguous":
        counts = table.groupby("site").size().to_numpy()
        return ds.assign(row_size=("station", counts, {"sample_dimension": "obs"})), table
    index = stations.index.get_indexer(table.site)
    return ds.assign(which=("obs", index, {"instance_dimension": "station"})), table


@pytest.mark.parametrize("kind", ["contiguous", "indexed"])
def test_ragged_arrays_are_long_tables(kind):
    ds, table = ragged(kind)
    fit = condition(ds, replicates="date")
    _, mean, _ = dense(table, np.ones((len(table), 1)))
    np.testing.assert_allclose(fit.predict().u, mean, atol=1e-7)
    np.testing.assert_allclose(fit.predict(ds).u, mean, atol=1e-7)
    assert list(ds.spde.variogram(replicates="date").variable_i) == ["u"]


def test_a_ragged_array_that_was_cut_is_refused():
    ds, _ = ragged("contiguous")
    with pytest.raises(ValueError, match="'row_size' counts 80 values"):
        condition(ds.isel(obs=slice(50)), replicates="date")


@pytest.mark.parametrize(
    ("data", "column"),
    [
        (long, "date"),
        (moving_station, "date"),
        (lambda: ragged("indexed")[0], "date"),
        (lambda: long(["a", "b", "c", "d"]).rename(columns={"date": "campaign"}), "campaign"),
        (lambda: long([1990, 1991, 1992, 1993]).rename(columns={"date": "Year"}), "Year"),
    ],
)
def test_pooled_fields_draw_a_warning_that_names_the_option(data, column):
    with pytest.warns(xspde.SPDEWarning, match=f"replicates='{column}'"):
        fit = condition(data())
    assert any("replicates=" in note for note in fit.notes)


def test_one_survey_that_took_several_days_is_one_field():
    ds = reference.simulated(MODEL, n=200)
    day = np.random.default_rng(0).integers(0, 4, 200)
    assert condition(ds.assign(date=("site", DAYS[day]))).notes == ()


LABELS = {
    "plain": DAYS.as_unit("s"),
    "zoned": DAYS.tz_localize("Europe/Berlin"),
    "offset": DAYS.tz_localize(datetime.timezone(datetime.timedelta(hours=-3))),
    "date": pd.Index(DAYS.date),
    "period": pd.period_range("2020-01", periods=4, freq="M"),
    "cftime": xr.date_range("2020-02-28", periods=4, calendar="360_day", use_cftime=True),
    "text": pd.Index(["a", "b", "c", "d"]),
    "year": pd.Index([1990, 1991, 1992, 1993]),
}


@pytest.mark.parametrize("kind", LABELS)
@pytest.mark.parametrize("form", ["wide", "long"])
@pytest.mark.slow_after_first
def test_labels_come_back_as_given_also_from_a_file(kind, form, tmp_path):
    labels = LABELS[kind]
    fit = condition(wide(labels) if form == "wide" else long(labels), replicates="date")
    fit.to_netcdf(tmp_path / "fit.nc")
    for own in (fit, xspde.open_fit(tmp_path / "fit.nc")):
        maps = own.predict(GRID)
        found = maps.indexes["date"]
        assert [(type(a), a, str(a)) for a in found] == [(type(a), a, str(a)) for a in labels]
        xr.testing.assert_allclose(maps, fit.predict(GRID))
        chosen = own.predict(GRID.assign_coords(date=labels[[2, 0]]))
        np.testing.assert_allclose(chosen.u.transpose("date", ...), maps.u[[2, 0]])
        one = own.predict(maps.isel(date=1))
        np.testing.assert_allclose(one.u, maps.u[1])
    drawn = fit.plot(GRID).axes[0].collections[0].get_array()
    np.testing.assert_allclose(drawn, maps.u[0])


@pytest.mark.parametrize("date", ["2020-03-29", datetime.date(2020, 3, 29), DAYS[1].to_numpy()])
def test_one_time_in_any_spelling(date):
    fit = condition(wide())
    maps = fit.predict(GRID.assign_coords(date=date))
    assert maps.u.dims == ("y", "x")
    np.testing.assert_allclose(maps.u, fit.predict(GRID).u[1])


def test_times_that_were_read_as_utc_match_by_the_instant():
    table = long([f"2020-03-29T0{hour}:00+01:00" for hour in range(4)])
    fit = condition(xspde.read_stations(table), replicates="date")
    asked = pd.DatetimeIndex(["2020-03-29T02:00+01:00"])
    np.testing.assert_allclose(
        fit.predict(GRID.assign_coords(date=asked)).u.squeeze(), fit.predict(GRID).u[2]
    )


def test_a_time_that_the_data_lack_is_refused():
    with pytest.raises(ValueError, match=r"'date' has 1 label.*2021-01-01"):
        condition(wide()).predict(GRID.assign_coords(date=np.datetime64("2021-01-01")))


def test_a_snapshot_is_not_relabelled_in_silence():
    fit = condition(wide().isel(date=0))
    with pytest.warns(xspde.SPDEWarning, match="2020-03-28.* alone"):
        fit.predict(GRID.assign_coords(date=DAYS[1]))


def test_draws_at_rows_are_joint_within_a_date_and_independent_between():
    table = long()
    rows = pd.DataFrame({"x": [0.5, 0.52, 0.5, 0.5], "y": 1.3, "date": DAYS[[0, 0, 1, 0]]})
    fit = condition(table, replicates="date", mean="zero")
    draws = fit.simulate(rows, size=3000, seed=0).u.values

    both = pd.concat([table, rows], ignore_index=True)
    same_date = both.date.to_numpy()[:, None] == both.date.to_numpy()
    field = reference.covariance(MODEL, both[["x", "y"]].to_numpy()) * same_date
    n = len(table)
    gain = linalg.solve(field[:n, :n] + 0.01 * np.eye(n), field[:n, n:]).T
    np.testing.assert_allclose(draws.mean(axis=0), gain @ table.u, atol=0.08)
    np.testing.assert_allclose(np.cov(draws.T), field[n:, n:] - gain @ field[:n, n:], atol=0.08)


def test_a_row_without_a_date_has_no_value():
    rows = pd.DataFrame({"x": 0.5, "y": 0.5, "date": [DAYS[0], pd.NaT]})
    fit = condition(long(), replicates="date")
    for result in (fit.predict(rows), fit.simulate(rows)):
        assert np.isnan(result.u).values.tolist() == [False, True]


@pytest.mark.parametrize("chunks", [{"date": "auto"}, {"date": 1, "x": 1}, "auto"])
def test_chosen_replicates_may_be_lazy(chunks):
    pytest.importorskip("dask")
    fit = condition(long(), replicates="date", mean=["wind"])
    at = GRID.assign(wind=("date", [0.1, 0.5, 0.9])).assign_coords(date=DAYS[[3, 1, 0]])
    xr.testing.assert_allclose(fit.predict(at, chunks=chunks).compute(), fit.predict(at))


def test_the_figure_shows_the_stations_of_its_own_date():
    table = long()
    figure = condition(table, replicates="date").plot(GRID.assign_coords(date=DAYS[2]))
    assert figure.axes[0].get_title() == "u\ndate 2020-03-30"
    dots = figure.axes[0].collections[1].get_array()
    assert sorted(dots) == sorted(table.u[table.date == DAYS[2]])
