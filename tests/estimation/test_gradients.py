"""The gradient that the optimiser sees, against finite differences, for every option."""

from dataclasses import replace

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

EVERYTHING = {"scales": 2, "anisotropic": True, "asymmetric": True, "structure": "triangular"}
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
    "everything": EVERYTHING,
    "pc": {"prior": "pc"},
    "free smoothness": {"nu": "estimate"},
    "fractional": {"nu": [0.4, 3.5], "structure": "triangular"},
    "one free, one fixed": {"nu": {"u": "estimate", "v": 1.5}, "fixed": {"range[u]": 0.4}},
    "free smoothness, with everything": {"nu": "estimate"} | EVERYTHING,
    "dense, with everything": {"nu": "estimate", "method": "dense"} | EVERYTHING,
    "dense, anisotropic": {"method": "dense", "anisotropic": True, "nu": [2, 1]},
    "dense": {"method": "dense", "structure": "triangular", "nugget": "correlated"},
    "parsimonious": {"method": "dense", "structure": "parsimonious"},
    "bivariate": {"method": "dense", "structure": "bivariate"},
}


def objective(options, change=None, **data_options):
    points = np.random.default_rng(0).random((30, 2))
    values = reference.draw(reference.PAIR, points, 0.2, size=3)
    values["u"][:5, 0] = values["v"][3:9] = np.nan
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    ds = ds if change is None else change(ds)
    inputs, _ = read_inputs(ds, DataOptions.parse(ds, ["u", "v"], **data_options))
    meshes = [reference.small_mesh(9), reference.small_mesh(6)][: options.scales]
    meshes = [xspde.Mesh(1.5 * mesh.nodes - 0.25, mesh.cells) for mesh in meshes]
    meshing = None
    if options.method != "dense":
        meshing = given_meshing(meshes, inputs.where, options.scales, True)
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
    check(objective(FitOptions(), replicate_mean="separate"))


def skewed(ds):
    return ds.assign(u=np.maximum(ds.u + 1.5, 0) ** 2, v=np.exp(ds.v / 4), error=0.1 + ds.x / 5)


@pytest.mark.parametrize("method", ["sparse", "dense"])
@pytest.mark.parametrize("transform", ["boxcox", {"u": "boxcox", "v": "log"}])
@pytest.mark.parametrize("error", [None, {"u": "error"}])
def test_gradient_in_the_power(method, transform, error):
    function = objective(FitOptions(method=method), skewed, transform=transform, error=error)
    # A part of the data has a Jacobian, and the whole has none.
    part = function.data.of_replicates(np.array([0, 2]))
    check(replace(function, data=part))


def test_gradient_on_the_sphere():
    def spread(ds):
        return ds.assign_coords(lon=160 + 40 * ds.x, lat=20 + 40 * ds.y).drop_vars(["x", "y"])

    check(objective(FitOptions(method="dense", nu="estimate", **EVERYTHING), spread))
