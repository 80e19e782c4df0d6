"""Models that have time: their covariances, their code and their draws."""

import numpy as np
import pandas as pd
import pytest
import spacetime
import xarray as xr
from scipy import linalg
from spacetime import CHANGING, LASTING, MODEL

from xspde import Model


def test_the_covariance_solves_the_equation_in_time():
    rates = np.diag(1 / MODEL.time_scale.values)
    noise = np.sqrt(2 * rates) @ CHANGING.covariance(0.2).values[0] @ np.sqrt(2 * rates)
    at_once = linalg.solve_continuous_lyapunov(rates, noise)
    later = at_once @ linalg.expm(-3 * rates)
    lasting = LASTING.covariance(0.2).values[0]
    found = MODEL.covariance(0.2, time_lag=[0, 3, -3]).isel(distance=0)
    np.testing.assert_allclose(found, [at_once + lasting, later + lasting, later.T + lasting])
    np.testing.assert_allclose(MODEL.covariance(lag=[0, 0.2]), found[:1])
    total = CHANGING.sd**2 + LASTING.sd**2 + MODEL.site_sd**2
    np.testing.assert_allclose(MODEL.covariance(0).values[0].diagonal(), total)


def test_from_matern_gives_the_correlation_at_one_time():
    model = Model.from_matern(["u", "v"], sd=1, range=2, correlation=0.5, time_scale=[1, 9])
    found = model.correlation(time_lag=[0, 9]).isel(distance=0).values
    assert found[0, 0, 1] == pytest.approx(0.5) and found[1, 1, 1] == pytest.approx(np.exp(-1))
    with pytest.raises(ValueError, match=r"±0\.600"):
        Model.from_matern(["u", "v"], sd=1, range=2, correlation=0.7, time_scale=[1, 9])


def test_sums_and_units_keep_the_time():
    both = CHANGING.with_time(3) + LASTING.with_time(3)
    assert both == (CHANGING + LASTING).with_time(3) == eval(repr(both))
    assert both.scales[1] == LASTING.with_time(3)

    in_km = Model.from_matern("u", sd=1, range=2, length_unit="km")
    in_metres = Model.from_matern("u", sd=1, range=500, length_unit="m")
    model = in_km.with_time(1, persistent=in_metres)
    assert model.persistent.range.item() == pytest.approx(0.5)
    ds = xr.Dataset(
        {"u": (("t", "x"), [[0.0, 1, 3, 2], [1, 1, 2, 0]])},
        {
            "x": ("x", [0, 400, 900, 2000.0], {"units": "m"}),
            "y": ("x", np.zeros(4), {"units": "m"}),
        },
    )
    found = ds.spde.condition(model, nugget=0.1, time="t").model
    assert (found.range.item(), found.persistent.range.item()) == pytest.approx((2000, 500))


@pytest.mark.parametrize("form", ["table", "grid"])
@pytest.mark.slow_after_first
def test_draws_have_the_models_covariance(form):
    axis = np.linspace(0, 0.6, 4)
    grid = xr.Dataset(coords={"t": [3.0, 0, 0.5], "y": axis, "x": axis})
    table = grid.to_dataframe().reset_index()[["t", "x", "y"]]
    rows = [0, 1, 16, 17, 22, 32, 47]
    size = 1200
    if form == "grid":
        drawn = grid.spde.simulate(MODEL, time="t", size=size, seed=0)
        assert drawn.u.dims == ("sample", "t", "y", "x")
        values = np.stack([drawn.u, drawn.v], axis=-1).reshape(size, 48, 2)[:, rows]
    else:
        mesh = table.spde.mesh(max_edge=0.07, extension=0.7)
        drawn = table.iloc[rows].spde.simulate(MODEL, time="t", size=size, seed=0, mesh=mesh)
        values = np.stack([drawn.u, drawn.v], axis=-1)
    cells = spacetime.Cells.of(table.iloc[rows])
    expected = spacetime.covariance(MODEL, cells, cells)
    sd = np.sqrt(expected.diagonal())
    assert np.abs((np.cov(values.reshape(size, -1).T) - expected) / np.outer(sd, sd)).max() < 0.14


def test_a_row_without_a_time_gets_no_draw():
    table = pd.DataFrame(
        {"x": [0, 1, 0.0], "y": 0.0, "day": pd.to_datetime(["2020", None, "2021"])}
    )
    drawn = table.spde.simulate(MODEL, time="day", seed=0)
    assert drawn.u.isnull().values.tolist() == [False, True, False]


def test_durations_are_counted_in_days():
    model = Model.from_matern("u", sd=1, range=1, time_scale=np.timedelta64(72, "h"))
    assert model.time_scale.item() == 3
    found = model.correlation(time_lag=pd.to_timedelta(["36h", "3D"]))
    np.testing.assert_allclose(found.time_lag, [1.5, 3])
    np.testing.assert_allclose(found.values.ravel(), np.exp([-0.5, -1]))


def test_an_empty_list_of_time_lags_is_refused():
    with pytest.raises(ValueError, match="time_lag"):
        MODEL.covariance(time_lag=[])
