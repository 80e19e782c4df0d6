"""A model's lengths mean the same in data of any unit."""

import numpy as np
import pytest
import reference
import xarray as xr

import xspde
from xspde import Model, MultivariateMatern
from xspde.model.model import in_unit

SHAPED = {"sd": [1, 2], "range": [0.3, 0.45], "correlation": 0.6, "length_unit": "km"}
MODELS = {
    "plain": Model.from_matern(["u", "v"], **SHAPED),
    "smooth": Model.from_matern(["u", "v"], nu=3, **SHAPED),
    "turned": Model.from_matern(["u", "v"], anisotropy=(2, 30), shift={"v": (0.1, 0)}, **SHAPED),
    "line": Model.from_matern(["u", "v"], dim=1, **SHAPED),
    "volume": Model.from_matern(["u", "v"], dim=3, **SHAPED),
    "mixed orders": Model(
        ["u", "v"],
        b=[[1, 0], [2, 1]],
        kappa=[[3, 0], [1, 4]],
        alpha=[[2, 0], [0, 2]],
        noise_alpha=[1, 0],
        length_unit="km",
    ),
    "matern": MultivariateMatern(["u", "v"], nu=0.7, **SHAPED),
}


def located(ds, factor, unit):
    return ds.assign_coords({name: (factor * ds[name]).assign_attrs(units=unit) for name in "xy"})


@pytest.mark.parametrize("model", MODELS.values(), ids=MODELS)
def test_a_converted_model_has_the_same_covariance(model):
    lags = np.random.default_rng(0).normal(0, 0.2, (5, model.dim))
    in_metres = in_unit(model, "m")
    np.testing.assert_allclose(
        in_metres.covariance(lag=1000 * lags), model.covariance(lag=lags), rtol=1e-6
    )
    assert in_metres != model
    assert eval(repr(in_metres)).length_unit == "m"


def test_a_fitted_model_keeps_its_unit(tmp_path):
    ds = reference.simulated()
    in_m, in_km = located(ds, 1000, "metres"), located(ds, 1, "km")
    fit = in_m.spde.fit(method="dense", progress=False)
    fit.to_netcdf(tmp_path / "fit.nc")
    model = xspde.open_fit(tmp_path / "fit.nc").model
    assert model.length_unit == "m"
    again = in_km.spde.condition(model, nugget=fit.nugget, method="dense")
    assert again.log_likelihood == pytest.approx(fit.log_likelihood)
    restarted = in_km.spde.fit(method="dense", start=model, max_steps=3, progress=False)
    np.testing.assert_allclose(1000 * restarted.model.range, model.range, rtol=0.02)


def test_draws_do_not_depend_on_the_unit_of_the_grid():
    grid = xr.Dataset(coords={"y": np.linspace(0, 1, 30), "x": np.linspace(0, 1, 30)})
    in_km = located(grid, 1, "km").spde.simulate(MODELS["plain"], seed=0)
    in_m = located(grid, 1000, "m").spde.simulate(MODELS["plain"], seed=0)
    np.testing.assert_allclose(in_m.v, in_km.v, atol=1e-6)


def test_the_sphere_is_in_km():
    in_m, in_km = (
        Model.from_matern("u", sd=1, range=r, length_unit=u) for r, u in [(5e5, "m"), (500, "km")]
    )
    xr.testing.assert_allclose(
        in_m.covariance(300, geometry="sphere"), in_km.covariance(300, geometry="sphere")
    )
    np.testing.assert_allclose((in_km + in_m).covariance(300), 2 * in_km.covariance(300))


def test_degrees_are_no_length():
    with pytest.raises(ValueError, match="lengths are in km"):
        located(reference.simulated(), 1, "degrees").spde.simulate(MODELS["plain"])


def test_a_model_without_a_unit_takes_the_datas():
    fit = located(reference.simulated(), 1, "km").spde.condition(reference.PAIR, nugget=0.1)
    assert fit.model == reference.PAIR
    assert hash(fit.model) == hash(reference.PAIR)
    assert fit.model.length_unit == "km"


@pytest.mark.parametrize(("dim", "nu"), [(1, 1.5), (2, 1), (3, 0.5)])
def test_the_default_smoothness_suits_the_dimension(dim, nu):
    assert Model.from_matern("u", sd=1, range=1, dim=dim).nu.item() == nu


def test_the_widgets_show_a_model_in_their_own_unit():
    explorer = located(reference.simulated(), 1000, "metres").spde.explore()
    explorer.model = MODELS["plain"]
    for model in (explorer.simulation.model, explorer.covariance.model):
        np.testing.assert_allclose(model.range, [300, 450])


def test_scales_with_one_shift_in_different_units_can_be_added():
    near = Model.from_matern(["u", "v"], sd=1, range=1, shift={"u": [0.1, 0.7]}, length_unit="km")
    far = Model.from_matern(["u", "v"], sd=1, range=9e3, shift={"u": [100, 700]}, length_unit="m")
    total = near + far
    np.testing.assert_array_equal(total.shift, near.shift)
    np.testing.assert_allclose(total.scales[1].range, 9)
    assert eval(repr(total)) == total
