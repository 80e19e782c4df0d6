"""The gradient that the optimiser sees, against finite differences, for every option."""

from dataclasses import replace

import counted
import numpy as np
import pytest
import reference
import shapely
import spacetime
import xarray as xr
from scipy import linalg, stats

import xspde
from xspde.engines.posterior import make_engine
from xspde.estimation.objective import Objective
from xspde.estimation.search import Search
from xspde.estimation.stages import silent
from xspde.fitting.problems import make_problem
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.inputs.space.meshes import given_meshing
from xspde.mesh.water import Water
from xspde.parameters.options import FitOptions

STEP = 1e-4
TOLERANCE = 2e-5  # of each component
SAFETY = 10  # times a finite difference's estimated error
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
    "neighbours": {"method": "neighbours", "structure": "triangular", "nugget": "correlated"},
    "neighbours, anisotropic": {"method": "neighbours", "anisotropic": True, "nu": [2, 1]},
    "neighbours, with everything": {"nu": "estimate", "method": "neighbours"} | EVERYTHING,
    "parsimonious": {"method": "dense", "structure": "parsimonious"},
    "bivariate": {"method": "dense", "structure": "bivariate"},
}


def few_neighbours(plan):
    """So few that the approximation is far from exact, and has a gradient of its own."""
    return plan if plan.neighbours is None else replace(plan, neighbours=5)


def objective(options, change=None, water=None, **data_options):
    points = np.random.default_rng(0).random((30, 2))
    values = reference.draw(reference.PAIR, points, 0.2, size=3)
    values["u"][:5, 0] = values["v"][3:9] = np.nan
    ds = reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})
    ds = ds if change is None else change(ds)
    inputs, _ = read_inputs(ds, DataOptions.parse(ds, ["u", "v"], **data_options))
    meshes = [reference.small_mesh(9), reference.small_mesh(6)][: options.scales]
    meshes = [xspde.Mesh(1.5 * mesh.nodes - 0.25, mesh.cells) for mesh in meshes]
    meshing = None
    if options.method not in ("dense", "neighbours"):
        meshing = given_meshing(meshes, inputs.where, options.scales, True)
    if water is not None:
        clipped = tuple(water.clip(mesh, points) for mesh in meshing.meshes)
        meshing = replace(meshing, meshes=clipped, water=water)
    problem = make_problem(inputs, options, None, meshing)
    search = Search(inputs.data, problem, silent)
    space, layout = search.space, search.maximiser.layout
    parameters = search.maximiser.for_engine(space.parameters(space.start))
    engine = make_engine(inputs.data, parameters, meshing, plan=few_neighbours(search.plan))
    return Objective(inputs.data, engine, space, problem.mean_prior, None, layout, tolerance=1e-17)


def slope(function, position, direction, found):
    """A central difference, and an estimate of its error, or 0 if `found` agrees without one.

    The difference over twice the step has four times the truncation error, and other rounding.
    """

    def difference(step):
        above, below = (function(position + s * direction).value for s in (step, -step))
        return (above - below) / (2 * step), np.spacing(abs(above)) / step

    near, rounding = difference(STEP)
    if abs(found - near) <= TOLERANCE * abs(near):
        return near, 0.0
    return near, abs(difference(2 * STEP)[0] - near) + rounding


def slopes(function):
    """Along each coordinate: the gradient, a finite difference, its error; and the information."""
    start = function.space.start
    position = start + np.random.default_rng(1).uniform(-0.2, 0.2, len(start))
    directions = np.eye(len(position))
    if function.surfaces is not None:
        # One random direction in each surface.
        surfaces = np.random.default_rng(2).uniform(-1, 1, (2, *function.surfaces.shape))
        position = np.append(position, 0.8 * surfaces[0])
        directions = linalg.block_diag(directions, *surfaces[1])
    gradient, information = function(position).derivatives()
    found = directions @ gradient
    pairs = zip(directions, found, strict=True)
    expected, error = np.transpose([slope(function, position, *pair) for pair in pairs])
    return found, expected, error, information


