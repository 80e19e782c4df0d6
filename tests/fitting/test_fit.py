import itertools
import subprocess
import sys
from functools import partialmethod
from types import SimpleNamespace

import numpy as np
import pytest
import reference
import scipy.stats
import xarray as xr
from reference import PAIR, stacked
from tqdm import tqdm

import xspde
from xspde.common import collected_warnings
from xspde.estimation.uncertainty import Entry
from xspde.fitting import progress
from xspde.results import display

BOTH = ["pressure", "temperature"]


def assert_near(fit, log_likelihood, sd, ranges, correlation):
    assert fit.converged
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1.5)
    np.testing.assert_allclose(fit.model.sd, sd, rtol=0.1)
    np.testing.assert_allclose(fit.model.range, ranges, rtol=0.1)
    assert fit.model.correlation(0).values[0, 0, 1] == pytest.approx(correlation, abs=0.05)


def test_weather_matern(weather_fit):
    assert_near(weather_fit, -1268.13, [255.8, 2.58], [398, 159], -0.461)
    assert weather_fit.aic == pytest.approx(14 - 2 * weather_fit.log_likelihood)


@pytest.mark.slow_after_first
def test_weather_triangular(weather, backend):
    fit = weather.spde.fit(BOTH, mean="zero", structure="triangular")
    assert_near(fit, -1267.96, [265.5, 2.62], [419, 174], -0.518)
    assert fit.summary().loc["kappa[temperature,pressure]", "estimate"] == pytest.approx(
        9.56e-3, rel=0.1
    )


def test_the_units_of_the_data_do_not_matter(weather, weather_fit):
    fit = weather.assign(pressure=weather.pressure / 100).spde.fit(BOTH, mean="zero")
    assert fit.log_likelihood == pytest.approx(
        weather_fit.log_likelihood + 157 * np.log(100), abs=1e-4
    )
    np.testing.assert_allclose(fit.model.range, weather_fit.model.range, rtol=1e-5)
    np.testing.assert_allclose(
        fit.predict().pressure * 100, weather_fit.predict().pressure, atol=1e-2
    )


def test_the_units_and_origin_of_the_coordinates_do_not_matter():
    ds = reference.simulated(n=80)
    moved = ds.assign_coords(x=5e5 + 1e3 * ds.x, y=4.2e6 + 1e3 * ds.y).assign(v=1e-7 * ds.v + 1e-2)
    a, b = ds.spde.fit(), moved.spde.fit()
    np.testing.assert_allclose(b.model.range, 1e3 * a.model.range, rtol=1e-3)
    np.testing.assert_allclose(b.predict().v_sd, 1e-7 * a.predict().v_sd, rtol=1e-3)


def test_condition_repeats_the_fit(weather, weather_fit):
    again = weather.spde.condition(
        weather_fit.model, nugget=weather_fit.nugget, mean="zero", mesh=weather_fit.mesh
    )
    assert again.log_likelihood == pytest.approx(weather_fit.log_likelihood, abs=1e-6)
    xr.testing.assert_allclose(again.predict(), weather_fit.predict())


def test_a_known_truth_is_recovered_with_covariates_and_gaps():
    ds, rng = reference.simulated(n=500, nugget=[0.2, 0.3]), np.random.default_rng(5)
    ds["height"] = ("site", rng.uniform(0, 2000, 500))
    ds["u"] = (ds.u + 10 - 0.005 * ds.height).where(rng.random(500) < 0.7)
    ds["v"] = ds.v.where(rng.random(500) < 0.7)
    table = ds.spde.fit(["u", "v"], mean={"u": ["height"]}).summary()
    truth = {
        "range[u]": 0.3, "range[v]": 0.45, "sd[u]": 1, "sd[v]": 2, "correlation[u,v]": 0.6,
        "nugget[u]": 0.2, "nugget[v]": 0.3, "mean[u]": 10, "mean[u,height]": -0.005, "mean[v]": 0,
        "b[v,u]": PAIR.b[1, 0], "kappa[v,u]": PAIR.kappa[1, 0],
    }  # fmt: skip
    assert list(table.columns) == ["estimate", "sd", "lower", "upper"]
    assert ((table.lower < table.estimate) & (table.estimate < table.upper)).all()
    for name, value in truth.items():
        assert abs(table.estimate[name] - value) < 3 * table.sd[name], name


