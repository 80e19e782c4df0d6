import numpy as np
import pytest
import reference
import xarray as xr
from reference import PAIR
from scipy import integrate

import xspde
from xspde.inputs.distributions.transforms import TRANSFORMS

MESH = reference.small_mesh(8)


def data():
    """With gaps, known errors, and a site that was measured twice."""
    ds = reference.simulated(n=12, nugget=0.3)
    ds["u"][2] = ds["v"][5] = np.nan
    return ds.assign(e=("site", np.linspace(0, 0.3, 12)))


def condition(ds, **options):
    options = options or {"mesh": MESH}
    return ds.spde.condition(
        PAIR, nugget=[0.2, 0.4], nugget_correlation=0.5, mean="linear", error={"u": "e"}, **options
    )


def brute_force(ds, held, options):
    maps = condition(
        ds.assign({name: ds[name].where(~mask) for name, mask in held.items()}), **options
    ).predict(noise=True)
    return maps.assign(u_sd=np.hypot(maps.u_sd, ds.e))


def assert_same(checks, expected, ds, held):
    for name, mask in held.items():
        for key in (name, f"{name}_sd"):
            wanted = expected[key].where(ds[name].notnull())
            np.testing.assert_allclose(checks[key][mask], wanted[mask], atol=1e-8)


@pytest.mark.parametrize("options", [{}, {"method": "dense"}])
def test_closed_forms_equal_brute_force(options):
    ds = data()
    by_value, by_site = (
        condition(ds, **options).cross_validate(folds) for folds in ("loo", "site")
    )
    for k in range(12):
        mask = ds.site == k
        for checks, held in (
            (by_value, {"u": mask}),
            (by_value, {"v": mask}),
            (by_site, {"u": mask, "v": mask}),
        ):
            assert_same(checks, brute_force(ds, held, options), ds, held)


def test_repeated_rows_of_a_site_leave_together():
    ds = data().isel(site=[*range(12), 0, 0, 4])
    ds["u"][12:] += 0.3
    checks = condition(ds).cross_validate("site")
    for k in (0, 1, 4):
        held = dict.fromkeys("uv", ds.x == ds.x[k])
        assert_same(checks, brute_force(ds, held, {}), ds, held)


@pytest.mark.parametrize("folds", ["random", "block"])
def test_folds_equal_brute_force(folds):
    ds = data()
    checks = condition(ds).cross_validate(folds, k=3)
    assigned = checks.u_fold.fillna(checks.v_fold)
    assert set(assigned.values) == {0, 1, 2}
    for fold in range(3):
        held = dict.fromkeys("uv", assigned == fold)
        assert_same(checks, brute_force(ds, held, {}), ds, held)
    xr.testing.assert_allclose(condition(ds).cross_validate(assigned), checks)


def test_a_refit_equals_a_fit_without_the_fold():
    ds = reference.simulated(n=70)
    mask = xr.DataArray(np.arange(70) < 15, dims="site")
    checks = ds.spde.fit(method="dense").cross_validate(mask, refit=True)
    expected = ds.where(~mask).spde.fit(method="dense").predict(noise=True)
    np.testing.assert_allclose(checks.u[:15], expected.u[:15], atol=0.01)
    assert checks.u[15:].isnull().all()


def test_scores():
    ds = data()
    checks = condition(ds).cross_validate(level=0.5)
    error, sd, scores = (checks.v - ds.v), checks.v_sd, checks.sel(variable="v")
    assert scores.rmse == pytest.approx(np.sqrt((error**2).mean()))
    assert scores.mae == pytest.approx(abs(error).mean())
    assert scores.log_score == pytest.approx(
        (np.log(2 * np.pi * sd**2) + (error / sd) ** 2).mean() / 2
    )
    assert scores.coverage == pytest.approx((abs(error) < 0.6745 * sd).sum() / 11)
    assert scores.relative_error == pytest.approx(np.sqrt((error**2).sum() / (checks.v**2).sum()))


@pytest.mark.parametrize("kind", [None, "log", "sqrt"])
def test_a_transforms_formulas_equal_integrals(kind):
    transform, given = TRANSFORMS[kind], (np.array([0.7]), np.array([0.3]))
    y = np.linspace(-8 if kind is None else 1e-9, 80, 400_001)
    cdf = transform.cdf(*given, y)
    crps = integrate.trapezoid((cdf - (y >= 1.2)) ** 2, y)
    assert transform.crps(*given, np.array([1.2])) == pytest.approx(crps, abs=5e-4)
    middle, mass = (y[1:] + y[:-1]) / 2, np.diff(cdf)
    moments = middle @ mass, middle**2 @ mass - (middle @ mass) ** 2
    np.testing.assert_allclose(np.ravel(transform.moments(*given)), moments, rtol=1e-4)
    for level in (0.05, 0.9):
        assert transform.cdf(*given, transform.quantile(*given, level)) == pytest.approx(level)


@pytest.mark.parametrize("folds", ["loo", 4])
def test_a_category_of_one_is_left_out_with_a_warning(folds):
    ds = data().assign(kind=("site", ["rare", *["common"] * 11]))
    fit = ds.spde.condition(PAIR, nugget=0.2, mean=["kind"], mesh=MESH)
    with pytest.warns(xspde.SPDEWarning, match="2 value.*alone decide"):
        checks = fit.cross_validate(folds)
    assert np.isnan(checks.u[0]) and np.isfinite(checks.rmse).all()
