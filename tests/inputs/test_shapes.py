"""Every layout of the same data gives the same answer."""

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from reference import PAIR, stacked

import xspde
from xspde.mesh import sphere

MESH = reference.small_mesh(9)


def condition(ds, **options):
    return ds.spde.condition(PAIR, **{"nugget": 0.2, "mesh": MESH, "submesh": False} | options)


def gridded():
    axes = {"y": np.array([0.9, 0.7, 0.6, 0.2, 0.1]), "x": np.array([0.1, 0.25, 0.5, 0.95])}
    ds = xr.Dataset(coords=axes).spde.simulate(PAIR, seed=0, mesh=MESH)
    ds["u"][1:3, :2] = ds["v"][2:, 1] = np.nan
    return ds


def curvilinear(ds):
    y, x = xr.broadcast(ds.y, ds.x)
    return ds.assign_coords(Easting=x, NORTHING=y).drop_vars(["x", "y"]).rename(x="i", y="j")


LAYOUTS = {
    "uneven and descending": lambda ds: ds,
    "transposed": lambda ds: ds.transpose("x", "y"),
    "mixed orders": lambda ds: ds.assign(v=ds.v.T),
    "float32": lambda ds: ds.astype("float32").assign_coords(x=ds.x.astype("float32")),
    "curvilinear": curvilinear,
    "MultiIndex": lambda ds: ds.stack(site=("y", "x")),
    "a table": lambda ds: ds.to_dataframe().reset_index().to_xarray(),
    "CF attributes": lambda ds: ds.rename(x="a", y="b").assign_coords(
        a=("a", ds.x.values, {"axis": "X"}),
        b=("b", ds.y.values, {"standard_name": "projection_y_coordinate"}),
    ),
    "undecoded fill": lambda ds: ds.assign(u=ds.u.fillna(-1e9).assign_attrs(_FillValue=-1e9)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(layout):
    ds = gridded()
    y, x = xr.broadcast(ds.y, ds.x)
    field = reference.mesh_covariance(
        MESH, PAIR, np.column_stack([x.values.ravel(), y.values.ravel()])
    )
    expected = reference.krige(
        field, 0.04 * np.eye(40), stacked(ds, "uv"), np.kron(np.eye(2), np.ones((20, 1)))
    )
    given = LAYOUTS[layout](ds)
    before = given.copy(deep=True)
    fit = condition(given)
    maps = fit.predict()
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-4)
    assert maps.u.dims == given.u.dims and maps.v_sd.dims == given.v.dims
    maps = maps.transpose("y", "x", ..., missing_dims="ignore")
    np.testing.assert_allclose(stacked(maps, "uv"), expected[1], atol=1e-5)
    xr.testing.assert_identical(given, before)


def test_later_changes_to_the_dataset_do_not_reach_the_fit():
    ds = reference.simulated(n=10)
    fit = condition(ds)
    before = fit.predict()
    ds.u.values[:] = ds.x.values[:] = 0
    fit.predict().x.values[:] = 0
    xr.testing.assert_identical(fit.predict(), before)


def test_gauges_and_a_grid_are_cokriged_together():
    grid, gauges = gridded()[["v"]], reference.simulated(n=7)[["u"]]
    ds = xr.merge([grid, gauges.rename(x="gauge_x", y="gauge_y")])
    table = xr.concat(
        [
            gauges,
            grid.to_dataframe()
            .reset_index()
            .to_xarray()
            .set_coords(["x", "y"])
            .drop_vars("index")
            .rename(index="site"),
        ],
        "site",
        data_vars="all",
    )
    fit, expected = condition(ds), condition(table)
    assert fit.log_likelihood == pytest.approx(expected.log_likelihood)
    maps, checks, draw = fit.predict(), fit.cross_validate(), fit.simulate(seed=0)
    assert maps.u.dims == checks.u.dims == draw.u.dims == (
        "site",
    ) and maps.v.dims == draw.v.dims == ("y", "x")
    np.testing.assert_allclose(maps.u, expected.predict().u[:7])
    np.testing.assert_allclose(fit.predict(grid).u.values.ravel(), expected.predict().u[7:])
    assert ds.spde.grid().x.min() == table.x.min()


def regional():
    ds = reference.simulated(n=60)
    return xr.Dataset(
        ds.drop_vars(["x", "y"]).data_vars,
        {"lon": ("site", 20 * ds.x.values - 10), "lat": ("site", 40 + 15 * ds.y.values)},
    )


@pytest.mark.parametrize(
    "move", [lambda a: a + 360, lambda a: a % 360, lambda a: (a + 360) % 360 - 180]
)
def test_longitudes_in_any_convention(move):
    ds, model = (
        regional(),
        xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=600, correlation=0.6),
    )
    moved = ds.assign_coords(lon=move(ds.lon))
    a, b = (own.spde.condition(model, nugget=0.1, mean="linear") for own in (ds, moved))
    assert a.log_likelihood == pytest.approx(b.log_likelihood, abs=0.5)
    first, second = a.predict(ds.spde.grid(shape=9)), b.predict(moved.spde.grid(shape=9))
    assert np.ptp(second.lon.values) == pytest.approx(np.ptp(ds.lon.values))
    assert np.abs((first.u.values - second.u.values) / first.u_sd.values).max() < 0.15


