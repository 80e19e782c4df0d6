"""`boundary=` in a fit: a mesh that ends at the coast, with an even variance."""

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xspde

# A sea with a long spit from the west, and a narrow inlet in the east.
SEA = (shapely.box(0, 0, 4, 4) - shapely.box(-1, 1.97, 2.5, 2.03)) | shapely.box(3.9, 3, 5, 3.1)
PLACES = pd.DataFrame(
    [(2.9, 1.0), (2.0, 0.0), (0.0, 0.0), (1.0, 2.03), (4.5, 3.05), (5.0, 3.05)],
    ["open water", "shore", "corner", "spit", "inlet", "inlet's end"],
    ["x", "y"],
)


def afloat(count, seed=0):
    points = np.random.default_rng(seed).random((3 * count, 2)) * [5, 4]
    points = points[shapely.contains_xy(SEA, *points.T)][:count]
    return pd.DataFrame(points, columns=["x", "y"])


def truth(table):
    """It rises along the way round the spit, and so jumps across it."""
    return (
        2
        * np.arctan2(table.y - 2, table.x - 2.5)
        * np.minimum(np.hypot(table.x - 2.5, table.y - 2), 1)
    )


@pytest.fixture(scope="module")
def survey():
    table = afloat(400)
    return table.assign(u=truth(table) + 0.1 * np.random.default_rng(1).normal(size=400))


@pytest.fixture(scope="module")
def fit(survey):
    return survey.spde.fit(boundary=SEA, nu=2)


def prior_sd(model, **options):
    """Values with a huge nugget tell nothing."""
    names = list(model.variables)
    table = afloat(60).assign(**dict.fromkeys(names, 0.0))
    found = table.spde.condition(model, nugget=1e4, mean="zero", **options).predict(PLACES)
    return np.array([found[f"{name}_sd"].values for name in names]) / model.sd.values[:, None]


MODELS = {
    "plain": {"range": 1},
    "long": {"range": 12},
    "rough": {"range": 1, "nu": 0.5},
    "smooth": {"range": 1, "nu": 2},
    "anisotropic": {"range": 1, "anisotropy": (3, 0)},
}


@pytest.mark.parametrize("case", MODELS)
def test_the_prior_sd_is_even(case):
    model = xspde.Model.from_matern("u", sd=2, **MODELS[case])
    np.testing.assert_allclose(prior_sd(model, boundary=SEA), 1, atol=0.1)


def test_it_is_even_for_each_variable_of_a_sum_of_scales():
    short, long = (
        xspde.Model.from_matern(["u", "v"], sd=[1, 3], range=ranges, correlation=0.3)
        for ranges in ([0.5, 0.8], [3, 2])
    )
    np.testing.assert_allclose(prior_sd(short + long, boundary=SEA), 1, atol=0.08)


def test_a_given_mesh_keeps_its_reflection():
    mesh = pd.concat([afloat(60), PLACES]).spde.mesh(boundary=SEA, max_edge=0.08)
    found = prior_sd(xspde.Model.from_matern("u", sd=2, range=1), mesh=mesh)[0]
    np.testing.assert_allclose(found[:3], np.sqrt([1, 2, 4]), rtol=0.06)


def test_nothing_passes_the_spit(survey, fit):
    beside = pd.DataFrame(
        {"x": np.tile(np.linspace(0.2, 1.8, 9), 2), "y": np.repeat([1.9, 2.1], 9)}
    )
    assert np.abs(fit.predict(beside).u.values - truth(beside)).max() < 0.4
    assert np.abs(survey.spde.fit(nu=2).predict(beside).u.values - truth(beside)).max() > 2
    assert fit.mesh.closed


def test_a_field_may_meet_the_shore_with_a_slope(tmp_path):
    rng, channel = np.random.default_rng(0), shapely.box(0, 0, 3, 1)
    table = pd.DataFrame(rng.random((300, 2)) * [3, 1], columns=["x", "y"])
    table["u"] = 4 * (table.y - 0.5) ** 2 + np.sin(table.x) + 0.05 * rng.normal(size=300)
    shore = pd.DataFrame({"x": np.linspace(0.5, 2.5, 9), "y": 0.0})
    fit = table.spde.fit(boundary=channel, nu=2)
    reflected = table.spde.fit(mesh=table.spde.mesh(boundary=channel, max_edge=0.06), nu=2)
    found, other = (
        np.mean(either.predict(shore).u - 1 - np.sin(shore.x)) for either in (fit, reflected)
    )
    assert abs(found) < abs(other) / 2
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict(), fit.predict())


def test_land_is_nan_in_every_result(fit):
    grid = xr.Dataset(coords={"y": np.linspace(0.01, 3.99, 31), "x": np.linspace(0.01, 5.5, 30)})
    on_land = ~shapely.intersects_xy(SEA, *np.meshgrid(grid.x, grid.y))
    for found in (fit.predict(grid).u_sd, fit.simulate(grid).u, fit.parameter_maps(grid).u_sd):
        np.testing.assert_array_equal(found.isnull(), on_land)


