"""The likelihood has several peaks in a shift."""

import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import xspde
from xspde.estimation import peaks
from xspde.parameters.field import lags

ROWS = ["shift_x[v]", "shift_y[v]"]


def shifted_pair(seed, sites):
    """Matérn fields with a range of 35, and the true shift."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, 100, (sites, 2))
    shift, correlation = rng.uniform(-12, 12, 2), rng.choice([0.6, 0.85, -0.8])
    both = np.vstack([points, points - shift])
    scaled = np.linalg.norm(both[:, None] - both, axis=-1) * np.sqrt(8) / 35 + 1e-9
    root = np.linalg.cholesky(scaled * special.k1(scaled) + 1e-7 * np.eye(2 * sites))
    a, b = (root @ rng.normal(size=(2 * sites, 2))).T
    u = a[:sites] + 0.3 * rng.normal(size=sites)
    v = correlation * a[sites:] + np.sqrt(1 - correlation**2) * b[sites:]
    v += 0.3 * rng.normal(size=sites)
    return pd.DataFrame({"x": points[:, 0], "y": points[:, 1], "u": u, "v": v}), shift


def fit(table, **options):
    return table.spde.fit(["u", "v"], method="dense", progress=False, **options)


@pytest.mark.filterwarnings("ignore:The shift of .* is not determined")
@pytest.mark.parametrize(("seed", "sites"), [(1, 50), (29, 100)])
@pytest.mark.slow_after_first
def test_the_search_ends_at_least_as_high_as_the_true_shift(seed, sites):
    """One run from the best match of local detail ends 10 lower on these data."""
    table, shift = shifted_pair(seed, sites)
    found = fit(table, asymmetric=True)
    truth = fit(table, asymmetric=True, fixed=dict(zip(ROWS, shift, strict=True)))
    assert found.log_likelihood > max(truth.log_likelihood, fit(table).log_likelihood)
    rows = found.summary().loc[ROWS]
    assert (abs(rows.estimate - shift) < 3 * rows.sd).all()
    assert not any("peak" in note for note in truth.notes)


def test_the_search_starts_only_where_a_prior_allows():
    prior = {"shift_y[v]": stats.uniform(20, 5), "correlation[u,v]": stats.uniform(-0.3, 0.6)}
    with warnings.catch_warnings(action="ignore", category=xspde.SPDEWarning):
        found = fit(shifted_pair(29, 100)[0], asymmetric=True, prior=prior).summary().estimate
    assert 20 <= found["shift_y[v]"] <= 25 and abs(found["correlation[u,v]"]) <= 0.3


def test_data_too_large_for_several_runs_start_at_their_best_match(monkeypatch):
    monkeypatch.setattr(peaks, "_RUNS", ())
    monkeypatch.setattr(lags, "_FIRST_SITES", 40)
    table, shift = shifted_pair(2, 200)
    found = fit(table, asymmetric=True).summary().loc[ROWS]
    np.testing.assert_allclose(found.estimate, shift, atol=3)


def test_a_periodic_pattern_gets_a_warning_and_an_interval_over_its_peaks():
    rng = np.random.default_rng(0)
    x = rng.uniform(0, 100, 120)
    u, v = np.sin(2 * np.pi * (x - np.array([[0], [2.5]])) / 10) + 0.3 * rng.normal(size=(2, 120))
    table = pd.DataFrame({"x": x, "u": u, "v": v})
    with pytest.warns(xspde.SPDEWarning, match="shift of 'v' is not determined"):
        row = fit(table, coords=("x",), asymmetric=True).summary().loc["shift_x[v]"]
    # A quarter of a period either way fits, with opposite signs of the correlation.
    assert row.iloc[2] < -2.3 and row.iloc[3] > 2.3 and row.sd > 0.5
