"""Exceedance and sums over regions, against dense formulas and against many draws."""

import counted
import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import spacetime
import xarray as xr
from scipy import stats

import xspde
from xspde.common import EARTH_RADIUS
from xspde.engines import predictor
from xspde.results.areas import remainder

AXIS = np.arange(0.05, 1, 0.1)
GRID = xr.Dataset(coords={"y": AXIS, "x": AXIS})
GRID["height"] = (GRID.y**2 + GRID.x).transpose("y", "x")
LABELS = xr.where(GRID.x < 0.3, "west", xr.where(GRID.y < 0.6, "south", "north")).transpose(
    "y", "x"
)
DS = reference.simulated(n=40).pipe(lambda ds: ds.assign(height=ds.y**2 + ds.x))


def closed_form(covariance_of, weights):
    """The mean and sd of each row of `weights` (regions, cells) times u, with a mean in height."""
    cells = GRID.stack(cell=["y", "x"])
    points = np.vstack([reference.points_of(DS), np.column_stack([cells.x, cells.y])])
    height, n = np.append(DS.height, cells.height), len(points)
    reading = np.zeros((80 + len(weights), 2 * n))
    reading[np.arange(80), np.r_[:40, n : n + 40]] = 1
    reading[80:, 40:n] = weights
    design = np.kron(np.eye(2), np.column_stack([np.ones(n), height]))
    values = np.concatenate([DS.u, DS.v, np.full(len(weights), np.nan)])
    field = reading @ covariance_of(points) @ reading.T
    _, mean, sd = reference.krige(field, 0.04 * np.eye(len(values)), values, reading @ design)
    return mean[80:], sd[80:]


@pytest.mark.parametrize("method", ["dense", "sparse"])
def test_a_gaussian_area_is_exact(method):
    mesh, model = reference.small_mesh(22), reference.PAIR
    options = {"method": "dense"} if method == "dense" else {"mesh": mesh, "submesh": False}
    fit = DS.spde.condition(model, nugget=0.2, mean=["height"], **options)
    areas = fit.aggregate(LABELS, at=GRID)
    masks = np.array([(name == LABELS).values.ravel() for name in areas.region.values])

    def covariance_of(points):
        if method == "dense":
            return reference.covariance(model, points)
        return reference.mesh_covariance(mesh, model, points)

    mean, sd = closed_form(covariance_of, masks / masks.sum(axis=1, keepdims=True))
    np.testing.assert_allclose([areas.u, areas.u_sd], [mean, sd], rtol=1e-4)
    summed = fit.aggregate(LABELS, at=GRID, statistic="total")
    np.testing.assert_allclose(summed.area, masks.sum(axis=1) / 100)
    np.testing.assert_allclose([summed.u, summed.u_sd], [mean, sd] * summed.area.values, rtol=1e-4)


def in_time(**options):
    ds = spacetime.record(sites=12, steps=4)
    return ds.spde.condition(spacetime.MODEL, nugget=0.2, time="t", **options)


def replicated():
    values = reference.draw(reference.PAIR, reference.points_of(DS), 0.2, size=3)
    values["u"][:9, 1] = np.nan
    ds = DS.assign({name: (("site", "run"), np.exp(field / 3)) for name, field in values.items()})
    return ds.spde.condition(
        reference.PAIR,
        nugget=0.2,
        transform={"u": "log"},
        replicate_mean="separate",
        mesh=reference.small_mesh(22),
    )


def on_its_own_grid():
    ds = GRID.spde.simulate(reference.PAIR, seed=0).where(GRID.x != GRID.y)
    return ds.spde.condition(reference.PAIR, nugget=0.05, mesh=reference.small_mesh(22))


def of_family(family):
    ds, sizes = counted.simulated(family, 60), counted.size_options(family, "u")
    return ds.spde.condition(counted.FIELD, nugget=0.3, family=family, **sizes)


def of_rain():
    ds = DS.assign(u=np.maximum(DS.u, 0) ** 2)
    return ds.spde.condition(counted.FIELD, nugget=0.1, transform="sqrt", censored="zeros")


ROUGH = xspde.Model.from_matern("u", sd=1, range=0.3, nu=0.6)
SHORT = xspde.Model.from_matern("u", sd=0.5, range=0.15)
KINDS = {
    "fractional": lambda: DS.spde.condition(ROUGH, nugget=0.2, max_nodes=2000),
    "scales": lambda: DS.spde.condition(counted.FIELD + SHORT, nugget=0.2, max_nodes=2000),
    "on its own grid": on_its_own_grid,
    "varying": lambda: DS.spde.fit("u", varying={"sd": ["height"]}, max_steps=20),
    "coast": lambda: DS.spde.condition(
        counted.FIELD, nugget=0.2, boundary=shapely.box(0, 0, 1, 1) - shapely.box(0.9, 0.9, 1, 1)
    ),
    "replicates and a log": replicated,
    "time": in_time,
    "time and a mean each": lambda: in_time(replicate_mean="separate"),
    "time on a mesh": lambda: in_time(mesh=reference.small_mesh(22)),
    "poisson": lambda: of_family("poisson"),
    "binomial": lambda: of_family("binomial"),
    "rain": of_rain,
}


