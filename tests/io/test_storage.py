import pickle

import numpy as np
import pandas as pd
import pytest
import reference
import shapely
import xarray as xr
from conftest import ROOT
from reference import PAIR
from scipy import stats

import xspde

MESH = reference.small_mesh(10)


def rich():
    """Replicates with gaps, awkward names, categories, errors and a row without coordinates."""
    rng = np.random.default_rng(0)
    points = rng.random((30, 2))
    values = reference.draw(PAIR, points, 0.2, size=2)
    values["u"][:4, 0] = points[-1] = values["u"][-1] = values["v"][-1] = np.nan
    return (
        reference.stations(points)
        .assign({"NO₂ µg/m³": (("site", "time"), np.exp(values["u"]), {"units": "µg/m³"})})
        .assign(fit=(("time", "site"), values["v"].T), e=("site", rng.uniform(0, 0.1, 30)))
        .assign(rock=("site", np.array(["a,b", "ü"] * 15, object)))
        .assign_coords(time=pd.date_range("2020", periods=2), site=[f"s{k}" for k in range(30)])
    )


def rich_fit():
    return rich().spde.fit(
        ["NO₂ µg/m³", "fit"], transform={"NO₂ µg/m³": "log"}, mean=["rock"], error={"fit": "e"},
        nugget={"fit": 0.2}, fixed={"mean[fit]": 0.0}, nu=np.array([1, 1]), max_nodes=900,
        prior={"range[fit]": stats.lognorm(0.5, scale=0.4), "mean[fit,rock=ü]": stats.norm(0, 1)},
    )  # fmt: skip


def on_the_sphere():
    ds = reference.simulated(n=20).rename(x="lon", y="lat")
    return ds.spde.condition(
        xspde.Model.from_matern("u", sd=1, range=40), nugget=0.1, max_nodes=2000
    )


def in_dimension(dim):
    model = xspde.Model.from_matern("u", sd=1, range=3, nu=2 - dim / 2, dim=dim)
    return reference.simulated(model, 8).spde.condition(model, nugget=0.1, max_nodes=2500)


def every_extension():
    given = {"sd": 1, "correlation": 0.5, "shift": {"v": (0.05, 0)}}
    short = xspde.Model.from_matern(["u", "v"], range=0.4, anisotropy=(2, 30), **given)
    model = short + xspde.Model.from_matern(["u", "v"], range=2, **given)
    return reference.simulated(n=20).spde.condition(model, nugget=0.1, max_nodes=1500)


FITS = {
    "rich": rich_fit,
    "sphere": on_the_sphere,
    "line": lambda: in_dimension(1),
    "volume": lambda: in_dimension(3),
    "dense": lambda: reference.simulated().spde.fit(structure="parsimonious", nu=0.8, prior="pc"),
    "every extension": every_extension,
    "chosen dense": lambda: reference.simulated().spde.fit(nu="estimate"),
    "fractional and powered": lambda: np.exp(reference.simulated() / 2).spde.fit(
        nu=[0.6, "estimate"], transform="boxcox", mesh=MESH
    ),
    "autofit": lambda: np.exp(reference.simulated()).spde.autofit("u"),
    "coast": lambda: reference.simulated(n=20).spde.condition(
        PAIR,
        nugget=0.1,
        mesh=reference.simulated(n=20).spde.mesh(max_edge=0.1, boundary=shapely.box(0, 0, 1, 1)),
    ),
    "given mesh": lambda: reference.simulated().spde.fit(mesh=MESH, nugget="bias-correction"),
}


def assert_same(a, b):
    assert (repr(a), a.model, a.aic, a.coords) == (repr(b), b.model, b.aic, b.coords)
    pd.testing.assert_frame_equal(a.summary(), b.summary())
    assert (a.code, a.explanation, str(a.selection)) == (b.code, b.explanation, str(b.selection))
    xr.testing.assert_identical(a.dataset, b.dataset)
    xr.testing.assert_identical(a.nugget_trace, b.nugget_trace)
    for call in (
        lambda fit: fit.predict(quantiles=0.1, parameter_uncertainty=True),
        lambda fit: fit.simulate(seed=1),
        lambda fit: fit.cross_validate("site"),
    ):
        xr.testing.assert_allclose(call(a), call(b), rtol=1e-9, atol=1e-10)


