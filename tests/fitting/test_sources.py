"""Several sources, as the nodes of a DataTree."""

import averaged
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from averaged import GRID, MODEL, POINTS

import xspde

TREE, TRUTH, AT = averaged.sources()
STATIONS, CELLS = (TREE[name].to_dataset() for name in ("stations", "model"))


def fuse(stations=STATIONS, model=CELLS, **options):
    tree = xr.DataTree.from_dict({"stations": stations, "model": model})
    return tree.spde.fit("u", reference="stations", progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return fuse()


def test_a_fused_map_equals_a_dense_computation(fit):
    row = fit.summary().estimate
    departures = [
        (row[f"bias_sd[model/u]@{k}"], row[f"bias_range[model/u]@{k}"]) for k in ("short", "broad")
    ]
    likeness = row["bias_sd[model/u]@field"] / row["sd[u]"]
    found = averaged.fuse(
        fit.model, TREE, AT, row["slope[model/u]"], departures, fit.nugget.values, likeness
    )
    averaged.check(fit.predict(GRID), "u", *found)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.slow_after_first
def test_the_bias_is_recovered_and_the_map_is_nearly_the_best(seed):
    tree, truth, at = averaged.sources(seed)
    fit = tree.spde.fit("u", reference="stations", progress=False)
    summary = fit.summary()
    for name, value in {"offset": 2, "slope": 1.5, "bias_sd": 0.3}.items():
        row = summary.loc[f"{name}[model/u]"]
        assert abs(row.estimate - value) < 3 * row.sd < max(value, 0.8)
    best = averaged.fuse(MODEL, tree, at, 1.5, [(0.3, 0.8)], [0.1, 0.05])[0]
    errors = [np.mean((own - truth) ** 2) for own in (fit.predict(GRID).u.values.ravel(), best)]
    assert np.sqrt(errors[0] / errors[1]) < 1.1


@pytest.mark.slow
def test_a_bias_may_be_ruled_out():
    summary = fuse(fixed={"bias_sd[model/u]": 0}).summary()
    assert summary.filter(like="bias", axis=0).estimate.to_dict() == {"bias_sd[model/u]": 0}


def test_results_are_of_the_reference(fit):
    assert fit.variables == fit.model.variables == ("u",)
    assert fit.nugget["variable"].values.tolist() == ["u", "model/u"]
    assert fit.predict().u.dims == STATIONS.u.dims
    by_value, by_fold = fit.cross_validate(), fit.cross_validate(4)
    assert by_fold["variable"].values.tolist() == ["u"]
    assert np.bincount(by_fold.u_fold.astype(int)).tolist() == [15] * 4

    # The grid stays when a station is left out.
    held = fit.cross_validate(xr.DataArray(np.arange(60) == 7, dims="site"))
    assert held.u[7].item() == pytest.approx(by_value.u[7].item())
    alone = STATIONS.spde.fit(progress=False).cross_validate()
    assert by_value.rmse.item() < 0.8 * alone.rmse.item()


@pytest.mark.slow
def test_a_source_may_fall_where_the_field_rises(fit):
    turned = fuse(model=10 - 100 * CELLS)
    slopes = [own.summary().estimate["slope[model/u]"] for own in (turned, fit)]
    assert slopes[0] == pytest.approx(-100 * slopes[1], rel=0.01)
    xr.testing.assert_allclose(turned.predict(GRID), fit.predict(GRID), atol=0.01)


@pytest.mark.slow
def test_a_source_has_its_own_crs(fit):
    pyproj = pytest.importorskip("pyproj")

    def placed(ds):
        moved = ds.assign_coords(x=5e5 + 2e4 * ds.x, y=55e5 + 2e4 * ds.y)
        return moved.assign_attrs(crs="EPSG:32632")

    lon, lat = pyproj.Transformer.from_crs(32632, 4326, always_xy=True).transform(
        placed(STATIONS).x.values, placed(STATIONS).y.values
    )
    stations = STATIONS.drop_vars(["x", "y"]).assign_coords(lon=("site", lon), lat=("site", lat))
    maps = fuse(stations, placed(CELLS)).predict(placed(GRID)).transpose("y", "x")
    assert maps.u.values == pytest.approx(fit.predict(GRID).u.values, abs=0.03)


def test_projected_stations_take_a_grid_in_degrees():
    pyproj = pytest.importorskip("pyproj")

    def placed(ds):
        return ds.assign_coords(lon=9 + 0.3 * ds.x, lat=50 + 0.2 * ds.y)

    degrees, cells = placed(STATIONS).drop_vars(["x", "y"]), placed(CELLS).rename(u="v")
    cells = cells.swap_dims(x="lon", y="lat").drop_vars(["x", "y"])
    to_metres = pyproj.Transformer.from_crs(4326, 32632, always_xy=True)
    x, y = to_metres.transform(degrees.lon.values, degrees.lat.values)
    projected = STATIONS.assign_coords(x=("site", x), y=("site", y)).assign_attrs(crs="EPSG:32632")
    model = xspde.Model.from_matern(["u", "v"], sd=1, range=9, correlation=0.9, length_unit="km")
    found, expected = (
        xr.DataTree.from_dict({"a": own, "b": cells}).spde.condition(model, nugget=0.2).predict()
        for own in (projected, degrees)
    )
    for name in "uv":
        np.testing.assert_allclose(found[name], expected[name], atol=0.01)


def test_a_source_under_another_name_is_not_dropped_in_silence():
    with pytest.warns(xspde.SPDEWarning, match=r"'model' is not used, because it has \['t2m'\]"):
        fuse(model=CELLS.rename(u="t2m"))


@pytest.mark.slow
def test_a_source_has_its_own_family():
    counts = np.random.default_rng(0).poisson(20 * np.exp(TRUTH[AT]))
    fit = fuse(STATIONS.assign(u=("site", counts)), family={"stations/u": "poisson"})
    assert np.std(np.log(fit.predict(GRID).u.values.ravel()) - TRUTH) < 0.2
    assert fit.summary().estimate["slope[model/u]"] == pytest.approx(1.5, abs=0.3)


@pytest.mark.slow
def test_a_source_has_its_own_times():
    days = pd.date_range("2020-01-01", periods=4)
    drawn = [averaged.sources(seed, side=6) for seed in range(4)]
    rows = [tree["stations"].to_dataset().to_dataframe() for tree, _, _ in drawn[:3]]
    stations = pd.concat([own.assign(day=day) for own, day in zip(rows, days, strict=False)])
    grids = xr.concat([tree["model"].to_dataset() for tree, _, _ in drawn], days.rename("day"))
    fit = fuse(stations.reset_index(drop=True).to_xarray(), grids, time="day")
    maps = fit.predict(GRID.assign_coords(day=days))
    # On the last day there is only the grid.
    assert np.corrcoef(maps.u[3].values.ravel(), drawn[3][1])[0, 1] > 0.8
    assert maps.u_sd[3].mean() > maps.u_sd[0].mean()
    with pytest.raises(ValueError, match=r"do not meet\. Its rows run from day 2021"):
        later = grids.assign_coords(day=days + pd.Timedelta(days=400))
        fuse(stations.reset_index(drop=True).to_xarray(), later, time="day")


def test_variables_on_different_grids_are_cokriged():
    drawn = reference.draw(reference.PAIR, POINTS, 0)
    cells = averaged.raster(drawn["v"], "v").coarsen(x=4, y=4).mean()
    stations = reference.stations(POINTS[AT], u=drawn["u"][AT])
    tree = xr.DataTree.from_dict({"stations": stations, "satellite": cells.to_dataset()})
    maps = tree.spde.condition(reference.PAIR, nugget=0.1).predict(GRID)

    count, prior = len(POINTS), reference.covariance(reference.PAIR, POINTS)
    rows = np.vstack(
        [np.eye(2 * count)[AT], np.pad(averaged.shares(averaged.blocks(4)), ((0, 0), (count, 0)))]
    )
    design, among = (
        np.eye(2).repeat(count, axis=0),
        rows @ prior @ rows.T + 0.01 * np.eye(len(rows)),
    )
    values = rows @ np.concatenate([drawn["u"], drawn["v"]])
    mean, covariance = averaged.krige(among, prior @ rows.T, prior, values, rows @ design, design)
    for name, own in {"u": slice(count), "v": slice(count, None)}.items():
        averaged.check(maps, name, mean[own], covariance[own, own])


@pytest.mark.slow
def test_the_code_of_autofit_repeats_it():
    fit = TREE.spde.autofit("u", reference="stations", progress=False)
    again = eval(fit.code, {"ds": TREE})
    xr.testing.assert_allclose(again.predict(GRID), fit.predict(GRID))


def test_a_fused_fit_is_stored(fit, tmp_path):
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xspde.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_allclose(opened.predict(GRID), fit.predict(GRID))
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (CELLS, {}, "all have 'u', and may disagree.*reference="),
        (CELLS, {"reference": "gauges"}, "the sources are"),
        (CELLS.assign_coords(x=CELLS.x + 9), {"reference": "stations"}, "'model' and the ref"),
        (CELLS.expand_dims(day=[1, 2]), {"reference": "stations"}, "only one has the dimension"),
        (CELLS.rename(x="lon", y="lat"), {"reference": "stations"}, "Declare the CRS of both"),
    ],
)
def test_sources_that_do_not_fit_together_are_refused(model, options, message):
    tree = xr.DataTree.from_dict({"stations": STATIONS, "model": model})
    with pytest.raises((ValueError, KeyError), match=message):
        tree.spde.fit("u", **options)