def check_against_draws(fit, size, tolerance):
    draws = fit.simulate(GRID, size=size, seed=0).u
    by_region = draws.groupby(LABELS.rename("region")).mean("stacked_y_x")
    areas = fit.aggregate(LABELS, at=GRID, noise=False)
    assert (np.abs(areas.u - by_region.mean("sample")) < 1.5 * tolerance * areas.u_sd).all()
    assert (np.abs(areas.u_sd / by_region.std("sample") - 1) < tolerance).all()

    threshold = float(draws.quantile(0.7))
    chance = fit.predict(GRID, exceed={"u": threshold}).u_exceedance
    assert np.abs(chance - (draws > threshold).mean("sample")).max() < tolerance


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.slow_after_first
def test_areas_and_exceedance_agree_with_draws(kind):
    check_against_draws(KINDS[kind](), size=1000, tolerance=0.1)


@pytest.mark.slow
def test_a_slight_skew_needs_no_draws(monkeypatch):
    model = xspde.Model.from_matern("u", sd=0.45, range=0.3)
    fit = np.exp(0.45 * DS).spde.condition(model, nugget=0.1, transform="log", method="dense")
    with monkeypatch.context() as patch:
        patch.delattr(remainder, "_from_draws")
        quick = fit.aggregate(LABELS)
    monkeypatch.setattr(remainder, "_SLIGHT", 0)
    monkeypatch.setattr(remainder, "_PRECISION", 0.002)
    np.testing.assert_allclose(quick.u_sd, fit.aggregate(LABELS).u_sd, rtol=0.01)


def test_areas_in_tiles(monkeypatch):
    spacetime.take_route("tiles", monkeypatch)
    fit = in_time()
    assert "tiles" in repr(fit)
    check_against_draws(fit, size=500, tolerance=0.18)


@pytest.fixture(scope="module")
def plain():
    return DS.spde.condition(reference.PAIR, nugget=0.2, method="dense")


def test_polygons_need_no_grid_and_count_cells_in_part(plain):
    shapes = {"disc": shapely.Point(0.4, 0.5).buffer(0.3), "dot": shapely.box(0.7, 0.7, 0.72, 0.73)}
    ungridded = plain.aggregate(shapes, statistic="total")
    fine = xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0, 1, 70)))
    gridded = plain.aggregate(shapes, at=fine, statistic="total")
    assert list(ungridded.region) == ["disc", "dot"]
    for result in (ungridded, gridded):
        np.testing.assert_allclose(result.area, [shape.area for shape in shapes.values()])
    np.testing.assert_allclose(ungridded.u_sd, gridded.u_sd, rtol=0.02)
    assert (np.abs(ungridded.u - gridded.u) < 0.05 * ungridded.u_sd).all()


def test_a_table_of_cells_and_masks_give_what_the_grid_gives(plain):
    west = shapely.box(0, 0, 0.3, 1)
    expected = plain.aggregate(LABELS).sel(region="west").u_sd.item()
    table = GRID.to_dataframe().reset_index().sample(frac=1, random_state=0).query("x < 0.5")
    masks = (xr.DataArray(["west"], dims="region") == LABELS).assign_coords(region=["w"])
    for regions, at in [(west, table), (west, GRID), (LABELS == "west", None), (masks, None)]:
        assert plain.aggregate(regions, at=at).u_sd.item() == pytest.approx(expected)
    flipped = plain.aggregate(LABELS, at=GRID.isel(x=slice(None, None, -1)))
    assert flipped.u_sd.sel(region="west").item() == pytest.approx(expected)


def test_many_cells_are_merged_at_little_cost(plain, monkeypatch):
    whole = xr.DataArray(np.ones((60, 60)), dict.fromkeys("yx", np.linspace(0, 1, 60)))
    exact = plain.aggregate(whole)
    monkeypatch.setattr(predictor, "MOST_PAIRED", 1500)
    merged = plain.aggregate(whole)
    assert merged.u_sd.item() != exact.u_sd.item()
    np.testing.assert_allclose([merged.u, merged.u_sd], [exact.u, exact.u_sd], rtol=0.02)


@pytest.fixture(scope="module")
def northern():
    ds = xr.Dataset({"u": DS.u}, {"lon": -20 + 40 * DS.x, "lat": 30 + 50 * DS.y})
    ds = ds.drop_vars(["x", "y"]).assign(u=("site", ds.lat.values / 10, {"units": "mm"}))
    return ds.spde.condition(xspde.Model.from_matern("u", sd=1, range=4000), nugget=0.01)


