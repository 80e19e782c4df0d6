"""The colour scale spans the measurements and the bulk of a map, and marks what it leaves out."""

import numpy as np
import pytest

from xspde.plotting.colours import Limits, colour_limits, spread_limits

NORMAL = np.random.default_rng(0).normal(size=160_000)
SITES = NORMAL[:155]


def test_many_cells_do_not_outvote_the_sites():
    cells, sites = 900 * np.exp(0.5 * NORMAL), 300 * np.exp(0.8 * SITES)
    limits = colour_limits(cells, sites)
    assert limits.logarithmic and limits.low == sites.min() and limits.high >= sites.max()
    assert 0.4 < limits.share(np.median(sites)) < 0.6
    assert np.mean(cells > limits.high) == pytest.approx(0.02, abs=1e-4)
    assert limits.extend == "max"


def test_only_the_extremes_of_many_measurements_lie_beyond():
    limits = colour_limits(NORMAL / 2, NORMAL[:5000])
    assert not limits.logarithmic and limits.extend == "both"
    assert np.sum(NORMAL[:5000] < limits.low) == np.sum(NORMAL[:5000] > limits.high) == 10


def test_mostly_zeros_get_a_log_scale_and_the_lowest_colour():
    counts = np.floor(np.exp(2 * SITES - 1))
    assert np.median(counts) == 0
    limits = colour_limits(np.exp(NORMAL), counts)
    assert limits.logarithmic and limits.under and limits.high == counts.max()
    shares = limits.norm()(counts)
    assert not np.ma.is_masked(shares) and (shares[counts > 0] > 0.1).all()
    np.testing.assert_allclose(shares, limits.share(counts), atol=1e-12)


def test_a_skewed_sd_is_logarithmic_at_any_magnitude():
    sd = np.exp(NORMAL)
    plain, tiny = colour_limits(sd), colour_limits(1e-9 * sd)
    assert plain.logarithmic and plain.share(np.median(sd)) == pytest.approx(0.5, abs=0.02)
    np.testing.assert_allclose(tiny.share(1e-9 * sd), plain.share(sd), atol=1e-9)


def test_presences_have_a_linear_scale():
    assert colour_limits(np.exp(NORMAL - 6), SITES > 1.5) == Limits(0, 1)


@pytest.mark.parametrize(
    "values", [[], [np.nan], [0, 0], [1e-9] * 3, [-3], [5, 5 + 1e-14], [0] * 2000 + [7]]
)
def test_the_scale_is_never_degenerate(values):
    values = np.array(values, float)
    for limits in colour_limits(values), colour_limits(None, values), colour_limits(values, values):
        assert limits.low < limits.high and limits.extend == "neither"
        assert limits.high < 1e-8 or 1e-9 not in values


def test_marking_keeps_the_ends():
    marked = Limits(1, 9, True, under=True).marking(None, np.array([np.nan, 1, 10]))
    assert marked == Limits(1, 9, True, under=False, over=True)


def test_a_log_scale_must_spread_the_values_better():
    amounts = np.abs(NORMAL[:3000]) ** 1.2  # many are tiny, and would take up the bar
    assert np.median(amounts) < 0.2 * np.quantile(amounts, 0.998)
    assert not colour_limits(None, amounts).logarithmic


def test_an_sd_that_hardly_varies_has_nearly_one_colour():
    sds = 2 + 1e-3 * NORMAL
    limits = spread_limits(sds)
    assert np.ptp(limits.share(sds)) < 0.1 and limits.extend == "neither"
    assert spread_limits(np.exp(NORMAL)) == colour_limits(np.exp(NORMAL))
