"""Each family against SciPy or a plain series, and its predictions against plain quadrature."""

import counted
import numpy as np
import pytest
from scipy import stats

from xspde.inputs.distributions.transforms import IDENTITY, LOG, ROOT, BoxCox
from xspde.inputs.distributions.variable import BackTransform
from xspde.model.families import FAMILIES, tilted

ETA, SIZE = np.linspace(-2, 3, 11), np.array([1.0, 2, 5, 1, 30, 2, 1, 8, 3, 1, 12])


def make(family, **constants):
    return FAMILIES[family](**counted.CONSTANTS[family] | constants)


def values(family, eta=ETA):
    return counted.draw(family, eta, SIZE, np.random.default_rng(0))


@pytest.mark.parametrize("family", counted.LINKS)
def test_density_and_cdf(family):
    y, made = values(family), make(family)
    expected = counted.log_density(family, y, ETA, SIZE)
    np.testing.assert_allclose(made.log_density(y, SIZE, ETA), expected, rtol=1e-8)
    expected = counted.distribution(family, ETA, SIZE).cdf(y)
    np.testing.assert_allclose(made.cdf(y, SIZE, ETA), expected, atol=1e-7)


@pytest.mark.parametrize("power", [1.05, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [0.02, 1, 20])
def test_tweedie_from_few_events_to_thousands(power, dispersion):
    constants = {"dispersion": dispersion, "tweedie_power": power}
    y, made = np.exp(ETA) * np.linspace(0.8, 1.2, 11), make("tweedie", **constants)
    plain = counted.distribution("tweedie", ETA, 1, **constants)
    np.testing.assert_allclose(made.log_density(y, np.ones(11), ETA), plain.logpdf(y), atol=1e-6)
    np.testing.assert_allclose(made.cdf(y, np.ones(11), ETA), plain.cdf(y), atol=1e-6)


@pytest.mark.parametrize("family", counted.LINKS)
def test_derivatives(family):
    y, made, h = values(family), make(family), 1e-5

    def orders(eta):
        score, curvature, _ = made.derivatives(y, SIZE, eta)
        return np.array([made.kernel(y, SIZE, eta), -score, curvature])

    expected = (orders(ETA + h) - orders(ETA - h)) / (2 * h)
    np.testing.assert_allclose(made.derivatives(y, SIZE, ETA), expected, rtol=1e-6, atol=1e-7)


def test_student_is_its_mixture_and_the_top_of_its_weight():
    family, noise = make("student_t"), np.array([0, 0.2, -1, 30])
    expected = stats.t.logpdf(noise, family.df, scale=family.dispersion)
    mixed = sum(w * stats.norm.pdf(noise, scale=np.sqrt(v)) for w, v in family.mixture())
    np.testing.assert_allclose(np.log(mixed), expected, atol=1e-3)
    variance = family.likeliest_variance(noise**2)
    at_top = stats.norm.logpdf(noise, scale=np.sqrt(variance)) + family.weight_terms(variance)
    np.testing.assert_allclose(at_top, expected)


def fine_average(function, mean, sd, count=2801):
    z = np.linspace(-6, 6, count)[:, None]
    return np.average(function(mean + sd * z), axis=0, weights=stats.norm.pdf(z[:, 0]))


@pytest.mark.parametrize("sd", [0.01, 0.6])
@pytest.mark.parametrize("family", counted.CONSTANTS)
@pytest.mark.slow_after_first
def test_a_new_measurement(family, sd):
    mean, variance = ETA / 2, np.full(11, sd**2)
    back = BackTransform(IDENTITY, make(family), None).of_measurement(SIZE)
    y = values(family, mean)
    cdf = fine_average(lambda eta: counted.distribution(family, eta, SIZE).cdf(y), mean, sd, 101)
    np.testing.assert_allclose(back.cdf(mean, variance, y), cdf, atol=1e-4)
    density = fine_average(
        lambda eta: np.exp(counted.log_density(family, y, eta, SIZE)), mean, sd, 101
    )
    np.testing.assert_allclose(back.log_density(mean, variance, y), np.log(density), atol=1e-3)

    for level in (0.05, 0.9):
        quantile = back.quantile(mean, variance, level)
        assert (back.cdf(mean, variance, quantile) > level - 1e-4).all()
        assert (back.chance_below(mean, variance, quantile) < level + 1e-4).all()

    rng = np.random.default_rng(1)
    drawn = counted.draw(family, mean + sd * rng.standard_normal((40_000, 11)), SIZE, rng)
    first, second = back.moments(mean, variance)
    np.testing.assert_allclose(first, drawn.mean(axis=0), rtol=0.03, atol=0.02)
    np.testing.assert_allclose(second, drawn.var(axis=0), rtol=0.25)
    crps = np.abs(drawn - y).mean(axis=0) - np.abs(drawn - drawn[::-1]).mean(axis=0) / 2
    assert back.crps(mean, variance, y).sum() == pytest.approx(crps.sum(), rel=0.05)


def test_a_sharp_count_under_a_wide_gaussian():
    back = BackTransform(IDENTITY, make("poisson"), None).of_measurement(np.ones(1))
    quantile = back.quantile(np.array([12.0]), np.array([1.0]), 0.9)
    assert quantile == pytest.approx(np.exp(12 + stats.norm.ppf(0.9)), rel=2e-3)


FIELDS = {
    "rate": BackTransform(IDENTITY, make("poisson"), None),
    "chance": BackTransform(IDENTITY, make("binomial"), None),
    "cut off": BackTransform(IDENTITY, FAMILIES["gaussian"](), 0.0),
    "root": BackTransform(ROOT, FAMILIES["gaussian"](), 0.0),
    "log": BackTransform(LOG, FAMILIES["gaussian"](), 0.3),
    "power": BackTransform(BoxCox(0.4, 1.5, 0.05), FAMILIES["gaussian"](), 0.05),
}


@pytest.mark.parametrize("kind", FIELDS)
def test_a_field_on_the_data_scale(kind):
    back, mean, variance = FIELDS[kind].of_field(np.array(0.5)), ETA / 2, np.full(11, 0.64)
    first, second = back.moments(mean, variance)
    np.testing.assert_allclose(first, fine_average(back.backward, mean, 0.8), rtol=3e-3)
    squares = fine_average(lambda eta: back.backward(eta) ** 2, mean, 0.8)
    np.testing.assert_allclose(second + first**2, squares, rtol=3e-3)
    for threshold in (-1, 0, 0.4, 2):
        chance = fine_average(lambda eta, t=threshold: back.backward(eta) > t, mean, 0.8)
        np.testing.assert_allclose(back.exceedance(mean, variance, threshold), chance, atol=2e-3)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_an_expected_value_averages_over_the_nugget(family):
    scale, variance = BackTransform(IDENTITY, make(family), None), np.full(11, 0.3)
    of_field = scale.of_field(np.array(1.2)).moments(ETA, variance)[0]
    measured = scale.of_measurement(np.ones(11)).moments(ETA, variance + 1.2)[0]
    np.testing.assert_allclose(of_field, measured, rtol=1e-4)


@pytest.mark.parametrize("side", [1, -1])
def test_a_limit_cuts_its_gaussian(side):
    limit, sd = 3 * ETA, 0.7
    found = tilted.by_limit(limit, np.array(side), np.array(1.0), np.array(sd**2))
    ends = sorted([(limit - 1) / sd, np.full(11, -side * np.inf)], key=np.min)
    cut = stats.truncnorm(*ends, loc=1, scale=sd)
    np.testing.assert_allclose([found.mean, found.variance], cut.stats(), rtol=1e-6)


def test_students_noise_adds_its_variance_under_a_root():
    scale = BackTransform(ROOT, FAMILIES["student_t"](dispersion=0.5, df=5), None)
    mean, variance = np.array([20.0]), np.array([0.3])
    expected = scale.of_expected(np.zeros(1), mean, variance).moments(mean, variance)[0]
    assert expected - mean**2 - variance == pytest.approx(0.25 * 5 / 3, rel=0.03)