def test_the_whole_sphere_has_no_seam_and_one_value_at_each_pole():
    model = xspde.Model.from_matern("u", sd=1, range=3000)
    points = sphere.onto(np.random.default_rng(0).standard_normal((150, 3)))
    at = xr.Dataset(coords={"lat": [90, 0, -90], "lon": [-180, 0, 180]})
    points = np.vstack([points, sphere.to_cartesian(*np.meshgrid(at.lon, at.lat)).reshape(-1, 3)])
    arcs = 6371 * np.arccos(np.clip(points @ points.T / 6371**2, -1, 1))
    h = np.linspace(0, 20_016, 900)
    field = np.interp(arcs, h, model.covariance(h, geometry="sphere").values.ravel())
    values = np.random.default_rng(1).multivariate_normal(np.zeros(159), field + 0.01 * np.eye(159))
    values[150:] = np.nan
    _, mean, sd = reference.krige(field, 0.01 * np.eye(159), values)
    ds = reference.stations(sphere.to_lonlat(points), ("lon", "lat"), u=values)
    maps = ds.spde.condition(model, nugget=0.1, mean="zero").predict(at)
    np.testing.assert_allclose(maps.u.values.ravel(), mean[150:], atol=0.05)
    np.testing.assert_allclose(maps.u_sd.values.ravel(), sd[150:], rtol=0.15)
    assert maps.u[1, 0] == maps.u[1, 2] and np.ptp(maps.u[0].values) == 0


def test_a_volume():
    model = xspde.Model.from_matern("u", sd=1, range=0.8, nu=0.5, dim=3)
    ds = reference.simulated(model, 120, 0.2)
    ds = ds.where(ds.site < 60)
    _, mean, sd = reference.krige(
        reference.covariance(model, reference.points_of(ds)), 0.04 * np.eye(120), ds.u.values
    )
    maps = ds.spde.condition(model, nugget=0.2, mean="zero", max_nodes=6000).predict()
    assert np.sqrt(np.mean(((maps.u - mean) / sd)[60:] ** 2)) < 0.15
    assert np.mean(abs(maps.u_sd / sd - 1)[60:] < 0.15) >= 0.9
    assert ds.spde.grid(shape=(2, 3, 4), coords=("x", "y", "z")).sizes == {"z": 2, "y": 3, "x": 4}


def replicated():
    rng = np.random.default_rng(0)
    points = rng.random((15, 2))
    values = reference.draw(PAIR, points, 0.2, size=4)
    values["u"][:5, 0] = values["v"][3:6, :2] = np.nan
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    return ds.assign_coords(time=[3, 5, 7, 9]).assign(wind=(("time", "site"), rng.random((4, 15))))


@pytest.mark.parametrize("mean", ["constant", ["wind"]])
def test_replicates_with_a_shared_mean(mean):
    ds = replicated().transpose("time", "site")
    field = np.kron(np.eye(4), reference.mesh_covariance(MESH, PAIR, reference.points_of(ds)))
    terms = [
        np.column_stack([np.ones(15), wind][: 1 + (mean != "constant")]) for wind in ds.wind.values
    ]
    design = np.vstack([np.kron(np.eye(2), own) for own in terms])
    expected = reference.krige(field, 0.04 * np.eye(120), np.hstack([ds.u, ds.v]).ravel(), design)
    fit = condition(ds, mean=mean)
    maps = fit.predict()
    assert fit.log_likelihood == pytest.approx(expected[0])
    np.testing.assert_allclose(np.hstack([maps.u, maps.v]).ravel(), expected[1], atol=1e-9)
    np.testing.assert_allclose(np.hstack([maps.u_sd, maps.v_sd]).ravel(), expected[2])
    assert len(fit._fitted.posterior.data.groups) == (3 if mean == "constant" else 4)


