"""`autofit` finds what is there and no more, holds what it is given, and says what it did."""

import numpy as np
import pytest
import reference
import shapely
import xarray as xr
from reference import PAIR, simulated
from scipy import stats

import xspde
from xspde import Model
from xspde.engines import budget
from xspde.fitting import calls
from xspde.fitting.selection import sampling, trials
from xspde.results.fit import fitted_of


def field(n=250, nugget=0.1, seed=0, **options):
    return simulated(Model.from_matern("u", **{"sd": 1, "range": 0.3} | options), n, nugget, seed)


def choices(fit):
    (options,) = fit.selection.options[fit.selection.chosen]
    return options


def replicated(values, seed=0):
    points = np.random.default_rng(seed).random((60, 2))
    drawn = reference.draw(PAIR, points, 0.1, seed=seed + 1, size=10)["u"]
    return reference.stations(points).assign(u=(("site", "year"), drawn + values))


def shared_noise(seed):
    noise = np.random.default_rng(seed).standard_normal(150)
    return simulated(n=150, seed=seed) + 0.6 * xr.DataArray(noise, dims="site")


def two_scales(seed):
    short = Model.from_matern(["u", "v"], sd=1, range=0.08, correlation=-0.8)
    long = Model.from_matern(["u", "v"], sd=2, range=0.8, correlation=0.9)
    return simulated(short + long, 300, seed=seed)


def trend(seed):
    ds = field(range=0.15, seed=seed)
    return ds + 10 * ds.x


SEEDS = range(3)
KINDS = {
    "": lambda seed: field(seed=seed),
    "transform='log'": lambda seed: np.exp(field(seed=seed)),
    "transform='boxcox'": lambda seed: (field(seed=seed) + 3.2) ** 2,
    "nu='estimate'": lambda seed: field(nugget=0.01, nu=3, seed=seed),
    "anisotropic=True": lambda seed: field(anisotropy=(5, 30), seed=seed),
    "replicate_mean='separate'": lambda seed: replicated(3 * np.arange(10) - 15, seed),
}
# Another model can mimic each of these in some draws.
SUBTLE_KINDS = {
    "mean='linear'": trend,
    "structure='independent'": lambda seed: simulated(
        Model.from_matern(["u", "v"], sd=1, range=0.3), 150, seed=seed
    ),
    "nugget='correlated'": shared_noise,
    "scales=2": two_scales,
}


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("expected", KINDS)
@pytest.mark.slow_after_first
def test_it_finds_what_is_there_and_its_code_gives_the_same_fit(expected, seed):
    ds = KINDS[expected](seed)
    fit = ds.spde.autofit(progress=False)
    assert choices(fit) == expected and expected in fit.code
    assert eval(fit.code).log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert fit.explanation.split(". ")[1] in repr(fit)
    assert ("The plain model won" in fit.explanation) == (expected == "")


@pytest.mark.filterwarnings("ignore:.*at its bound:xspde.SPDEWarning")
@pytest.mark.parametrize("expected", SUBTLE_KINDS)
@pytest.mark.slow
def test_it_often_finds_a_subtle_change_and_otherwise_predicts_about_as_well(expected):
    missed = 0
    for seed in SEEDS:
        ds = SUBTLE_KINDS[expected](seed)
        fit = ds.spde.autofit(progress=False)
        if expected not in choices(fit):
            missed += 1
            right = eval(f"ds.spde.fit({expected})")
            assert (fit.cross_validate().crps < 1.05 * right.cross_validate().crps).all(), seed
    assert missed < len(SEEDS)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_only_the_skewed_variable_is_transformed(seed):
    ds = simulated(n=150, seed=seed)
    fit = ds.assign(u=np.exp(ds.u), v=ds.v + 30).spde.autofit()
    assert "transform={'u': 'log'}" in fit.code and "the log of u" in fit.explanation


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow_after_first
def test_means_that_a_fit_would_warn_of_are_separated(seed):
    ds = replicated(2.5 * np.random.default_rng(seed).standard_normal(10), seed)
    with pytest.warns(xspde.SPDEWarning, match="clearly differ"):
        ds.spde.fit()
    assert "replicate_mean='separate'" in ds.spde.autofit().code


@pytest.mark.filterwarnings("ignore:.*are exactly zero:xspde.SPDEWarning")
@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.slow
def test_many_zeros_are_judged_by_their_predictions(seed):
    rain = np.maximum(field(seed=seed), 0) ** 2
    fit = rain.spde.autofit(family="gaussian", censored=None)
    assert "boxcox" in fit.code
    assert fit.cross_validate().crps < rain.spde.fit().cross_validate().crps


