"""Each route for linked replicates against one dense matrix in space and time."""

import numpy as np
import pandas as pd
import pytest
import reference
import spacetime
from spacetime import CHANGING, LASTING, MODEL, NUGGET, Dense

import xspde
from xspde.engines.linked import cost
from xspde.engines.linked.filtered import FilteredFactor
from xspde.engines.linked.whole import WholeFactor
from xspde.engines.timeline import Tiles, Timeline

NOISE = np.diag(NUGGET**2)


@pytest.fixture(params=spacetime.ROUTES)
def route(request, monkeypatch):
    spacetime.take_route(request.param, monkeypatch)
    return request.param


@pytest.fixture(scope="module")
def table():
    return spacetime.record()


def targets(table, count=25):
    """At stations and between them; at the data's times, between, before and after them."""
    rng = np.random.default_rng(1)
    at = table.sample(count, random_state=1)[["x", "y", "t", "wind"]].reset_index(drop=True)
    at.loc[::2, ["x", "y"]] = rng.random((len(at[::2]), 2))
    at.loc[::3, "t"] = rng.uniform(-3, table.t.max() + 3, len(at[::3]))
    at.loc[[1, 2], "t"] = -2, table.t.max() + 1
    return at


def assert_predicts(fit, dense, at, **options):
    found, (mean, sd) = fit.predict(at, **options), dense.predict(at)
    for j, name in enumerate(fit.variables):
        np.testing.assert_allclose(found[name], mean[:, j], atol=1e-6)
        np.testing.assert_allclose(found[f"{name}_sd"], sd[:, j], atol=1e-6)


MODELS = {
    "all": MODEL,
    "nothing persistent": CHANGING.with_time([2, 7]),
    "one time scale": CHANGING.with_time(4, site_sd=0.4),
    "replicates": CHANGING.with_time(persistent=LASTING, site_sd=[0.3, 0.5]),
    "any smoothness, anisotropy, shift and scales": (
        xspde.Model.from_matern(
            ["u", "v"],
            sd=1,
            range=0.2,
            nu=[0.4, 1.7],
            correlation=0.5,
            anisotropy=(2, 30),
            shift={"v": [0.1, 0]},
        )
        + xspde.Model.from_matern(["u", "v"], sd=1, range=0.9, shift={"v": [0.1, 0]})
    ).with_time([5, 1], persistent=LASTING),
}


@pytest.mark.parametrize("case", MODELS)
@pytest.mark.slow_after_first
def test_the_likelihood_and_the_maps_are_exact(route, table, case):
    model = MODELS[case]
    label = {"replicates" if model.time_scale is None else "time": "t"}
    fit = table.spde.condition(model, nugget=NUGGET, mean=["wind"], **label)
    dense = Dense(model, table, NOISE, ["wind"])
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)

    at = targets(table)
    if model.time_scale is None:
        at["t"] = table.t[: len(at)]
    assert_predicts(fit, dense, at)
    assert_predicts(fit, dense, at[:4])  # few targets take another way
    rows = [f"mean[{name}{term}]" for term in ("", ",wind") for name in "uv"]
    np.testing.assert_allclose(fit.summary().estimate[rows], dense.beta, atol=1e-7)

    conditioned = fit._fitted.posterior.conditioned
    assert len(conditioned.groups) == (7 if route == "tiles" else 1)
    kind = WholeFactor if route == "whole" else FilteredFactor
    assert isinstance(conditioned.part(0).solver.factor, kind)


def test_known_errors_and_a_correlated_nugget(route, table):
    table = table.assign(error=0.1 + np.abs(table.wind) / 4)
    fit = table.spde.condition(
        MODEL, nugget=NUGGET, nugget_correlation=0.5, error={"v": "error"}, time="t"
    )
    noise = np.tile(np.outer(NUGGET, NUGGET) * [[1, 0.5], [0.5, 1]], (len(table), 1, 1))
    noise[:, 1, 1] += table.error**2
    dense = Dense(MODEL, table, noise)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)
    assert_predicts(fit, dense, targets(table))


def test_a_mean_for_each_time(route):
    table = spacetime.record(steps=5, missing=0.1)
    fit = table.spde.condition(MODEL, nugget=NUGGET, time="t", replicate_mean="separate")
    times = np.unique(table.t)
    contrasts = {f"at {t}": (table.t == t) * 1.0 for t in times[1:]}
    table = table.assign(**contrasts)
    dense = Dense(MODEL, table, NOISE, contrasts)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)
    assert_predicts(fit, dense, table[:20].assign(x=table.x[:20] + 0.1))
    assert fit.summary().estimate["mean[v]#2"] == pytest.approx(dense.beta[1] + dense.beta[5])
    with pytest.raises(ValueError, match="none for t 99"):
        fit.predict(table.assign(t=99.0))


def test_other_dimensions_hold_independent_series(route):
    ds = spacetime.stations(MODEL, 10, 6).assign_coords(time=[4, 0, 1, 2.5, 7, 8])
    ds = ds.rename(time="t").expand_dims(member=[0, 1])
    ds = (ds + np.sin(7 * ds.x * ds.member + ds.t)).transpose("t", "member", "station")
    fit = ds.spde.condition(MODEL, nugget=NUGGET, time="t")
    dense = Dense(MODEL, ds.to_dataframe().reset_index(), NOISE)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)

    maps = fit.predict(ds[["x", "y"]].assign_coords(t=[1, 3.3, 11])).to_dataframe().reset_index()
    np.testing.assert_allclose(maps[["u", "v"]], dense.predict(maps)[0], atol=1e-6)
    np.testing.assert_allclose(maps[["u_sd", "v_sd"]], dense.predict(maps)[1], atol=1e-6)


