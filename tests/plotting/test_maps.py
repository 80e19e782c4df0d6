"""What a fit's figure draws: coasts, masks, times, and stations on the map's own scale."""

import counted
import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import spacetime
import xarray as xr
from matplotlib.colors import LogNorm

import xspde
from xspde.inputs.space import grids
from xspde.plotting import outlines

ITALY = reference.simulated(counted.FIELD, 30).pipe(
    lambda ds: ds.assign_coords(lon=7 + 11 * ds.x, lat=37 + 10 * ds.y).drop_vars(["x", "y"])
)
MODEL = xspde.Model.from_matern("u", sd=1, range=300)


def lines(figure, kind):
    return [line.get_xydata() for line in figure.axes[0].lines if line.get_gid() == kind]


def cells(figure):
    return figure.axes[0].collections[0].get_array().filled(np.nan)


def near(points, place):
    return np.nanmin(np.linalg.norm(points - place, axis=1)) < 0.15


def test_coasts_and_borders_lie_where_they_belong():
    fit = ITALY.spde.condition(MODEL, nugget=0.1)
    figure = fit.plot(ITALY.spde.grid(shape=9))
    (coasts,), (borders,) = lines(figure, "coasts"), lines(figure, "borders")
    genoa, chiasso = (8.93, 44.41), (9.03, 45.83)
    assert near(coasts, genoa) and not near(coasts, chiasso)
    assert near(borders, chiasso) and not near(borders, genoa)
    assert figure.axes[0].get_xlim()[1] < 20
    assert not lines(fit.plot(ITALY.spde.grid(shape=9), coasts=False), "coasts")


@pytest.mark.parametrize("west", [-190, 170, 530])
def test_outlines_follow_any_convention_of_longitude(west):
    points = outlines.within("coasts", (west, west + 25), (-20, -10))
    suva, apia = (west + 8.44, -18.14), (west + 18.24, -13.83)
    assert near(points, suva) and near(points, apia)
    assert np.nanmax(np.abs(np.diff(points, axis=0))) < 1


def test_a_small_map_has_no_outlines():
    assert not len(outlines.within("coasts", (8.8, 9.1), (44.3, 44.5)))