def check(function):
    """Each component is judged by its own size, down to the error of its finite difference."""
    found, expected, error, information = slopes(function)
    wrong = np.flatnonzero(~(abs(found - expected) <= TOLERANCE * abs(expected) + SAFETY * error))
    assert not len(wrong), [(int(i), found[i], expected[i], error[i]) for i in wrong]
    assert np.linalg.eigvalsh(information)[0] > -1e-6


@pytest.mark.parametrize("case", CASES)
def test_gradient(case):
    check(objective(FitOptions(**CASES[case])))


def test_gradient_with_a_mean_for_each_replicate():
    check(objective(FitOptions(), replicate_mean="separate"))


def skewed(ds):
    return ds.assign(u=np.maximum(ds.u + 1.5, 0) ** 2, v=np.exp(ds.v / 4), error=0.1 + ds.x / 5)


@pytest.mark.parametrize("method", ["sparse", "dense", "neighbours"])
@pytest.mark.parametrize("transform", ["boxcox", {"u": "boxcox", "v": "log"}])
@pytest.mark.parametrize("error", [None, {"u": "error"}])
def test_gradient_in_the_power(method, transform, error):
    function = objective(FitOptions(method=method), skewed, transform=transform, error=error)
    # A part of the data has a Jacobian, and the whole has none.
    part = function.data.of_replicates(np.array([0, 2]))
    check(replace(function, data=part))


@pytest.mark.parametrize("method", ["dense", "neighbours"])
def test_gradient_on_the_sphere(method):
    def spread(ds):
        return ds.assign_coords(lon=160 + 40 * ds.x, lat=20 + 40 * ds.y).drop_vars(["x", "y"])

    check(objective(FitOptions(method=method, nu="estimate", **EVERYTHING), spread))


LINKED = {
    "plain": ({}, {}),
    "nothing persistent": ({"nugget": "correlated"}, {"persistent": False}),
    "replicates": ({"structure": "triangular"}, {"time": None, "persistent": True}),
    "everything": ({"nu": "estimate"} | EVERYTHING, {}),
    "fixed": ({"fixed": {"correlation[u,v]": 0.3, "range[u]@persistent": 0.5}, "prior": "pc"}, {}),
    "a mean each": ({}, {"replicate_mean": "separate"}),
    "powers": ({}, {"transform": "boxcox", "error": {"u": "error"}}),
}


def uneven(ds):
    ds = skewed(ds).assign_coords(time=[0, 2.5, 1])
    return ds.isel(site=[*range(12), 3])


@pytest.mark.parametrize("route", spacetime.ROUTES)
@pytest.mark.parametrize("case", LINKED)
@pytest.mark.slow_after_first
def test_gradient_in_time(case, route, monkeypatch):
    spacetime.take_route(route, monkeypatch)
    options, data_options = LINKED[case]
    check(
        objective(FitOptions(method="dense", **options), uneven, **{"time": "time"} | data_options)
    )


@pytest.mark.parametrize("case", LINKED)
@pytest.mark.slow_after_first
def test_gradient_in_time_by_neighbours(case):
    options, data_options = LINKED[case]
    options = FitOptions(method="neighbours", **options)
    check(objective(options, uneven, **{"time": "time"} | data_options))


@pytest.mark.parametrize("options", [{}, {"nu": "estimate", "anisotropic": True}])
def test_gradient_in_time_on_a_mesh(options):
    check(objective(FitOptions(**options), uneven, time="time"))


