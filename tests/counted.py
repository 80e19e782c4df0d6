"""The families by SciPy or a plain series, and their approximations with dense matrices."""

import numpy as np
import reference
from scipy import optimize, special, stats

import xspde

CONSTANTS = {
    "poisson": {},
    "negative_binomial": {"dispersion": 0.4},
    "binomial": {},
    "gamma": {"dispersion": 0.3},
    "tweedie": {"dispersion": 1.5, "tweedie_power": 1.4},
    "student_t": {"dispersion": 0.3, "df": 3.5},
}
LINKS = [family for family in CONSTANTS if family != "student_t"]
FIELD = xspde.Model.from_matern("u", sd=1, range=0.3)


def size_options(family, name):
    if family == "student_t":
        return {}
    return {"trials" if family == "binomial" else "exposure": {name: "size"}}


class Tweedie:
    """A Poisson number of gammas, summed term by term."""

    def __init__(self, mu, dispersion, tweedie_power):
        self.events = mu ** (2 - tweedie_power) / (dispersion * (2 - tweedie_power))
        self.shape = (2 - tweedie_power) / (tweedie_power - 1)
        self.scale = dispersion * (tweedie_power - 1) * mu ** (tweedie_power - 1)

    def _terms(self, y, method):
        count = np.arange(1, 60 + 3 * np.max(self.events) + 9 * np.max(y) ** 0.6)
        count = count.reshape(-1, *[1] * max(np.ndim(y), np.ndim(self.events)))
        amount = getattr(stats.gamma(count * self.shape, scale=self.scale), method)(y)
        return special.logsumexp(stats.poisson.logpmf(count, self.events) + amount, axis=0)

    def logpdf(self, y):
        return np.where(y > 0, self._terms(np.where(y > 0, y, 1), "logpdf"), -self.events)

    def cdf(self, y):
        with np.errstate(divide="ignore"):
            return np.exp(-self.events) + np.exp(self._terms(y, "logcdf"))

    def rvs(self, random_state):
        return random_state.gamma(self.shape * random_state.poisson(self.events), self.scale)


def distribution(family, eta, size, **constants):
    constants = CONSTANTS[family] | constants
    mu, dispersion = size * np.exp(eta), constants.get("dispersion")
    match family:
        case "poisson":
            return stats.poisson(mu)
        case "negative_binomial":
            return stats.nbinom(1 / dispersion, 1 / (1 + dispersion * mu))
        case "binomial":
            return stats.binom(np.asarray(size, int), special.expit(eta))
        case "gamma":
            return stats.gamma(1 / dispersion, scale=dispersion * mu)
        case "tweedie":
            return Tweedie(mu, **constants)
    return stats.t(constants["df"], eta, dispersion)


def log_density(family, y, eta, size, **constants):
    frozen = distribution(family, eta, size, **constants)
    return frozen.logpmf(y) if hasattr(getattr(frozen, "dist", None), "pmf") else frozen.logpdf(y)


def draw(family, eta, size, rng):
    return distribution(family, eta, size).rvs(random_state=rng).astype(float)


def simulated(family, n, seed=0, mean=0.5, sizes=3):
    """With the true η as `eta`."""
    rng = np.random.default_rng([seed, 2])
    ds = reference.simulated(FIELD, n, nugget=0, seed=seed)
    eta, size = mean + ds.u.values, rng.integers(1, sizes + 1, n).astype(float)
    values = {"u": draw(family, eta, size, rng), "size": size, "eta": eta}
    return reference.stations(reference.points_of(ds), **values)


def laplace(density, covariance, mean):
    """The log-likelihood, for each value's log `density` as a function of its η."""
    eta, h = np.full(len(covariance), float(mean)), 1e-3
    for _ in range(100):
        below, here, above = density(eta - h), density(eta), density(eta + h)
        score, curvature = (above - below) / (2 * h), (2 * here - above - below) / h**2
        matrix = np.eye(len(eta)) + curvature[:, None] * covariance
        weights = np.linalg.solve(matrix, score + curvature * (eta - mean))
        step = mean + covariance @ weights - eta
        if np.abs(step).max() < 1e-8:
            return here.sum() - weights @ (eta - mean) / 2 - np.linalg.slogdet(matrix)[1] / 2
        eta = eta + np.clip(step, -1, 1)
    raise AssertionError("no mode")


def likeliest_mean(log_likelihood):
    """The mean, and the log-likelihood there."""
    best = optimize.minimize_scalar(lambda mean: -log_likelihood(mean), (0, 1), tol=1e-5)
    return best.x, -best.fun


def student_by_weights(y, covariance, dispersion, df, draws=20_000):
    """The log-likelihood, by importance sampling of each value's weight."""
    # A value far beyond the field has about the weight that a known noise would give it.
    rate = (df + np.where(y**2 > 25 * covariance.diagonal(), y**2 / dispersion**2, 0)) / 2
    proposal = stats.gamma(df / 2, scale=1 / rate)
    weights = proposal.rvs((draws, len(y)), random_state=0)
    ratios = stats.gamma.logpdf(weights, df / 2, scale=2 / df) - proposal.logpdf(weights)
    total = covariance + np.eye(len(y)) * (dispersion**2 / weights)[:, None]
    squares = np.linalg.solve(total, y[:, None])[..., 0] @ y
    logs = ratios.sum(axis=1) - (squares + np.linalg.slogdet(2 * np.pi * total)[1]) / 2
    return special.logsumexp(logs) - np.log(draws)


def censored_log_likelihood(y, side, covariance, mean):
    """Exactly: the measured values' density, times the chance of the others given those."""
    seen, sign = side == 0, side[side != 0]
    known, cross = covariance[np.ix_(seen, seen)], covariance[np.ix_(~seen, seen)]
    gain = cross @ np.linalg.inv(known)
    room = sign * (y[~seen] - mean - gain @ (y[seen] - mean))
    rest = np.outer(sign, sign) * (covariance[np.ix_(~seen, ~seen)] - gain @ cross.T)
    chance = stats.multivariate_normal(cov=rest, seed=0, abseps=1e-12, maxpts=200_000).cdf(room)
    return stats.multivariate_normal.logpdf(y[seen] - mean, cov=known) + np.log(chance)
