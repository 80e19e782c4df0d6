import contextlib

import numpy as np
import pytest
import reference
import xarray as xr
from reference import PAIR, stacked

import xspde

ONE = xspde.Model.from_matern("u", sd=1, range=0.3)
DATA = reference.simulated(n=40)


def degrees(ds, **changes):
    return ds.assign_coords(**changes).rename(x="lon", y="lat")


def with_first(array, value):
    return array.where(array.site != 0, value)


@pytest.mark.parametrize("apart", [0, 1e-12])
def test_repeated_sites_are_repeated_measurements(apart):
    twice = xr.concat(
        [DATA.assign(u=DATA.u + 0.1), DATA.assign(u=DATA.u - 0.1, x=DATA.x + apart)], "site"
    )
    at = DATA.spde.grid(shape=8)
    a = twice.spde.condition(ONE, nugget=0.2).predict(at)
    b = DATA.spde.condition(ONE, nugget=0.2 / 2**0.5).predict(at)
    np.testing.assert_allclose(a.u, b.u, atol=0.04)
    np.testing.assert_allclose(a.u_sd, b.u_sd, rtol=0.15)
    assert twice.spde.fit("u").nugget.item() == pytest.approx(0.1 * 2**0.5, rel=0.07)


def test_copied_rows_draw_a_warning():
    with pytest.warns(xspde.SPDEWarning, match="10 values of 'u' repeat"):
        DATA.isel(site=[*range(40), *range(10)]).spde.fit("u", method="dense")


def test_a_value_at_odds_with_its_neighbours_is_noted():
    ds = reference.simulated(xspde.Model.from_matern("u", sd=1, range=1), 400, 0.02)
    ds["u"][7] += 2
    with pytest.warns(xspde.SPDEWarning, match="distort the fit"):
        note = ds.spde.fit().notes[0]
    # A close neighbour, predicted from the wild value, may be counted too.
    assert "of 'u' lie over 6 sd" in note  # its square is a tenth of the 400 others' sum
    assert f"the worst {ds.u[7].item():g} at site[7], x {ds.x[7].item():.7g}" in note


def test_rows_without_coordinates_are_dropped_with_one_warning():
    with pytest.warns(xspde.SPDEWarning, match="3 row") as caught:
        fit = DATA.assign_coords(x=DATA.x.where(DATA.site > 2)).spde.condition(PAIR, nugget=0.1)
    maps, expected = fit.predict(), DATA.isel(site=slice(3, None)).spde.condition(PAIR, nugget=0.1)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert maps.u[:3].isnull().all() and fit.simulate().u[:3].isnull().all()
    np.testing.assert_allclose(maps.u[3:], expected.predict().u)


@pytest.mark.parametrize("slope", [0, 1])
def test_collinear_sites(slope):
    x = np.linspace(0, 3, 80)
    points = np.column_stack([x, slope * x])
    ds = reference.stations(points, **reference.draw(ONE, points, 0.1))
    fit = ds.spde.fit()
    assert fit.log_likelihood == pytest.approx(ds.spde.fit(method="dense").log_likelihood, abs=1.5)
    assert fit.predict(ds.spde.grid(shape=5)).u.notnull().all()


def test_targets_on_nodes_and_edges():
    mesh = reference.small_mesh()
    points = np.vstack([mesh.nodes, mesh.nodes[mesh.cells[:, :2]].mean(axis=1)])
    maps = DATA.spde.condition(ONE, nugget=0.2, mesh=mesh).predict(reference.stations(points))
    np.testing.assert_allclose(
        maps.u[36:], maps.u.values[mesh.cells[:, :2]].mean(axis=1), atol=1e-9
    )


@pytest.mark.parametrize("rho", [0.998, -0.998])
@pytest.mark.slow_after_first
def test_correlation_near_one(rho):
    model = xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=0.4, correlation=rho)
    fit = reference.simulated(model, 100, 0.01).spde.fit()
    assert fit.converged and fit.summary().estimate["correlation[u,v]"] == pytest.approx(
        rho, abs=0.003
    )