@pytest.mark.parametrize("name", FITS)
@pytest.mark.slow_after_first
def test_a_reopened_fit_is_the_same(name, tmp_path):
    fit = FITS[name]()
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xspde.open_fit(tmp_path / "fit.nc")
    assert_same(fit, again)
    assert_same(fit, pickle.loads(pickle.dumps(again)))
    again.to_netcdf(tmp_path / "fit.nc")
    assert [path.name for path in tmp_path.iterdir()] == ["fit.nc"]


@pytest.mark.slow
def test_a_reopened_fit_refits(tmp_path):
    fit = rich_fit()
    fit.to_netcdf(tmp_path / "fit.nc")
    a, b = (own.cross_validate(2, refit=True) for own in (fit, xspde.open_fit(tmp_path / "fit.nc")))
    xr.testing.assert_allclose(a, b)


def test_the_stored_version_1_file_opens():
    fit = xspde.open_fit(ROOT / "tests/release/data/fit-v1.nc")
    expected = pd.read_csv(ROOT / "tests/release/data/fit-v1.csv")
    maps = fit.predict(parameter_uncertainty=True).to_dataframe(["site", "time"])
    np.testing.assert_allclose(maps[list(expected)], expected, rtol=1e-7)
    assert fit.summary().loc["nugget[fit]", "estimate"] == 0.2
    xr.testing.assert_allclose(
        fit.dataset["fit"], rich()["fit"].assign_coords(fit.dataset.coords), atol=1e-5
    )


def test_the_mesh_is_ugrid(tmp_path):
    fit = on_the_sphere()
    fit.to_netcdf(tmp_path / "fit.nc")
    stored = xr.load_dataset(tmp_path / "fit.nc")
    topology = stored.filter_by_attrs(cf_role="mesh_topology").mesh_0
    np.testing.assert_array_equal(stored[topology.face_node_connectivity], fit.mesh.cells)
    assert [stored[n].standard_name for n in topology.node_coordinates.split()] == [
        "longitude",
        "latitude",
    ]


def test_labels_of_every_type_come_back(tmp_path):
    labels = {
        "flag": np.arange(8) % 2 == 0,
        "lead": pd.to_timedelta([*range(7), None], unit="h"),
        "code": np.array([b"a", b"bc"] * 4),
        "name": np.array(["", "ü "] * 4),
        "blank": np.array([""] * 8),
        "number": np.arange(8, dtype=np.uint8),
    }
    ds = reference.simulated(n=8).assign_coords({key: ("site", v) for key, v in labels.items()})
    fit = ds.assign_coords(source="lab").spde.condition(PAIR, nugget=0.1, method="dense")
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xspde.open_fit(tmp_path / "fit.nc").dataset
    xr.testing.assert_identical(again, fit.dataset)
    assert all(again[name].dtype == fit.dataset[name].dtype for name in labels)


def test_every_result_can_be_written(tmp_path):
    table = reference.simulated(n=20).to_dataframe()
    table = table.assign(name=[f"s{k}" for k in range(20)], kind=pd.Categorical(["a", "b"] * 10))
    plain = table.to_xarray().set_coords(["name", "kind"])
    for ds in (plain, plain.drop_vars("site").set_index(site=["x", "y"])):
        fit = ds.spde.condition(PAIR, nugget=0.1, mean=["kind"], mesh=MESH)
        results = [
            fit.predict(ds, quantiles=[0.5]), fit.simulate(size=2), fit.cross_validate(),
            fit.cross_validate(3), ds.spde.variogram(), ds.spde.grid(), ds.spde.simulate(PAIR),
            fit.dataset,
        ]  # fmt: skip
        for result in results:
            result.to_netcdf(tmp_path / "result.nc")
            xr.testing.assert_equal(xr.load_dataset(tmp_path / "result.nc"), result)
