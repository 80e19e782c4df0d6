"""A note on a parameter at its bound is true for that bound, and for the estimate beside it."""

import numpy as np
import pytest
import xarray as xr

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

X, Y = np.random.default_rng(0).uniform(0, 100, (2, 30))
SCALED = np.hypot(X[:, None] - X, Y[:, None] - Y) / 12
ROOT = np.linalg.cholesky((1 + SCALED) * np.exp(-SCALED) + 1e-8 * np.eye(30))


def fit(values, **options):
    arrays = {name: (("site", "year")[: own.ndim], own) for name, own in values.items()}
    ds = xr.Dataset(arrays, {"x": ("site", X), "y": ("site", Y)})
    return ds.spde.fit(method="dense", progress=False, **options)


def said(found, row):
    (note,) = (note for note in found.notes if note.startswith(f"{row} is at"))
    return note, found.summary().estimate[row]


def fields(rng, count=8):
    return ROOT @ rng.normal(size=(30, count)) + 0.3 * rng.normal(size=(30, count))


def test_a_shared_persistent_pattern_is_not_said_to_be_absent():
    rng = np.random.default_rng(0)
    shared = 3 * ROOT @ rng.normal(size=(30, 1))
    found = fit({name: shared + fields(rng) for name in "uv"}, persistent=True)
    note, correlation = said(found, "correlation[u,v]@persistent")
    assert "share them" in note and correlation > 0.95
    assert not any("persistent=False" in note for note in found.notes)


def test_a_time_scale_says_which_end_it_reached():
    rng = np.random.default_rng(1)
    pattern, noise = ROOT @ rng.normal(size=(30, 1)), 0.1 * rng.normal(size=(30, 8))
    options = {"time": "year", "persistent": False}
    note, scale = said(fit({"u": pattern + noise}, **options), "time_scale[u]")
    assert "hardly changes" in note and "new at each" not in note and scale > 100
    flipping = pattern * (-1) ** np.arange(8) + noise
    note, scale = said(fit({"u": flipping}, **options), "time_scale[u]")
    assert "new at each time" in note and "hardly" not in note and scale < 0.2


@pytest.mark.parametrize("options", [{"nu": "estimate"}, {"structure": "parsimonious"}])
def test_a_smoothness_at_its_top_advises_no_simpler_model(options):
    noise = 0.01 * np.random.default_rng(2).normal(size=(2, 30))
    waves = {"u": np.sin(X / 25) + noise[0], "v": np.cos(Y / 25) + noise[1]}
    found = fit(waves, **options)
    note, nu = said(found, "nu[u]")
    assert "as smooth as" in note and "simpler" not in note and nu > 2
    assert fit(waves).aic > found.aic + 10


def test_a_range_at_its_top_advises_no_trend_that_the_mean_has():
    bowl = (X - 50) ** 2 + (Y - 50) ** 2 + np.random.default_rng(3).normal(size=30)
    found = fit({"u": bowl}, mean="linear", fixed={"sd[u]": 1e6})
    note, range_ = said(found, "range[u]")
    assert "upper" in note and "noise" not in note and range_ > 1000
    assert not any("mean='linear'" in note for note in found.notes)


def test_a_power_at_its_bottom_is_the_log():
    values = {"u": np.exp(np.exp(fields(np.random.default_rng(4)) / 2))}
    found = fit(values, transform="boxcox")
    note, power = said(found, "power[u]")
    assert "is the log" in note and power < 0.01
    assert fit(values, transform="log").aic < found.aic


def test_a_tweedie_with_zeros_is_not_sent_to_a_family_that_refuses_them():
    rng = np.random.default_rng(5)
    events = rng.poisson(np.exp(ROOT @ rng.normal(size=(30, 4))))
    note, power = said(fit({"u": 0.7 * events}, family="tweedie"), "tweedie_power[u]")
    assert "like the mean" in note and "'" not in note and power < 1.06
