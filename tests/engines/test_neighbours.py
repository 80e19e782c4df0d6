"""The engine of nearest neighbours, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
import reference
import spacetime
import xarray as xr
from reference import PAIR
from scipy.spatial.distance import cdist

import xspde
from xspde import Model
from xspde.engines import validation
from xspde.engines.dense import tables
from xspde.engines.dense.kernels import Knots
from xspde.engines.neighbours import blocks, kriging
from xspde.engines.neighbours.pieces import FRACTION_BITS, pieces_for
from xspde.mesh import sphere
from xspde.model.base import process_of
from xspde.results.fit import fitted_of

ONE = Model.from_matern("u", sd=1, range=0.3, nu=0.5)
TWO_SCALES = PAIR + Model.from_matern(["u", "v"], sd=0.5, range=0.05, correlation=-0.5)


def survey(model, count, seed=0, nugget=0.1, points=None):
    rng = np.random.default_rng(seed)
    sites = reference.stations(rng.random((count, model.dim)) if points is None else points)
    drawn = sites.spde.simulate(model, seed=seed, coords=list(sites.coords))
    return drawn.map(lambda values: values + nugget * rng.standard_normal(values.shape))


def with_gaps(ds):
    rng = np.random.default_rng(1)
    return ds.map(lambda values: values.where(rng.random(values.shape) > 0.25))


def taking(posterior, neighbours):
    """The posterior with so many neighbours, or with the dense engine for the same model."""
    engine = "mesh-free" if neighbours is None else "neighbours"
    return replace(posterior, plan=replace(posterior.plan, engine=engine, neighbours=neighbours))


def given(model, change=lambda ds: ds, **options):
    ds = change(with_gaps(survey(model, 150)))
    options = {"nugget": 0.1, "coords": [name for name in ds.coords if name != "day"]} | options
    return ds.spde.condition(model, method="neighbours", **options)


def on_the_sphere():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform(150, 200, 150), rng.uniform(20, 60, 150)
    model = Model.from_matern(["u", "v"], sd=1, range=1500, correlation=0.5, anisotropy=(3, 40))
    ds = xr.Dataset(coords={"lon": ("site", lon), "lat": ("site", lat)})
    return ds.spde.simulate(model, seed=0).spde.condition(model, nugget=0.2, method="neighbours")


def in_time(model, **options):
    table = spacetime.record(sites=12, steps=12, model=spacetime.MODEL)
    return table.spde.condition(model, nugget=0.25, method="neighbours", **options)


def estimated(change, **options):
    ds = change(survey(ONE, 200, nugget=0.3))
    return ds.spde.fit("u", method="neighbours", max_steps=2, **options)


def replicated(ds):
    return with_gaps(xr.concat([ds, ds * 0.9, -ds], "day"))


MODELS = {
    "two variables": lambda: given(PAIR, nugget_correlation=0.5),
    "rough": lambda: given(Model.from_matern("u", sd=1, range=0.3, nu=0.3)),
    "smooth": lambda: given(Model.from_matern(["u", "v"], sd=1, range=0.3, nu=[2.5, 1.5])),
    "two scales": lambda: given(TWO_SCALES),
    "anisotropic": lambda: given(Model.from_matern("u", sd=1, range=0.3, anisotropy=(4, 30))),
    "a line": lambda: given(Model.from_matern("u", sd=1, range=0.1, nu=1.5, dim=1)),
    "a volume": lambda: given(Model.from_matern("u", sd=1, range=0.8, nu=0.5, dim=3)),
    "the sphere": on_the_sphere,
    "replicates": lambda: given(PAIR, replicated, replicate_mean="separate"),
    "known errors": lambda: given(ONE, lambda ds: ds.assign(e=ds.x / 3), error={"u": "e"}),
    "time": lambda: in_time(spacetime.MODEL, time="t"),
    "nothing persistent": lambda: in_time(spacetime.MODEL, time="t", persistent=False),
    "a varying sd": lambda: estimated(lambda ds: ds.assign(h=ds.x * 1), varying={"sd": "h"}),
    "a group": lambda: estimated(
        lambda ds: ds.assign(lab=("site", np.arange(200) % 5), u=ds.u + np.arange(200) % 5),
        mean=[xspde.terms.group("lab")],
    ),
    "counts": lambda: estimated(lambda ds: np.round(np.exp(ds + 2)), family="poisson"),
}


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")  # of the fits that are cut short
@pytest.mark.parametrize("case", MODELS)
def test_it_becomes_the_dense_engine_as_its_neighbours_grow(case):
    posterior = fitted_of(MODELS[case]()).posterior
    dense = taking(posterior, None)
    mean, variance = validation.leave_one_out(dense, by_site=False)

    def error(neighbours):
        found = validation.leave_one_out(taking(posterior, neighbours), by_site=False)[0]
        return np.sqrt(np.nanmean((found - mean) ** 2 / variance))

    few, many, every = map(error, (12, 60, 1000))
    assert every < 1e-4 and many < 0.15 and many < few / 2 + 1e-4
    whole = taking(posterior, 1000)
    assert whole.conditioned.log_likelihood == pytest.approx(
        dense.conditioned.log_likelihood, abs=1e-3
    )
    targets = replace(posterior.data.functional, points=posterior.data.points[::-1] * 1.0)
    for scale in (None, 0):
        found, expected = (
            own.predictor(targets.points).predict(targets, noise=scale is None, scale=scale)
            for own in (whole, dense)
        )
        np.testing.assert_allclose(found, expected, atol=1e-4)


def test_it_is_the_kriging_of_the_textbook_on_few_sites():
    ds = with_gaps(reference.simulated(n=50))
    fit = ds.spde.condition(PAIR, nugget=0.2, mean="zero", method="neighbours")
    values = reference.stacked(ds, ["u", "v"])
    field = reference.covariance(PAIR, reference.points_of(ds))
    log_likelihood, mean, sd = reference.krige(field, 0.04 * np.eye(100), values)
    maps = fit.predict(ds)
    assert fit.log_likelihood == pytest.approx(log_likelihood, abs=1e-5)
    np.testing.assert_allclose(reference.stacked(maps, ["u", "v"]), mean, atol=1e-6)
    np.testing.assert_allclose(reference.stacked(maps, ["u", "v"], "_sd"), sd, atol=1e-6)


@pytest.mark.parametrize("case", ["two variables", "time"])
def test_the_solver_is_the_product_of_its_blocks_densities(case):
    posterior = fitted_of(MODELS[case]()).posterior
    solver, exact = (taking(posterior, count).conditioned.solved(0)[0] for count in (10, None))
    observed = taking(posterior, 10).conditioned.groups[0].observed
    identity = np.zeros((*observed.shape, observed.sum()))
    identity[observed] = np.eye(observed.sum())
    covariance = np.linalg.inv(exact.solve(identity).weights[observed])
    precision, own = np.zeros_like(covariance), solver._factor.blocks
    for members, count in zip(np.split(own.members, own.starts[1:-1]), own.own, strict=True):
        for values, sign in ((members, 1), (members[:-count], -1)):
            index = np.ix_(values, values)
            precision[index] += sign * np.linalg.inv(covariance[index])
    assert len(own.own) > 20

    np.testing.assert_allclose(solver.solve(identity).weights[observed], precision, atol=1e-4)
    assert solver.log_determinant == pytest.approx(-np.linalg.slogdet(precision)[1], abs=1e-4)
    of_sites = np.einsum("miv,vw,mjw->mij", identity, precision, identity, optimize=True)
    np.testing.assert_allclose(solver.inverse_blocks(), of_sites, atol=1e-4)
    product = solver.field_product(identity) + solver.covariance.noise @ identity
    np.testing.assert_allclose(product[observed], np.linalg.inv(precision), atol=1e-5)


@pytest.mark.parametrize("arrange", [blocks.in_space, blocks.in_time])
@pytest.mark.parametrize("count", [1, 2, 17, 1000])
def test_each_value_is_in_one_block_and_conditioned_on_earlier_ones(arrange, count):
    rng = np.random.default_rng(count)
    observed = rng.random((count, 3)) < [0.9, 0.5, 0.02]
    observed[:, 0] |= ~observed.any(axis=1)
    found = arrange(rng.random((count, 3)).round(1), observed, 16)
    seen = set()
    for members, own in zip(np.split(found.members, found.starts[1:-1]), found.own, strict=True):
        assert len(set(members)) == len(members) and own > 0
        assert set(members[:-own]) <= seen and seen.isdisjoint(members[-own:])
        seen.update(members)
    assert seen == set(range(observed.sum()))


@pytest.mark.parametrize("radius", [0, 6371.0])
def test_the_pieces_are_the_covariance(radius):
    scale = process_of(Model.from_matern(["u", "v"], sd=1, range=[900, 300], nu=[0.4, 2.5]))
    knots = Knots.between(1e-5, 20_000, radius, 0.05)
    pieces, chords = pieces_for(knots), np.geomspace(1e-4, 12_700, 300)
    piece, along = np.divmod((chords**2).view(np.int64), 2**FRACTION_BITS)
    terms = pieces.of(tables.tabulate(scale, knots))[piece - pieces.first]
    found = np.einsum("nijk,nk->nij", terms, (along[:, None] / 2**FRACTION_BITS) ** np.arange(4))
    if radius:
        expected = scale.covariance_on_sphere(2 * radius * np.arcsin(chords / (2 * radius)))
    else:
        expected = scale.covariance(chords)
    np.testing.assert_allclose(found, expected, atol=1e-5 if radius else 1e-7)


def layouts(count):
    rng = np.random.default_rng(0)
    uniform = rng.random((4 * count, 2))
    centres = uniform[rng.integers(15, size=count)]
    return {
        "uniform": uniform[:count],
        "a hole": uniform[np.linalg.norm(uniform - 0.5, axis=1) > 0.3][:count],
        "clusters": centres + rng.normal(size=(count, 2)) * rng.choice([1e-4, 0.05], (count, 1)),
        "a transect": np.column_stack([uniform[:count, 0], np.full(count, 0.5)]),
        "revisits": centres,
    }


@pytest.mark.parametrize("layout", layouts(10))
def test_a_map_is_near_the_exact_one_however_the_sites_lie(layout):
    ds = survey(ONE, 1200, points=layouts(1200)[layout])
    at = reference.stations(np.random.default_rng(2).uniform(-0.1, 1.1, (500, 2)))
    found, exact = (
        ds.spde.condition(ONE, nugget=0.1, method=method).predict(at)
        for method in ("neighbours", "dense")
    )
    error = (found.u - exact.u) / exact.u_sd
    assert np.sqrt((error**2).mean()) < 0.06 and abs(error).max() < 0.4
    assert abs(found.u_sd / exact.u_sd - 1).max() < 0.03


@pytest.mark.parametrize(("width", "range_"), [(8, 200), (360, 4000)])
def test_a_map_on_the_sphere_is_near_the_exact_one(width, range_):
    rng, model = np.random.default_rng(0), Model.from_matern("u", sd=1, range=range_)
    lon, sine = 176 + width * rng.random(1800), width / 360 * rng.uniform(-1, 1, 1800)
    sites = xr.Dataset(
        coords={
            "lon": ("site", (lon + 180) % 360 - 180),
            "lat": ("site", np.degrees(np.arcsin(sine))),
        }
    )
    ds = sites.isel(site=slice(1500)).spde.simulate(model, seed=0)
    posterior = fitted_of(ds.spde.condition(model, nugget=0.1, method="neighbours")).posterior
    points = sphere.to_cartesian(sites.lon.values[1500:], sites.lat.values[1500:])
    targets = replace(posterior.data.functional[np.arange(300)], points=points)
    (found, _), (exact, variance) = (
        own.predictor(points).predict(targets) for own in (posterior, taking(posterior, None))
    )
    assert np.sqrt(np.mean((found - exact) ** 2 / variance)) < 0.03


def test_a_rare_variable_has_neighbours_of_its_own():
    ds = survey(PAIR, 1200)
    ds["v"] = ds.v.where(np.arange(1200) % 40 == 0)
    found, exact = (
        ds.spde.condition(PAIR, nugget=0.1, method=method).predict(ds.isel(site=slice(200)))
        for method in ("neighbours", "dense")
    )
    assert np.sqrt((((found.v - exact.v) / exact.v_sd) ** 2).mean()) < 0.06


def test_a_map_has_no_seams_and_is_the_same_in_any_parts():
    smooth = Model.from_matern("u", sd=1, range=0.3, nu=1.5)
    fit = survey(smooth, 1500).spde.condition(smooth, nugget=0.1, method="neighbours")
    along = np.linspace(0.3, 0.7, 8000)
    line = reference.stations(np.column_stack([along, 0.9 * along]))
    maps = fit.predict(line)
    # A jump of a hundredth of the sd would stand out from the field's own curvature.
    assert abs(np.diff(maps.u, 2)).max() < 0.002 * maps.u_sd.mean()
    assert abs(np.diff(maps.u_sd, 2)).max() < 0.002 * maps.u_sd.mean()
    some = {"site": slice(None, None, 311)}
    xr.testing.assert_allclose(fit.predict(line.isel(some)), maps.isel(some), atol=1e-10)


def test_without_a_nugget_the_map_passes_through_the_data():
    ds = survey(ONE, 1500, nugget=0)
    maps = ds.spde.condition(ONE, nugget=0, method="neighbours").predict(ds)
    assert abs(maps.u - ds.u).max() < 1e-6 and maps.u_sd.max() < 1e-3


@pytest.mark.filterwarnings("ignore:The given range")
def test_a_target_far_beyond_the_tables_gets_longer_ones():
    model = Model.from_matern("u", sd=1, range=500)
    ds, at = survey(ONE, 30), reference.stations(np.array([[0.5, 0.5], [300, 0], [1e7, 0]]))
    found, exact = (
        ds.spde.condition(model, nugget=0.1, mean="zero", method=method).predict(at)
        for method in ("neighbours", "dense")
    )
    xr.testing.assert_allclose(found, exact, atol=1e-5)


def test_the_rows_that_a_target_needs_show_in_its_variance():
    points = layouts(2500)["uniform"]
    needs = []
    for nugget in (0.02, 2):
        fit = survey(ONE, 2500, points=points).spde.condition(
            ONE, nugget=nugget, method="neighbours"
        )
        needs.append(fitted_of(fit).posterior.conditioned.solved(0)[0]._kriger[1])
    assert needs[0] == kriging.Need(128, True) and needs[1].rows > 128


def test_draws_and_sums_agree_with_the_map():
    fit = survey(ONE, 600).spde.condition(ONE, nugget=0.1, method="neighbours")
    grid = xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0.1, 0.9, 12)))
    maps, drawn = fit.predict(grid), fit.simulate(grid, size=200, seed=0).u
    sample = next(dim for dim in drawn.dims if dim not in grid.dims)
    assert np.sqrt((((drawn.mean(sample) - maps.u) / maps.u_sd) ** 2).mean()) < 0.15
    assert float((drawn.std(sample) / maps.u_sd).mean()) == pytest.approx(1, abs=0.05)
    mean = fit.aggregate(xr.ones_like(maps.u, bool), at=grid)
    assert mean.u.item() == pytest.approx(maps.u.mean().item(), abs=0.5 * mean.u_sd.item())
    assert mean.u_sd.item() == pytest.approx(drawn.mean(["x", "y"]).std().item(), rel=0.15)


@pytest.mark.parametrize("layout", ["uniform", "a hole", "revisits"])
@pytest.mark.slow_after_first
def test_the_sds_of_sums_are_the_exact_ones(layout):
    ds = with_gaps(survey(TWO_SCALES, 700, points=layouts(700)[layout]))
    grid = xr.Dataset(coords=dict.fromkeys("yx", np.linspace(0, 0.999, 30)))
    regions = (np.floor(2 * grid.x) + 2 * np.floor(3 * grid.y)).astype(int).rename("region")
    found, exact = (
        ds.spde.condition(TWO_SCALES, nugget=0.1, method=method).aggregate(regions, at=grid)
        for method in ("neighbours", "dense")
    )
    for name in "uv":
        np.testing.assert_allclose(found[f"{name}_sd"], exact[f"{name}_sd"], rtol=0.02)
        assert (abs(found[name] - exact[name]) < 0.15 * exact[f"{name}_sd"]).all()


def test_draws_of_a_very_smooth_field_at_repeated_and_close_targets():
    smooth = Model.from_matern("u", sd=1, range=0.5, nu=4)
    fit = survey(smooth, 500).spde.condition(smooth, nugget=0.1, method="neighbours")
    along = np.append(np.linspace(0.5, 0.51, 200), 0.5)
    at = reference.stations(np.column_stack([along, along]))
    drawn = fit.simulate(at, size=300, seed=0).u.transpose("site", ...).values
    np.testing.assert_allclose(drawn.std(axis=1), fit.predict(at).u_sd, rtol=0.15)
    assert abs(np.diff(drawn[:-1], axis=0)).max() < 0.02 * drawn.std() + 1e-3
    np.testing.assert_allclose(drawn[-1], drawn[0], atol=1e-3)


def plan_of(ds, model, **options):
    return fitted_of(ds.spde.condition(model, **options)).posterior.plan


def test_the_plan_takes_neighbours_unless_a_mesh_is_cheaper_or_wanted():
    model = Model.from_matern("u", sd=1, range=0.4)
    ds = survey(model, 5000)
    assert plan_of(ds, model, nugget=0.05).engine == "neighbours"
    assert plan_of(ds, model, nugget=2).engine == "mesh"
    assert plan_of(ds, model, nugget=0.05, max_nodes=3000).engine == "mesh"
    assert plan_of(ds.isel(site=slice(200)), model, nugget=0.05).engine != "neighbours"


def test_a_fit_that_finds_much_noise_ends_on_a_mesh():
    ds = survey(Model.from_matern("u", sd=1, range=0.4), 5000, nugget=2)
    fit = ds.spde.fit()
    assert fitted_of(fit).posterior.meshing is not None
    assert fit.nugget.item() == pytest.approx(2, rel=0.05)


def test_sites_that_move_take_neighbours_and_stations_take_the_filter():
    model, rng = ONE.with_time(time_scale=5), np.random.default_rng(0)
    floats = survey(ONE, 3000).assign_coords(time=("site", rng.integers(30, size=3000) * 1.0))
    options = {"nugget": 0.1, "time": "time", "persistent": False}
    assert plan_of(floats, model, **options).engine == "neighbours"
    plan = plan_of(spacetime.stations(model, 400, 30), model, **options)
    assert plan.engine == "mesh-free" and plan.tiles.likelihood and plan.tiles.kriging is None


def test_an_anisotropy_brings_its_own_neighbours(tmp_path):
    model = Model.from_matern("u", sd=1, range=0.2, anisotropy=(6, 30))
    ds = survey(model, 2500)
    fit = ds.spde.fit(anisotropic=True, method="neighbours")
    exact = ds.spde.condition(fit.model, nugget=fit.nugget, method="dense")
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=6)
    fit.to_netcdf(tmp_path / "fit.nc")
    some = ds.isel(site=slice(50))
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict(some), fit.predict(some))


@pytest.mark.slow
@pytest.mark.parametrize("nu", [0.5, 1.5])
def test_its_intervals_are_calibrated(nu):
    covered, errors = [], []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        points = rng.random((3500, 2))
        scaled = cdist(points, points) * np.sqrt(8 * nu) / 0.15
        covariance = np.exp(-scaled) * (1 + scaled * (nu > 1)) + 1e-9 * np.eye(len(points))
        field = np.linalg.cholesky(covariance) @ rng.standard_normal(len(points))
        ds = reference.stations(points[500:], u=field[500:] + rng.normal(0, 0.15, 3000))
        fit = ds.spde.fit(nu=nu, method="neighbours")
        maps = fit.predict(reference.stations(points[:500]))
        covered.append(np.mean(abs(maps.u - field[:500]) < 1.96 * maps.u_sd))
        rows = fit.summary().loc[["range[u]", "sd[u]", "nugget[u]"]]
        errors.append((rows.estimate - [0.15, 1, 0.15]) / rows.sd)
    assert 0.94 < np.mean(covered) < 0.96
    assert 0.6 < np.sqrt(np.mean(np.square(errors))) < 1.4
