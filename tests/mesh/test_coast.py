import numpy as np
import pytest
import reference
import shapely
import xarray as xr

import xspde
from xspde.mesh import elements

MODEL = xspde.Model.from_matern("u", sd=1, range=0.3)
ISLAND = shapely.Point(0.8, 0.85).buffer(0.06)
WATER = shapely.box(-1, 0, 2, 2) - shapely.box(0.498, -1, 0.502, 0.7) - ISLAND
SQUARE = reference.stations(np.array([[0.0, 0], [1, 1]]))


def correlation(mesh, a, b, model=MODEL, names="xy"):
    return (
        reference.stations(np.array([b], float), names)
        .spde.gmrf(model, mesh=mesh)
        .correlation(a)
        .item()
    )


@pytest.fixture(scope="module")
def mesh():
    return SQUARE.spde.mesh(max_edge=0.02, extension=0.5, boundary=WATER)


def test_a_peninsula_thinner_than_a_cell_blocks_correlation(mesh):
    assert correlation(mesh, (0.45, 0.25), (0.55, 0.25)) < 0.005
    open_water = MODEL.correlation(0.1).item()
    assert correlation(mesh, (0.1, 0.9), (0.2, 0.9)) == pytest.approx(open_water, abs=0.02)


def test_the_mesh_fills_the_water(mesh):
    window = shapely.box(*mesh.nodes.min(axis=0), *mesh.nodes.max(axis=0))
    assert elements.mass(mesh).sum() == pytest.approx((WATER & window).area, rel=1e-3)


def test_a_straight_shore_mirrors_the_field():
    mesh = SQUARE.spde.mesh(max_edge=0.012, boundary=shapely.box(-9, 0, 9, 9))
    offshore = np.array([0, 0.03, 0.1, 0.3])
    sd = (
        reference.stations(np.column_stack([[0.5] * 4, offshore]))
        .spde.gmrf(MODEL, mesh=mesh)
        ._located.sd
    )
    np.testing.assert_allclose(
        sd.ravel() ** 2, 1 + MODEL.correlation(2 * offshore).values.ravel(), rtol=0.03
    )


def test_fit_predict_and_validate_in_the_water(mesh):
    points = np.random.default_rng(0).random((400, 2))
    sites = reference.stations(points[shapely.contains_xy(WATER, *points.T)])
    ds = sites.spde.simulate(MODEL, mesh=mesh, seed=1)
    ds["u"] = ds.u + np.random.default_rng(2).normal(0, 0.1, ds.u.shape)
    fit = ds.spde.fit(mesh=mesh)
    table = fit.summary()
    for key, value in {"range[u]": 0.3, "sd[u]": 1, "nugget[u]": 0.1}.items():
        assert abs(table.estimate[key] - value) < 3 * table.sd[key]
    plain = ds.spde.fit()
    assert fit.aic < plain.aic and fit.cross_validate().rmse < plain.cross_validate().rmse
    at = reference.stations(np.array([[0.8, 0.85], [0.5, 0.3], [0.2, 0.2]]))
    for result in (fit.predict(at), fit.simulate(at), at.spde.simulate(MODEL, mesh=mesh)):
        assert result.u.isnull().values.tolist() == [True, True, False]
    with pytest.raises(ValueError, match=r"2 of 3 .* on land"):
        at.assign(u=at.x).spde.condition(MODEL, nugget=1, mesh=mesh)


@pytest.mark.parametrize("names", ["xy", ("lon", "lat")])
@pytest.mark.slow_after_first
def test_a_mask_whose_land_touches_only_at_corners(names):
    axis = np.linspace(0, 1, 21)
    ds = xr.Dataset(coords={names[1]: axis[::-1], names[0]: axis})
    ds["sea"] = abs(ds[names[0]] - ds[names[1]]) > 0.01
    mesh = ds.spde.mesh(boundary="sea")
    model = MODEL if names == "xy" else xspde.Model.from_matern("u", sd=1, range=33)
    assert abs(correlation(mesh, (0.45, 0.55), (0.55, 0.45), model, names)) < 1e-9
    draws = ds.spde.simulate(model, mesh=mesh, size=300, seed=0).u
    assert (draws[0].notnull() == ds.sea).all()
    # The grid's own edge is open water.
    assert draws.sel({names[0]: 1, names[1]: 0}).std() == pytest.approx(1, abs=0.15)


def test_a_global_ocean_has_no_seam():
    ds = xr.Dataset(coords={"lat": np.arange(-87.5, 90, 5), "lon": np.arange(2.5, 360, 5)})
    sea = (abs(ds.lon - 180) > 5) | (abs(ds.lat) > 60)
    mesh, model = (
        ds.spde.mesh(boundary=sea, max_edge=400),
        xspde.Model.from_matern("u", sd=1, range=3000),
    )
    expected = model.correlation(6371 * np.radians(16), geometry="sphere").item()
    assert correlation(mesh, (-8, 0), (8, 0), model, ("lon", "lat")) == pytest.approx(
        expected, abs=0.03
    )
    assert correlation(mesh, (172, 0), (188, 0), model, ("lon", "lat")) < 0.01


@pytest.mark.parametrize(
    ("boundary", "words"),
    [
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 2)]), "make_valid"),
        (shapely.box(50, 50, 60, 60), "wholly apart"),
        ([(0, 0), (1, 1), (1, 0)], "shapely polygon"),
        (xr.DataArray(np.full((2, 2), 7.0), {"y": [0, 1], "x": [0, 1]}), "True in the water"),
    ],
)
def test_bad_boundaries(boundary, words):
    with pytest.raises((ValueError, TypeError), match=words):
        SQUARE.spde.mesh(boundary=boundary)
