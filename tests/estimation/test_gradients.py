"""The gradient that the optimiser sees, against finite differences, for every option."""

import numpy as np
import pytest
import reference
from scipy import stats

import xspde
from xspde.engines.posterior import make_engine
from xspde.estimation.objective import Objective
from xspde.estimation.problem import make_space
from xspde.fitting.problems import make_problem
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.inputs.space.meshes import given_meshing
from xspde.parameters.options import FitOptions

CASES = {
    "matern": {},
    "triangular": {"structure": "triangular"},
    "independent": {"structure": "independent"},
    "smooth": {"nu": [1, 2]},
    "smoother": {"nu": [3, 1], "structure": "triangular"},
    "known nugget": {"nugget": {"u": 0.1}},
    "full": {"structure": "full"},
    "full, with Matérn noise": {"structure": "full", "noise_alpha": 1},
    "free noise": {"structure": "triangular", "noise_alpha": [1, 0], "noise_kappa": "estimate"},
    "correlated nugget": {"nugget": "correlated"},
    "fixed": {"structure": "triangular", "fixed": {"correlation[u,v]": 0.4, "range[v]": 0.5}},
    "priors": {"prior": {"range[u]": stats.uniform(0.05, 2), "b[v,u]": stats.norm(0, 0.01)}},
    "prior on the mean": {"prior": {"mean[u]": stats.t(5, 1, 0.3), "mean[v]": stats.expon()}},
    "anisotropic": {"anisotropic": True, "nu": [2, 1]},
    "fixed angle": {"anisotropic": True, "structure": "full", "fixed": {"angle": 170.0}},
    "asymmetric": {"asymmetric": True},
    "two scales": {"scales": 2},
    "everything": {"scales": 2, "anisotropic": True, "asymmetric": True, "structure": "triangular"},
    "pc": {"prior": "pc"},
    "dense": {"method": "dense", "structure": "triangular", "nugget": "correlated"},
    "parsimonious": {"method": "dense", "structure": "parsimonious"},
    "bivariate": {"method": "dense", "structure": "bivariate"},
}


def objective(options, replicate_mean="shared"):
    points = np.random.default_rng(0).random((30, 2))
    values = reference.draw(reference.PAIR, points, 0.2, size=3)
    values["u"][:5, 0] = values["v"][3:9] = np.nan
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    inputs, _ = read_inputs(ds, DataOptions.parse(ds, None, replicate_mean=replicate_mean))
    meshes = [reference.small_mesh(9), reference.small_mesh(6)][: options.scales]
    meshes = [xspde.Mesh(1.5 * mesh.nodes - 0.25, mesh.cells) for mesh in meshes]
    meshing = given_meshing(meshes, inputs.where, options.scales, True)
    meshing = None if options.method == "dense" else meshing
    problem = make_problem(inputs, options, None, meshing)
    space = make_space(inputs.data, problem)
    engine = make_engine(inputs.data, space.parameters(space.start).process, meshing)
    return Objective(inputs.data, engine, space, problem.mean_prior)


def check(function):
    start = function.space.start
    position = start + np.random.default_rng(1).uniform(-0.2, 0.2, len(start))
    gradient, information = function(position).derivatives()
    steps = 1e-5 * np.eye(len(position))
    expected = [(function(position + s).value - function(position - s).value) / 2e-5 for s in steps]
    np.testing.assert_allclose(gradient, expected, atol=2e-5 * np.abs(expected).max())
    assert np.linalg.eigvalsh(information)[0] > -1e-6


@pytest.mark.parametrize("case", CASES)
def test_gradient(case):
    check(objective(FitOptions(**CASES[case])))


def test_gradient_with_a_mean_for_each_replicate():
    check(objective(FitOptions(), "separate"))
