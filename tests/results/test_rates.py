"""Each counted site's own rate."""

import counted
import numpy as np
import pytest
import reference
import xarray as xr
from scipy import special, stats

import xspde
from xspde.inputs.distributions.rates import site_rate
from xspde.model.families.counts import Binomial, NegativeBinomial, Poisson

Y, SIZE = np.array([0.0, 3, 40]), np.array([2.0, 10, 50])
FIELD = xspde.Model.from_matern("u", sd=0.5, range=0.5)


@pytest.mark.parametrize(
    ("family", "backward"), [(Poisson(), np.exp), (Binomial(), special.expit)], ids=str
)
def test_against_a_fine_integral(family, backward):
    eta = np.linspace(-8, 6, 20_001)[:, None]
    weights = np.exp(counted.log_density(family.name, Y, eta, SIZE)) * stats.norm.pdf(
        eta, -0.5, 0.8
    )
    first, second = (np.sum(weights * backward(eta) ** k, 0) / weights.sum(0) for k in (1, 2))
    found = site_rate(family, Y, SIZE, np.full(3, -0.5), np.full(3, 0.64))
    np.testing.assert_allclose(found, [first, second - first**2], rtol=1e-5)


def test_a_known_field_leaves_the_negative_binomial_its_gamma():
    posterior = stats.gamma(Y + 2.5, scale=1 / (SIZE + 2.5 / 3))
    found = site_rate(NegativeBinomial(0.4), Y, SIZE, np.full(3, np.log(3)), np.full(3, 1e-10))
    np.testing.assert_allclose(found, [posterior.mean(), posterior.var()], rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "binomial"])
def test_the_true_rates_are_covered(family, tmp_path):
    ds, rng = reference.simulated(FIELD, 150, nugget=0.5), np.random.default_rng(1)
    rate = (special.expit if family == "binomial" else np.exp)(ds.u)
    counts = rng.binomial(100, rate) if family == "binomial" else rng.poisson(100 * rate)
    ds = ds.assign(u=("site", counts), size=("site", np.full(150, 100)))
    fit = ds.spde.fit("u", family=family, method="dense", **counted.size_options(family, "u"))
    found = fit.site_rates()
    assert 0.9 < (np.abs(found.u - rate) < 1.96 * found.u_sd).mean() < 0.99
    assert np.std(found.u - rate) < 0.6 * np.std(fit.predict().u - rate)
    assert any("site_rates()" in note for note in fit.notes)
    np.testing.assert_allclose(fit.site_rates(parameter_uncertainty=True).u, found.u, rtol=0.03)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").site_rates(), found)


@pytest.mark.parametrize("options", [{"replicates": "t"}, {"time": "t"}])
def test_without_a_nugget_they_are_the_map(options):
    ds = reference.simulated(FIELD, 25, nugget=0).assign_coords(t=np.arange(3))
    counts = np.random.default_rng(0).poisson(20 * np.exp(ds.u.values[:, None]), (25, 3))
    ds = ds.assign(u=(("site", "t"), counts)).where((ds.x > 0.2) | (ds.t > 0))
    model = FIELD.with_time(2) if "time" in options else FIELD
    fit = ds.spde.condition(model, nugget=0, family="poisson", method="dense", **options)
    found, maps = fit.site_rates(), fit.predict().where(ds.u.notnull())
    xr.testing.assert_allclose(found.u, maps.u, rtol=0.02)
    xr.testing.assert_allclose(found.u_sd, maps.u_sd, rtol=0.1)
    assert fit.notes == ()


def test_only_variables_with_a_link_have_rates():
    ds = reference.simulated(n=30)
    with pytest.raises(ValueError, match="site_rates needs a family with a link"):
        ds.spde.condition(reference.PAIR, nugget=0.2).site_rates()
    counts = ds.assign(u=np.round(np.exp(ds.u + 1)))
    fit = counts.spde.condition(reference.PAIR, nugget=0.2, family={"u": "poisson"})
    assert list(fit.site_rates()) == ["u", "u_sd"]
