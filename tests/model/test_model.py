import pickle

import numpy as np
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from scipy import special

from xspde import Model


def matern(h, sd, reach, nu):
    x = np.sqrt(8 * nu) * h / reach
    return sd**2 * 2.0 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)


def test_the_papers_pair():
    model = Model(["u", "v"], b=[[1, 0], [-1, 1]], kappa=[[0.15, 0], [0.5, 0.3]])
    covariance = model.covariance([0, 5])
    assert covariance.dims == ("distance", "variable_i", "variable_j")
    expected = [
        [3.536777, 8.046261, 8.046261, 19.914289],
        [2.518840, 6.271847, 6.271847, 16.099372],
    ]
    np.testing.assert_allclose(covariance.values.reshape(2, 4), expected, atol=1e-6)
    assert model.range.sel(variable="u") == pytest.approx(np.sqrt(8) / 0.15)


def test_the_papers_triple():
    model = Model(
        list("uvw"), b=[[1, 0, 0], [0.8, 1, 0], [1, 0.9, 1]],
        kappa=[[0.5, 0, 0], [0.6, 0.4, 0], [0.5, 1, 0.3]], noise_alpha=1,
    )  # fmt: skip
    expected = [0.636620, -0.884580, 2.824160, 3.902097, -15.496312, 105.726851]
    np.testing.assert_allclose(
        model.covariance(0).values[0][np.tril_indices(3)], expected, atol=1e-6
    )


@pytest.mark.parametrize(
    ("dim", "nu", "reach"),
    [
        (2, 1, [2, 5]), (2, 2, 3), (2, 3, [2, 3]), (2, [1, 3], [4, 2]), (2, 4, 1e5),
        (1, 0.5, 3), (1, 1.5, [1e-3, 2e-3]), (3, 0.5, [2, 3]), (3, 1.5, 2),
    ],
)  # fmt: skip
def test_from_matern_is_exact(dim, nu, reach):
    model = Model.from_matern(
        ["u", "v"], sd=[2, 1e-3], range=reach, correlation=-0.5, nu=nu, dim=dim
    )
    nu, reach = np.broadcast_to(nu, 2), np.broadcast_to(reach, 2)
    h = reach[0] * np.array([1e-4, 0.1, 1, 3])
    for j, sd in enumerate([2, 1e-3]):
        actual = model.covariance(h).values[:, j, j]
        np.testing.assert_allclose(actual, matern(h, sd, reach[j], nu[j]), atol=1e-7 * sd**2)
    np.testing.assert_allclose(model.range, reach)
    np.testing.assert_allclose(model.nu, nu)
    assert model.correlation(0).values[0, 0, 1] == pytest.approx(-0.5)


@given(st.floats(-0.45, 0.6), st.floats(0.7, 1.4), st.floats(-6, 6), st.permutations(range(3)))
def test_the_order_of_matern_variables_does_not_matter(rho, ratio, scale, order):
    names, sd = np.array(list("uvw")), np.array([1, 10**scale, 3])
    reach = 10**scale * np.array([1, ratio, 1.1])
    first = Model.from_matern(names, sd=sd, range=reach, correlation=rho)
    second = Model.from_matern(names[order], sd=sd[order], range=reach[order], correlation=rho)
    a, b = (model.correlation([0, reach[0] / 2]) for model in (first, second))
    np.testing.assert_allclose(a, b.sel(variable_i=names, variable_j=names), atol=1e-8)