def test_what_is_passed_is_held_even_at_its_default():
    ds = np.exp(field(anisotropy=(5, 30)) / 2)
    fit = ds.spde.autofit("u", transform=None, anisotropic=False, nu=np.float64(0.8))
    assert list(fit.selection.candidate[:3]) == [
        "the plain model",
        "a second scale",
        "a linear trend",
    ]
    assert fit.code.startswith("ds.spde.fit(['u'], transform=None, anisotropic=False, nu=0.8")
    assert fit.model.anisotropy is None or len(fit.model.scales) > 1


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")  # these models do not suit the data
@pytest.mark.parametrize("held", [{"nugget": 0.2}, {"fixed": {"sd[u]": 1}}, {"mean": "zero"}])
@pytest.mark.slow_after_first
def test_a_number_on_the_datas_scale_keeps_that_scale(held):
    fit = np.exp(field(80, range=0.2)).spde.autofit(**held)
    assert "transform" not in fit.code


def test_a_given_mesh_is_shared_by_all():
    ds, steps = field(80), []
    mesh = ds.spde.mesh(max_edge=0.08, boundary=shapely.box(-0.2, -0.2, 1.2, 1.2))
    fit = ds.spde.autofit(mesh=mesh, progress=steps.append)
    assert {step.nodes % len(mesh.nodes) for step in steps} == {0} and steps[1].nodes
    assert "mesh=mesh" in fit.code and eval(fit.code).aic == pytest.approx(fit.aic)


def test_a_failing_candidate_is_survived(monkeypatch):
    estimate = trials.estimate

    def failing(data, problem, report):
        if problem.options.anisotropic:
            raise np.linalg.LinAlgError("no luck")
        return estimate(data, problem, report)

    monkeypatch.setattr(trials, "estimate", failing)
    fit = np.exp(field()).spde.autofit()
    row = fit.selection.set_index("candidate").loc["anisotropy"]
    assert row.outcome.startswith("failed") and np.isnan(row.aic)
    assert "log" in fit.code and "anisotropy could not be fitted" in fit.explanation


def test_a_change_that_conflicts_with_the_call_is_not_tried():
    ds, means = replicated(0).isel(site=slice(30), year=slice(3)), "a mean for each replicate"
    assert means in list(ds.spde.autofit().selection.candidate)
    fit = ds.spde.autofit(prior={"mean[u]": stats.norm(0, 10)})
    assert means not in list(fit.selection.candidate)
    assert "could not be fitted" not in fit.explanation


def test_a_winner_that_fails_gives_way_to_the_model_before(monkeypatch):
    fit = calls.fit

    def failing(ds, call, *others):
        if call.options.anisotropic:
            raise ValueError("There is too little memory.")
        return fit(ds, call, *others)

    monkeypatch.setattr(calls, "fit", failing)
    with pytest.warns(xspde.SPDEWarning, match="a simpler one is. There is too little memory"):
        found = field(anisotropy=(5, 30)).spde.autofit()
    assert "anisotropic" not in found.code + choices(found)


def test_progress_names_the_stages_and_can_stop_the_search():
    steps = []
    field(60).spde.autofit(progress=steps.append)
    assert [step.number for step in steps] == list(range(1, len(steps) + 1))
    assert (steps[0].stage, steps[-1].stage) == ("the plain model", "fitting")

    def stop(step):
        if step.stage == "anisotropy":
            raise ValueError("enough")

    with pytest.raises(ValueError, match=r"^enough$"):
        field(60).spde.autofit(progress=stop)


def test_bad_calls_are_refused_and_warnings_come_once():
    ds = field(40)
    with pytest.raises(TypeError, match="no option 'transfrom'"):
        ds.spde.autofit(transfrom="log")
    with pytest.raises(ValueError, match="'u' is constant"):
        (0 * ds).spde.autofit()
    ds.u[0] = -9999
    with pytest.warns(xspde.SPDEWarning) as caught:
        ds.spde.autofit()
    assert sum("sentinel" in str(warning.message) for warning in caught) == 1


def test_names_stay_text():
    name = "<b>'); import os #"
    ds = np.exp(field(80)).rename(u=name)
    fit = ds.spde.autofit()
    assert name in fit.explanation and "<b>" not in fit._repr_html_()
    assert eval(fit.code).variables == (name,)


