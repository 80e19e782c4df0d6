"""`autofit` on data with wide gaps."""

import numpy as np
import pytest
import reference
import xarray as xr
from scipy.spatial import KDTree

from xspde import Model
from xspde.fitting.selection import gaps
from xspde.results.fit import fitted_of

SHORT = Model.from_matern("u", sd=1, range=0.04, nu=2)
LONG = Model.from_matern("u", sd=1.5, range=1)


def clouded(model, side=80, seed=0):
    grid = xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0, 1, side)))
    clouds = grid.spde.simulate(Model.from_matern("u", sd=1, range=0.25, nu=3), seed=100).u
    return grid.spde.simulate(model, seed=seed).where(clouds < clouds.quantile(0.6))


def gaps_of(ds, model):
    fitted = fitted_of(ds.spde.condition(model, nugget=0.05, method="neighbours"))
    return fitted, gaps.Gaps.of(fitted)


def test_even_sites_have_no_wide_gaps():
    assert gaps_of(reference.simulated(SHORT, n=300), SHORT)[1] is None
    speckled = clouded(SHORT).fillna(0).where(np.random.default_rng(0).random((80, 80)) < 0.6)
    assert gaps_of(speckled, SHORT)[1] is None


def test_hidden_sites_lie_as_deep_as_the_gaps_do():
    ds = clouded(SHORT)
    fitted, hidden = gaps_of(ds, SHORT)
    sites = fitted.inputs.data.points
    depths = KDTree(sites).query(fitted.inputs.where.points)[0]
    found = [
        KDTree(np.delete(sites, rows, axis=0)).query(sites[disc >= 0])[0]
        for rows, disc in hidden.rounds
    ]
    ratio = np.median(np.concatenate(found)) / np.median(depths[depths > 0])
    assert 0.5 < ratio < 1.5
    assert hidden.spanning_range > 4 * np.median(depths[depths > 0])
    assert gaps_of(ds, SHORT + Model.from_matern("u", sd=1, range=3))[1].spanning_range is None


def test_the_true_model_fills_hidden_gaps_clearly_better():
    ds = clouded(SHORT + LONG)
    true, hidden = gaps_of(ds, SHORT + LONG)
    fits = true, gaps_of(ds, SHORT)[0]
    scores = [hidden.scores(own.inputs, own.posterior.parameters) for own in fits]
    assert gaps.gain(*scores).is_clear and gaps.gain(*scores[::-1]).share < 0
    assert gaps.gain(scores[0], scores[0]) == (0, 0)


@pytest.mark.slow
@pytest.mark.parametrize(("gain", "is_taken"), [((0.05, 0.01), True), ((-0.05, 0.01), False)])
def test_autofit_takes_a_scale_as_wide_as_the_gaps_if_that_fills_them_better(
    gain, is_taken, monkeypatch
):
    monkeypatch.setattr(gaps, "gain", lambda scores, rival: gaps.Gain(*gain))
    ds = clouded(SHORT, side=64)
    ds += np.random.default_rng(0).normal(0, 0.1, ds.u.shape)
    fit = ds.spde.autofit(mean="constant", anisotropic=False, nu=2, varying=[])
    assert fit.selection.candidate.str.contains("as wide as the gaps").any()
    assert ("The gaps are wide" in fit.explanation) == ("range[u]@2" in fit.code) == is_taken
    assert eval(fit.code, {"ds": ds}).log_likelihood == pytest.approx(fit.log_likelihood)
