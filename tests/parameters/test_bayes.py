"""Priors, fixed values, full systems and the uncertainty of the parameters."""

import numpy as np
import pytest
import reference
from reference import PAIR, stacked
from scipy import optimize, stats

import xspde

DATA = reference.simulated(n=60, nugget=0.3)
POINTS = reference.points_of(DATA)


def dense(variables=None, **options):
    return DATA.spde.fit(variables, method="dense", **options)


def kriged(reach, sd, ds=DATA):
    field = reference.covariance(
        xspde.Model.from_matern("u", sd=sd, range=reach), reference.points_of(ds)
    )
    return reference.krige(field, 0.09 * np.eye(len(field)), ds.u.values)


@pytest.mark.slow
def test_the_mode_under_priors_equals_a_direct_search():
    priors = {"range[u]": xspde.priors.pc_range(0.5, 0.1), "sd[u]": stats.gamma(20, scale=0.1)}

    def loss(logs):
        values = np.exp(logs)
        log_prior = sum(p.logpdf(v) for p, v in zip(priors.values(), values, strict=True))
        return -(kriged(*values)[0] + log_prior + logs.sum())

    expected = np.exp(optimize.minimize(loss, [-1, 0], method="Nelder-Mead").x)
    table = dense("u", mean="zero", nugget=0.3, prior=priors).summary()
    np.testing.assert_allclose(table.estimate[list(priors)], expected, rtol=0.01)


def test_a_gaussian_prior_on_the_mean_is_conjugate():
    options = {"nugget": 0.3, "fixed": {"range[u]": 0.3, "sd[u]": 1}}
    flat = dense("u", **options).summary().loc["mean[u]"]
    row = dense("u", prior={"mean[u]": stats.norm(2, 0.2)}, **options).summary().loc["mean[u]"]
    precision = flat.sd**-2 + 25
    assert (row.estimate, row.sd) == pytest.approx(
        ((flat.estimate / flat.sd**2 + 50) / precision, precision**-0.5), rel=1e-4
    )


def test_a_bounded_prior_holds_the_estimate():
    fit = dense(
        prior={"range[u]": stats.uniform(2, 1), "correlation[v,u]": stats.beta(2, 2, -1, 0.5)}
    )
    table = fit.summary().estimate
    assert fit.converged and 2 < table["range[u]"] < 3 and -1 < table["correlation[u,v]"] < -0.5


@pytest.mark.parametrize("structure", ["matern", "triangular"])
@pytest.mark.parametrize(
    "fixed",
    [
        {"range[v]": 0.6, "correlation[u,v]": 0.3},
        {"kappa[v,u]": 7.0, "b[v,v]": 0.02},
        {"nugget[u]": 0.25, "mean[v]": 1.0, "b[v,u]": 0.0},
    ],
)
@pytest.mark.slow
def test_any_row_can_be_fixed(structure, fixed):
    fit = dense(structure=structure, fixed=fixed)
    assert fit.converged and fit._fitted.parameter_count == (
        9 if structure == "matern" else 10
    ) - len(fixed)
    again = DATA.assign(v=DATA.v - fixed.get("mean[v]", 0)).spde.condition(
        fit.model,
        nugget=fit.nugget,
        mean={"v": "zero" if "mean[v]" in fixed else "constant"},
        method="dense",
    )
    assert again.log_likelihood == pytest.approx(fit.log_likelihood)
    for name, value in fixed.items():
        assert tuple(fit.summary().loc[name]) == pytest.approx((value, 0, value, value))
        assert name == "mean[v]" or again.summary().estimate.get(name, 0) == pytest.approx(value)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"fixed": {"range[w]": 1}}, KeyError, r"range\[u\]"),
        ({"fixed": {"sd[u]": -1}}, ValueError, "between 0 and inf"),
        ({"fixed": {"range[u]": 1, "kappa[u,u]": 8**0.5}}, ValueError, "not independent"),
        (
            {"fixed": {"range[u]": 1, "range[v]": 0.01, "correlation[u,v]": 0.9}},
            ValueError,
            "No model",
        ),
        ({"prior": {"sd[u]": 3}}, TypeError, "frozen"),
        ({"prior": {"sd[u]": stats.uniform(-2, 1)}}, ValueError, "no weight"),
        ({"start": xspde.Model.from_matern("w", sd=1, range=1)}, ValueError, "start"),
        ({"nu": 1, "alpha": 2}, ValueError, "twice"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        dense(**options)


@pytest.mark.parametrize(
    "options", [{}, {"structure": "triangular", "nu": [2, 1]}, {"structure": "full"}]
)
@pytest.mark.slow_after_first
def test_a_start_is_where_the_fit_begins(options):
    fit, steps = dense(nugget=0.3, **options), []
    dense(nugget=0.3, start=fit.model, progress=steps.append, **options)
    assert steps[0].log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)


def replicated(model, nugget, n=40, size=150):
    points = np.random.default_rng(0).random((n, 2))
    values = reference.draw(model, points, nugget, size=size)
    return reference.stations(points).assign({k: (("site", "time"), v) for k, v in values.items()})


