"""The option `covariates`: what is learnt, and that awkward covariates do no harm."""

import warnings

import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr
from scipy.spatial.distance import cdist

import xspde
from xspde.inputs.learnt import term as learnt_term
from xspde.results.fit import fitted_of

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
FIELD = xspde.Model.from_matern(["u"], sd=0.5, range=0.3)
OFFSETS = {"clay": 1.0, "loam": 0.0, "sand": -1.0}
NAMES = ["a", "b", "idle", "soil"]


def survey(n, seed=0):
    rng = np.random.default_rng([seed, 2])
    table = reference.simulated(FIELD, n=n, nugget=0.2, seed=seed).to_dataframe()
    table = table.assign(a=rng.normal(size=n), b=rng.random(n), idle=rng.lognormal(size=n))
    table["soil"] = rng.choice(list(OFFSETS), n)
    table["u"] += table.a + np.sin(6 * table.b) + table.soil.map(OFFSETS)
    return table


def fitted(table, covariates=NAMES, **options):
    return table.spde.fit("u", covariates=covariates, calibrate=True, **options)


@pytest.fixture(scope="module")
def split():
    table = survey(450)
    return table[:150], table[150:]


@pytest.fixture(scope="module")
def fit(split):
    return fitted(split[0])


def rmse(fit, test):
    return np.sqrt(np.mean((fit.predict(test).u.values - test.u) ** 2))


def prior_covariance(fit, table, count):
    """That of the learnt function, centred on the first rows and of variance 1 there."""
    inputs = fitted_of(fit).inputs
    relevance, stack = inputs.options.relevance["u"], inputs.stacks[0]
    readings = table[NAMES].assign(soil=table.soil.map(sorted(OFFSETS).index)).to_numpy(float)
    additive, z = stack.encoder(readings).weighted(np.array(relevance.weights))
    covariance = additive @ additive.T + relevance.joint**2 * np.exp(-cdist(z, z))
    centring = np.eye(len(table)) - (np.arange(len(table)) < count) / count
    covariance = centring @ covariance @ centring.T
    return covariance / covariance.diagonal()[:count].mean()


@pytest.mark.parametrize("method", ["dense", "neighbours", "sparse"])
def test_the_learnt_function_adds_its_covariance(method):
    table, mesh = survey(70), reference.small_mesh(9)
    table.loc[60:, ["a", "b", "idle"]] = (
        table[["a", "b", "idle"]][:60].mean() + 0.1 * table.loc[60:, ["a", "b", "idle"]]
    )
    engine = {"mesh": mesh, "submesh": False} if method == "sparse" else {"method": method}
    fit = table[:60].spde.fit("u", covariates=NAMES, max_steps=3, **engine)
    points = table[["x", "y"]].to_numpy()
    if method == "sparse":
        field = reference.mesh_covariance(mesh, fit.model, points)
    else:
        field = reference.covariance(fit.model, points)
    field = field + fit.summary().estimate["covariates_sd[u]"] ** 2 * prior_covariance(
        fit, table, 60
    )
    values, noise = table.u.where(table.index < 60).to_numpy(), fit.nugget.item() ** 2 * np.eye(70)
    log_likelihood, mean, sd = reference.krige(field, noise, values, np.ones((70, 1)))
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-3)
    maps = fit.predict(table[60:])
    np.testing.assert_allclose([maps.u, maps.u_sd], [mean[60:], sd[60:]], atol=2e-3)
    drawn = fit.simulate(table[60:], size=2000, seed=0).u
    np.testing.assert_allclose(drawn.std("sample"), maps.u_sd, rtol=0.08)


def test_a_few_columns_do_nearly_as_well_as_all(fit, split, monkeypatch):
    monkeypatch.setattr(xspde.inputs.inputs, "MOST_COLUMNS", 40)
    few = fitted(split[0])
    assert len(fitted_of(few).inputs.labels) == 1 + 40 + learnt_term.Learnt.unseen
    assert rmse(few, split[1]) < 1.03 * rmse(fit, split[1])


def test_predictions_are_close_and_calibrated(fit, split):
    train, test = split
    found = fit.predict(test, noise=True)
    assert rmse(fit, test) < 0.45 < 1.3 < rmse(train.spde.fit("u"), test)
    assert 0.91 < np.mean(abs(found.u.values - test.u) < 1.96 * found.u_sd.values) < 0.99


def test_effects_lie_in_their_bands(fit, split):
    train = split[0]
    for name, truth in {
        "a": lambda a: a,
        "b": lambda b: np.sin(6 * b),
        "idle": lambda c: 0 * c,
    }.items():
        at = train[name].quantile(np.linspace(0.05, 0.95, 19)).to_numpy()
        found = fit.effect(name, at)
        assert found.u.dims == (name,) and found.u_sd.max() < 0.2
        assert (abs(found.u - truth(at) + truth(train[name]).mean()) < 3 * found.u_sd + 0.01).all()
    found = fit.effect("soil")
    truth = pd.Series(OFFSETS) - train.soil.map(OFFSETS).mean()
    assert found.soil.values.tolist() == list(OFFSETS)
    assert (abs(found.u.values - truth) < 3 * found.u_sd.values).all()
    np.testing.assert_allclose(fit.effect("soil", ["sand"]).u, found.u[2:])


