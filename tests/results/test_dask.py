"""A cluster on loopback gives what one process does."""

import os
import pickle

import dask
import numpy as np
import pytest
import reference
import xarray as xr
from distributed import Client, LocalCluster, as_completed
from reference import PAIR

import xspde
from xspde.engines import sparse

pytestmark = pytest.mark.xdist_group("cluster")
MESH = reference.small_mesh(14)


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    options["scheduler_kwargs"] = {"dashboard_address": "127.0.0.1:0", "dashboard": False}
    with (
        LocalCluster(n_workers=2, **options) as cluster,
        Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    points = rng.random((40, 2))
    values = reference.draw(PAIR, points, 0.2, size=4)
    values["u"][rng.random((40, 4)) < 0.2] = np.nan
    return reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})


@pytest.fixture(scope="module")
def fit(data):
    return data.spde.fit(mesh=MESH)


def same(lazy, eager, scheduler):
    assert all(array.chunks for array in lazy.data_vars.values())
    xr.testing.assert_allclose(lazy.compute(scheduler=scheduler), eager, atol=1e-10)


@pytest.mark.slow
def test_a_chunked_target_gives_a_lazy_prediction(client, fit, data):
    grid = data.spde.grid(shape=(9, 12))
    at = grid.assign(mask=grid.y + grid.x).chunk(x=5, y=4)
    lazy = fit.predict(at, quantiles=[0.1, 0.9])
    assert lazy.u.chunksizes["x"] == (5, 5, 2) and lazy.u.chunksizes["y"] == (4, 4, 1)
    same(lazy, fit.predict(grid, quantiles=[0.1, 0.9]), client)
    by_time = fit.predict(chunks={"time": 3, "site": 25})
    assert by_time.u.chunks == ((25, 15), (3, 1))
    same(by_time, fit.predict(), client)


def test_chunks_share_one_factorisation(fit, data, monkeypatch):
    calls, factorize = [], sparse.factorize
    monkeypatch.setattr(sparse, "factorize", lambda *given: calls.append(1) or factorize(*given))
    lazy = pickle.loads(pickle.dumps(fit)).predict(data.spde.grid(shape=12), chunks=3)
    assert not calls
    lazy.compute(scheduler="threads")
    assert len(calls) == 4  # one for each pattern of gaps, and none for the 16 chunks


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [1, 4])
def test_a_seed_gives_the_same_draws_whatever_the_chunks(client, fit, data, chunks):
    for simulate in (
        fit.simulate,
        lambda **given: data.spde.simulate(PAIR, mesh=MESH, **given),
        lambda **given: data.spde.grid(shape=(6, 9)).spde.simulate(PAIR, **given),
    ):
        same(simulate(size=6, seed=3, chunks=chunks), simulate(size=6, seed=3), client)


@pytest.mark.slow
def test_replicates_folds_and_comparisons(client, fit, data):
    shared = data.spde.fit(mesh=MESH, client=client)
    assert shared.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-8)
    xr.testing.assert_allclose(
        fit.cross_validate(3, refit=True, client=client), fit.cross_validate(3, refit=True)
    )
    future = client.submit(
        lambda ds, mesh: ds.spde.fit(mesh=mesh, structure="independent"), data, MESH
    )
    delayed = dask.delayed(lambda: fit, traverse=False)()
    table = xspde.compare({"alone": future, "together": delayed}, client=client)
    assert table.aic["together"] == fit.aic < table.aic["alone"]
    assert table["rmse[u]"]["together"] == pytest.approx(fit.cross_validate().rmse[0])


@pytest.mark.slow
def test_a_worker_that_dies_midway_changes_nothing(client, fit):
    blocks = fit.simulate(size=120, seed=5, chunks=1).u.data.to_delayed().ravel()
    futures = client.compute(list(blocks))
    first = next(as_completed(futures, loop=client.loop))
    victim = client.who_has([first])[first.key][0]
    os.kill(client.run(os.getpid, workers=[victim])[victim], 9)
    np.testing.assert_allclose(
        np.concatenate(client.gather(futures)), fit.simulate(size=120, seed=5).u, atol=1e-10
    )


@pytest.mark.slow
def test_autofit_shares_out_its_candidates(client, data):
    skewed, steps = np.exp(data / 2), []
    shared = skewed.spde.autofit(client=client, progress=steps.append)
    alone = skewed.spde.autofit(progress=False)
    assert shared.code == alone.code
    np.testing.assert_allclose(shared.selection.score, alone.selection.score, atol=1e-4)
    assert "anisotropy" in {step.stage for step in steps}


@pytest.mark.slow
def test_linked_times_are_mapped_drawn_and_validated_on_the_cluster(client, data):
    record = data[["u"]].assign_coords(time=[0.0, 1, 2, 4])
    linked = record.spde.fit(time="time", client=client, progress=False)
    alone = record.spde.fit(time="time", progress=False)
    assert linked.log_likelihood == pytest.approx(alone.log_likelihood, abs=1e-8)
    at = record.spde.grid(shape=6).assign_coords(time=[0.5, 2, 3, 5])
    lazy = linked.predict(at, chunks={"time": 1, "x": 3})
    assert lazy.u.chunksizes["time"] == (1, 1, 1, 1)
    same(lazy, linked.predict(at), client)
    same(linked.simulate(at, size=4, seed=1, chunks=2), linked.simulate(at, size=4, seed=1), client)
    xr.testing.assert_allclose(
        linked.cross_validate(2, refit=True, client=client), linked.cross_validate(2, refit=True)
    )
