"""Parameters that vary in space, at given values, against one dense matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import reference
import spacetime
from scipy import linalg

import xspde
from xspde.engines.posterior import Posterior
from xspde.fitting.fitted import Fitted
from xspde.inputs.reading import read_inputs
from xspde.model.base import process_of, temporal_in
from xspde.model.parameters import Parameters
from xspde.model.variation import Basis, Surface, SurfaceReader, Variation
from xspde.results.fit import Fit, fitted_of

MESH = reference.small_mesh(9)
NAMES = ["u", "v"]
NUGGET = np.array([[0.04, 0.02], [0.02, 0.09]])
BASIS = Basis.over(np.random.default_rng(0).random((40, 2)), 15)
SLOPES = {"sd": [0.3, -0.2], "nugget": [-0.4, 0.5]}


def surfaces(quantities):
    rng = np.random.default_rng(1)
    return tuple(
        Surface(quantity, j, BASIS, rng.uniform(-0.7, 0.7, 15))
        for quantity in quantities
        for j in range(2)
    )


def varying_fit(table, model, quantities, **options):
    """A given model whose quantities have surfaces, and whose sd and nugget follow the wind too."""
    plain = fitted_of(table.spde.condition(model, nugget=1, **options))
    wishes = {"sd": ["wind"], "nugget": ["wind"]}
    ds = table.to_xarray()
    inputs, _ = read_inputs(ds, replace(plain.inputs.options, varying=wishes))
    slopes = (*SLOPES["sd"], *SLOPES["nugget"])
    variation = Variation(surfaces(quantities), inputs.data.varying.terms, slopes)
    parameters = Parameters(process_of(model), NUGGET, True, None, temporal_in(model), variation)
    old = plain.posterior
    data = (
        inputs.data if old.data.linking is None else replace(inputs.data, linking=old.data.linking)
    )
    posterior = Posterior(data, parameters, old.plan, old.meshing)
    estimate = replace(plain.estimate, posterior=posterior)
    return Fit(Fitted(inputs, None, estimate, posterior.conditioned.log_likelihood, ()))


def factors(quantity, rows, table, quantities):
    """(rows, p), by the formula."""
    logs = SurfaceReader(rows[["x", "y"]].to_numpy(), 2).surfaces(
        Variation(surfaces(quantities)), quantity
    )
    means = [table.wind[table[name].notna()].mean() for name in NAMES]
    return np.exp(logs + (rows.wind.to_numpy()[:, None] - means) * SLOPES[quantity])


def check(fit, table, at, field, quantities):
    """`field` is the typical covariance among the table's rows and then the targets, row by row."""
    rows = pd.concat([table, at], ignore_index=True)
    sd = factors("sd", rows, table, quantities).ravel()
    field = field * np.outer(sd, sd)
    nuggets = [NUGGET * np.outer(own, own) for own in factors("nugget", rows, table, quantities)]
    errors = np.column_stack([rows.error.fillna(0) ** 2, np.zeros(len(rows))]).ravel()
    noise = linalg.block_diag(*nuggets) + np.diag(errors)
    values, design = rows[NAMES].to_numpy().ravel(), np.tile(np.eye(2), (len(rows), 1))
    log_likelihood, mean, spread = reference.krige(field, noise, values, design)
    own = slice(2 * len(table), None)

    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    for with_noise in (False, True):
        found = fit.predict(at, noise=with_noise)
        expected = np.sqrt(spread**2 + with_noise * noise.diagonal())
        np.testing.assert_allclose(by_row(found), mean[own], atol=1e-6)
        np.testing.assert_allclose(by_row(found, "_sd"), expected[own], atol=1e-6)

    draws = fit.simulate(at, size=1500, seed=0)
    assert np.abs((by_row(draws.mean("sample")) - mean[own]) / spread[own]).max() < 0.12
    np.testing.assert_allclose(by_row(draws.std("sample")), spread[own], rtol=0.08)

    held = fit.cross_validate("loo")
    for index in np.flatnonzero(~np.isnan(values))[::17]:
        others = np.where(np.arange(len(values)) == index, np.nan, values)
        _, mean, spread = reference.krige(field + noise, 0 * noise, others, design)
        assert by_row(held)[index] == pytest.approx(mean[index], abs=1e-6)
        assert by_row(held, "_sd")[index] == pytest.approx(spread[index], abs=1e-6)


def by_row(ds, suffix=""):
    return np.column_stack([ds[name + suffix] for name in NAMES]).ravel()