def test_an_effect_is_the_average_of_predictions(split):
    train = split[0][:80]
    fit = fitted(train, method="dense")
    averages = [fit.predict(train.assign(a=value)).u.mean() for value in (-1.0, 0.5)]
    assert fit.effect("a", [-1, 0.5]).u.diff("a").item() == pytest.approx(
        np.diff(averages)[0], 1e-6
    )


def test_the_importance_is_each_effects_sd(fit, split):
    train, table = split[0], fit.importance()
    assert table.index[-1] == "idle" and table.share.sum() == pytest.approx(1)
    truth = [train.a.std(), np.sin(6 * train.b).std(), train.soil.map(OFFSETS).std(), 0]
    np.testing.assert_allclose(table.importance[["a", "b", "soil", "idle"]], truth, atol=0.12)
    assert (table.lower <= table.importance).all() and (table.importance < table.upper).all()


def test_an_interaction_is_found_among_covariates_that_do_nothing_alone():
    noise = np.random.default_rng(0).normal(size=(450, 15))
    table = survey(450).join(pd.DataFrame(noise).add_prefix("n"))
    table["u"] += 0.8 * table.n3 * table.n7
    fit = fitted(table[:150], table.columns.difference(["x", "y", "u"]))
    assert rmse(fit, table[150:]) < 0.7  # alone, the interaction has 0.8


@pytest.mark.parametrize("kind", ["noise", "copies", "more than sites", "odd"])
@pytest.mark.slow_after_first
def test_useless_covariates_do_no_harm(kind, fit, split):
    table, rng = pd.concat(split), np.random.default_rng(1)
    more = {
        "noise": lambda: {f"n{k}": rng.normal(size=450) for k in range(20)},
        "copies": lambda: {f"a{k}": k * table.a - 3 for k in range(1, 6)},
        "more than sites": lambda: {f"n{k}": rng.normal(size=450) for k in range(160)},
        "odd": lambda: {
            "constant": 7.0,
            "label": [f"s{k}" for k in range(450)],
            "one class": "x",
            "wild": np.exp(4 * rng.normal(size=450)),
            "rare": np.arange(450) == 3,
            "date": pd.Timestamp("2020") + pd.to_timedelta(rng.integers(900, size=450), "D"),
        },
    }[kind]()
    table = pd.concat([table, pd.DataFrame(more, table.index)], axis=1)
    loss = rmse(fitted(table[:150], [*NAMES, *more]), table[150:]) / rmse(fit, split[1])
    assert loss < (1.1 if kind == "more than sites" else 1.04)


def test_neither_order_nor_units_matter(fit, split):
    train, test = (own.assign(a=1e6 + 1e3 * own.a, b=1e-9 * own.b) for own in split)
    other = fitted(train[::-1], NAMES[::-1])
    xr.testing.assert_allclose(other.predict(test), fit.predict(split[1]), atol=1e-4)


def test_gaps_and_new_classes_widen_the_sd(fit, split):
    test = split[1]
    whole = fit.predict(test, noise=True)
    for change in ({"a": np.nan}, {"soil": "peat"}, {"soil": None}):
        found = fit.predict(test.assign(**change).astype({"soil": object}), noise=True)
        assert found.u_sd.mean() > 1.5 * whole.u_sd.mean()
        assert np.mean(abs(found.u.values - test.u) < 1.96 * found.u_sd.values) > 0.85


def test_a_gap_is_filled_from_a_covariate_like_it(fit, split):
    rng = np.random.default_rng(0)
    train, test = (own.assign(twin=own.a + 0.05 * rng.normal(size=len(own))) for own in split)
    train["a"] = train.a.where(rng.random(150) > 0.2)
    gappy = fitted(train, [*NAMES, "twin"])
    assert any("missing at some values" in note and "'a' at" in note for note in gappy.notes)
    assert rmse(gappy, test.assign(a=np.nan)) < 1.15 * rmse(fit, test)


def test_whole_numbers_may_stand_for_classes(fit, split):
    codes = {"clay": 12, "loam": 3, "sand": 7}
    train, test = (own.assign(soil=own.soil.map(codes)) for own in split)
    coded = fitted(train)
    assert rmse(coded, test) < 1.03 * rmse(fit, split[1])
    xr.testing.assert_allclose(*(coded.predict(test.assign(soil=code)) for code in (13, 512)))


def test_one_wild_cell_cannot_swamp_a_sum(fit, split):
    far, wild = (fit.predict(split[1][:5].assign(a=value)) for value in (30.0, 1e9))
    xr.testing.assert_allclose(far, wild)
    assert (abs(wild.u) < 8).all() and (wild.u_sd > 1).all()