def test_water_beyond_the_data_is_served():
    lake = shapely.box(0, 0, 40, 1)
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"x": rng.random(30), "y": rng.random(30), "u": rng.normal(size=30)})
    model = xspde.Model.from_matern("u", sd=1, range=0.5)
    fit = table.spde.condition(model, nugget=0.1, mean="zero", boundary=lake)
    at = pd.DataFrame({"x": [2.2, 2.2, 6.0, 2.2], "y": [0.0, 0.5, 0.5, 1.1]})
    np.testing.assert_allclose(fit.predict(at).u_sd, [1, 1, 1, np.nan], atol=0.05)
    spread = fit.simulate(at, size=600, seed=0).u.std("sample", skipna=False)
    np.testing.assert_allclose(spread, [1, 1, 1, np.nan], atol=0.12)


@pytest.mark.slow
def test_a_site_slightly_on_land_is_kept_with_a_warning(survey, tmp_path):
    table = pd.concat(
        [survey, pd.DataFrame({"x": [2.0], "y": [-0.05], "u": [-3.7]})], ignore_index=True
    )
    with pytest.warns(xspde.SPDEWarning, match=r"1 site\(s\) lie slightly on land.* 0.05 at x 2,"):
        fit = table.spde.fit(boundary=SEA, nu=2)
    assert any("slightly on land" in note for note in fit.notes)
    assert fit.predict().u[-1] == pytest.approx(-3.7, abs=0.2)
    assert fit.cross_validate(3).u.notnull().all()
    assert fit.cross_validate(2, refit=True).u.notnull().all()

    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xspde.open_fit(tmp_path / "fit.nc")
    at = pd.concat([PLACES, pd.DataFrame({"x": [1.0], "y": [2.0]})], ignore_index=True)
    xr.testing.assert_allclose(opened.predict(at), fit.predict(at))


def test_a_mask_on_the_sphere_with_varying_parameters():
    lon, lat = np.arange(170.0, 192), np.arange(40.0, 56)
    grid = xr.Dataset(coords={"lat": lat, "lon": lon})
    model = xspde.Model.from_matern("sst", sd=1, range=600)
    sst = grid.spde.simulate(model, seed=0).sst + 10 * (grid.lon > 180)
    sst = sst + 0.1 * np.random.default_rng(0).normal(size=sst.shape)
    ds = sst.where(grid.lon != 180).to_dataset(name="sst")
    fit = ds.spde.fit(boundary=ds.sst.notnull(), varying=["range", "nugget"], max_nodes=3000)
    at = pd.DataFrame({"lon": [179.4, 180.0, -179.4], "lat": 48.0})
    west, isthmus, east = fit.predict(at).sst.values
    assert np.isnan(isthmus)
    assert east - west > 8


def test_a_geodataframe_in_another_crs():
    geopandas = pytest.importorskip("geopandas")
    table = afloat(80) * 1000 + [500_000, 6_000_000]
    points = geopandas.points_from_xy(table.x, table.y, crs=32633)
    stations = geopandas.GeoDataFrame({"u": truth(afloat(80))}, geometry=points)
    sea = shapely.transform(SEA, lambda xy: 1000 * xy + [500_000, 6_000_000])
    model = xspde.Model.from_matern("u", sd=3, range=3000)
    fits = [
        stations.spde.condition(model, nugget=0.1, boundary=water)
        for water in (sea, geopandas.GeoDataFrame(geometry=[sea], crs=32633).to_crs(4326))
    ]
    assert fits[1].log_likelihood == pytest.approx(fits[0].log_likelihood, abs=0.2)


def test_with_time():
    table = afloat(25).merge(pd.DataFrame({"t": range(12)}), how="cross")
    table["u"] = truth(table) / 3 + np.sin(table.t / 2 + table.x)
    table["u"] += 0.1 * np.random.default_rng(0).normal(size=len(table))
    field = xspde.Model.from_matern("u", sd=1, range=2)
    model = field.with_time(3, persistent=xspde.Model.from_matern("u", sd=2, range=5), site_sd=0.2)
    fit = table.spde.condition(model, nugget=0.1, time="t", boundary=SEA, mean="zero")
    assert fit.cross_validate().rmse.item() < 0.4
    empty = table.spde.condition(model, nugget=1e4, time="t", boundary=SEA, mean="zero")
    np.testing.assert_allclose(empty.predict(PLACES.assign(t=3)).u_sd, np.sqrt(5.04), rtol=0.05)


@pytest.mark.slow
def test_autofit_keeps_the_coast(survey):
    held = {"anisotropic": False, "scales": 1, "mean": "constant", "varying": None}
    fit = survey.iloc[:150].spde.autofit(boundary=SEA, max_nodes=1500, **held)
    assert "boundary=boundary" in fit.code
    assert fit.predict(pd.DataFrame({"x": [1.0], "y": [2.0]})).u.isnull().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"boundary": shapely.box(-9, -9, 9, 9) - SEA}, "round the water, and not round the land"),
        ({"boundary": SEA - shapely.box(-1, -1, 1.5, 1.5)}, "lie far outside the boundary"),
        ({"boundary": SEA, "method": "dense"}, "need a system of SPDEs on a mesh"),
        ({"boundary": SEA, "mesh": PLACES.spde.mesh(max_edge=1)}, "makes a mesh of its own"),
    ],
)
def test_what_is_refused(survey, options, message):
    with pytest.raises(ValueError, match=message):
        survey.spde.fit(**options)