def test_one_observation_is_conditioned_on_but_not_fitted():
    ds = reference.stations(np.array([[5.0, 5]]), u=[2.0])
    maps = ds.spde.condition(ONE, nugget=0.5, mean="zero").predict(
        reference.stations(np.array([[5.0, 5], [5.1, 5]]))
    )
    rho = ONE.correlation([0, 0.1]).values.ravel()
    np.testing.assert_allclose(maps.u, 2 * rho / 1.25, rtol=0.03)
    np.testing.assert_allclose(maps.u_sd**2, 1 - rho**2 / 1.25, rtol=0.05)
    with pytest.raises(ValueError, match=r"'u' has 1 observation.*condition"):
        ds.spde.fit()


REFUSED = [
    (degrees(DATA, y=with_first(DATA.y, 91)), {}, "'lat' has 1 value.*no latitude"),
    (degrees(DATA, x=with_first(DATA.x, -790.2)), {}, "'lon' has 1 value.*-790.2"),
    (DATA.assign(u=with_first(DATA.u, np.inf)), {}, "'u' has 1 infinite"),
    (DATA.assign_coords(x=with_first(DATA.x, np.inf)), {}, "'x' has 1 infinite"),
    (DATA.assign(v=DATA.v * 0 + 3), {}, "'v' is constant"),
    (DATA.assign(v=DATA.v * np.nan), {}, "'v' is empty"),
    (DATA.assign(v=DATA.v.astype(str) + " mm"), {"variables": ["u", "v"]}, "'v' holds text"),
    (DATA, {"variables": ["u", "w"]}, "no variable 'w'"),
    (DATA, {"variables": ["u", "u"]}, "twice"),
    (DATA.rename(v="u_sd"), {}, "'u_sd' has the name"),
    (DATA, {"transform": "log"}, "'u' has .* not positive"),
    (DATA, {"transform": {"v": "sqrt"}}, "'v' has .* negative"),
    (DATA, {"transform": {"w": "log"}}, "transform names 'w'"),
    (
        DATA.assign(a=DATA.x, c=2 * DATA.x + 1),
        {"mean": ["a", "c"]},
        r"collinear.*mean\[u,c\].*mean\[u,a\]",
    ),
    (DATA.assign(a=with_first(DATA.x, np.nan)), {"mean": ["a"]}, "'a' is missing at 1"),
    (DATA, {"mean": "height"}, "list of covariates"),
    (DATA.assign(e=-DATA.x), {"error": {"u": "e"}}, "'e' is missing or negative"),
    (DATA.assign(easting=DATA.x + 1), {}, "cannot be told apart"),
    (DATA.rename(x="a", y="b"), {}, "no coordinates.*coords="),
    (DATA.reset_coords().rename(y="north"), {}, "no coordinates"),
    (DATA.rename(y="lat"), {"coords": ("x", "lat")}, "neither"),
    (DATA.assign(v=DATA.v.expand_dims(time=2)), {}, "Replicates must be shared"),
    (DATA, {"nugget": -1}, "nugget of 'u'"),
    (DATA, {"structure": "matérn"}, "Choose from 'matern'"),
    (DATA, {"nu": 0.1}, "nu from 0.2 to 4"),
    (DATA, {"nu": "guess"}, "Choose from 'estimate'"),
    (DATA, {"max_nodes": 10**8}, "limit of 3,000,000"),
    (DATA.assign_coords(x=DATA.x + 1), {"mesh": reference.small_mesh()}, "outside the mesh"),
    (DATA.isel(site=[]), {}, "no values"),
]


@pytest.mark.parametrize(("ds", "options", "words"), REFUSED, ids=[case[2] for case in REFUSED])
def test_refused_by_name(ds, options, words):
    with pytest.raises((ValueError, TypeError, KeyError), match=words):
        ds.spde.fit(**options)


@pytest.mark.parametrize(
    ("value", "words"), [(9999, "sentinel.*9999"), (-999, "sentinel"), (0, "sentinel")]
)
def test_likely_sentinels_draw_a_warning(value, words):
    with pytest.warns(xspde.SPDEWarning, match=f"'u' has 1 value.*{words}"):
        DATA.assign(u=with_first(1010 + DATA.u, value)).spde.condition(ONE, nugget=0.1)