def test_a_refit_learns_the_weights_without_its_fold(split):
    train = split[0][:70]
    is_held = np.arange(70) < 15
    found = fitted(train, method="dense").cross_validate(is_held, refit=True)
    other = fitted(train.assign(u=train.u + 3 * is_held * train.idle), method="dense")
    np.testing.assert_allclose(other.cross_validate(is_held, refit=True).u, found.u, atol=0.03)


def test_the_variogram_is_of_what_the_covariates_leave(fit):
    assert 0.1 < fit.variogram().variogram.max() < 0.5


def test_each_variable_may_have_its_own(split):
    train = split[0][:60].assign(v=lambda own: own.b + 0.1 * own.u)
    fit = train.spde.fit(["u", "v"], covariates={"u": ["a", "b"], "v": "b"}, max_steps=2)
    assert list(fit.effect("a")) == ["u", "u_sd"] and len(fit.effect("b")) == 4
    assert fit.importance().variable.tolist() == ["u", "u", "v"]


@pytest.mark.slow
def test_autofit_gives_replicates_their_levels_and_writes_its_code(split):
    years = [
        survey(60, seed).assign(year=2000 + seed, u=lambda t, s=seed: t.u + 4 * s)
        for seed in range(4)
    ]
    ds = pd.concat(years, ignore_index=True)
    fit = ds.spde.autofit("u", covariates=NAMES, replicates="year")
    assert "group_sd[u,year]" in fit.summary().index
    assert eval(fit.code, {"ds": ds, "xspde": xspde}).aic == pytest.approx(fit.aic)


@pytest.mark.slow
def test_counts_follow_their_covariates():
    table = survey(400)
    rate = np.exp(1 + 0.5 * table.u)
    table["u"] = np.random.default_rng(0).poisson(rate)
    fit = table.spde.autofit("u", covariates=NAMES)
    assert "poisson" in fit.code or "negative_binomial" in fit.code
    assert fit.effect("a", [-1, 1]).u.diff("a").item() == pytest.approx(1, abs=0.2)


def test_applicability_is_the_distance_to_the_nearest_site(fit, split):
    train, test = split
    weights = fit.importance().importance

    def placed(table):
        numbers = ["a", "b", "idle"]
        scaled = (table[numbers] - train[numbers].mean()) / train[numbers].std(ddof=0)
        classes = table.soil.to_numpy()[:, None] == np.array(list(OFFSETS))
        return np.hstack([scaled * weights[numbers], classes * weights["soil"]])

    expected = cdist(placed(test), placed(train)).min(axis=1) / cdist(*[placed(train)] * 2).mean()
    found = fit.applicability(test)
    np.testing.assert_allclose(found.dissimilarity, expected, atol=1e-6)
    assert found.applicable.mean() > 0.9
    for change in ({"a": 9.0}, {"soil": "peat"}, {"a": np.nan}):
        assert not fit.applicability(test.assign(**change)).applicable.any()


def test_only_a_map_that_extrapolates_has_a_warning(fit, split):
    test = split[1]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        fit.predict(test), fit.predict(test[:1].assign(a=4.0)), fit.predict()
    with pytest.warns(xspde.SPDEWarning, match="extrapolates: at .* above all in 'a'"):
        far = fit.predict(test.assign(a=test.a + 3))
    with pytest.warns(xspde.SPDEWarning, match="have gaps, above all in 'a'"):
        fit.predict(test.assign(a=np.nan))
    assert far.u_sd.mean() > 1.5 * fit.predict(test).u_sd.mean()


def test_the_figure_shows_the_ranking_and_the_curves(fit):
    ranking, *panels = fit.plot_effects().axes
    assert [label.get_text() for label in ranking.get_yticklabels()] == list(fit.importance().index)
    (curve,) = fit.plot_effects("b").axes[1].lines[1:]
    np.testing.assert_allclose(curve.get_ydata(), fit.effect("b").u)
    assert len(panels) == 4


@pytest.mark.parametrize(
    ("change", "covariates", "words"),
    [
        ({}, ["a", "A"], "'A' is no file or folder, and no variable"),
        ({}, ["a", "u"], "'u' is among its own covariates"),
        ({}, [xspde.terms.smooth("a")], "Terms go into mean"),
        ({"a": np.nan}, ["a"], "'a' is missing at all"),
        ({"a": np.inf}, ["a"], "'a' has 40 infinite"),
        ({"a": ["n.d.", *map(str, range(39))]}, ["a"], "'a' holds text.*'n.d.'"),
    ],
)
def test_a_covariate_that_cannot_be_read_is_named(change, covariates, words):
    with pytest.raises((ValueError, KeyError, TypeError), match=words):
        survey(40).assign(**change).spde.fit("u", covariates=covariates)


def test_what_a_fit_lacks_is_named(fit, split):
    with pytest.raises(KeyError, match="'b', which is missing from the target"):
        fit.predict(split[1].drop(columns="b"))
    with pytest.raises(KeyError, match=r"no covariate 'c'.*'soil'"):
        fit.effect("c")
    with pytest.raises(ValueError, match="has no covariates"):
        split[0].spde.condition(FIELD, nugget=1).importance()
