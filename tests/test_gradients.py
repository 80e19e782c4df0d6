"""The gradient that the optimiser sees, against finite differences, for every option."""

import numpy as np
import pytest
import reference

from xspde.inference.objective import Objective
from xspde.inference.posterior import make_engine
from xspde.inference.problem import make_space
from xspde.labelled.meshes import given_meshing
from xspde.labelled.observations import Observations
from xspde.labelled.options import DataOptions
from xspde.labelled.settings import Settings, make_problem

CASES = {
    "matern": {},
    "triangular": {"structure": "triangular"},
    "independent": {"structure": "independent"},
    "smooth": {"nu": [1, 2]},
    "smoother": {"nu": [3, 1], "structure": "triangular"},
    "known nugget": {"nugget": {"u": 0.1}},
}


def objective(settings, replicate_mean="shared"):
    points = np.random.default_rng(0).random((30, 2))
    values = reference.draw(reference.PAIR, points, 0.2, size=3)
    values["u"][:5, 0] = values["v"][3:9] = np.nan
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    observations = Observations(ds, DataOptions.parse(ds, None, replicate_mean=replicate_mean))
    meshes = [reference.small_mesh(9), reference.small_mesh(6)][: settings.scales]
    meshing = given_meshing(meshes, observations.where, settings.scales, True)
    meshing = None if settings.method == "dense" else meshing
    problem = make_problem(observations, settings, None, meshing)
    space = make_space(observations.data, problem)
    engine = make_engine(
        observations.data, space.parameters.build(space.expand(space.start))[0], meshing
    )
    return Objective(observations.data, engine, space, problem.mean_prior)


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
    check(objective(Settings(**CASES[case])))


def test_gradient_with_a_mean_for_each_replicate():
    check(objective(Settings(), "separate"))