@pytest.mark.slow
def test_a_full_system_is_recovered_up_to_a_rotation():
    truth = xspde.Model(["u", "v"], b=[[0.03, 0.012], [-0.01, 0.03]], kappa=[[7, 12], [14, 8]])
    ds, options = (
        replicated(truth, 0.1, size=60),
        {"nugget": 0.1, "mean": "zero", "method": "dense"},
    )
    full, triangular = (ds.spde.fit(structure=s, **options) for s in ("full", "triangular"))
    assert (
        full.converged
        and np.isfinite(full.summary().sd).all()
        and full._fitted.parameter_count == 7
    )
    assert full.log_likelihood > triangular.log_likelihood + 0.5
    assert full.log_likelihood > ds.spde.condition(truth, **options).log_likelihood
    again = ds.spde.condition(full.model, **options)
    assert again.log_likelihood == pytest.approx(full.log_likelihood, abs=1e-5)
    np.testing.assert_allclose(
        full.model.correlation([0, 0.1, 0.3]), truth.correlation([0, 0.1, 0.3]), atol=0.06
    )


def test_a_noise_kappa_is_estimated():
    truth = xspde.Model("u", b=1e-3, kappa=4, noise_alpha=1, noise_kappa=30)
    fit = replicated(truth, 0.02).spde.fit(noise_alpha=1, noise_kappa="estimate", method="dense")
    for name, value in {"kappa[u,u]": 4, "noise_kappa[u]": 30}.items():
        assert abs(fit.summary().estimate[name] - value) < 3 * fit.summary().sd[name] < value


@pytest.mark.slow
def test_a_nugget_iteration_that_overshoots_still_settles():
    options = {"nugget": "bias-correction", "fixed": {"range[u]": 0.3}, "method": "dense"}
    ds = reference.simulated(n=60)
    fit = ds.spde.fit(**options)
    assert fit.converged and (np.diff(np.sign(np.diff(fit.nugget_trace[:, 0]))) != 0).any()
    assert np.var(stats.norm.ppf(fit.cross_validate().u_pit)) == pytest.approx(1, abs=0.05)


def test_a_correlated_nugget_is_recovered():
    ds = replicated(PAIR, 0, size=30)
    noise = np.random.default_rng(1).multivariate_normal(
        [0, 0], [[0.25, -0.2], [-0.2, 0.25]], ds.u.shape
    )
    fit = ds.assign(u=ds.u + noise[..., 0], v=ds.v + noise[..., 1]).spde.fit(nugget="correlated")
    row = fit.summary().loc["nugget_correlation[u,v]"]
    assert abs(row.estimate + 0.8) < 3 * row.sd < 0.5


def test_parameter_uncertainty_equals_integration_on_a_grid():
    ds = DATA.where(DATA.site < 40)
    fit = ds.spde.fit("u", mean="zero", nugget=0.3, method="dense", fixed={"range[u]": 0.3})
    found = [kriged(0.3, sd, ds) for sd in np.geomspace(0.4, 2.5, 60)]
    logs, means, sds = map(np.array, zip(*found, strict=True))
    weights = np.exp(logs - logs.max()) / np.exp(logs - logs.max()).sum()
    sd = np.sqrt(weights @ (sds**2 + means**2) - (weights @ means) ** 2)
    plain, wider = (
        fit.predict(parameter_uncertainty=flag, quantiles=0.99) for flag in (False, True)
    )
    assert np.abs(wider.u_sd - sd).max() < 0.4 * np.abs(plain.u_sd - sd).max()
    below = weights @ stats.norm.cdf(wider.u_quantile.values[0], means, sds)
    np.testing.assert_allclose(below, 0.99, atol=0.001)


def test_draws_with_parameter_uncertainty_match_its_predictions():
    fit = DATA.isel(site=slice(25)).spde.fit(nugget=0.3, mesh=reference.small_mesh(15))
    at = DATA.isel(site=slice(50, None))
    maps = fit.predict(at, parameter_uncertainty=True)
    draws = fit.simulate(at, size=3000, seed=0, parameter_uncertainty=True)
    np.testing.assert_allclose(
        stacked(draws.std("sample"), "uv"), stacked(maps, "uv", "_sd"), rtol=0.06
    )
    assert maps.u_sd.mean() > fit.predict(at).u_sd.mean()


@pytest.mark.slow
def test_dense_fits_predict_and_draw_exactly():
    model = xspde.MultivariateMatern(
        ["u", "v"], sd=[1, 2], range=0.4, nu=[0.4, 1.7], correlation=0.3
    )
    ds = DATA.where(DATA.site < 45)
    fit = ds.spde.condition(model, nugget=0.2, mean="zero")
    expected = reference.krige(
        reference.covariance(model, POINTS), 0.04 * np.eye(120), stacked(ds, "uv")
    )
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-5) and fit.mesh is None
    np.testing.assert_allclose(stacked(fit.predict(), "uv"), expected[1], atol=1e-5)
    np.testing.assert_allclose(stacked(fit.predict(), "uv", "_sd"), expected[2], atol=1e-5)
    draws = fit.simulate(size=4000, seed=0)
    np.testing.assert_allclose(stacked(draws.std("sample"), "uv"), expected[2], rtol=0.06)


def test_dense_fits_refuse_large_data():
    points = np.random.default_rng(0).random((4000, 2))
    with pytest.raises(ValueError, match="at most 6,000"):
        reference.stations(points, u=points[:, 0] ** 2, v=points[:, 1]).spde.fit(
            structure="parsimonious"
        )