def test_the_information_in_time_is_the_same_on_every_route(monkeypatch):
    found = []
    for route in spacetime.ROUTES:
        with monkeypatch.context() as patch:
            spacetime.take_route(route, patch)
            function = objective(FitOptions(method="dense", anisotropic=True), uneven, time="time")
            position = function.space.start + 0.1 * np.sin(np.arange(len(function.space.start)))
            evaluation = function(position)
            found.append(evaluation.derivatives()[1])
            if route == "whole":
                expected = information_by_differences(function, position)
    for information in found:
        np.testing.assert_allclose(information, expected, atol=1e-5 * expected.max())


def test_the_information_of_neighbours_is_that_of_their_own_covariance():
    options = FitOptions(method="neighbours", anisotropic=True, nugget="correlated")
    function = objective(options, uneven, time="time")
    position = function.space.start + 0.1 * np.sin(np.arange(len(function.space.start)))
    expected = information_by_differences(function, position)
    found = function(position).derivatives()[1]
    np.testing.assert_allclose(found, expected, atol=1e-5 * expected.max())


def information_by_differences(function, position):
    """½ uᵀ P u, where u = ∂V w is −V times the change in the weights w of fixed residuals."""
    part = function(position).conditioned.part(0)
    group, residuals = part.group, part.group.columns @ part.mean.to_residuals

    def weights(at):
        return (
            function(at).conditioned.part(0).solver.solve(residuals).weights[group.observed][:, 0]
        )

    steps = 1e-5 * np.eye(len(position))
    changes = np.transpose([(weights(position + s) - weights(position - s)) / 2e-5 for s in steps])
    identity = np.zeros((*group.observed.shape, len(changes)))
    identity[group.observed] = np.eye(len(changes))
    inverse = part.solver.solve(identity).weights[group.observed]
    overlap = group.design[group.observed].T @ changes
    of_mean = overlap.T @ part.mean.covariance @ overlap
    return (changes.T @ np.linalg.solve(inverse, changes) - of_mean) / 2


ALL_SMOOTH = ["sd", "range", "nugget"]
BY_COVARIATES = {"sd": ["height", "wind"], "range": ["height"], "nugget": ["wind"]}
# It cuts into the sites from the east, and leaves a few of them on land.
BAY = Water(shapely.box(-0.02, 0.05, 1.1, 1.1) - shapely.box(0.4, 0.5, 1.2, 0.56), False)
VARYING = {
    "surfaces": ({}, {"varying": ALL_SMOOTH}),
    "covariates": ({"nugget": "correlated"}, {"varying": BY_COVARIATES}),
    "both": ({"nu": [2, 3]}, {"varying": {"sd": "height", "range": True}}),
    "quadratic": ({"nu": [3, 1], "structure": "triangular"}, {"varying": ["range"]}),
    "everything": ({"nu": "estimate"} | EVERYTHING, {"varying": ALL_SMOOTH}),
    "steep": ({"nu": [0.4, 3.5], "fixed": {"sd[u]": 1.0}}, {"varying": ["range"]}),
    "feedback": ({"structure": "full"}, {"varying": ["sd"]}),
    "dense": ({"method": "dense", "nugget": "correlated"}, {"varying": ["sd", "nugget"]}),
    "neighbours": (
        {"method": "neighbours", "nugget": "correlated"},
        {"varying": {"sd": True, "nugget": "wind"}, "error": {"u": "error"}},
    ),
    "powers": ({}, {"varying": ["sd", "nugget"], "transform": "boxcox", "error": {"u": "error"}}),
    "coast": ({"nu": "estimate"}, {"water": BAY}),
    "coast and scales": ({"scales": 2, "anisotropic": True}, {"water": BAY, "varying": ALL_SMOOTH}),
    "coast and time": ({}, {"water": BAY, "time": "time", "varying": ["sd"]}),
}


def with_covariates(ds):
    wind = np.random.default_rng(3).normal(size=ds.u.shape)
    return ds.assign(height=ds.x + np.sin(5 * ds.y), wind=(ds.u.dims, wind))


