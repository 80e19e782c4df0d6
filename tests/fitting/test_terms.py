"""`terms.group`, against the covariance that its offsets add."""

import counted
import numpy as np
import pandas as pd
import pytest
import reference
import spacetime
import xarray as xr
from scipy import stats

import xspde
from xspde import terms

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
BY_LAB = [terms.group("lab")]


def survey(n=60, labs=6, seed=0, sd=0.8):
    rng = np.random.default_rng([seed, 7])
    ds = reference.simulated(n=n, seed=seed)
    lab = rng.integers(labs, size=n)
    offsets = rng.normal(0, sd, labs)
    ds = ds.assign(u=ds.u + offsets[lab], lab=("site", [f"L{k}" for k in lab]))
    return ds, offsets


def group_sd(fit, name="u"):
    return fit.summary().estimate[f"group_sd[{name},lab]"]


def with_targets(ds):
    """The data, and then rows without values: of known labs, of a new one and of none."""
    points = np.random.default_rng(3).uniform(0.1, 0.9, (5, 2))
    targets = reference.stations(points).assign(lab=("site", ["L0", "L1", "L1", "new", ""]))
    return targets, xr.concat(
        [ds, targets.assign(u=targets.x * np.nan, v=targets.x * np.nan)], "site"
    )


@pytest.mark.parametrize("on_mesh", [False, True])
def test_a_group_adds_its_covariance(on_mesh):
    ds, _ = survey()
    ds["v"][:9] = np.nan
    mesh = reference.small_mesh(9) if on_mesh else None
    engine = {"mesh": mesh, "submesh": False} if on_mesh else {"method": "dense"}
    fit = ds.spde.fit(["u", "v"], mean={"u": BY_LAB}, max_steps=2, **engine)
    targets, whole = with_targets(ds)
    points, lab = reference.points_of(whole), whole.lab.str.replace("^$", "new").values
    if on_mesh:
        field = reference.mesh_covariance(mesh, fit.model, points)
    else:
        field = reference.covariance(fit.model, points)
    field = field + np.kron(np.diag([group_sd(fit) ** 2, 0]), lab[:, None] == lab)
    noise = np.kron(np.diag(fit.nugget.values**2), np.eye(len(lab)))
    values, design = reference.stacked(whole, ["u", "v"]), np.eye(2).repeat(len(lab), axis=0)
    log_likelihood, mean, sd = reference.krige(field, noise, values, design)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-4)

    maps, is_target = fit.predict(targets), np.tile(np.arange(len(lab)) >= 60, 2)
    np.testing.assert_allclose(reference.stacked(maps, ["u", "v"]), mean[is_target], atol=1e-5)
    np.testing.assert_allclose(reference.stacked(maps, ["u", "v"], "_sd"), sd[is_target], atol=1e-5)
    unlabelled = fit.predict(targets.drop_vars("lab"))
    np.testing.assert_allclose(unlabelled.u[3:], maps.u[3:])
    np.testing.assert_allclose(np.hypot(unlabelled.u_sd[3:], group_sd(fit)), maps.u_sd[3:])
    drawn = fit.simulate(targets, size=3000, seed=0).u
    np.testing.assert_allclose(drawn.std("sample"), maps.u_sd, rtol=0.07)

    hidden = np.where(np.arange(len(values)) == 12, np.nan, values)
    _, mean, sd = reference.krige(field, noise, hidden, design)
    checks = fit.cross_validate("loo").isel(site=12)
    expected = mean[12], np.hypot(sd[12], fit.nugget[0])
    np.testing.assert_allclose([checks.u, checks.u_sd], expected, atol=1e-5)


@pytest.mark.parametrize("route", spacetime.ROUTES)
@pytest.mark.slow_after_first
def test_a_group_adds_its_covariance_through_time(route, monkeypatch):
    spacetime.take_route(route, monkeypatch)
    table = spacetime.record()
    table["lab"] = np.random.default_rng(0).integers(4, size=len(table))
    table[["u", "v"]] += np.array([-1, 0, 0.5, 2])[table.lab, None]
    fit = table.spde.fit(["u", "v"], time="t", mean=BY_LAB, max_steps=1)
    targets = table.head(6).assign(x=table.x[:6] + 0.03, t=table.t[:6] + 0.2, u=np.nan, v=np.nan)
    whole = pd.concat([table, targets])
    cells, lab = spacetime.Cells.of(whole), whole.lab.to_numpy()
    of_labs = np.diag([group_sd(fit, name) ** 2 for name in "uv"])
    field = spacetime.covariance(fit.model, cells, cells) + np.kron(lab[:, None] == lab, of_labs)
    noise = np.kron(np.eye(len(lab)), np.diag(fit.nugget.values**2))
    values, design = whole[["u", "v"]].to_numpy().ravel(), np.tile(np.eye(2), (len(lab), 1))
    log_likelihood, mean, sd = reference.krige(field, noise, values, design)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    maps = fit.predict(targets.drop(columns=["u", "v", "station"]))
    np.testing.assert_allclose(np.column_stack([maps.u, maps.v]).ravel(), mean[-12:], atol=1e-4)
    np.testing.assert_allclose(np.column_stack([maps.u_sd, maps.v_sd]).ravel(), sd[-12:], atol=1e-4)