def test_independent_is_two_separate_fits():
    ds, mesh = reference.simulated(n=80), reference.small_mesh(25)
    both = ds.spde.fit(structure="independent", mesh=mesh)
    apart = [ds.spde.fit(name, mesh=mesh).log_likelihood for name in "uv"]
    assert both.log_likelihood == pytest.approx(sum(apart), abs=0.01)
    assert both.model.b[1, 0] == 0


@pytest.mark.parametrize(
    ("n", "reach", "nugget", "nu", "dim"),
    [
        (40, 0.3, 0.1, 1, 2), (400, 0.2, 0.1, 1, 2), (400, 0.2, 0.001, 1, 2), (200, 3, 0.02, 1, 2),
        (150, 0.08, 0.3, 1, 2), (200, 0.3, 0.02, 2, 2), (200, 0.4, 0.01, 3, 2),
        (80, 0.1, 0.01, 1.5, 1), (80, 0.2, 0.05, 0.5, 1),
    ],
)  # fmt: skip
@pytest.mark.slow_after_first
def test_default_cokriging_is_near_exact(n, reach, nugget, nu, dim):
    model = xspde.Model.from_matern(
        ["u", "v"], sd=[1, 2], range=reach, correlation=0.6, nu=nu, dim=dim
    )
    ds = reference.simulated(model, n + 300, nugget)
    ds = ds.where(xr.DataArray(np.arange(n + 300) < n, dims="site"))
    field = reference.covariance(model, reference.points_of(ds))
    design = np.kron(np.eye(2), np.ones((n + 300, 1)))
    _, mean, sd = reference.krige(field, nugget**2 * np.eye(len(field)), stacked(ds, "uv"), design)
    maps, new = ds.spde.condition(model, nugget=nugget).predict(), np.isnan(stacked(ds, "uv"))
    assert np.sqrt(np.mean(((stacked(maps, "uv") - mean) / sd)[new] ** 2)) < 0.15
    assert np.mean(np.abs(stacked(maps, "uv", "_sd") / sd - 1)[new] < 0.15) >= 0.9


def test_without_a_nugget_the_map_passes_through_the_data():
    ds = reference.simulated(n=50, nugget=0)
    maps = ds.spde.condition(PAIR, nugget=0).predict()
    np.testing.assert_allclose(maps.u, ds.u, atol=1e-5)
    assert maps.u_sd.max() < 1e-3


def test_noise_adds_the_nugget(weather_fit, weather):
    at = weather.spde.grid(shape=(4, 5))
    extra = (
        weather_fit.predict(at, noise=True).pressure_sd ** 2
        - weather_fit.predict(at).pressure_sd ** 2
    )
    np.testing.assert_allclose(extra, weather_fit.nugget.values[0] ** 2)


def test_results_keep_the_targets_layout_and_the_datas_units():
    ds = reference.simulated(n=30)
    ds.u.attrs.update(units="K", long_name="warmth")
    fit = ds.spde.condition(PAIR, nugget=0.1)
    at = xr.Dataset(
        {"mask": (("x", "y"), np.ones((3, 4)))},
        {"y": [0.9, 0.5, 0.4, 0.1], "x": [0.2, 0.3, 0.8], "level": 5},
    )
    maps = fit.predict(at, quantiles=[0.025, 0.5])
    assert maps.u.dims == ("x", "y") and maps.u_quantile.dims == ("quantile", "x", "y")
    assert maps.u.attrs == ds.u.attrs | {"ancillary_variables": "u_sd"}
    assert maps.u_sd.units == "K" and maps.level == 5
    single = fit.predict(xr.Dataset(coords={"x": 0.8, "y": 0.5}))
    assert single.u.item() == pytest.approx(maps.u.sel(x=0.8, y=0.5).item())
    np.testing.assert_allclose(maps.u_quantile[0], maps.u - 1.959964 * maps.u_sd, atol=1e-6)


def test_grid_covers_the_data(weather):
    grid = weather.spde.grid(shape=(20, 30))
    assert dict(grid.sizes) == {"lat": 20, "lon": 30} and not grid.data_vars
    assert (grid.lon.min(), grid.lat.max()) == (weather.lon.min(), weather.lat.max())
    np.testing.assert_allclose(np.diff(weather.spde.grid(spacing=11.1195).lat), 0.1, rtol=1e-4)