def test_range_of_a_margin_that_is_not_matern():
    model = Model(["u", "v"], b=[[1, 0], [-1, 1]], kappa=[[0.15, 0], [0.5, 0.3]])
    there = model.correlation(model.range.values[1]).values[0, 1, 1]
    assert there == pytest.approx(matern(1, 1, 1, 1))
    nearly = Model(["u", "v"], b=[[1, 0], [-1, 1]], kappa=[[0.15, 0], [0.150001, 0.3]])
    assert nearly.range.values[1] == pytest.approx(np.sqrt(8) / 0.3, rel=1e-4)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"b": [[1, 0], [1, 0]]}, "only zeros for 'v'"),
        ({"b": [[1, 1], [1, 1]]}, "singular"),
        ({"b": [[1, 0.8], [0.8, 1]], "kappa": [[1, 2], [2, 1]]}, "singular.*wavenumber"),
        ({"kappa": [[0, 0], [1, 1]]}, "singular"),
        ({"kappa": -1}, "not negative"),
        ({"alpha": 3, "noise_alpha": 1}, "has white noise"),
        ({"alpha": [[1.5, 0], [2, 2]]}, "each column one order"),
        ({"alpha": 1.5, "b": [[1, 0.1], [0.5, 1]]}, "is triangular"),
        ({"alpha": 1.1}, "nu from 0.2 to 4"),
        ({"alpha": np.nan}, "alpha is"),
        ({"alpha": 0}, "white noise"),
        ({"alpha": 0, "noise_alpha": 1}, "infinite variance"),
        ({"alpha": [[2, 0], [4, 2]]}, "'v' has infinite variance"),
        ({"b": [1, 2, 3]}, "shape"),
        ({"b": [[np.nan, 0], [0, 1]]}, "finite"),
        ({"noise_alpha": 1, "noise_kappa": 0}, "noise_kappa of 'u'"),
        ({"dim": 4}, "dim"),
    ],
)
def test_invalid_systems_are_refused(given, words):
    with pytest.raises(ValueError, match=words):
        Model(["u", "v"], **{"b": [[1, 0], [0.5, 1]], "kappa": 1} | given)


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"range": [1, 10], "correlation": 0.9}, r"between ±0\.465"),
        ({"correlation": 1}, "between"),
        ({"nu": [1, 4.5]}, "nu=4.5 of 'v'.*from 0.2 to 4"),
        ({"nu": [0.2, 4], "correlation": 0.9}, "between"),
        ({"sd": [1, 0]}, "sd of 'v'"),
    ],
)
def test_unattainable_margins_say_what_is(given, words):
    with pytest.raises(ValueError, match=words):
        Model.from_matern(["u", "v"], **{"sd": 1, "range": 1} | given)


def test_inconsistent_correlations():
    with pytest.raises(ValueError, match=r"less than 0\.625"):
        Model.from_matern(list("uvw"), sd=1, range=1, correlation=-0.8)


def test_a_model_is_a_value():
    b = np.array([[1.0, 0], [0.5, 1]])
    model = Model(["u", "v"], b=b, kappa=[[1, np.nan], [2, 3]])
    b[1, 0] = model.b[1, 0] = 9
    assert model.b[1, 0] == 0.5
    with pytest.raises(AttributeError):
        model.b = b
    assert eval(repr(model)) == pickle.loads(pickle.dumps(model)) == model
    assert len({model, eval(repr(model))}) == 1


def test_labelled_arguments_are_read_by_name():
    given = Model.from_matern(
        list("uvw"),
        sd=[1, 2, 3],
        range=[4, 5, 6],
        correlation=[[1, 0.1, 0.2], [0.1, 1, 0.3], [0.2, 0.3, 1]],
    )
    names, correlation = list("wuv"), given.correlation(0)[0]
    shift = xr.DataArray([[0, 0], [1, 0], [0, 2]], {"variable": list("uvw")}, ("variable", "axis"))
    model = Model.from_matern(names, sd=given.sd, range=given.range, correlation=correlation)
    np.testing.assert_allclose([model.sd, model.range], [[3, 1, 2], [6, 4, 5]])
    np.testing.assert_allclose(model.correlation(0)[0, 0], [1, 0.2, 0.3])
    shifted = Model.from_matern(names, sd=1, range=1, shift=shift)
    np.testing.assert_array_equal(shifted.shift, [[0, 2], [0, 0], [1, 0]])
    renamed = Model.from_matern(list("abc"), sd=given.sd, range=1)
    np.testing.assert_allclose(renamed.sd, [1, 2, 3])


@pytest.mark.parametrize(
    ("variables", "given", "names"),
    [
        (["u", "v", "u"], {}, ("u",)),
        (["u", "v"], {"noise_alpha": {"u": 0, "w": 0}}, ("v", "w")),
        (["u", "v"], {"shift": {"w": [0, 1]}}, ("w",)),
        (["u", "v"], {"b": 1}, ("u", "v")),
    ],
)
def test_a_refusal_names_its_variables(variables, given, names):
    with pytest.raises((ValueError, KeyError)) as caught:
        Model(variables, **{"b": np.eye(2), "kappa": 1} | given)
    assert caught.value.names == names
