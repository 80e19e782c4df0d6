"""The figures of docs/paper.md."""

import numpy as np
import paper
import pytest

import xspde


@pytest.fixture(scope="module")
def fits():
    return paper.weather_fits()


def test_spectra():
    table = paper.spectra()
    assert table.iloc[:, -1].max() < 1e-12
    np.testing.assert_allclose(table["slope of S22"], [-4, -6, -4, -4], atol=1e-3)
    assert table["S11(0)"]["case 1"] == pytest.approx(0.15**-4 / (2 * np.pi) ** 2)


@pytest.mark.slow
def test_sampled_fields():
    table = paper.fields()
    np.testing.assert_allclose(
        table["mesh-free"], [0.9588, -0.9588, -0.6597, 0.4756, -0.8968], atol=1e-4
    )
    np.testing.assert_allclose(table["GMRF"], table["mesh-free"], atol=0.005)
    np.testing.assert_allclose(table["draws"], table["mesh-free"], atol=0.02)


@pytest.mark.parametrize("number", paper.STUDIES)
@pytest.mark.slow
def test_simulation_study(number):
    assert paper.study(number)["error ÷ sd"].abs().max() < 3


@pytest.mark.xdist_group("weather")
@pytest.mark.slow
def test_weather(fits):
    table = paper.weather_table(fits)
    expected = {
        "the paper's estimates": [-1279.37, 205.1, 2.72, -0.516, 81.1, 0.53, 122.7, 1.557],
        "triangular, mesh-free": [-1267.96, 265.5, 2.62, -0.518, 64.8, 0.437, 121.0, 1.562],
        "matern, mesh-free": [-1268.13, 255.8, 2.58, -0.461, 65.1, 0.438, 121.3, 1.571],
        "parsimonious Matérn": [-1265.73, 259.1, 2.64, -0.510, 69.6, 0, 121.6, 1.562],
    }
    for name, row in expected.items():
        assert table.loc[name].iloc[0] == pytest.approx(row[0], abs=0.02)
        np.testing.assert_allclose(table.loc[name].iloc[1:], row[1:], rtol=0.002, atol=0.01)
    np.testing.assert_allclose(fits["parsimonious Matérn"].model.nu, [1.56, 0.59], atol=0.02)
    assert table["log-likelihood"].idxmax() == "full bivariate Matérn"


@pytest.mark.xdist_group("weather")
@pytest.mark.slow
def test_the_nugget_iteration_ends_at_its_fixed_point(fits, weather):
    weighted = fits["triangular, bias-corrected"]
    simple = weather.spde.fit(
        mean="zero", nugget="bias-correction", nugget_estimator="simple", method="dense"
    )
    assert weighted.converged and simple.converged
    np.testing.assert_allclose(weighted.nugget, weighted.nugget_trace[-1])
    np.testing.assert_allclose(weighted.nugget, [76.4, 0.72], rtol=0.03)
    a, b = weighted.cross_validate(), simple.cross_validate()
    for name in paper.BOTH:
        assert (((weather[name] - a[name]) / a[f"{name}_sd"]) ** 2).mean() == pytest.approx(
            1, abs=0.01
        )
        assert ((weather[name] - b[name]) ** 2).mean() == pytest.approx(
            float((b[f"{name}_sd"] ** 2).mean()), rel=0.01
        )


@pytest.mark.xdist_group("weather")
@pytest.mark.slow
def test_hold_out(fits):
    assert paper.hold_out(2, fits).loc["difference", ["ours P", "ours T"]].abs().max() < 0.05


@pytest.mark.xdist_group("weather")
@pytest.mark.slow
def test_compare(fits, weather):
    swapped = weather.isel(index=slice(None, None, -1)).spde.fit(
        paper.BOTH[::-1], mean="zero", method="dense"
    )
    table = xspde.compare(fits | {"swapped": swapped})
    assert table.aic["swapped"] == pytest.approx(table.aic["matern, mesh-free"], abs=0.01)
    assert table["rmse[pressure]"]["swapped"] == pytest.approx(121.3, abs=0.1)
    assert table.delta_aic.idxmin() == "parsimonious Matérn"
    for other in (weather.isel(index=slice(150)), weather.assign(pressure=weather.pressure + 1)):
        with pytest.raises(ValueError, match="different data"):
            xspde.compare([swapped, other.spde.condition(swapped.model, nugget=1, method="dense")])
