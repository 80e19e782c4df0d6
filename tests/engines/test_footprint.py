"""Jobs on a machine with little memory get a coarser mesh or a refusal."""

import re
from functools import partial

import numpy as np
import pytest
import reference
import xarray as xr
from reference import PAIR

from xspde import Model, SPDEWarning, open_fit
from xspde.common import memory
from xspde.engines import budget, footprint
from xspde.engines.dense import engine as dense
from xspde.engines.plan import Plan
from xspde.fitting.selection import sampling
from xspde.gmrf.operators import Operators
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs
from xspde.linalg import symbolic
from xspde.model.base import process_of
from xspde.results.fit import fitted_of


@pytest.fixture
def machine(monkeypatch):
    def set_gigabytes(size):
        monkeypatch.setattr(memory, "_limits_and_uses", lambda: [(size * 1e9, 2e8)])

    return set_gigabytes


def noise(sites):
    x, y, u, v = np.random.default_rng(0).random((4, sites))
    return xr.Dataset({"u": ("site", u), "v": ("site", v)}, {"x": ("site", x), "y": ("site", y)})


def grid(side):
    return xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0, 1, side)))


@pytest.mark.parametrize("sites", [10_000, 60_000, 1_000_000])
def test_a_large_machine_keeps_the_default_budget(machine, sites):
    machine(24)
    process = process_of(PAIR)
    wanted = budget.Budget(budget.default_nodes(sites, process))
    assert budget.within_memory(wanted, process, footprint.Load(sites)) == wanted


@pytest.mark.parametrize("cores", [1, 2, 16])
@pytest.mark.parametrize(("dim", "edge"), [(2, 0.015), (3, 0.15)])
def test_the_estimate_bounds_the_factor_and_its_workspace(monkeypatch, dim, edge, cores):
    for module in (footprint, symbolic):
        monkeypatch.setattr(module, "cores", lambda: cores)
    axes = list("xyz"[:dim])
    corners = xr.Dataset(coords={axis: ("site", [0.0, 1.0]) for axis in axes})
    mesh = corners.spde.mesh(coords=axes, max_edge=edge, extension=0.3)
    model = Model.from_matern("u", sd=1, range=1, nu=2 - dim / 2, dim=dim)
    analysis = Operators(mesh, process_of(model).systems[0]).analysis
    estimate = len(mesh.nodes) * sum(footprint._factor_per_node(len(mesh.nodes), dim, degree=2))
    assert 0.35 < (analysis.tree.panel[-1] + analysis.workspace) / estimate < 1.1


@pytest.mark.parametrize("call", ["condition", "fit"])
@pytest.mark.slow_after_first
def test_a_mesh_that_memory_coarsens_can_be_repeated(machine, call):
    ds = noise(5000)
    ds = ds.spde.simulate(PAIR, seed=0) + 0.01 * ds
    job = partial(ds.spde.condition, PAIR, nugget=0.01) if call == "condition" else ds.spde.fit
    job = partial(job, method="sparse")
    machine(0.7)
    with pytest.warns(SPDEWarning, match="Too little memory") as caught:
        tight = job()
    assert "memory" not in str(noise(30).spde.condition(PAIR, nugget=0.3))
    machine(24)
    nodes = int(re.search(r"max_nodes=(\d+)", " ".join(str(w.message) for w in caught))[1])
    assert job(max_nodes=nodes).log_likelihood == pytest.approx(tight.log_likelihood, rel=1e-9)
    roomy = job()
    assert len(tight.mesh.nodes) < 0.6 * len(roomy.mesh.nodes) and "memory" not in str(roomy)


