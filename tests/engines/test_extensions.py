"""Several scales, anisotropy and asymmetry."""

import numpy as np
import pytest
import reference
import xarray as xr
from reference import PAIR, stacked
from scipy import linalg

import xspde
from xspde import Model

BASE = {"sd": [1, 2], "range": [0.3, 0.45], "correlation": 0.7}
TURNED = Model.from_matern(["u", "v"], anisotropy=(3, 30), **BASE)
SHIFTED = Model.from_matern(["u", "v"], shift={"v": (0.08, -0.05)}, **BASE)
SHORT = Model.from_matern(["u", "v"], sd=0.6, range=0.07, correlation=-0.6)
SUM = SHORT + Model.from_matern(["u", "v"], sd=1.5, range=0.8, correlation=0.8)
MODELS = {"anisotropic": TURNED, "asymmetric": SHIFTED, "scales": SUM}


def test_the_conventions():
    along, across = (np.array([np.cos(a), np.sin(a)]) for a in np.radians([30, 120]))
    plain = Model.from_matern(["u", "v"], **BASE)
    expected = plain.covariance([0.1, 0.1]).values
    np.testing.assert_allclose(
        TURNED.covariance(lag=[0.1 * 3**0.5 * along, 0.1 / 3**0.5 * across]), expected
    )
    peak, mirrored = SHIFTED.correlation(lag=[[0.08, -0.05], [-0.08, 0.05]]).values
    assert peak[0, 1] == pytest.approx(0.7) == mirrored[1, 0] and peak[1, 0] < 0.5
    np.testing.assert_allclose(SUM.covariance(0.1), sum(own.covariance(0.1) for own in SUM.scales))
    with pytest.raises(ValueError, match="lag="):
        TURNED.covariance(0.1)
    for model in MODELS.values():
        assert eval(repr(model)) == model and len(model.plot("ellipse").axes[0].lines) == 2 * len(
            model.scales
        )


def test_the_covariance_equals_a_fourier_sum():
    model = Model(
        ["u", "v"],
        b=[[1, 0], [-1, 2]],
        kappa=[[1, 0], [1.5, 0.8]],
        noise_alpha=1,
        anisotropy=(2, 60),
        shift={"v": (1, 0.5)},
    )
    k = np.stack(np.meshgrid(*[np.arange(-40, 40, 0.1)] * 2), axis=-1).reshape(-1, 2)
    axes = np.array([[0.5, 0.75**0.5], [-(0.75**0.5), 0.5]]) * [[2**0.5], [2**-0.5]]
    spectrum = model.spectrum(np.linalg.norm(k @ axes.T, axis=1)).values[:, 0, 1]
    for lag in ([0, 0], [1, 0.5], [-1, 2]):
        expected = spectrum @ np.cos(k @ np.subtract(lag, [1, 0.5])) * 0.01
        assert model.covariance(lag=lag).values[0, 0, 1] == pytest.approx(expected, abs=1e-7)


def discrete(model, meshes, points):
    """A Q⁻¹ Aᵀ summed over the scales, with each variable read at its shifted place."""
    total = 0
    for scale, mesh in zip(model.scales, meshes, strict=False):
        ratio, angle = scale.anisotropy or (1, 0)
        c, s = np.cos(np.radians(angle)), np.sin(np.radians(angle))
        turn = np.array([[c, -s], [s, c]])
        q = reference.precision(mesh, scale, turn @ np.diag([ratio, 1 / ratio]) @ turn.T)
        shifts = np.zeros((2, 2)) if model.shift is None else model.shift
        a = linalg.block_diag(*(reference.projector(mesh, points - shift) for shift in shifts))
        total = total + a @ np.linalg.solve(q, a.T)
    return total


@pytest.mark.parametrize("name", [*MODELS, "all"])
def test_predictions_and_validation_equal_dense_ones(name, backend):
    shift = {"shift": SHIFTED.shift}
    model = (
        MODELS.get(name)
        or Model.from_matern(
            ["u", "v"], sd=1, range=0.2, nu=2, correlation=0.4, anisotropy=(2, 100), **shift
        )
        + SHIFTED
    )
    meshes = [reference.small_mesh(11), reference.small_mesh(7, 1)][: len(model.scales)]
    ds = reference.simulated(n=30)
    ds = ds.where(ds.site < 22)
    field, noise = discrete(model, meshes, reference.points_of(ds)), 0.04 * np.eye(60)
    values, design = stacked(ds, "uv"), np.kron(np.eye(2), np.ones((30, 1)))
    expected = reference.krige(field, noise, values, design)
    fit = ds.spde.condition(model, nugget=0.2, mesh=meshes, submesh=False)
    maps = fit.predict(by_scale=True)
    assert fit.log_likelihood == pytest.approx(expected[0], abs=1e-8)
    np.testing.assert_allclose(stacked(maps, "uv"), expected[1], atol=1e-8)
    np.testing.assert_allclose(stacked(maps, "uv", "_sd"), expected[2], rtol=1e-8)
    np.testing.assert_allclose(
        maps.u_scale.sum("scale") + fit.summary().estimate["mean[u]"], maps.u, atol=1e-8
    )

    values[[3, 33]] = np.nan
    _, mean, sd = reference.krige(field, noise, values, design)
    checks = fit.cross_validate("site").isel(site=3)
    np.testing.assert_allclose(
        [checks.v, checks.v_sd], [mean[33], np.hypot(sd[33], 0.2)], atol=1e-8
    )


