"""The Box–Cox transform against SciPy's, and through all that a fit does."""

import numpy as np
import pytest
import reference
import xarray as xr
from scipy import integrate, special, stats

import xspde
from xspde.inputs.distributions.transforms import BoxCox

MODEL = xspde.Model.from_matern("u", sd=0.6, range=0.3)


def powered(power, n=150, seed=0):
    ds = reference.simulated(MODEL, n, 0.1, seed)
    return ds.assign(u=special.inv_boxcox(ds.u + 1, power))


def fit(ds, **options):
    return ds.spde.fit(**{"transform": "boxcox", "method": "dense"} | options)


@pytest.mark.parametrize("power", [0, 0.01, 0.4, 1, 2])
@pytest.mark.parametrize(("mean", "sd"), [(4, 1.5), (0.5, 2), (3, 1e-7)])
def test_the_formulas_equal_integrals(power, mean, sd):
    transform, given = BoxCox(power, centre=3.0), (np.array([mean]), np.array([sd**2.0]))
    z = np.linspace(-9, 11, 400_001)
    y = np.nan_to_num(3 * special.inv_boxcox((mean + sd * z) / 3 - 1, power))
    weights = stats.norm.pdf(z) / stats.norm.pdf(z).sum()
    moments = weights @ y, weights @ (y - weights @ y) ** 2
    np.testing.assert_allclose(np.ravel(transform.moments(*given)), moments, rtol=1e-4)
    assert transform.quantile(*given, 0.9) == pytest.approx(np.interp(special.ndtri(0.9), z, y))
    values = np.linspace(1e-9, 200, 200_001)
    crps = integrate.trapezoid((transform.cdf(*given, values) - (values >= 1.2)) ** 2, values)
    assert transform.crps(*given, np.array([1.2])) == pytest.approx(crps, abs=3e-3)


def test_the_likelihood_is_that_of_scipys_transform():
    ds = powered(0.3, 60)
    found = fit(ds)
    power = found.summary().estimate["power[u]"]
    plain = fit(ds.assign(u=special.boxcox(ds.u, power)), transform=None)
    jacobian = (power - 1) * float(np.log(ds.u).sum())
    assert found.log_likelihood == pytest.approx(plain.log_likelihood + jacobian, abs=2e-3)
    assert found.aic == pytest.approx(plain.aic - 2 * jacobian + 2, abs=4e-3)


@pytest.mark.parametrize("method", ["sparse", "dense"])
@pytest.mark.parametrize("power", [0.1, 0.5])
def test_the_power_is_recovered(power, method):
    row = fit(powered(power, 400), method=method).summary().loc["power[u]"]
    assert abs(row.estimate - power) < 2.5 * row.sd and row.sd < 0.1


def test_the_standard_error_follows_the_profile_likelihood():
    ds = powered(0.4)
    free = fit(ds)
    row = free.summary().loc["power[u]"]
    drops = [
        free.log_likelihood - fit(ds, fixed={"power[u]": row.estimate + step}).log_likelihood
        for step in (-row.sd, row.sd)
    ]
    assert np.mean(drops) == pytest.approx(0.5, rel=0.35)


@pytest.mark.parametrize("error", [None, {"u": "error"}])
def test_the_power_zero_is_the_log(error):
    ds = powered(0, 60)
    ds["error"] = 0.1 * ds.u * ds.x
    held = fit(ds[["u", "error"]], variables="u", fixed={"power[u]": 0}, error=error)
    log = fit(ds, variables="u", transform="log", error=error)
    assert held.aic == pytest.approx(log.aic, abs=2e-3)
    grid = ds.spde.grid(shape=4)
    for call in (
        lambda own: own.predict(grid, quantiles=0.1),
        lambda own: own.cross_validate(3)[["u", "u_pit", "crps", "log_score"]],
    ):
        xr.testing.assert_allclose(call(held), call(log), rtol=0.01, atol=2e-3)