def test_a_plain_fit_has_no_selection():
    fit = field(30).spde.fit()
    assert (fit.selection, fit.code, fit.explanation) == (None, None, None)


def data_of(ds):
    model = Model.from_matern(list(ds), sd=1, range=1000 if "lon" in ds.coords else 0.3)
    posterior = fitted_of(ds.spde.condition(model, nugget=0.3, max_nodes=3000)).posterior
    return posterior.data, posterior.process


def test_a_sample_has_close_pairs_and_all_of_a_scarce_variable():
    rng = np.random.default_rng(0)
    u, v = rng.standard_normal((2, 20_000))
    v[50:] = np.nan
    data, _ = data_of(reference.stations(rng.random((20_000, 2)), u=u, v=v))
    part = sampling.draw(data).of(data)
    assert 500 < len(part.points) < 5000 and part.observed[:, 1].sum() == 50
    assert np.ptp(part.points, axis=0).min() > 0.95
    nearest = [sites.tree.query(sites.points, 2)[0][:, 1] for sites in (part, data)]
    assert np.quantile(nearest[0], 0.25) < 1.5 * np.median(nearest[1])


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")  # of the coarse mesh
@pytest.mark.slow
def test_a_free_smoothness_gives_way_where_its_mesh_is_too_coarse(monkeypatch):
    grid = xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0, 1, 45)))
    ds = grid.spde.simulate(Model.from_matern("u", sd=1, range=0.2, nu=1.6), seed=0)
    held = {"anisotropic": False, "scales": 1, "mean": "constant", "method": "sparse"}
    monkeypatch.setattr(sampling, "_LEAST_VALUES", 1000)
    assert choices(ds.spde.autofit(**held)) == "nu='estimate'"
    monkeypatch.setattr(budget, "_FRACTIONAL_COST", 30)
    monkeypatch.setattr(budget, "_LEAST_NODES", 700)
    assert choices(ds.spde.autofit(**held)) == ""


@pytest.mark.slow
def test_a_zonal_anisotropy_is_found_round_the_globe():
    rng = np.random.default_rng(0)
    sites = xr.Dataset(
        coords={"lon": ("s", rng.uniform(0, 360, 700)), "lat": ("s", rng.uniform(-25, 25, 700))}
    )
    model = Model.from_matern("u", sd=1, range=2500, anisotropy=(4, 0))
    ds = sites.spde.simulate(model, seed=0) + xr.DataArray(rng.normal(0, 0.1, 700), dims="s")
    fit = ds.spde.autofit(nu=1)
    assert choices(fit) == "anisotropic=True"
    assert fit.model.anisotropy[0] == pytest.approx(4, rel=0.25)


def test_a_long_table_with_covariates_and_errors():
    table = replicated(np.zeros(10)).to_dataframe().reset_index().sample(400, random_state=0)
    table = table.assign(height=table.x**2, error=0.05, u=np.exp(table.u + 2 * table.x**2))
    fit = table.spde.autofit("u", replicates="year", mean=["height"], error={"u": "error"})
    assert "transform=" in choices(fit) and fit.predict().u.shape == (400,)


@pytest.mark.parametrize(("units", "tried"), [("mm", True), ("°C", False), ("degF", False)])
@pytest.mark.slow_after_first
def test_a_scale_whose_zero_is_arbitrary_gets_no_transform(units, tried):
    ds = np.exp(field(100))
    ds.u.attrs["units"] = units
    assert ds.spde.autofit().selection.options.str.contains("transform").any() == tried


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
def test_notes_advise_nothing_that_the_search_has_tried():
    ds = xspde.datasets.load("storm").isel(lat=slice(0, None, 2), lon=slice(0, None, 2))
    plain = ds.spde.fit("pressure", nugget=0.1, method="dense")
    assert "mean='linear'" in " ".join(plain.notes)
    chosen = ds.spde.autofit("pressure", nugget=0.1, nu=1, method="dense", calibrate=False)
    assert "Try a covariate" in " ".join(chosen.notes)


def test_a_warning_about_the_arguments_comes_once():
    ds = field(40).assign(old_censored=("site", np.arange(40) % 2))
    with pytest.warns(xspde.SPDEWarning, match="marks limits") as caught:
        ds.spde.autofit("u")
    assert sum("marks limits" in str(warning.message) for warning in caught) == 1
