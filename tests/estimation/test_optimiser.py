"""The optimiser's ways of stopping early, on functions whose tops are known."""

from types import SimpleNamespace

import numpy as np
import pytest

from xspde.estimation.optimiser import maximise

BOUNDS = np.full(2, -20.0), np.full(2, 20.0)


def optimise(value, gradient, information, start, **options):
    """The optimum, and how many values and how many derivatives it took."""
    counts = {"values": 0, "derivatives": 0}

    def objective(x):
        def derivatives():
            counts["derivatives"] += 1
            return gradient(x), information

        counts["values"] += 1
        return SimpleNamespace(position=x, value=value(x), derivatives=derivatives)

    found = maximise(objective, np.array(start, float), BOUNDS, tolerance=0.02, steps=50, **options)
    return found, counts["values"], counts["derivatives"]


def bowl(start, claimed=1000, **options):
    return optimise(
        lambda x: -500 * x @ x, lambda x: -1000 * x, claimed * np.eye(2), start, **options
    )


def test_a_short_last_step_can_go_untested():
    found, values, _ = bowl([0.2, -0.1], trusted=0.3)
    assert values == 1 and found.value == pytest.approx(0, abs=1e-3)
    np.testing.assert_allclose(found.position, 0, atol=1e-5)
    assert bowl([0.9, -0.1], trusted=0.3)[1] == 2


def test_expensive_derivatives_are_spared_only_if_the_gain_was_as_predicted():
    found, values, derivatives = bowl([0.1, -0.1], is_expensive=True)
    assert (values, derivatives) == (2, 1) and found.converged and found.value > -0.02
    found, values, _ = bowl([0.1, -0.1], claimed=1400, is_expensive=True)
    assert values > 2 and found.value > -0.02


def test_a_negligible_share_of_the_gain_is_left():
    exact, all_values, _ = bowl([5, 5], claimed=1400)
    found, values, _ = bowl([5, 5], claimed=1400, negligible=0.01)
    assert found.converged and values < all_values
    assert -0.02 * 25_000 < found.value < exact.value


def test_the_lacking_curvature_keeps_the_optimiser_from_swinging_along_a_ridge():
    def ridge(**options):
        return optimise(
            lambda x: -np.exp(-2 * x[0]) - 2 * x[0] - 5e3 * (x[1] - x[0]) ** 2,
            lambda x: [2 * np.exp(-2 * x[0]) - 2, 0] + 1e4 * (x[1] - x[0]) * np.array([1, -1]),
            1e4 * np.array([[1.0, -1], [-1, 1]]),
            [0.2, 0.5],
            **options,
        )

    found, values, _ = ridge(lacking=np.array([4.0, 0]))
    assert found.value == pytest.approx(-1, abs=0.02) and values <= 3 < ridge()[1]
