"""The covariance that comes from a spectrum, and the Matérn model beside a system."""

import numpy as np
import pytest
import reference
from scipy import integrate, special

from xspde import Model, MultivariateMatern
from xspde.model.gneiting import correlation_bound

SYSTEMS = {
    "coincident": {"b": [[1, 0], [0.7, 2]], "kappa": 0.5},
    "nearly so": {
        "b": [[1, 0], [0.7, 2]],
        "kappa": [[0.5, 0], [0.9, 0.5 + 1e-9]],
        "noise_alpha": 1,
    },
    "complex poles": {"b": [[1, 0.4], [-0.8, 1]], "kappa": [[0.5, 1.5], [1.6, 0.4]]},
    "mixed orders": {"b": [[1, 0.1], [0.5, 1]], "kappa": 0.8, "alpha": [[4, 0], [2, 2]]},
    "no diagonal": {"b": [[0, 1], [1, 0.5]], "kappa": [[1, 0.6], [0.9, 2]]},
}


@pytest.mark.parametrize("dim", [1, 2, 3])
@pytest.mark.parametrize("name", SYSTEMS)
@pytest.mark.slow_after_first
def test_covariance_equals_quadrature_on_the_real_axis(name, dim):
    model = Model(["u", "v"], dim=dim, **SYSTEMS[name])
    k = np.linspace(0, 3000, 600_001)
    spectrum, sd = model.spectrum(k).values, model.sd.values
    for h in (0.7, 4.0):
        wave = [
            2 * np.cos(k * h),
            2 * np.pi * k * special.j0(k * h),
            4 * np.pi * k * np.sin(k * h) / h,
        ]
        expected = integrate.simpson(wave[dim - 1][:, None, None] * spectrum, x=k, axis=0)
        assert np.abs((model.covariance(h).values[0] - expected) / np.outer(sd, sd)).max() < 1e-6


def test_many_distances_equal_few():
    model, h = Model(["u", "v"], **SYSTEMS["complex poles"]), np.linspace(0, 30, 3000)
    np.testing.assert_allclose(model.correlation(h)[::10], model.correlation(h[::10]), atol=1e-7)


@pytest.mark.parametrize("reach", [100, 3000, 30_000])
def test_the_sphere_equals_its_legendre_series(reach):
    model = Model.from_matern(["u", "v"], sd=1, range=[reach, 2 * reach], correlation=0.5)
    h, degree = np.array([0, 30, 900, 6000, 7000, 20_015]), np.arange(400_000.0)
    spectrum = model.spectrum(np.sqrt(degree * (degree + 1)) / 6371).values * (2 * np.pi) ** 2
    terms = (2 * degree + 1)[:, None, None] * spectrum / (4 * np.pi * 6371**2)
    expected = np.tensordot(
        special.legendre_p_all(len(degree) - 1, np.cos(h / 6371))[0].T, terms, 1
    )
    np.testing.assert_allclose(model.covariance(h, geometry="sphere"), expected, atol=1e-6)


def test_the_gmrf_on_the_sphere_has_that_covariance():
    model = Model.from_matern("u", sd=1, range=15_000)
    ds = reference.stations(np.array([[0.0, 0], [0, 90], [180, 0], [-40, 0]]), ("lon", "lat"))
    expected = model.correlation(6371 * np.radians([0, 90, 180, 40]), geometry="sphere")
    np.testing.assert_allclose(
        ds.spde.gmrf(model).correlation((0, 0))[0, 0], expected[:, 0, 0], atol=0.01
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_bivariate_bound_equals_a_search(seed):
    rng = np.random.default_rng(seed)
    kappa, nu = rng.uniform(0.3, 3, (2, 2)), np.diag(rng.uniform(0.3, 3, 2))
    kappa[1, 0], nu[0, 1] = kappa[0, 1], np.trace(nu) / 2 + seed % 2 * 0.4
    nu[1, 0] = nu[0, 1]
    given = {"sd": 1, "range": np.sqrt(8 * nu) / kappa, "nu": nu}
    s = (
        MultivariateMatern(["u", "v"], correlation=1e-3, **given)
        .spectrum(np.geomspace(1e-4, 1e5, 9999))
        .values
    )
    bound = (1e-3 * np.sqrt(s[:, 0, 0] * s[:, 1, 1]) / s[:, 0, 1]).min()
    assert correlation_bound(kappa, nu, 2) == pytest.approx(bound, rel=1e-5)
    with pytest.raises(ValueError, match="must lie between"):
        MultivariateMatern(["u", "v"], correlation=-1.01 * bound, **given)


def test_the_parsimonious_bound_is_the_published_one():
    nu = np.array([[0.5, 1], [1, 1.5]])
    assert correlation_bound(np.ones((2, 2)), nu, 2) == pytest.approx(np.sqrt(0.75))


@pytest.mark.parametrize("nu", [[1, 1], [2, 2], [1, 3]])
def test_matching_is_exact_for_one_kappa(nu):
    source = MultivariateMatern(["u", "v"], sd=[1, 5], range=np.sqrt(nu), nu=nu, correlation=-0.6)
    there = source.to_spde()
    back = there.model.to_matern()
    assert there.exact and back.exact
    for model in (there.model, back.model):
        np.testing.assert_allclose(
            model.covariance([0, 0.4]), source.covariance([0, 0.4]), atol=1e-6
        )
        np.testing.assert_allclose(model.spectrum([0, 3]), source.spectrum([0, 3]), rtol=1e-5)


def test_matching_says_when_it_is_approximate():
    rough = MultivariateMatern(["u", "v"], sd=[1, 5], range=[2, 1], nu=[1.6, 0.6], correlation=0.5)
    for source, match in ((rough, rough.to_spde()), (reference.PAIR, reference.PAIR.to_matern())):
        assert not match.exact and 1e-6 < match.error < 0.2
        np.testing.assert_allclose(match.model.range, source.range)
        np.testing.assert_allclose(match.model.covariance(0), source.covariance(0))