def test_one_scale_equals_its_dense_part():
    ds, meshes = reference.simulated(n=25), [reference.small_mesh(11), reference.small_mesh(7, 1)]
    points = reference.points_of(ds)
    first, whole = discrete(SHORT, meshes, points), discrete(SUM, meshes, points)
    _, mean, sd = reference.krige(first, whole - first + 0.04 * np.eye(50), stacked(ds, "uv"))
    fit = ds.spde.condition(SUM, nugget=0.2, mean="zero", mesh=meshes, submesh=False)
    maps = fit.predict(by_scale=True).sel(scale=1)
    np.testing.assert_allclose(
        [stacked(maps, "uv", "_scale"), stacked(maps, "uv", "_scale_sd")], [mean, sd], atol=1e-8
    )


@pytest.mark.parametrize("gridded", [True, False])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.slow_after_first
def test_draws_have_the_covariance(name, gridded):
    grid = xr.Dataset(coords={"x": np.linspace(0, 0.4, 21), "y": np.linspace(0.3, 0, 16)})
    pick = {
        "x": xr.DataArray([0, 4, 4, 8, 20], dims="site"),
        "y": xr.DataArray([8, 10, 5, 13, 0], dims="site"),
    }
    model, sites = MODELS[name], grid.isel(pick)
    draws = (grid if gridded else sites).spde.simulate(model, size=1200, seed=0)
    draws = draws.isel(pick) if gridded else draws
    values, expected = (
        np.hstack([draws.u, draws.v]),
        reference.covariance(model, reference.points_of(sites)),
    )
    sd = np.sqrt(expected.diagonal())
    assert np.abs((values.T @ values / 1200 - expected) / np.outer(sd, sd)).max() < 4 * np.sqrt(
        2 / 1200
    )


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "option", "truth"),
    [
        ("anisotropic", True, {"ratio": 3, "angle": 30, "range[u]": 0.3}),
        ("asymmetric", True, {"shift_x[v]": 0.08, "shift_y[v]": -0.05, "correlation[u,v]": 0.7}),
        (
            "scales",
            2,
            {
                "range[u]@1": 0.07,
                "range[v]@2": 0.8,
                "correlation[u,v]@1": -0.6,
                "correlation[u,v]@2": 0.8,
            },
        ),
    ],
)
def test_parameters_are_recovered(name, option, truth):
    ds = reference.simulated(MODELS[name], 500, 0.2)
    fit = ds.spde.fit(**{name: option}, max_nodes=9000)
    table = fit.summary()
    assert fit.converged and fit.aic < ds.spde.fit(max_nodes=9000).aic - 10
    for key, value in truth.items():
        assert abs(table.estimate[key] - value) < 3 * table.sd[key], key
    if name == "scales":
        assert len(fit.mesh[1].nodes) < len(fit.mesh[0].nodes) / 2


@pytest.mark.slow
def test_east_and_north_on_the_sphere():
    given = {
        "sd": 1,
        "range": 0.3,
        "correlation": 0.8,
        "anisotropy": (2.5, 60),
        "shift": {"v": (0.06, 0.03)},
    }
    flat = reference.simulated(Model.from_matern(["u", "v"], **given), 300, 0.1)
    # A square of 100 km at 55° north, across the date line.
    lat = 55 + flat.y / 1.11195
    lon = (180 + (flat.x - 0.5) / 1.11195 / np.cos(np.radians(lat)) + 180) % 360 - 180
    ds = flat.assign_coords(x=lon, y=lat).rename(x="lon", y="lat")
    table = ds.spde.fit(anisotropic=True, asymmetric=True, max_nodes=8000).summary()
    for key, value in {"ratio": 2.5, "angle": 60, "shift_x[v]": 6, "shift_y[v]": 3}.items():
        assert abs(table.estimate[key] - value) < 3 * table.sd[key] < value, key


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"asymmetric": True, "variables": "u"}, "two or more variables"),
        ({"asymmetric": True, "nugget": "correlated"}, "nugget='correlated'"),
        ({"asymmetric": True, "structure": "independent"}, "structure='independent'"),
        ({"scales": 2, "structure": "parsimonious"}, "need a system of SPDEs"),
        ({"nu": "estimate", "structure": "full"}, "needs whole orders"),
        ({"anisotropic": True, "coords": "x"}, "two dimensions"),
    ],
)
def test_combinations_that_cannot_work_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        reference.simulated().spde.fit(**options)


def test_a_direction_is_refused_near_a_pole():
    ds = reference.simulated()
    with pytest.raises(ValueError, match="latitude 80"):
        ds.assign_coords(y=85 + ds.y).spde.fit(anisotropic=True, geometry="sphere")


def test_sums_that_make_no_sense():
    for other, words in (
        (SHIFTED, "same shift"),
        (xspde.Model.from_matern("u", sd=1, range=1), "same variables"),
    ):
        with pytest.raises(ValueError, match=words):
            PAIR + other
