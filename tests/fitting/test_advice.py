"""Notes advise only what can be followed, and autofit's sentences agree with its table."""

import numpy as np
import pandas as pd
import pytest

from xspde.fitting.selection import transforms

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

X, Y = np.random.default_rng(0).uniform(0, 100, (2, 60))
NOISE = np.random.default_rng(1).normal(size=60)


def table(u):
    return pd.DataFrame({"x": X, "y": Y, "u": u})


@pytest.mark.parametrize(
    ("values", "options", "advised"),
    [
        (10 + NOISE, {}, True),
        (NOISE, {}, False),
        (np.exp(NOISE), {"transform": "log"}, False),
        (np.round(10 + 3 * NOISE), {"family": "poisson"}, False),
    ],
)
def test_a_transform_is_advised_only_where_one_can_be_added(values, options, advised):
    fit = table(values).spde.fit("u", method="dense", progress=False, **options)
    (note,) = (note for note in fit.notes if "spatial structure" in note)
    assert ("try a transform" in note) == advised


def test_each_remedy_for_a_long_range_makes_the_fit_likelier():
    data, options = table(X / 10 + 0.05 * NOISE), {"method": "dense", "progress": False}
    fit = data.spde.fit("u", **options)
    (note,) = (note for note in fit.notes if "times the extent" in note)
    for name, value in (("mean", "linear"), ("nu", "estimate")):
        assert f"{name}={value!r}" in note
        assert data.spde.fit("u", **options, **{name: value}).aic < fit.aic


def test_a_transform_that_scored_better_is_not_called_idle(monkeypatch):
    monkeypatch.setattr(transforms, "_WORST_CRPS", 0)
    skewed = table(np.exp(np.sin(X / 15) + np.cos(Y / 20) + 0.3 * NOISE))
    text = " ".join(repr(skewed.spde.autofit("u", nu=1, scales=1, progress=False)).split())
    assert "a transform scored better" in text and "gain from a transform" not in text
