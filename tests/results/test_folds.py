"""Each kind of folds hides what the manual says, in every geometry and form."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

import xspde
from xspde import Model

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

STATION, STEP = np.divmod(np.arange(24), 4)
X, Y = np.random.default_rng(0).uniform(0, 50, (2, 6))[:, STATION]
NAMES = np.array(list("fbdace"))[STATION]
VOLUME = {"coords": ("x", "y", "z")}


def rows(**columns):
    return pd.DataFrame(columns).assign(u=np.random.default_rng(1).normal(size=24))


def condition(data, dim=2, names="u", **options):
    model = Model.from_matern(names, sd=1, range=30, dim=dim)
    if "time" in options:
        model = model.with_time(time_scale=3)
    return data.spde.condition(model, nugget=0.3, method="dense", **options)


def assert_groups(folds, expected):
    pairs = pd.crosstab(np.ravel(folds), np.ravel(expected)) > 0
    assert not np.isnan(folds).any()
    assert (pairs.sum(axis=0) == 1).all() and (pairs.sum(axis=1) == 1).all()


CASES = {
    "profiles": (rows(x=X, y=Y, z=STEP), 3, VOLUME),
    "the vertical first": (rows(x=X, y=Y, depth=STEP), 3, {"coords": ("depth", "x", "y")}),
    "slanting holes": (rows(x=X + STEP, y=Y, z=STEP, station=NAMES), 3, VOLUME),
    "holes from one collar": (rows(x=STATION * STEP, y=STEP, z=STEP, station=NAMES), 3, VOLUME),
    "rows called stations": (rows(x=X, y=Y, z=STEP).rename_axis("station"), 3, VOLUME),
    "a section": (rows(x=X, depth=STEP), 2, {"coords": ("x", "depth")}),
    "a line": (rows(x=X + STEP, Station_ID=STATION), 1, {"coords": ("x",)}),
    "the sphere": (rows(lon=X + STEP, lat=Y, station=NAMES), 2, {}),
    "repeats": (rows(x=X, y=Y), 2, {}),
    "names with gaps": (rows(x=X, y=Y, station=np.where(STEP % 2, NAMES, None)), 2, {}),
    "renamed": (rows(x=X, y=Y, day=STEP, station=2 * STATION + (STEP > 1)), 2, {"time": "day"}),
    "moving in time": (rows(x=X + STEP, y=Y, day=STEP, station=NAMES), 2, {"time": "day"}),
    "moving replicates": (rows(x=X + STEP, y=Y, day=STEP, station=NAMES), 2, {"replicates": "day"}),
}


@pytest.mark.parametrize("case", CASES)
def test_folds_by_station_hide_whole_stations(case):
    table, dim, options = CASES[case]
    assert_groups(condition(table, dim, **options).cross_validate("station").u_fold, STATION)


def test_a_station_may_move_along_a_dimension():
    dims = "station", "day"
    coords = {"x": (dims, (X + STEP).reshape(6, 4)), "y": (dims, Y.reshape(6, 4))}
    ds = xr.Dataset({"u": (dims, np.sin(X + STEP).reshape(6, 4))}, coords)
    folds = condition(ds, time="day").cross_validate("station").u_fold
    assert_groups(folds.transpose(*dims), STATION)


def test_variables_at_different_depths_leave_with_their_station():
    ds = rows(x=X, y=Y, z=STEP, station=NAMES).to_xarray()
    ds = ds.assign(v=("core", np.arange(6.0)), east=("core", X[::4]), north=("core", Y[::4]))
    ds = ds.assign(down=("core", np.full(6, 0.5)))
    coords = {"u": ("x", "y", "z"), "v": ("east", "north", "down")}
    checks = condition(ds, 3, ["u", "v"], coords=coords).cross_validate("station")
    assert_groups(np.append(checks.u_fold, checks.v_fold), np.append(STATION, np.arange(6)))


def test_names_by_their_cf_role_survive_storage(tmp_path):
    ds = rows(x=X + STEP, y=Y, z=STEP, cast=NAMES).to_xarray()
    ds.cast.attrs["cf_role"] = "profile_id"
    fit = condition(ds, 3, **VOLUME)
    fit.to_netcdf(tmp_path / "fit.nc")
    checks = xspde.open_fit(tmp_path / "fit.nc").cross_validate("station")
    np.testing.assert_allclose(checks.u, fit.cross_validate(ds.cast).u)


def test_many_stations_are_hidden_whole_in_even_sets():
    station, z = np.divmod(np.arange(240), 2)
    table = pd.DataFrame({"x": station + z / 3, "y": station % 7, "z": z, "station": station})
    fit = condition(table.assign(u=np.sin(station)), 3, **VOLUME)
    folds = fit.cross_validate("station", k=4).u_fold.to_series()
    assert (folds.groupby(station).nunique() == 1).all() and (folds.value_counts() == 60).all()


@pytest.mark.parametrize("folds", ["random", "block"])
def test_folds_of_sites_keep_repeats_together_and_count_them_once(folds):
    fit = condition(rows(x=X, y=Y))
    assert_groups(fit.cross_validate(folds, k=6).u_fold, STATION)
    with pytest.raises(ValueError, match="more than the 6 sites"):
        fit.cross_validate(folds, k=7)


@pytest.mark.parametrize("options", [{"time": "year"}, {}])
def test_stretches_of_time_follow_the_labels(options):
    ds = rows(x=X, y=Y, site=STATION, year=STEP).set_index(["site", "year"]).to_xarray()
    ds = ds.assign(x=ds.x[:, 0], y=ds.y[:, 0]).isel(year=[2, 0, 3, 1])
    folds = condition(ds, **options).cross_validate("time", k=2).u_fold
    assert (folds == ds.year // 2).all()


def test_target_folds_are_as_far_apart_as_the_map_is_from_the_sites():
    rng = np.random.default_rng(0)
    cluster = np.arange(120) % 12
    clustered = rng.random((12, 2))[cluster] + rng.normal(0, 0.004, (120, 2))
    model = xspde.Model.from_matern(["u"], sd=1, range=0.2)

    def rmses(points):
        ds = reference.stations(points, **reference.draw(model, points, 0.1))
        fit, grid = ds.spde.condition(model, nugget=0.1), ds.spde.grid(shape=30)
        found = fit.cross_validate("target", at=grid)
        expected = np.sqrt((fit.predict(grid, noise=True).u_sd ** 2).mean())
        return found, np.sqrt((found.u_sd**2).mean()) / expected, fit

    found, ratio, fit = rmses(clustered)
    assert 0.9 < ratio < 1.1 and fit.cross_validate("random").rmse < found.rmse / 3
    assert 0.9 < rmses(rng.random((120, 2)))[1] < 1.1
    with pytest.raises(ValueError, match="need the places"):
        fit.cross_validate("target")
    with pytest.raises(ValueError, match="only for the folds 'target'"):
        fit.cross_validate("block", at=fit.dataset)