@pytest.mark.parametrize("factor", [1e-12, 1e9])
def test_the_unit_does_not_matter(factor):
    ds = powered(0.4, 60)
    xr.testing.assert_allclose(fit(ds * factor).predict() / factor, fit(ds).predict(), rtol=1e-3)


@pytest.mark.parametrize("uncertain", [False, True])
def test_draws_agree_with_the_maps(uncertain):
    found = fit(powered(0.3, 40))
    at = found.dataset.spde.grid(shape=2)
    maps = found.predict(at, quantiles=0.8, parameter_uncertainty=uncertain)
    draws = found.simulate(at, size=3000, seed=0, parameter_uncertainty=uncertain).u
    np.testing.assert_allclose(draws.mean("sample"), maps.u, rtol=0.03)
    np.testing.assert_allclose(draws.std("sample"), maps.u_sd, rtol=0.06)
    np.testing.assert_allclose(draws.quantile(0.8, "sample"), maps.u_quantile[0], rtol=0.04)


def test_a_refit_has_its_own_power():
    ds = powered(0.3, 60)
    held = ds.u > ds.u.quantile(0.7)
    checks = fit(ds).cross_validate(held, refit=True)
    expected = fit(ds.where(~held)).predict(noise=True)
    np.testing.assert_allclose(checks.u[held], expected.u[held], rtol=0.01)


def rain(dry):
    ds = reference.simulated(MODEL, 200, 0.1)
    return 20 * np.maximum(ds - ds.u.quantile(dry).item(), 0) ** 2


@pytest.mark.parametrize("dry", [0.001, 0.5])
@pytest.mark.filterwarnings("ignore:.*are exactly zero:xspde.SPDEWarning")
def test_zeros_work(dry):
    ds = rain(dry)
    found = fit(ds)
    maps, checks = found.predict(ds.spde.grid(shape=9), quantiles=0.01), found.cross_validate()
    assert 0.2 < found.summary().estimate["power[u]"] < 0.8
    assert maps.u_quantile.min() == 0 and found.simulate(seed=0).u.min() >= 0
    assert float(checks.u.mean()) == pytest.approx(float(ds.u.mean()), rel=0.15)
    assert checks.crps < fit(ds, transform=None).cross_validate().crps


@pytest.mark.parametrize(("dry", "other"), [(0.5, "boxcox"), (0.001, "sqrt")])
@pytest.mark.filterwarnings("ignore:.*are exactly zero:xspde.SPDEWarning")
def test_compare_says_when_zeros_spoil_the_aic(dry, other):
    fits = [fit(rain(dry), transform=kind) for kind in (None, other)]
    with pytest.warns(xspde.SPDEWarning, match="'u' has .* exact zero.*crps"):
        table = xspde.compare(fits)
    assert table.delta_aic.isna().all() and "do not compare" in table.note[0]
    assert table["crps[u]"][1] < table["crps[u]"][0]


def test_without_zeros_every_aic_compares():
    fits = {kind: fit(powered(0.25), transform=kind) for kind in (None, "sqrt", "log", "boxcox")}
    table = xspde.compare(fits)
    assert table.log_likelihood.idxmax() == "boxcox" and "note" not in table


def test_refusals():
    ds = powered(0.3, 30)
    with pytest.raises(ValueError, match=r"'u' has .* negative"):
        fit(ds - 2)
    with pytest.raises(ValueError, match=r"power\[u\] cannot be fixed at -1"):
        fit(ds, fixed={"power[u]": -1})
    with pytest.raises(KeyError, match=r"power\[u\]"):
        fit(ds, transform="log", fixed={"power[u]": 0.5})
    with pytest.raises(ValueError, match="'u' is constant"):
        fit(0 * ds)
    with pytest.raises(ValueError, match=r"boxcox.*Use 'log' or 'sqrt'"):
        ds.spde.condition(MODEL, nugget=0.1, transform="boxcox")
