"""`SPDERegressor`, by scikit-learn's own checks and against `autofit`."""

import numpy as np
import pandas as pd
import pytest

pytest.importorskip("sklearn")

from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

from xspde.sklearn import SPDERegressor

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")


def survey():
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.random((70, 3)), columns=["a", "x", "y"])
    table["soil"] = rng.choice(["clay", "sand"], 70)
    u = 2 * table.a + np.sin(4 * table.x) + (table.soil == "clay") + rng.normal(0, 0.1, 70)
    return table, u


@pytest.mark.slow
def test_it_passes_the_estimator_checks():
    results = check_estimator(SPDERegressor(), on_fail=None, on_skip=None)
    assert len(results) > 40
    assert {
        own["check_name"]: own["exception"] for own in results if own["status"] == "failed"
    } == {}


def test_it_predicts_new_measurements_as_autofit_does():
    table, u = survey()
    mean, sd = SPDERegressor().fit(table[:50], u[:50]).predict(table[50:], return_std=True)
    fit = table[:50].assign(u=u).spde.autofit("u", covariates=["a", "soil"])
    expected = fit.predict(table[50:], noise=True)
    np.testing.assert_allclose([mean, sd], [expected.u, expected.u_sd])


def test_an_array_has_its_coordinates_by_position():
    table, u = survey()
    numbers = table.assign(soil=table.soil == "clay").to_numpy(float)
    assert cross_val_score(SPDERegressor((1, 2), auto=False), numbers, u, cv=2).min() > 0.8
    with pytest.raises(ValueError, match="no coordinate 'lon'"):
        SPDERegressor(("lon", "lat")).fit(table, u)