def test_a_fit_that_stops_early_says_so(weather):
    with pytest.warns(xspde.SPDEWarning, match="did not converge"):
        fit = weather.spde.fit(BOTH, max_steps=0)
    assert not fit.converged and "did NOT converge" in repr(fit)


def test_a_parameter_at_its_bound_says_so():
    ds = reference.simulated(n=60)
    ds["u"] = 5 * ds.x + 0.01 * ds.u + 1e3
    with pytest.warns(xspde.SPDEWarning, match=r"range\[u\] is at its bound"):
        fit = ds.spde.fit("u", mean="zero")
    assert "range[u] is at its bound" in fit._repr_html_()


def test_a_budget_that_cannot_resolve_the_field_warns():
    model = xspde.Model.from_matern(["u", "v"], sd=1, range=0.02)
    with pytest.warns(xspde.SPDEWarning, match="cannot resolve 'u'"):
        fit = reference.simulated(model, 200).spde.condition(model, nugget=0.1, max_nodes=500)
    assert len(fit.mesh.nodes) <= 500
    with pytest.warns(xspde.SPDEWarning, match="given mesh cannot resolve"):
        reference.simulated().spde.fit(mesh=reference.small_mesh())


def test_the_table_has_units_and_keeps_text_as_text():
    ds = reference.simulated(n=30).rename(u="<b>u</b>")
    ds["<b>u</b>"].attrs["units"], ds.x.attrs["units"] = "<i>K", "metres"
    fit = ds.spde.fit()
    line = next(line for line in repr(fit).splitlines() if line.startswith("range[v]"))
    assert "±" in line and line.endswith(" m")
    html = fit._repr_html_()
    assert "&lt;b&gt;u&lt;/b&gt;" in html and "&lt;i&gt;K" in html and "<b>" not in html


@pytest.mark.parametrize(
    ("entry", "interval"),
    [(Entry(2, 150, 1e-55, 1e65), "undetermined"), (Entry(1, 0.51, 1e-9, 2), "1e-09 to 2")],
)
def test_an_interval_without_a_useful_end_is_not_printed(entry, interval):
    assert display._line("range[u]", entry, "km").interval == interval


def test_progress_is_told_and_can_stop_the_fit(weather):
    seen = []

    def stop(step):
        seen.append(step)
        if step.number == 3:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        weather.spde.fit(BOTH, progress=stop)
    assert len(seen) == 3 and seen[2].log_likelihood > seen[0].log_likelihood


def test_importing_is_light():
    heavy = {"numba", "ipywidgets", "bqplot", "matplotlib"}
    code = f"import sys, xspde; print(sorted({heavy} & set(sys.modules)))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "[]"


def test_progress_gives_the_stage_and_the_time_left(monkeypatch, capsys):
    monkeypatch.setattr(progress, "DELAY", 0)
    monkeypatch.setattr(tqdm, "__init__", partialmethod(tqdm.__init__, mininterval=0))
    ticks = itertools.count()
    monkeypatch.setattr(progress, "time", SimpleNamespace(perf_counter=lambda: next(ticks)))
    ds, steps = reference.simulated(n=900)[["u"]], []
    ds.spde.fit(progress=steps.append, method="sparse")
    assert steps[0].seconds_left is None and steps[0].nodes < steps[-1].nodes
    last_stage = [step.seconds_left for step in steps if step.nodes == steps[-1].nodes]
    assert last_stage == [2] + [1] * (len(last_stage) - 1)
    ds.spde.fit(method="sparse")
    shown = capsys.readouterr().err
    assert "fitting, stage 1 of " in shown and "about 00:02 left" in shown


def test_an_early_stage_does_not_end_where_a_prior_rules_it_out():
    ds = reference.simulated(n=900, nugget=0.3)[["u"]]
    fit = ds.spde.fit(method="sparse")
    for share in (0.9, 0.97):
        most = share * fit.summary().estimate["nugget[u]"]
        prior = {"nugget[u]": scipy.stats.uniform(0, most)}
        with collected_warnings():
            bounded = ds.spde.fit(method="sparse", prior=prior)
        assert 0.9 * most < bounded.summary().estimate["nugget[u]"] <= most