def test_masks():
    fit, grid = ITALY.spde.condition(MODEL, nugget=0.1), ITALY.spde.grid(shape=20)
    a, b, c, d = (np.radians(angle) for angle in (grid.lat, ITALY.lat, grid.lon, ITALY.lon))
    angle = np.arccos(np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(c - d))
    close = (6371 * angle.min("site") <= 90).transpose("lat", "lon")
    np.testing.assert_array_equal(np.isfinite(cells(fit.plot(grid, mask=90))), close)
    west = np.isfinite(cells(fit.plot(grid, mask=shapely.box(0, 30, 12, 50))))
    np.testing.assert_array_equal(west, np.broadcast_to(grid.lon <= 12, west.shape))
    for mask, message in [
        (-1, "positive"),
        (shapely.box(50, 0, 60, 9), "whole map"),
        ("a", "mask"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            fit.plot(grid, mask=mask)
    with pytest.raises(ValueError, match="needs a fit with times"):
        fit.plot(grid, time=3)


@pytest.mark.parametrize("date", ["2001-01-03", pd.Timestamp("2001-01-09")])
def test_a_time_within_the_record_or_after_it(date):
    model = counted.FIELD.with_time(2)
    ds = spacetime.stations(model, 10, 5)
    fit, grid = ds.spde.condition(model, nugget=0.2, time="time"), ds.spde.grid(shape=6)
    expected = fit.predict(grid.assign_coords(time=pd.Timestamp(date))).u
    for at in (grid, grid.assign_coords(time=ds.time)):
        figure = fit.plot(at, time=date)
        np.testing.assert_allclose(cells(figure), expected)
        assert str(pd.Timestamp(date).date()) in figure.axes[0].get_title()


def test_a_time_of_a_table_with_covariates():
    table = spacetime.record(steps=4)
    fit = table.spde.condition(spacetime.MODEL, nugget=0.2, time="t", mean=["wind"])
    last = table.t.max()
    expected = fit.predict().u[xr.DataArray((table.t == last).values, dims="index")]
    np.testing.assert_allclose(cells(fit.plot(time=last)), expected)
    with pytest.raises(ValueError, match="have no t 99"):
        fit.plot(time=99)


def test_counts_are_drawn_for_one_unit_of_exposure():
    ds = counted.simulated("poisson", 30)
    fit = ds.spde.condition(counted.FIELD, nugget=0, family="poisson", exposure="size")
    stations = fit.plot(ds.spde.grid(shape=6)).axes[0].collections[1]
    np.testing.assert_allclose(stations.get_array(), ds.u / ds["size"])


def test_predict_masks_every_layer_as_the_figure_does():
    fit, grid = ITALY.spde.condition(MODEL, nugget=0.1), ITALY.spde.grid(shape=20)
    whole = fit.predict(grid, exceed={"u": [0, 1]})
    for mask in (90, shapely.box(9, 39, 14, 44)):
        shown = xr.DataArray(np.isfinite(cells(fit.plot(grid, mask=mask))), dims=("lat", "lon"))
        assert 0.1 < shown.mean() < 0.9
        masked = fit.predict(grid, exceed={"u": [0, 1]}, mask=mask)
        xr.testing.assert_equal(masked, whole.where(shown))


def test_a_masked_map_stays_lazy():
    pytest.importorskip("dask")
    fit, grid = ITALY.spde.condition(MODEL, nugget=0.1), ITALY.spde.grid(shape=20)
    lazy = fit.predict(grid, mask=90, chunks=10)
    assert lazy.u.chunks is not None
    xr.testing.assert_allclose(lazy.compute(), fit.predict(grid, mask=90))


def test_cells_beyond_a_mask_or_the_regions_may_lack_covariates():
    fit = ITALY.assign(h=ITALY.lat).spde.condition(MODEL, nugget=0.1, mean=["h"])
    grid = ITALY.spde.grid(shape=20)
    grid["h"] = (grid.lat + 0 * grid.lon).where(grid.lon < 15)
    west = shapely.box(9, 39, 14, 44)
    assert fit.predict(grid, mask=west).u.notnull().any()
    assert np.isfinite(cells(fit.plot(grid, mask=west))).any()
    assert fit.aggregate([west], at=grid).u.notnull().all()
    with pytest.warns(xspde.SPDEWarning, match="missing"):
        fit.predict(grid, mask=shapely.box(9, 39, 17, 44))


# An L, which leaves the north-east of its box without sites.
BENT = reference.simulated(counted.FIELD, 150, nugget=0.1).pipe(
    lambda ds: ds.isel(site=np.minimum(ds.x, ds.y).values < 0.3)
)
COARSE = BENT.spde.grid(shape=12)


@pytest.fixture
def coarse_figures(monkeypatch):
    monkeypatch.setitem(grids._FIGURE_CELLS, 2, 3600)


def given(ds, **options):
    return ds.spde.condition(counted.FIELD, **{"nugget": 0.1, "method": "dense"} | options)


def test_the_sampled_mask_is_the_same_whatever_the_target():
    fit = given(BENT)
    assert fit.predict(mask="sampled").u.notnull().all()
    maps = fit.predict(COARSE, mask="sampled")
    assert maps.u[1:3, 1:3].notnull().all() and maps.u[-4:, -4:].isnull().all()
    for part in ({"x": [-1], "y": [-1]}, {"x": slice(3, 9)}):
        xr.testing.assert_allclose(fit.predict(COARSE.isel(part), mask="sampled"), maps.isel(part))
    with pytest.raises(ValueError, match="Give 'sampled'"):
        fit.predict(COARSE, mask="samples")


def test_only_a_default_grid_is_masked_by_default(coarse_figures):
    fit = given(BENT)
    for figure in fit.plot(), fit.plot_parameters():
        assert np.isnan(cells(figure)[-20:, -20:]).all() and np.isfinite(cells(figure)[9, 9])
        assert figure.axes[0].get_xlim()[0] < BENT.x.min() - 0.03  # the margin is in view
    assert np.isfinite(cells(fit.plot(mask=False))).all()
    assert np.isfinite(cells(fit.plot(COARSE))).all()


def test_a_coast_or_a_grid_of_data_outlines_its_own_map(coarse_figures):
    coast = BENT.spde.condition(counted.FIELD, nugget=0.1, boundary=shapely.box(-1, -1, 2, 2))
    assert np.isfinite(cells(coast.plot())).all()
    raster = given(BENT).predict(COARSE, mask="sampled")[["u"]]
    assert np.isfinite(cells(given(raster).plot())).all()


def test_a_skewed_map_is_unbiased_and_its_scale_spans_the_sites():
    ds = BENT.assign(u=np.exp(1.5 * BENT.u))
    fit = given(ds, nugget=0.8, transform="log")
    figure = fit.plot(COARSE)
    np.testing.assert_allclose(cells(figure), fit.predict(COARSE, noise=True).u)
    image, dots = figure.axes[0].collections[:2]
    for norm in image.norm, dots.norm:
        assert isinstance(norm, LogNorm) and norm.vmin <= ds.u.min() and norm.vmax >= ds.u.max()
    assert "1" in [label.get_text() for label in image.colorbar.ax.get_yticklabels()]
    assert not figure.legends


@pytest.mark.filterwarnings("ignore:.*set aside:xspde.SPDEWarning")
def test_limits_and_outliers_are_marked():
    flag = (BENT.u < -1).astype(int) - (BENT.u > 1)
    wild = np.arange(len(flag)) == np.argmax(flag.values == 0)
    ds = BENT.assign(u=BENT.u.clip(-1, 1).where(~wild, 900), flag=flag)
    figure = ds.spde.fit("u", nugget=0.3, censored="flag", screen=True, method="dense").plot(COARSE)
    marks = {mark.get_label(): mark for mark in figure.axes[0].collections}
    for label, chosen in [("upper limit", flag > 0), ("lower limit", flag < 0), ("outlier", wild)]:
        np.testing.assert_array_equal(marks[label].get_offsets()[:, 0], ds.x[chosen])
    assert marks["upper limit"].get_paths()[0].vertices[0, 1] < 0  # its tip points down
    assert len(figure.legends[0].texts) == 3
    bar = figure.axes[0].collections[0].colorbar
    assert bar.vmax < 3 and bar.extend in ("max", "both")


@pytest.mark.parametrize("width", [0.05, 20])
@pytest.mark.slow_after_first
def test_long_titles_stay_apart_and_in_the_figure(width):
    ds = BENT.assign_coords(x=width * BENT.x)
    ds["u"] = ds.u.assign_attrs(long_name="extractable zinc in the topsoil of the flood plain")
    figure = given(ds).plot(ds.spde.grid(shape=9))
    figure.draw_without_rendering()
    first, second = (ax.title.get_window_extent() for ax in figure.axes[:2])
    assert second.y1 < figure.axes[0].bbox.y0 if width > 1 else first.x1 < second.x0
    assert all(figure.bbox.contains(*corner) for box in (first, second) for corner in box.corners())
    assert "stretched" in figure.axes[0].get_xlabel() + figure.axes[0].get_ylabel()
