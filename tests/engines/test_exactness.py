"""The sparse computations equal dense ones of the same discrete model."""

import numpy as np
import pytest
import reference
from reference import stacked

import xspde
from xspde.engines.chain import Chain
from xspde.engines.likelihood import Conditioned
from xspde.engines.resolution import Meshing
from xspde.engines.sparse import SparseEngine
from xspde.estimation import calculus
from xspde.model.base import process_of
from xspde.model.parameters import Parameters

MESH = reference.small_mesh()
CASES = [(p, full, noise) for p in (1, 2, 3) for full in {False, p > 1} for noise in (0, 1, 2)]


def gappy(model, n=25):
    """Data with gaps that differ by variable, and five sites with none."""
    rng = np.random.default_rng(3)
    values = {
        name: rng.standard_normal(n) * sd + 1
        for name, sd in zip(model.variables, model.sd.values, strict=True)
    }
    for column in values.values():
        column[rng.random(n) < 0.25] = column[-5:] = np.nan
    return reference.stations(rng.random((n, 2)), **values)


@pytest.mark.parametrize(("p", "full", "noise"), CASES)
def test_precision_and_variance(p, full, noise):
    model = reference.system(p, full, noise)
    ds, expected = gappy(model), reference.precision(MESH, model)
    gmrf = ds.spde.gmrf(model, mesh=MESH)
    np.testing.assert_allclose(gmrf.precision.toarray(), expected, atol=1e-11 * expected.max())
    np.testing.assert_allclose(gmrf.variance(), np.linalg.inv(expected).diagonal(), rtol=1e-8)
    np.testing.assert_allclose(
        gmrf.projector.toarray(), reference.projector(MESH, reference.points_of(ds)), atol=1e-12
    )
    identity = np.eye(len(expected)).reshape(p, -1, len(expected)).transpose(1, 0, 2)
    root = gmrf._field.factor()[0].colour(identity).transpose(1, 0, 2).reshape(len(expected), -1)
    np.testing.assert_allclose(root @ root.T @ expected, np.eye(len(expected)), atol=1e-8)


@pytest.mark.parametrize("submesh", [False, True])
@pytest.mark.parametrize(("p", "full", "noise"), CASES)
def test_likelihood_mean_and_sd(backend, p, full, noise, submesh):
    model = reference.system(p, full, noise)
    ds, nugget = gappy(model), 0.2 * model.sd.values
    points, n = reference.points_of(ds), ds.sizes["site"]
    field = reference.mesh_covariance(MESH, model, points)
    if submesh:
        gmrf = ds.spde.gmrf(model, mesh=MESH)
        blocks = gmrf._field.submesh_covariance(gmrf._located.projector)
        field += np.einsum("nij,nm->injm", blocks, np.eye(n)).reshape(field.shape)
    design = np.kron(np.eye(p), np.column_stack([np.ones(n), points]))
    expected = reference.krige(
        field, np.diag(np.repeat(nugget**2, n)), stacked(ds, model.variables), design
    )

    fit = ds.spde.condition(model, nugget=nugget, mean="linear", mesh=MESH, submesh=submesh)
    maps = fit.predict()
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-8)
    np.testing.assert_allclose(stacked(maps, model.variables), expected[1], atol=1e-8)
    np.testing.assert_allclose(stacked(maps, model.variables, "_sd"), expected[2], rtol=1e-8)


@pytest.mark.parametrize(("p", "full", "noise"), CASES)
@pytest.mark.slow_after_first
def test_gradient_and_information(backend, p, full, noise):
    base = reference.system(p, full, noise)
    ds, names = gappy(base), base.variables
    points, values = reference.points_of(ds), stacked(ds, names)
    seen, n = ~np.isnan(values), ds.sizes["site"]
    directions = np.random.default_rng(0).uniform(-1, 1, (2 * p * p + 2 * p, 4))

    def build(theta):
        b, kappa, noise_kappa, nugget = np.split(
            np.exp(directions @ theta), np.cumsum([p * p, p * p, p])
        )
        model = xspde.Model(
            names, b=base.b * b.reshape(p, p), kappa=base.kappa * kappa.reshape(p, p),
            noise_alpha=noise, noise_kappa=base.noise_kappa * noise_kappa,
        )  # fmt: skip
        return model, np.diag((0.2 * base.sd.values * nugget) ** 2)

    def total(theta):
        model, nugget = build(theta)
        matrix = reference.mesh_covariance(MESH, model, points) + np.kron(nugget, np.eye(n))
        return matrix[np.ix_(seen, seen)]

    weights, h = np.array([-1, 9, -45, 0, 45, -9, 1]) / 60, 2e-3
    slopes = [sum(w * total(k * h * e) for k, w in enumerate(weights, -3)) / h for e in np.eye(4)]
    inverse, x = np.linalg.inv(total(np.zeros(4))), np.kron(np.eye(p), np.ones((n, 1)))[seen]
    residual = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    alpha = residual @ values[seen]
    gradient = [(alpha @ slope @ alpha - np.vdot(inverse, slope)) / 2 for slope in slopes]
    changes = np.array([slope @ alpha for slope in slopes])

    data = ds.spde.condition(base, nugget=1, mesh=MESH)._fitted.posterior.data
    parameters = Parameters(process_of(base), build(np.zeros(4))[1])
    engine = SparseEngine(Meshing((MESH,), (np.inf,), submesh=False), parameters, data.points)

    def coefficients(theta):
        model, nugget = build(theta)
        return engine.coefficients(Parameters(process_of(model), nugget))

    chain = Chain(calculus.tangents(coefficients, np.zeros(4)))
    actual = Conditioned(data, engine.at(parameters)).derivatives(chain)
    np.testing.assert_allclose(actual[0], gradient, atol=1e-8 * np.abs(gradient).max())
    np.testing.assert_allclose(
        actual[1], changes @ residual @ changes.T / 2, atol=1e-7 * actual[1].max()
    )