@pytest.mark.parametrize(
    ("sites", "replicates", "options"),
    [(300, 1, {}), (2900, 1, {}), (400, 60, {}), (600, 200, {"time": "day"})],
)
def test_the_plan_and_the_sample_are_the_same_on_every_machine(
    machine, monkeypatch, sites, replicates, options
):
    values = np.random.default_rng(0).normal(size=(2, sites, replicates))
    values[values > 1.5] = np.nan  # so that each replicate is a group of its own
    ds = noise(sites).assign(u=(("site", "day"), values[0]), v=(("site", "day"), values[1]))
    ds = ds.assign_coords(day=np.arange(replicates))
    data, process = (
        read_inputs(ds, DataOptions.parse(ds, None, **options))[0].data,
        process_of(PAIR),
    )
    found = []
    for gigabytes, cores in [(1, 1), (2, 2), (500, 64)]:
        machine(gigabytes)
        monkeypatch.setattr(footprint, "cores", lambda cores=cores: cores)
        sample = sampling.draw(data)
        drawn = sample.rows.tolist(), sample.replicates.tolist()
        found.append((Plan.of(data, process, None, None), drawn))
    assert found[0] == found[1] == found[2]


def test_the_plan_is_stored(tmp_path):
    fit = noise(30).spde.condition(PAIR, nugget=0.3, max_nodes=500)
    fit.to_netcdf(tmp_path / "fit.nc")
    plans = [fitted_of(own).posterior.plan for own in (fit, open_fit(tmp_path / "fit.nc"))]
    assert plans == [Plan("mesh", budget.Budget(500, "user"))] * 2


@pytest.mark.slow
def test_what_cannot_fit_is_refused(machine):
    ds = noise(5000)
    mesh = ds.spde.mesh(max_edge=0.006, extension=0.1)
    fit = noise(30).spde.condition(PAIR, nugget=0.3)
    machine(0.7)
    for job, words in [
        (lambda: ds.spde.fit(mesh=mesh), "Give a coarser mesh"),
        (lambda: ds.spde.condition(PAIR, nugget=0.01, max_nodes=3_000_000), "Lower max_nodes"),
        (lambda: noise(2900).spde.fit(method="dense"), "method='sparse'"),
        (lambda: noise(300_000).spde.condition(PAIR, nugget=0.1), "fewer locations"),
        (lambda: fit.predict(grid(700)), "Predict in parts"),
        (lambda: fit.simulate(grid(700)), "fewer locations"),
        (lambda: grid(100).spde.simulate(PAIR, size=1000), "Draw fewer"),
    ]:
        with pytest.raises(ValueError, match=rf"GB of memory.*limit of 0.70 GB.*{words}"):
            job()
    with pytest.raises(ValueError, match="Raise max_edge"):
        ds.spde.mesh(max_edge=0.001, extension=0.1)


@pytest.mark.parametrize("method", ["sparse", "dense"])
def test_saving_memory_leaves_the_estimates_alone(monkeypatch, method):
    rng = np.random.default_rng(0)
    points = rng.random((40, 2))
    values = reference.draw(PAIR, points, 0.2, size=12)["u"]
    values[:5, 0] = values[5:9, 1] = np.nan
    ds = reference.stations(points).assign(u=(("site", "time"), values))
    options = {"method": "dense"} if method == "dense" else {"mesh": reference.small_mesh(12)}
    roomy = ds.spde.fit("u", **options)
    monkeypatch.setattr(memory, "limit", lambda: 1.0)
    monkeypatch.setattr(dense, "NUMBERS_AT_ONCE", 3000)
    tight = ds.spde.fit("u", **options)
    assert tight.log_likelihood == pytest.approx(roomy.log_likelihood, abs=1e-8)
    np.testing.assert_allclose(tight.predict().u, roomy.predict().u, atol=1e-7)


def test_data_and_grids_that_would_not_fit_are_refused_before_they_are_read(machine):
    machine(2)
    axis = np.linspace(0, 1, 6000)
    with pytest.raises(ValueError, match="36,000,000 locations would take"):
        xr.Dataset(coords={"y": axis, "x": axis}).spde.simulate(PAIR)
    series = noise(6000).assign(u=(("time", "site"), np.broadcast_to(axis, (6000, 6000))))
    with pytest.raises(ValueError, match=r"36,000,000 values .* would take"):
        series.spde.fit("u")
    with pytest.raises(ValueError, match="8,000 sites in 8,000 replicates would take"):
        noise(8000).assign(day=("site", np.arange(8000))).spde.fit("u", replicates="day")