@pytest.mark.parametrize("family", ["poisson", "negative_binomial", "gamma"])
@pytest.mark.slow_after_first
def test_laplaces_method_integrates_the_offsets_out(family):
    ds = counted.simulated(family, 40, mean=1.5)
    lab = np.arange(40) % 5
    ds["u"], ds["lab"] = ds.u * (1 + lab % 2), ("site", lab)
    fit = ds.spde.fit(
        "u", family=family, exposure="size", mean=BY_LAB, method="dense", nugget=0.1, max_steps=2
    )
    estimates = fit.summary().estimate
    constants = {name[:-3]: value for name, value in estimates.items() if name == "dispersion[u]"}
    covariance = reference.covariance(fit.model, reference.points_of(ds)) + 0.01 * np.eye(40)
    covariance += group_sd(fit) ** 2 * (lab[:, None] == lab)

    def density(eta):
        return counted.log_density(family, ds.u.values, eta, ds["size"].values, **constants)

    mean, best = counted.likeliest_mean(lambda mean: counted.laplace(density, covariance, mean))
    assert fit.log_likelihood == pytest.approx(best, abs=1e-3)
    assert estimates["mean[u]"] == pytest.approx(mean, abs=1e-2)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.slow_after_first
def test_offsets_are_recovered_within_their_intervals(seed):
    ds, offsets = survey(n=240, labs=20, seed=seed)
    table = ds.spde.fit("u", mean=BY_LAB).summary()
    rows = table.loc[[f"group[u,lab=L{k}]" for k in range(20)]]
    assert stats.chi2.sf((((rows.estimate - offsets) / rows.sd) ** 2).sum(), 20) > 1e-4
    assert table.estimate["group_sd[u,lab]"] == pytest.approx(offsets.std(), rel=0.2)


@pytest.mark.slow
def test_the_interval_of_few_labels_sd_follows_the_likelihood():
    ds, _ = survey(n=150, labs=5, sd=3)
    fit = ds.spde.fit("u", mean=BY_LAB, method="dense")
    for end in fit.summary().loc["group_sd[u,lab]", ["lower", "upper"]]:
        held = ds.spde.fit("u", mean=BY_LAB, method="dense", fixed={"group_sd[u,lab]": end})
        assert 1 < fit.log_likelihood - held.log_likelihood < 5  # the ratio test has 1.92


def test_offsets_earn_no_skill_and_leave_the_variogram():
    ds, _ = survey(n=120)
    lab = ds.lab.str.slice(1).astype(int)
    ds["u"] = 5 * lab + np.random.default_rng(0).normal(size=120)
    fit = ds.spde.fit("u", mean=BY_LAB, method="dense")
    checks = fit.cross_validate().u.attrs
    assert checks["skill"] < 0.1 and not checks["passed"] and "for each lab" in checks["verdict"]
    xr.testing.assert_allclose(fit.variogram(), ds.spde.variogram("u", mean=["lab"]))


def test_a_misspelt_label_is_shown_the_columns():
    with pytest.raises(KeyError, match=r"no variable 'Lab'.*'lab'"):
        survey()[0].spde.fit("u", mean=[terms.group("Lab")])


def test_a_needless_group_does_no_harm():
    ds, _ = survey(sd=0)
    plain, grouped = (ds.spde.fit("u", mean=mean, method="dense") for mean in ("constant", BY_LAB))
    assert grouped.log_likelihood > plain.log_likelihood - 0.01
    assert grouped.aic == pytest.approx(plain.aic + 2, abs=3)


def test_numbers_are_labels_and_the_fit_is_stored(tmp_path):
    ds, _ = survey()
    numbered = ds.assign(lab=ds.lab.str.slice(1).astype(int) + 9996)
    fixed = {"group_sd[u,lab]": 0.7}
    named, fit = (table.spde.fit("u", mean=BY_LAB, fixed=fixed) for table in (ds, numbered))
    assert fit.log_likelihood == pytest.approx(named.log_likelihood) and group_sd(fit) == 0.7
    assert fit.notes == named.notes
    fit.to_netcdf(tmp_path / "fit.nc")
    opened = xspde.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_allclose(opened.predict(numbered), fit.predict(numbered))
    np.testing.assert_allclose(fit.predict(numbered).u, named.predict(ds).u, atol=1e-6)
    pd.testing.assert_frame_equal(opened.summary(), fit.summary())


@pytest.mark.slow
def test_autofit_keeps_the_term_and_writes_it_as_code():
    ds, _ = survey()
    ds = xr.concat([ds, ds.assign(u=ds.u[::-1].values + 0 * ds.u + 3)], "year")
    fit = ds.spde.autofit("u", mean=BY_LAB)
    again = eval(fit.code, {"ds": ds, "xspde": xspde})
    assert again.aic == pytest.approx(fit.aic, abs=0.1) and "group_sd[u,lab]" in fit.summary().index
    assert fit.selection.aic.notna().all()


@pytest.mark.parametrize(
    ("labels", "words"),
    [
        (["a"] * 60, "1 label.*from the mean"),
        (range(60), "60 label.*from the nugget"),
        (["a", "b", ""] * 20, "'lab' is missing at 20"),
    ],
)
def test_labels_that_say_nothing_are_refused(labels, words):
    with pytest.raises(ValueError, match=words):
        survey()[0].assign(lab=("site", list(labels))).spde.fit("u", mean=BY_LAB)
