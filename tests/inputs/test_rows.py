"""A table's rows are its rows whatever its index, and a limit stays with its value."""

import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xspde
from xspde.results.fit import fitted_of

RNG = np.random.default_rng(0)
ROW = np.arange(24)
TABLE = pd.DataFrame(RNG.random((24, 3)), columns=["x", "y", "u"]).assign(fold=ROW % 3)
MODEL = xspde.Model.from_matern("u", sd=1, range=0.5)
INDEXED = {
    "groups": TABLE.assign(county=ROW // 5, site=ROW).set_index(["county", "site"]),
    "joined": pd.concat({"b": TABLE[:12], "a": TABLE[12:].reset_index(drop=True)}),
    "repeated pairs": TABLE.set_index([ROW % 2, ROW % 3]),
    "positions": TABLE.set_index(["x", "y"]),
    "positions twice": TABLE.set_index(["x", "y"], drop=False),
    "a column twice": TABLE.set_index("x", drop=False),
    "a column called index": TABLE.assign(index=ROW[::-1]),
    "repeated": TABLE.set_index(ROW % 5),
    "unsorted": TABLE.set_index(RNG.permutation(24)),
    "dates": TABLE.set_index(pd.date_range("2020", periods=24, tz="CET")[::-1]),
    "days": TABLE.set_index([pd.date_range("2020", periods=24).date, ROW]),
    "categories": TABLE.set_index(pd.CategoricalIndex(list("ab") * 12)),
}


def condition(data, model=MODEL, **options):
    return data.spde.condition(model, nugget=0.1, method="dense", **options)


def held_out(fit, folds):
    return fit.cross_validate(folds, progress=False).u.values


@pytest.mark.parametrize("kind", INDEXED)
def test_any_index_as_data_target_and_folds(kind):
    table, right = INDEXED[kind], condition(TABLE)
    fit, maps = condition(table), right.predict(TABLE).u.values
    for found in (fit.predict(TABLE), fit.predict(), right.predict(table)):
        np.testing.assert_allclose(found.u, maps)
    expected = held_out(right, TABLE.fold.to_xarray())
    forms = [table.fold, table.fold.tolist(), table.fold.to_numpy(), table.fold.astype("category")]
    if table.index.is_unique and kind not in ("a column twice", "a column called index"):
        forms.append(table.fold[::-1])
    for folds in forms:
        np.testing.assert_allclose(held_out(fit, folds), expected)


def test_masks_unstacked_columns_and_wrong_folds():
    table = INDEXED["groups"]
    fit = condition(table)
    np.testing.assert_allclose(held_out(fit, table.fold.to_xarray()), held_out(fit, table.fold))
    for mask in (table.fold == 0, (table.fold == 0).astype("boolean").replace(False, pd.NA)):
        np.testing.assert_array_equal(np.isfinite(held_out(fit, mask)), ROW % 3 == 0)
    with pytest.raises(ValueError, match=r"folds has the shape \(2,\)"):
        held_out(fit, [0, 1])
    with pytest.raises(ValueError, match="index of folds"):
        held_out(fit, table.fold[1:])


@pytest.mark.parametrize("options", [{}, {"replicates": "day"}, {"time": "day"}])
def test_visits_to_stations_keep_their_dimensions(options):
    model = xspde.Model.from_matern(
        "u", sd=1, range=0.5, time_scale=2 if "time" in options else None
    )
    rows = TABLE.assign(day=ROW // 8, station=ROW % 8, x=np.tile(TABLE.x[:8], 3), y=ROW % 8 / 8)[1:]
    panel = rows.set_index(["day", "station"])
    fit, right = (
        condition(panel, model, **options),
        condition(rows, model, **options or {"replicates": "day"}),
    )
    grid = TABLE.spde.grid(shape=3)
    np.testing.assert_allclose(fit.predict(grid).u, right.predict(grid).u)
    assert fit.predict().u.sizes == {"day": 3, "station": 8}
    np.testing.assert_allclose(held_out(fit, panel.fold).ravel()[1:], held_out(right, rows.fold))


def test_a_whole_grid_stays_one():
    grid, fit = TABLE.spde.grid(shape=3), condition(TABLE)
    np.testing.assert_allclose(
        fit.predict(grid.assign(a=grid.y * grid.x).to_dataframe()).u, fit.predict(grid).u
    )


def read(cells, name="Cd (mg/kg)", start=0):
    table = TABLE[start : start + len(cells)][["x", "y"]].assign(**{name: cells})
    return xspde.read_stations(io.BytesIO(table.to_csv(index=False).encode()))


def limits(data, **options):
    """The values that a fit takes for limits."""
    ds = fitted_of(condition(data, **options)).inputs.dataset
    flags = [name for name in ds if name != "u"]
    return sorted(ds.u.values[ds[flags[0]].values != 0]) if flags else []


CELLS = ["<0.5", "1.5", ">9", "2.5", "<0.2", "3", "0.7", "4"]
RENAME = {"Cd (mg/kg)": "u"}
CHANGES = {
    "renamed": lambda ds: ds,
    "selected": lambda ds: ds[["x", "y", "u"]],
    "selected and cut": lambda ds: ds[["x", "y", "u"]].isel(station=[7, 4, 3, 2, 1, 0]),
    "sorted": lambda ds: ds.sortby("x"),
    "flags renamed": lambda ds: ds.rename({"Cd (mg/kg)_censored": "flag"}),
    "merged": lambda ds: xr.merge([ds[["x", "y", "u"]], read(CELLS[::-1])], compat="no_conflicts"),
    "joined": lambda ds: xr.concat([ds, read(["1", "2", "3"], "u", 8)], "station"),
}


@pytest.mark.parametrize("change", CHANGES)
def test_limits_stay_with_their_values(change):
    assert limits(CHANGES[change](read(CELLS).rename(RENAME))) == [0.2, 0.5, 9]


def test_limits_through_netcdf_and_a_swap_of_names(tmp_path):
    read(CELLS).rename(RENAME)[["x", "y", "u"]].to_netcdf(tmp_path / "a.nc")
    assert limits(xr.load_dataset(tmp_path / "a.nc")) == [0.2, 0.5, 9]
    both = xr.merge([read(CELLS, "v"), read(CELLS[::-1], "u")], compat="no_conflicts")
    assert limits(both.rename(u="v", v="u")) == [0.2, 0.5, 9]


def test_a_measurement_that_equals_a_limit():
    ds = read([*CELLS, "0.5"]).rename(RENAME)
    assert limits(ds) == [0.2, 0.5, 9]
    with pytest.warns(xspde.SPDEWarning, match="cannot be matched.*The 4 value"):
        limits(ds[["x", "y", "u"]])
    assert limits(ds[["x", "y", "u"]], censored={"u": None}) == []


def test_lost_flags_are_never_ignored_silently():
    ds = read(CELLS, "cd")
    with pytest.warns(xspde.SPDEWarning, match="cannot be matched with their flags 'cd_censored'"):
        assert limits(ds.assign(u=ds.cd.copy(data=-ds.cd))) == []
    table = ds.to_dataframe().rename(columns={"cd": "u"})
    with pytest.warns(xspde.SPDEWarning, match="'cd_censored' marks limits, but there is no 'cd'"):
        limits(table)
    assert limits(table, censored={"u": "cd_censored"}) == [0.2, 0.5, 9]
    assert limits(ds.assign(u=ds.x)) == []