@pytest.mark.parametrize("case", VARYING)
@pytest.mark.slow_after_first
def test_gradient_where_parameters_vary(case):
    options, others = VARYING[case]
    check(objective(FitOptions(**options), lambda ds: with_covariates(skewed(ds)), **others))


@pytest.mark.parametrize("route", spacetime.ROUTES)
def test_gradient_where_parameters_vary_in_time(route, monkeypatch):
    spacetime.take_route(route, monkeypatch)
    options = FitOptions(method="dense", nugget="correlated")
    others = {"time": "time", "varying": {"sd": True, "nugget": "wind"}, "error": {"u": "error"}}
    check(objective(options, lambda ds: with_covariates(uneven(ds)), **others))


def respond(family):
    def change(ds):
        size = xr.ones_like(ds.u).fillna(1) + np.arange(ds.sizes["site"])[:, None] % 3
        drawn = counted.draw(family, ds.u.fillna(0).values, size.values, np.random.default_rng(3))
        ds = skewed(ds).assign(u=ds.u * 0 + drawn, size=size)
        return ds.assign(flag=np.sign(np.trunc(np.log(ds.v) * 3)) * -1).assign_coords(
            time=[0, 2.5, 1]
        )

    return change


def family_options(family):
    return {"family": {"u": family}} | counted.size_options(family, "u")


@pytest.mark.parametrize("method", ["sparse", "dense"])
@pytest.mark.parametrize("family", counted.CONSTANTS)
@pytest.mark.slow_after_first
def test_gradient_with_a_family(family, method):
    options = FitOptions(method=method, nugget={"u": "estimate"})
    check(objective(options, respond(family), **family_options(family)))


@pytest.mark.parametrize("family", ["poisson", "gamma"])
def test_gradient_with_a_family_where_all_are_neighbours(family, monkeypatch):
    """With fewer, the pseudo-observations are not quite at a stationary point."""
    monkeypatch.setitem(globals(), "few_neighbours", lambda plan: plan)
    options = FitOptions(method="neighbours", nugget={"u": "estimate"})
    check(objective(options, respond(family), **family_options(family)))


LIMITS = {"censored": {"v": "flag"}, "transform": {"v": "boxcox"}}
BESIDE_A_FAMILY = {
    "a power": ({"method": "dense"}, {"transform": {"v": "boxcox"}, "error": {"v": "error"}}),
    "limits": ({"method": "dense"}, LIMITS | {"error": {"v": "error"}}),
    "limits, on a mesh": ({"nugget": "correlated"}, LIMITS),
    "a mean each": ({"nu": "estimate", "asymmetric": True}, {"replicate_mean": "separate"}),
    "a prior on the mean": ({"prior": {"mean[u]": stats.norm(1, 0.2)}}, {}),
    "surfaces": ({"nugget": {"u": "estimate"}}, {"varying": ["sd", "range", "nugget"]}),
    "time": ({"method": "dense"}, {"time": "time"}),
}


@pytest.mark.parametrize("case", BESIDE_A_FAMILY)
@pytest.mark.slow_after_first
def test_gradient_beside_a_family(case):
    options, data_options = BESIDE_A_FAMILY[case]
    family = "negative_binomial"
    check(
        objective(FitOptions(**options), respond(family), **family_options(family), **data_options)
    )


def with_outliers(**options):
    data_options = family_options("student_t") | LIMITS
    return objective(FitOptions(method="dense", **options), respond("student_t"), **data_options)


@pytest.mark.slow
def test_gradient_with_long_tails_and_limits():
    check(with_outliers(nugget={"u": "estimate"}))


@pytest.mark.slow
def test_gradient_beside_an_outlier_is_right_only_in_its_direction():
    """An outlier's pseudo-observation cannot widen its cavity, so a component can be far off."""
    found, expected, _, information = slopes(with_outliers())
    assert np.linalg.eigvalsh(information)[0] > -1e-6
    assert np.linalg.norm(found - expected) < 2e-3 * np.linalg.norm(expected)