def snapshot(count, seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame(rng.random((count, 3)), columns=["x", "y", "wind"])


def measured():
    table = snapshot(30, 0).assign(error=np.linspace(0, 0.3, 30))
    table = table.assign(**reference.draw(reference.PAIR, table[["x", "y"]].to_numpy(), 0.2))
    table.loc[:4, "u"] = table.loc[8:14, "v"] = np.nan
    return table


def row_by_row(matrix):
    n = len(matrix) // 2
    return matrix.reshape(2, n, 2, n).transpose(1, 0, 3, 2).reshape(2 * n, 2 * n)


def test_the_dense_engine():
    table, at, quantities = measured(), snapshot(6, 1), ["sd", "nugget"]
    fit = varying_fit(table, reference.PAIR, quantities, method="dense", error={"u": "error"})
    points = pd.concat([table, at])[["x", "y"]].to_numpy()
    check(fit, table, at, row_by_row(reference.covariance(reference.PAIR, points)), quantities)


def precision_with_ranges(model, log_range, tensor):
    """Hᵀ H, where column j of H has its own Laplacian."""
    mass, stiffness = reference.mass_and_stiffness(MESH, tensor)
    blocks = np.empty((2, 2), object)
    for i, j in np.ndindex(2, 2):
        factor = np.exp(log_range[:, [j]])
        helmholtz = model.kappa[i, j] ** 2 * np.eye(len(mass))
        helmholtz += factor**2 * np.linalg.solve(mass, stiffness)
        power = np.linalg.matrix_power(helmholtz, model.alpha[i, j] // 2)
        blocks[i, j] = model.b[i, j] * np.sqrt(mass) @ (power / factor)
    operator = np.block(blocks.tolist())
    return operator.T @ operator


@pytest.mark.parametrize(("nu", "ratio"), [(1, 1), ([3, 1], 1), (1, 2)])
def test_a_varying_range_on_a_mesh(nu, ratio):
    table, at, quantities = measured(), snapshot(6, 1), ["sd", "range", "nugget"]
    anisotropy = None if ratio == 1 else (ratio, 0)
    model = xspde.Model.from_matern(
        NAMES, sd=[1, 2], range=[0.5, 0.7], correlation=0.4, nu=nu, anisotropy=anisotropy
    )
    fit = varying_fit(table, model, quantities, mesh=MESH, submesh=False, error={"u": "error"})
    log_range = SurfaceReader(MESH.nodes, 2).surfaces(Variation(surfaces(quantities)), "range")
    precision = precision_with_ranges(model, log_range, np.diag([ratio, 1 / ratio]))
    a = np.kron(np.eye(2), reference.projector(MESH, pd.concat([table, at])[["x", "y"]].to_numpy()))
    check(fit, table, at, row_by_row(a @ np.linalg.solve(precision, a.T)), quantities)


@pytest.mark.parametrize("route", spacetime.ROUTES)
@pytest.mark.slow_after_first
def test_each_route_in_time(route, monkeypatch):
    spacetime.take_route(route, monkeypatch)
    table, quantities = spacetime.record(steps=8), ["sd", "nugget"]
    table = table.assign(error=np.linspace(0, 0.3, len(table)))
    at = snapshot(6, 1).assign(t=np.linspace(-1, 12, 6))
    fit = varying_fit(table, spacetime.MODEL, quantities, time="t", error={"u": "error"})
    cells = spacetime.Cells.of(pd.concat([table, at]))
    check(fit, table, at, spacetime.covariance(spacetime.MODEL, cells, cells), quantities)


def test_replicates_with_their_own_covariates():
    table, quantities = spacetime.record(steps=4).assign(error=0.1), ["sd", "nugget"]
    at = snapshot(6, 1).assign(t=np.resize(table.t.unique(), 6))
    model, options = spacetime.CHANGING, {"replicates": "t", "error": {"u": "error"}}
    fit = varying_fit(table, model, quantities, method="dense", **options)
    cells = spacetime.Cells.of(pd.concat([table, at]))
    check(fit, table, at, spacetime.covariance(model, cells, cells), quantities)

    # A target with all the replicates at each place gives the same as their rows do.
    rows = at.drop(columns="t").merge(pd.DataFrame({"t": np.sort(table.t.unique())}), how="cross")
    rows["wind"] += rows.t / 10
    wide = at[["x", "y"]].to_xarray().assign_coords(t=rows.t.unique())
    wide = wide.assign(wind=(("index", "t"), rows.wind.to_numpy().reshape(6, -1)))
    expected = fit.predict(rows, noise=True).u_sd
    found = fit.predict(wide, noise=True).u_sd.transpose("index", "t")
    np.testing.assert_allclose(found.values.ravel(), expected, atol=1e-9)


@pytest.mark.parametrize(("nu", "dim"), [(1, 2), (0.6, 2), (1.5, 1)])
def test_an_even_change_of_the_range_gives_the_model_with_that_range(nu, dim):
    model = xspde.Model.from_matern("u", sd=1.5, range=0.2, nu=nu, dim=dim)
    longer = xspde.Model.from_matern("u", sd=1.5, range=0.3, nu=nu, dim=dim)
    ds = reference.simulated(longer, n=40)
    mesh = ds.spde.mesh(max_edge=0.03, extension=0.4)
    start = fitted_of(ds.spde.condition(model, nugget=0.1, mesh=mesh)).posterior
    surface = Surface("range", 0, Basis.over(start.data.points, 5), np.full(5, np.log(1.5)))
    moved = start.with_parameters(replace(start.parameters, variation=Variation((surface,))))
    expected = ds.spde.condition(longer, nugget=0.1, mesh=mesh).log_likelihood
    assert abs(start.conditioned.log_likelihood - expected) > 1
    # The sub-mesh term follows by a power law, and a fractional order is approximated anew.
    assert moved.conditioned.log_likelihood == pytest.approx(expected, abs=0.2 if nu < 1 else 0.03)


def test_a_basis_sums_to_one_and_has_no_steps():
    line = np.column_stack([np.linspace(-3, 4, 20_000), np.linspace(0.2, 0.7, 20_000)])
    matrix = BASIS.at(line).toarray()
    np.testing.assert_allclose(matrix.sum(axis=1), 1)
    assert matrix.min() >= 0
    assert np.abs(np.diff(matrix, axis=0)).max() < 0.005
