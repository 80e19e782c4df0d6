"""Intervals hold on small surveys, and a fit says where they do not."""

import re

import counted
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

import xspde
from xspde import Model, SPDEWarning
from xspde.parameters import weak

FIELD = Model.from_matern("u", sd=1, range=0.4)


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")  # ten sites often show no structure
@pytest.mark.slow
def test_ten_sites_are_covered():
    inside = []
    for seed in range(30):
        truth = reference.simulated(FIELD, 60, nugget=0, seed=seed)
        noise = xr.DataArray(np.random.default_rng(seed).normal(0, 0.3, 60), dims="site")
        fit = (truth + noise).isel(site=slice(10)).spde.fit(calibrate=True, method="dense")
        found = fit.predict(truth)
        inside.append((abs(found.u - truth.u) < 1.96 * found.u_sd)[10:].mean())
    assert 0.9 < np.mean(inside) < 0.985


def test_a_plain_fit_of_few_values_warns_and_a_calibrated_one_does_not():
    ds = reference.simulated(Model.from_matern("u", sd=1, range=1), 18, nugget=0.1)
    with pytest.warns(SPDEWarning, match="only 18 values, too few .* calibrate=True"):
        ds.spde.fit(method="dense")
    assert not any("too few" in note for note in ds.spde.autofit(method="dense").notes)


def test_widening_scales_the_sds_by_the_formula_and_leaves_the_map(monkeypatch, tmp_path):
    monkeypatch.setattr(weak, "MOST_VALUES", 0)
    ds = reference.simulated(FIELD, 40, nugget=0.3)
    plain, wide = (
        ds.spde.fit(mean="linear", method="dense", calibrate=choice) for choice in (False, True)
    )
    factor, grid = np.sqrt(1 + 2 * 3 / 40 + 3 / 37), ds.spde.grid(shape=5)
    rows = ["sd[u]", "nugget[u]"]
    np.testing.assert_allclose(
        wide.summary().estimate[rows], factor * plain.summary().estimate[rows]
    )
    np.testing.assert_allclose(wide.predict(grid).u, plain.predict(grid).u, atol=1e-6)
    np.testing.assert_allclose(
        wide.predict(grid).u_sd, factor * plain.predict(grid).u_sd, rtol=1e-6
    )
    wide.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(
        *(fit.cross_validate(2, refit=True) for fit in (wide, xspde.open_fit(tmp_path / "fit.nc")))
    )


def test_what_is_held_is_not_widened():
    ds = reference.simulated(n=40)
    fit = ds.spde.fit(nugget={"u": 0.2}, fixed={"sd[v]": 2}, calibrate=True, method="dense")
    assert fit.nugget.sel(variable="u") == pytest.approx(0.2)
    assert fit.model.sd.sel(variable="v") == pytest.approx(2)


def test_the_weak_priors_give_way_to_data_without_noise():
    ds = reference.simulated(Model.from_matern("u", sd=1, range=1, nu=2), 150, nugget=0)
    assert ds.spde.fit(nu=2, calibrate=True, method="dense").nugget < 0.01


def test_presences_get_the_better_approximation_or_a_note():
    ds = counted.simulated("binomial", 200, sizes=1)
    plain, calibrated = (
        ds.spde.fit("u", family="binomial", method="dense", calibrate=choice)
        for choice in (False, True)
    )
    assert any("too narrow" in note for note in plain.notes)
    assert not any("Laplace" in note for note in calibrated.notes)
    assert calibrated.model.sd > plain.model.sd


def record(sites, count):
    points = np.random.default_rng(0).random((sites, 2))
    values = reference.draw(reference.PAIR, points, 0.2, seed=1, size=count)["u"]
    return reference.stations(points).assign(u=(("site", "when"), values))


def test_one_stormy_replicate_is_named():
    ds = record(60, 12).assign_coords(when=2000 + np.arange(12))
    assert not ds.spde.fit(method="dense").notes
    stormy = ds * xr.where(ds.when == 2004, 5, 1)
    assert re.search(
        "in some replicates: .* at when 2004", " ".join(stormy.spde.fit(method="dense").notes)
    )


def test_a_stormy_season_is_named():
    ds = record(20, 96).assign_coords(when=pd.date_range("2000-01-01", periods=96, freq="MS"))
    with pytest.warns(SPDEWarning, match=r"in some seasons: .* about when 200\d-01"):
        (ds * xr.where(ds.when.dt.month == 1, 4, 1)).spde.fit(time="when", persistent=False)


def test_a_noisy_station_is_named():
    ds = record(60, 60)
    ds.u[7] += np.random.default_rng(0).normal(0, 2, 60)
    note = ds.spde.fit(method="dense").notes[0]
    assert re.search(f"at some stations: .* x {ds.x[7].item():.6g}", note)


def test_groups_that_are_covered_alike_get_no_note_on_their_coverage():
    points = np.random.default_rng(0).random((200, 2))
    present = np.hypot(*(points - 0.2).T) < 0.2
    with pytest.warns(SPDEWarning, match="exactly zero"):
        fit = reference.stations(points, u=1.0 * present).spde.fit(nugget=0.4, method="dense")
    assert not any("too narrow or too wide" in note for note in fit.notes)