def test_replicates_with_a_mean_each_are_separate_fits():
    ds, at = replicated(), gridded().drop_vars(["u", "v"])
    fit = condition(ds, replicate_mean="separate")
    each = [condition(ds.isel(time=k)) for k in range(4)]
    assert fit.aic == pytest.approx(sum(own.aic for own in each))
    xr.testing.assert_allclose(
        fit.predict(at), xr.concat([own.predict(at) for own in each], ds.time)
    )
    assert fit.summary().estimate["mean[u]#2"] == pytest.approx(
        each[2].summary().estimate["mean[u]"]
    )


def test_coordinates_copied_along_time_leave_it_a_replicate():
    ds = replicated()
    tables = [
        ds.isel(time=k).reset_coords(["x", "y"]).assign_coords(site=range(15)) for k in range(4)
    ]
    tables[0] = tables[0].isel(
        site=[0, 1, 2, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14]
    )  # two without values
    joined = xr.concat(tables, "time", data_vars="all", join="outer")
    fit, expected = condition(joined), condition(ds)
    assert joined.x.ndim == 2 and fit.log_likelihood == pytest.approx(expected.log_likelihood)
    np.testing.assert_allclose(fit.predict().u, expected.predict().u.T)


def test_categories_that_are_numbers_stay_categories():
    table = reference.simulated(n=21).to_dataframe().assign(zone=pd.Categorical([3, 1, 2] * 7))
    fit = condition(table.to_xarray(), mean=["zone"])
    assert {"mean[u,zone=2]", "mean[u,zone=3]"} < set(fit.summary().index)
    table.loc[0, "zone"] = np.nan
    with pytest.warns(xspde.SPDEWarning, match="missing"):
        np.testing.assert_allclose(fit.predict(table).u[1:], fit.predict().u[1:])


def test_an_empty_replicate_gets_the_prior_or_nothing():
    ds = replicated()
    ds["u"][:, 1] = ds["v"][:, 1] = np.nan
    shared = condition(ds)
    np.testing.assert_allclose(shared.predict().u[:, 1], shared.summary().estimate["mean[u]"])
    sparse, dense = (ds.spde.fit(["u", "v"], method=m) for m in ("sparse", "dense"))
    assert sparse.log_likelihood == pytest.approx(dense.log_likelihood, abs=1)
    assert dense.predict().u.notnull().all() and dense.cross_validate().u[:, 1].isnull().all()
    with pytest.warns(xspde.SPDEWarning, match="has no values in 1 replicate"):
        maps = condition(ds, replicate_mean="separate").predict()
    assert maps.u[:, 1].isnull().all() and maps.u[:, 0].notnull().all()


def test_errors_transforms_and_categories():
    ds, rng = reference.simulated(n=20), np.random.default_rng(1)
    ds = ds.assign(u=np.exp(ds.u), v=(ds.v + 9) ** 2, e=("site", rng.uniform(0, 0.3, 20)))
    ds["soil"] = ("site", ["clay", "sand", "loam", "sand"] * 5)
    terms = np.column_stack([np.ones(20), ds.soil == "loam", ds.soil == "sand"])
    noise = np.diag(0.04 + np.append((ds.e / ds.u) ** 2, np.zeros(20)))
    field = reference.mesh_covariance(MESH, PAIR, reference.points_of(ds))
    gaussian, mean, sd = reference.krige(
        field, noise, np.append(np.log(ds.u), np.sqrt(ds.v)), np.kron(np.eye(2), terms)
    )
    fit = condition(ds, transform={"u": "log", "v": "sqrt"}, error={"u": "e"}, mean=["soil"])
    assert fit.log_likelihood == pytest.approx(
        gaussian - np.log(ds.u * 2 * np.sqrt(ds.v)).sum().item()
    )
    maps = fit.predict(quantiles=[0.5])
    np.testing.assert_allclose(maps.u, np.exp(mean + sd**2 / 2)[:20])
    np.testing.assert_allclose(maps.u_sd, maps.u * np.sqrt(np.expm1(sd[:20] ** 2)))
    np.testing.assert_allclose(maps.u_quantile[0], np.exp(mean[:20]))
    np.testing.assert_allclose(maps.v, (mean**2 + sd**2)[20:])
    np.testing.assert_allclose(fit.simulate(size=4000, seed=0).u.mean("sample"), maps.u, rtol=0.03)
    assert fit.predict(ds.isel(site=[2])).u.item() == pytest.approx(maps.u[2].item())
