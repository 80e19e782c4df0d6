"""A field that is fitted and mapped in chunks, at sizes that are scaled down."""

import os
import pickle
import time
import warnings

import dask
import numpy as np
import pytest
import reference
import xarray as xr
from distributed import Client, LocalCluster

import xspde
from xspde import Model
from xspde.fitting.chunked import field, survey
from xspde.inputs import pieces

pytestmark = pytest.mark.xdist_group("chunks")
MODEL = Model.from_matern("u", sd=1, range=0.1, nu=0.5)
GRID = xr.Dataset(coords={"y": np.linspace(0, 1, 45), "x": np.linspace(0, 1, 50)})
SMALL = {"MOST_SITES": 3000, "_REGION_SITES": 1500, "_SCATTERED": 900, "_SCATTERED_EACH": 50}
SMALL |= {"_PATCHES": 10, "_PATCH_SITES": 100, "_SQUARES": 200, "_GUIDE_SHARE": 0.2}


@pytest.fixture(autouse=True)
def small_sizes(monkeypatch):
    for name, value in SMALL.items():
        monkeypatch.setattr(survey, name, value)
    monkeypatch.setattr(pieces, "_LOCATIONS", 1600)


@pytest.fixture(scope="module")
def sites():
    rng = np.random.default_rng(0)
    drawn = reference.stations(rng.random((6000, 2))).spde.simulate(MODEL, seed=0)
    return drawn.assign(u=(3 + drawn.u + rng.normal(0, 0.1, 6000)).assign_attrs(units="K"))


def differences(found, expected):
    errors = (found.u - expected.u) / expected.u_sd
    return float(np.sqrt((errors**2).mean())), float(abs(found.u_sd / expected.u_sd - 1).max())


@pytest.mark.slow
def loaded_maps(fit, at=None, **options):
    """From all the sites in one piece. A mask that hides nothing takes that route."""
    return fit.predict(at, mask=1e9, **options).compute()


def test_the_maps_are_those_of_all_the_sites(sites):
    fit = sites.chunk(site=1000).spde.fit(nu=0.5)
    assert "Maps use all 6,000" in str(fit)
    assert fit.model.range.item() == pytest.approx(0.1, rel=0.3)
    maps = fit.predict(GRID, quantiles=[0.1, 0.9], exceed={"u": 3})
    expected = sites.spde.condition(fit.model, nugget=fit.nugget, method="dense").predict(
        GRID, quantiles=[0.1, 0.9], exceed={"u": 3}
    )
    error, in_sd = differences(maps, expected)
    assert error < 0.03 and in_sd < 0.02
    xr.testing.assert_allclose(maps, expected, atol=0.06)
    xr.testing.assert_identical(maps * 0, expected * 0)
    assert not maps.chunks and maps.u.attrs == expected.u.attrs


def test_nothing_depends_on_the_chunks(sites):
    first, second = (sites.chunk(site=size).spde.fit(nu=0.5) for size in (700, 6000))
    assert first.summary().equals(second.summary())
    lazy = first.predict(GRID, chunks={"x": 7})
    assert lazy.u.chunksizes["x"][0] == 7
    xr.testing.assert_allclose(lazy.compute(), second.predict(GRID), atol=1e-10)
    point = GRID.isel(x=20, y=11)
    xr.testing.assert_allclose(first.predict(point), lazy.isel(x=20, y=11).compute(), atol=1e-10)


@pytest.mark.slow
def test_there_are_no_seams_between_regions(sites):
    fit = sites.chunk(site=1000).spde.fit(nu=1.5)
    along = np.linspace(0.3, 0.7, 8000)
    maps = fit.predict(reference.stations(np.column_stack([along, 0.95 * along])))
    assert abs(np.diff(maps.u, 2)).max() < 0.004 * maps.u_sd.mean()


def test_a_raster_with_gaps_a_covariate_and_a_power():
    grid = xr.Dataset(coords={"lat": np.linspace(50, 45, 80), "lon": np.linspace(5, 12, 90)})
    model = Model.from_matern("u", sd=1, range=100, nu=0.5)
    height = np.sin(grid.lon) * grid.lat / 50
    ds = ((6 + grid.spde.simulate(model, seed=0) + height + grid.lon / 2) ** 2).assign(
        height=height
    )
    ds["u"][20:35, 30:60] = np.nan
    ds["unused"] = ds.u.chunk().copy(
        data=dask.array.from_delayed(dask.delayed(int)("x"), (80, 90), float)
    )
    fit = ds.chunk(lat=30, lon=30).spde.fit("u", mean=["height"], transform="boxcox", nu=0.5)
    maps = fit.predict()
    assert maps.u.dims == ("lat", "lon") and maps.u.chunksizes["lon"] == (30, 30, 30)
    in_gap = {"lat": slice(20, 35), "lon": slice(30, 60)}
    error, in_sd = differences(
        maps.isel(in_gap).compute(), loaded_maps(fit, ds.isel(in_gap).drop_vars("unused"))
    )
    assert error < 0.12 and in_sd < 0.1  # at these sizes, the gap is wider than a halo
    # Each region has its own unit on the Box–Cox scale, and all must mean the sample's model.
    chunked = fit._chunked
    again = field.Conditioner.of(chunked.of_sample).on(chunked.survey.sample)
    assert again.log_likelihood == pytest.approx(chunked.of_sample.log_likelihood, abs=1)
    sample_maps = xspde.Fit(chunked.of_sample).predict(
        ds.isel(lat=[27], lon=[45]).drop_vars("unused")
    )
    assert float(maps.u_sd[27, 45]) == pytest.approx(sample_maps.u_sd.item(), rel=0.25)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:correlation")
