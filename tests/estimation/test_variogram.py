import numpy as np
import pytest
import reference
import xarray as xr


def test_by_hand():
    ds = reference.stations(
        np.array([[0.0, 0], [1, 0], [3, 0]]), u=[1.0, 2, 6], v=[0.0, -2, np.nan]
    )
    found = ds.spde.variogram(bins=[0, 1.5, 3.5], mean="zero")
    np.testing.assert_allclose(found.distance, [1, 2.5])
    np.testing.assert_allclose(found.variogram[0], [[0.5, -1], [-1, 2]])
    assert found.variogram[1, 0, 0] == (16 + 25) / 4 and np.isnan(found.variogram[1, 0, 1])
    np.testing.assert_array_equal(found["count"][:, 0], [[1, 1], [2, 0]])
    assert found.covariance[1, 0, 1] == -6
    east = ds.spde.variogram(bins=[0, 1.5], mean="zero", direction=0).covariance[0]
    np.testing.assert_allclose(east, [[2, -2], [0, 0]])


def test_a_sample_of_pairs_recovers_the_model():
    axis = np.linspace(0, 12, 500)
    ds = xr.Dataset(coords={"y": axis, "x": axis}).spde.simulate(reference.PAIR, seed=0)
    found = ds.spde.variogram(max_distance=0.6, max_pairs=200_000)
    assert found["count"][:, 0, 0].sum() == pytest.approx(200_000, rel=0.3)
    model = reference.PAIR.covariance(0).values - reference.PAIR.covariance(found.distance.values)
    np.testing.assert_allclose(found.variogram[1:], model[1:], rtol=0.12)