def test_categories_that_differ_only_in_spelling_draw_a_warning():
    with pytest.warns(xspde.SPDEWarning, match="'Clay.', 'clay'"):
        DATA.assign(soil=("site", ["clay", "Clay."] * 20)).spde.condition(
            ONE, nugget=1, mean=["soil"]
        )


def test_yttrium_is_not_the_northing():
    fit = (
        DATA.reset_coords()
        .assign(Y=DATA.v.variable)[["x", "Y", "y", "u"]]
        .spde.condition(ONE, nugget=0.1)
    )
    assert fit.log_likelihood == DATA.spde.condition(ONE, nugget=0.1).log_likelihood


def test_an_ordinary_999_does_not():
    fit = DATA.assign(u=with_first(1000 + 5 * DATA.u, 999)).spde.condition(ONE, nugget=0.1)
    assert fit.notes == ()


@pytest.mark.parametrize("mesh", [None, reference.small_mesh(40)])
def test_targets_outside_the_mesh_are_right(mesh):
    outside = np.array([[1.15, 0.5], [1.4, 0.5], [-0.5, -0.4], [1.9, 0.2], [3.2, 0.5]])
    points, values = (
        np.vstack([reference.points_of(DATA), outside]),
        np.append(DATA.u + 5, [np.nan] * 5),
    )
    _, mean, sd = reference.krige(
        reference.covariance(ONE, points), 0.01 * np.eye(45), values, np.ones((45, 1))
    )
    fit = DATA.assign(u=DATA.u + 5).spde.condition(ONE, nugget=0.1, mesh=mesh)
    with (
        pytest.warns(xspde.SPDEWarning, match="outside the mesh")
        if mesh
        else contextlib.nullcontext()
    ):
        maps, draws = (
            call(reference.stations(outside[bool(mesh) :]))
            for call in (fit.predict, lambda at: fit.simulate(at, size=500, seed=0))
        )
    np.testing.assert_allclose(stacked(maps, "u"), mean[40 + bool(mesh) :], atol=0.03)
    np.testing.assert_allclose(maps.u_sd, sd[40 + bool(mesh) :], rtol=0.03)
    np.testing.assert_allclose(draws.u.std("sample"), maps.u_sd, rtol=0.12)


def test_bad_targets():
    fit = DATA.assign(h=DATA.x, rock=("site", ["a", "b"] * 20)).spde.condition(
        ONE, nugget=0.1, mean=["h", "rock"]
    )
    at = fit.dataset
    for target, words in [
        (
            at.assign_coords(x=1000 * at.x, y=1000 * at.y),
            r"x from .* to 9\d\d.* the data have x from 0",
        ),
        (at.rename(x="lon", y="lat"), "other coordinates"),
        (at.drop_vars("h"), "covariate 'h'.*missing from the target"),
        (at.assign(h=at.h * np.nan), "missing.*all of them"),
        (at.assign(rock=with_first(at.rock, "c")), "category 'c'"),
        (np.zeros((3, 2)), "must be a Dataset"),
    ]:
        with pytest.raises((ValueError, TypeError, KeyError), match=words):
            fit.predict(target)
    with pytest.warns(xspde.SPDEWarning, match=r"'h'.* missing .* at 1 target"):
        maps = fit.predict(at.assign(h=with_first(at.h, np.nan)))
    assert maps.u.isnull().sum() == maps.u_sd.isnull().sum() == 1
    assert fit.predict(at.rename(x="Easting", y="Northing")).u.notnull().all()


def test_jobs_past_a_limit_are_refused_at_once():
    with pytest.raises(ValueError, match="Raise max_edge"):
        DATA.spde.mesh(max_edge=1e-6)
    with pytest.raises(ValueError, match="smaller shape"):
        DATA.spde.grid(shape=(10**5, 10**5))
    with pytest.raises(ValueError, match=r"GB.*Draw fewer"):
        DATA.spde.grid(shape=500).spde.simulate(PAIR, size=10**6)
    with pytest.raises(ValueError, match=r"GB.*variables"):
        names = [f"v{k}" for k in range(40)]
        DATA.assign(dict.fromkeys(names, DATA.u)).spde.fit(
            names, mesh=DATA.spde.mesh(max_edge=0.005)
        )