@pytest.mark.parametrize("nu", [1, 0.6])
def test_on_a_mesh(route, table, nu):
    small = reference.small_mesh(9)
    mesh = xspde.Mesh(1.5 * small.nodes - 0.25, small.cells)
    changing = xspde.Model.from_matern(["u", "v"], sd=[1, 2], range=0.6, correlation=0.6, nu=nu)
    model = changing.with_time([2, 7], persistent=LASTING, site_sd=0.3)

    def on_mesh(model, a, b):
        def read(cells):
            gmrf = reference.stations(cells.points).spde.gmrf(model, mesh=mesh)
            matrix = gmrf.projector.toarray()
            return gmrf, matrix if len(matrix) > len(cells.points) else np.kron(np.eye(2), matrix)

        (gmrf, left), (_, right) = read(a), read(b)
        matrix = left @ np.linalg.solve(gmrf.precision.toarray(), right.T)
        return matrix.reshape(2, len(a.points), 2, len(b.points)).transpose(1, 3, 0, 2)

    fit = table.spde.condition(model, nugget=NUGGET, time="t", mesh=mesh, submesh=False)
    dense = Dense(model, table, NOISE, space=on_mesh)
    assert fit.log_likelihood == pytest.approx(dense.log_likelihood, abs=1e-6)
    assert_predicts(fit, dense, targets(table))


def test_an_automatic_mesh_is_near_the_exact_model(table):
    exact = table.spde.condition(MODEL, nugget=NUGGET, time="t")
    meshed = table.spde.condition(MODEL, nugget=NUGGET, time="t", method="sparse")
    assert meshed.log_likelihood == pytest.approx(exact.log_likelihood, abs=1)
    at = pd.concat([targets(table), targets(table).assign(x=3.0)], ignore_index=True)
    found, expected = meshed.predict(at), exact.predict(at)
    assert (abs(found.v - expected.v) < 0.1 * expected.v_sd).all()
    np.testing.assert_allclose(found.v_sd, expected.v_sd, rtol=0.07)


@pytest.mark.slow_after_first
def test_held_out_values(route, table):
    fit = table.spde.condition(MODEL, nugget=NUGGET, time="t")

    def expected(held, name):
        j = "uv".index(name)
        mean, sd = Dense(MODEL, table.mask(held), NOISE).predict(table[held[name]])
        return mean[:, j], np.hypot(sd[:, j], NUGGET[j])

    def check(scores, held):
        mean, sd = expected(held, "v")
        seen = table.v[held.v].notna().to_numpy()
        assert seen.any()
        np.testing.assert_allclose(scores.v[held.v.to_numpy()][seen], mean[seen], atol=1e-6)
        np.testing.assert_allclose(scores.v_sd[held.v.to_numpy()][seen], sd[seen], atol=1e-6)

    def marking(rows, names):
        held = pd.DataFrame(False, table.index, table.columns)
        held.loc[rows, names] = True
        return held

    check(fit.cross_validate(), marking([table.v.first_valid_index()], ["v"]))
    check(fit.cross_validate("station"), marking(table.station == 0, ["u", "v"]))  # which moves
    check(fit.cross_validate("time", k=2), marking(table.t > np.unique(table.t)[6], ["u", "v"]))


@pytest.mark.slow_after_first
def test_draws_have_the_joint_distribution(route, table):
    fit = table.spde.condition(MODEL, nugget=NUGGET, mean=["wind"], time="t")
    at = targets(table, 8)
    at.loc[7] = at.loc[0] + [0.02, 0, 0.7, 0]
    draws = fit.simulate(at, size=1500, seed=0)
    values = np.stack([draws.u, draws.v], axis=2).reshape(1500, -1)
    mean, matrix = Dense(MODEL, table, NOISE, ["wind"]).joint(at)
    sd = np.sqrt(matrix.diagonal())
    assert np.abs((values.mean(axis=0) - mean) / sd).max() < 4 / np.sqrt(1500)
    assert np.abs((np.cov(values.T) - matrix) / np.outer(sd, sd)).max() < 0.12


def test_small_tiles_are_near_the_exact_result(monkeypatch):
    model = xspde.Model.from_matern("u", sd=1, range=0.3).with_time(3, site_sd=0.2)
    ds = spacetime.stations(model, 300, 12)
    ds = ds.where(np.hypot(ds.x - ds.time.dt.day / 12, ds.y - 0.5) > 0.3)  # a cloud that moves
    exact = ds.spde.condition(model, nugget=0.2, time="time")
    monkeypatch.setattr(cost, "tiles_for", lambda data: Tiles(40, 40))
    tiled = ds.spde.condition(model, nugget=0.2, time="time")
    assert "tiles of 40 sites" in repr(tiled)

    assert abs(tiled.log_likelihood - exact.log_likelihood) < 0.005 * ds.u.count()
    found, expected = tiled.predict(), exact.predict()
    assert np.sqrt((((found.u - expected.u) / expected.u_sd) ** 2).mean()) < 0.1
    # Deep under the cloud a tile sees too little, and its sd owns up to that.
    wider = found.u_sd / expected.u_sd
    assert wider.min() > 0.99
    assert wider.quantile(0.99) < 1.05


def test_moments_are_placed_within_their_own_series():
    steps = Timeline(np.array([0, 0, 1, 1]), np.array([1.0, 3, 0, 5]))
    moments = Timeline(np.array([0, 0, 0, 1, 1, 2]), np.array([0.0, 3, 4, -1, 2, 0]))
    before, since, until = steps.place(moments)
    assert before.tolist() == [0, 2, 2, 2, 3, 4]
    assert since.tolist() == [np.inf, 0, 1, np.inf, 2, np.inf]
    assert until.tolist() == [1, np.inf, np.inf, 1, 3, np.inf]