def test_areas_are_true_on_the_sphere(northern):
    box, (south, north) = shapely.box(-10, 40, 10, 70), np.radians([40, 70])
    area = EARTH_RADIUS**2 * np.radians(20) * (np.sin(north) - np.sin(south))
    latitudes = np.linspace(40, 70, 500)
    mean = np.average(latitudes / 10, weights=np.cos(np.radians(latitudes)))
    grid = xr.Dataset(coords={"lat": np.arange(39.5, 72), "lon": np.r_[0.5:12, 348.5:360]})
    shifted = grid.assign_coords(lon=(grid.lon + 180) % 360 - 180).sortby("lon")
    for at in (None, shifted, shifted.assign_coords(lon=shifted.lon + 360)):
        total = northern.aggregate(box, at=at, statistic="total")
        assert total.area.item() == pytest.approx(area) and total.u.units == "mm km2"
        assert total.u.item() / area == pytest.approx(mean, abs=0.02)


def test_a_geodataframe_in_another_crs(northern):
    geopandas = pytest.importorskip("geopandas")
    box = shapely.box(-5, 50, 5, 55).segmentize(0.1)
    table = geopandas.GeoDataFrame(geometry=[box], index=["<b>"], crs=4326).to_crs(3035)
    found = northern.aggregate(table)
    assert found.region.item() == "<b>"
    assert found.area.item() == pytest.approx(table.area.item() / 1e6, rel=0.01)
    assert found.u.item() == pytest.approx(northern.aggregate(box).u.item(), rel=1e-4)
    axes = {"y": np.arange(2.9e6, 3.8e6, 3e4), "x": np.arange(3.1e6, 4.1e6, 3e4)}
    projected = xr.Dataset(coords=axes, attrs={"crs": "EPSG:3035"})
    on_grid = northern.aggregate(table, at=projected)
    np.testing.assert_allclose([on_grid.area, on_grid.u], [found.area, found.u], rtol=2e-3)


def test_a_region_that_the_grid_leaves_out_is_reported(plain):
    shapes = [shapely.box(0.5, 0, 1.5, 1), shapely.box(1.2, 0, 1.5, 1)]
    with pytest.warns(xspde.SPDEWarning, match=r"only part of 2 region.*0 \(50%\), 1 \(0%\)"):
        found = plain.aggregate(shapes, at=GRID, statistic="total")
    np.testing.assert_allclose(found.area, [0.5, 0])
    assert np.isfinite(found.u[0]) and np.isnan(found.u[1])


@pytest.mark.parametrize(
    ("regions", "options", "message"),
    [
        (shapely.Point(0, 0), {}, "region 0 has no area"),
        ("north", {}, "regions must be a shapely polygon"),
        (shapely.box(5, 5, 6, 6), {"at": GRID}, "No region covers"),
        (shapely.box(0, 0, 1, 1), {"at": DS}, "no regular grid"),
        (LABELS[:5], {"at": GRID}, "not on the grid of the target"),
        (LABELS, {"statistic": "median"}, "statistic"),
    ],
)
def test_what_cannot_be_summed(plain, regions, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        plain.aggregate(regions, **options)


def test_covariates_need_a_grid_and_a_table_the_same_cells_each_time():
    with pytest.raises(ValueError, match=r"covariates \['height'\]. Give a grid"):
        DS.spde.condition(reference.PAIR, nugget=0.2, mean=["height"]).aggregate(LABELS)
    table = pd.concat([GRID.to_dataframe().reset_index().assign(t=k) for k in (0, 1)])
    fit, box = in_time(), shapely.box(0, 0, 1, 1)
    expected = fit.aggregate(box, at=GRID.assign_coords(t=[0, 1]))
    xr.testing.assert_allclose(
        fit.aggregate(box, at=table.sample(frac=1, random_state=0)), expected
    )
    with pytest.raises(ValueError, match="each row its own 't'"):
        fit.aggregate(box, at=table[1:])


def test_thresholds(plain):
    maps = plain.predict(GRID, exceed={"u": [0.5, -1], "v": 2}, noise=True)
    assert maps.u_exceedance.dims == ("threshold", "y", "x") and maps.v_exceedance.dims == (
        "y",
        "x",
    )
    for chance, name, value in [(maps.u_exceedance[1], "u", -1), (maps.v_exceedance, "v", 2)]:
        np.testing.assert_allclose(
            chance, stats.norm.sf(value, maps[name], maps[f"{name}_sd"]), atol=1e-12
        )
    both = plain.predict(GRID, exceed={"u": [0.5, 1], "v": [1, 3]})
    assert list(both.threshold) == [0.5, 1, 3]
    assert "v_exceedance" not in plain.predict(GRID, exceed={"u": 0})
    for wrong, message in [(1, "which variable"), ({"u": "high"}, "finite"), ({"w": 1}, "'w'")]:
        with pytest.raises((ValueError, KeyError), match=message):
            plain.predict(GRID, exceed=wrong)


def test_lazy_and_mixed_exceedance():
    pytest.importorskip("dask")
    fit = counted.simulated("poisson", 80).spde.fit("u", family="poisson", exposure="size")
    options = {"exceed": [1, 3], "noise": True, "quantiles": 0.8}
    xr.testing.assert_allclose(fit.predict(GRID, chunks=4, **options), fit.predict(GRID, **options))
    mixed = fit.predict(GRID, parameter_uncertainty=True, **options)
    assert ((mixed.u_quantile[0] > 3) == (mixed.u_exceedance[1] > 0.2)).all()
    assert not (mixed.u_quantile % 1).any()