def test_replicates_counts_and_a_rare_variable(sites):
    rng = np.random.default_rng(1)
    ds = xr.concat([sites, sites + 0.1], "year").assign_coords(year=[2001, 2002])
    ds["v"] = (ds.u.dims, rng.poisson(np.exp(ds.u - 1)) * np.where(np.arange(6000) % 60, np.nan, 1))
    fit = ds.chunk(site=1000).spde.fit(family={"v": "poisson"}, nu=0.5)
    assert fit._chunked.of_sample.inputs.data.present[:, 1].sum() == 100
    at = GRID.isel(x=slice(None, None, 4))
    maps, expected = fit.predict(at), loaded_maps(fit, at)
    assert maps.u.dims == expected.u.dims and differences(maps, expected)[0] < 0.05
    assert abs((maps.v - expected.v) / expected.v_sd).mean() < 0.1


def test_every_region_knows_a_category_that_one_site_has(sites):
    soil = np.where(np.arange(6000) % 2, "sand", "loam")
    soil[4321] = "peat"
    ds = sites.assign(soil=("site", soil))
    at = GRID.isel(x=[0, -1], y=[0, -1]).assign(soil=(("y", "x"), np.full((2, 2), "peat")))
    with warnings.catch_warnings(action="ignore", category=xspde.SPDEWarning):  # of that lone site
        fit = ds.chunk(site=1000).spde.fit("u", mean=["soil"], nu=0.5)
    # A region far from that site knows its level less well, and says so.
    maps, expected = fit.predict(at), loaded_maps(fit, at)
    assert (abs(maps.u - expected.u) < 2 * maps.u_sd).all() and (
        maps.u_sd > 0.99 * expected.u_sd
    ).all()


def test_a_target_without_a_position_has_no_value(sites):
    at = reference.stations(np.array([[0.2, 0.3], [np.nan, 0.5], [0.9, 0.9]]))
    maps = sites.chunk(site=1000).spde.fit(nu=0.5).predict(at)
    assert maps.u.notnull().values.tolist() == [True, False, True]


def test_a_wrong_target_is_refused_when_it_is_given(sites):
    fit = sites.chunk(site=1000).spde.fit(nu=0.5)
    with pytest.raises(ValueError, match="far outside the data"):
        fit.predict(GRID.assign_coords(x=GRID.x * 1e6), chunks=10)


def test_all_else_takes_all_the_sites(sites, tmp_path):
    fit = pickle.loads(pickle.dumps(sites.chunk(site=1000).spde.fit(nu=0.5)))
    given = sites.spde.condition(fit.model, nugget=fit.nugget, method="neighbours")
    assert fit.log_likelihood == pytest.approx(given.log_likelihood)
    assert fit.dataset.sizes["site"] == 6000
    xr.testing.assert_allclose(fit.cross_validate("site"), given.cross_validate("site"))
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        xspde.open_fit(tmp_path / "fit.nc").predict(GRID), given.predict(GRID)
    )


@pytest.mark.parametrize("options", [{"max_nodes": 2000}, {"varying": {"sd": "x"}}])
@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
@pytest.mark.slow_after_first
def test_a_model_that_regions_cannot_map_is_loaded(sites, options):
    assert sites.chunk(site=1000).spde.fit(**options)._chunked is None


def test_a_large_raster_with_few_values_is_loaded(sites):
    assert sites.where(sites.x < 0.3).chunk(site=1000).spde.fit("u", nu=0.5)._chunked is None


@pytest.mark.slow
def test_autofit_chooses_on_the_sample(sites):
    fit = np.exp(sites).chunk(site=1000).spde.autofit()
    assert "transform='log'" in fit.code and "gaps" not in fit.explanation
    assert differences(fit.predict(GRID), loaded_maps(fit, GRID))[0] < 0.05


def die_once(marker, values):
    """End the worker's process, the first time that any worker gets here."""
    try:
        marker.touch(exist_ok=False)
    except FileExistsError:
        return values
    time.sleep(0.2)
    os._exit(1)


@pytest.mark.slow
@pytest.mark.parametrize("store", ["zarr", "netcdf"])
@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_from_store_to_store_while_a_worker_is_lost(sites, tmp_path, store):
    def write(ds, name):
        (ds.to_zarr if store == "zarr" else ds.to_netcdf)(tmp_path / name)

    def read(name):
        return xr.open_dataset(tmp_path / name, engine=store.replace("cdf", "cdf4"), chunks=1000)

    write(sites, "sites")
    expected = sites.chunk(site=1000).spde.fit(nu=0.5).predict(GRID)
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster) as client:
        maps = read("sites").spde.fit(nu=0.5, client=client).predict(GRID, chunks=25)
        fatal = dask.array.map_blocks(
            die_once, tmp_path / "died", maps.u.data, meta=np.empty((0, 0))
        )
        maps = maps.assign(u=maps.u.copy(data=fatal))
        # A worker that dies while it writes would keep the lock of a NetCDF file.
        write(maps if store == "zarr" else maps.compute(), "maps")
    assert (tmp_path / "died").exists()
    with read("maps") as stored:
        xr.testing.assert_allclose(stored.compute(), expected, atol=1e-9)
