"""Values that are means over polygons and cells, or counts in them."""

import averaged
import numpy as np
import pytest
import reference
import shapely
import xarray as xr
from averaged import GRID, MODEL, PEOPLE, POINTS, raster, shares, table

import xspde
from xspde.engines import choice
from xspde.engines.averages import engine, kriger

SHAPES, HOLDS = averaged.districts()
FIELD = averaged.field()
PRIOR = reference.covariance(MODEL, POINTS)
SLOPE = np.sin(9 * POINTS[:, 0]) * np.cos(7 * POINTS[:, 1])


def dense(rows, values, nugget, design=None):
    design = np.ones((len(POINTS), 1)) if design is None else design
    among = rows @ PRIOR @ rows.T + nugget**2 * np.eye(len(rows))
    return averaged.krige(among, PRIOR @ rows.T, PRIOR, values, rows @ design, design)


def with_shape(shape, row=3):
    shapes = SHAPES.copy()
    shapes[row] = shape
    return table(shapes, u=shares(HOLDS) @ FIELD)


@pytest.mark.parametrize("weights", [None, PEOPLE], ids=["even", "weighted"])
def test_polygons_equal_a_dense_computation(weights):
    rows = shares(HOLDS, 1 if weights is None else weights)
    fit = table(SHAPES, u=rows @ FIELD).spde.condition(MODEL, nugget=0.1, weights=weights)
    mean, covariance = dense(rows, rows @ FIELD, 0.1)
    averaged.check(fit.predict(GRID), "u", mean, covariance)
    averaged.check(fit.predict(), "u", rows @ mean, rows @ covariance @ rows.T)

    others, holds = averaged.districts(9, seed=1)
    sums = shares(holds, 1 if weights is None else weights)
    expected = sums @ mean, sums @ covariance @ sums.T
    averaged.check(fit.predict(table(others)), "u", *expected)
    averaged.check(fit.aggregate(others, at=GRID), "u", *expected)
    averaged.check(fit.aggregate(others), "u", *expected)


@pytest.mark.parametrize("is_exact", [True, False])
def test_cells_equal_a_dense_computation(is_exact, monkeypatch):
    if not is_exact:
        monkeypatch.setattr(engine, "EXACT_LIKELIHOOD", 0)
        monkeypatch.setattr(choice, "_EXACT_KRIGING", 0)
        monkeypatch.setattr(kriger, "_MAP_VALUES", 80)
        monkeypatch.setattr(kriger, "_JOINT_VALUES", 50)
    cells = raster(FIELD, "u").coarsen(x=3, y=3).mean()
    fit = cells.to_dataset().spde.condition(MODEL, nugget=0.1, support="cells")
    mean, covariance = dense(shares(averaged.blocks(3)), cells.values.ravel(), 0.1)
    averaged.check(fit.predict(GRID), "u", mean, covariance)
    sums = shares(HOLDS)
    averaged.check(fit.aggregate(SHAPES, at=GRID), "u", sums @ mean, sums @ covariance @ sums.T)

    drawn = fit.simulate(GRID, size=300, seed=0).u.values.reshape(300, -1) @ sums.T
    expected = np.sqrt(np.diag(sums @ covariance @ sums.T))
    assert np.mean(drawn.std(axis=0) / expected) == pytest.approx(1, abs=0.05)


def test_a_map_follows_a_fine_covariate():
    rows, cover = shares(HOLDS), raster(SLOPE, "cover")
    ds = table(SHAPES, u=rows @ (FIELD / 4 + SLOPE))
    with_cover, without = (
        ds.spde.fit(nu=1, covariates=own, calibrate=True, progress=False).predict(GRID)
        for own in (cover, None)
    )
    errors = [np.std(maps.u.values.ravel() - FIELD / 4 - SLOPE) for maps in (with_cover, without)]
    assert errors[0] < errors[1] / 2
    assert rows @ with_cover.u.transpose("y", "x").values.ravel() == pytest.approx(ds.u, abs=0.02)


@pytest.mark.parametrize("transform", ["log", "sqrt", None])
@pytest.mark.slow_after_first
def test_a_map_adds_up_to_its_areas_on_the_scale_of_the_data(transform):
    rows = shares(HOLDS, PEOPLE)
    ds = table(SHAPES, u=rows @ np.exp(1.5 * FIELD))
    fit = ds.spde.fit(transform=transform, weights=PEOPLE, nu=1, progress=False)
    assert fit.nugget.item() == 0
    assert rows @ fit.predict(GRID).u.values.ravel() == pytest.approx(ds.u, rel=0.02)
    assert fit.predict().u.values == pytest.approx(ds.u, rel=0.005)


def test_counts_equal_a_sample_of_the_exact_posterior():
    """The sample is by importance, from the Gaussian about the mode."""
    rng, amounts = np.random.default_rng(0), HOLDS * PEOPLE.values.ravel() / 10
    counts = rng.poisson(amounts @ np.exp(FIELD))
    options = {"family": "poisson", "weights": PEOPLE / 10, "mean": "zero"}
    fit = table(SHAPES, u=counts).spde.condition(MODEL, nugget=0, **options)

    eta = np.zeros(len(POINTS))
    for _ in range(20):
        expected = amounts @ np.exp(eta)
        rows = amounts * np.exp(eta) / expected[:, None]
        values = rows @ eta + counts / expected - 1
        gain = np.linalg.solve(rows @ PRIOR @ rows.T + np.diag(1 / expected), rows @ PRIOR).T
        eta = gain @ values
    root = np.linalg.cholesky(PRIOR - gain @ rows @ PRIOR)
    drawn = eta + rng.normal(size=(8000, len(eta))) @ root.T
    rates = np.exp(drawn)
    logs = np.log(rates @ amounts.T) @ counts - rates @ amounts.sum(axis=0)
    logs += (drawn @ rows.T - values) ** 2 @ expected / 2
    weights = np.exp(logs - logs.max())
    assert weights.sum() ** 2 / (weights @ weights) > 1000
    mean = np.average(rates, 0, weights)
    variance = np.average((rates - mean) ** 2, 0, weights)
    averaged.check(fit.predict(GRID), "u", mean, np.diag(variance))

    totals = fit.aggregate(SHAPES, statistic="total")
    assert totals.u.values == pytest.approx(amounts @ mean, rel=0.03)
    assert fit.predict(table(SHAPES), noise=True).u.values == pytest.approx(totals.u, rel=0.02)


@pytest.mark.slow
def test_each_counted_area_has_its_own_rate_and_they_add_up():
    rng = np.random.default_rng(0)
    expected, risk = np.full(len(SHAPES), 60), rng.lognormal(2 * shares(HOLDS) @ FIELD, 0.3)
    ds = table(SHAPES, u=rng.poisson(expected * risk), expected=expected)
    fit = ds.spde.autofit("u", exposure="expected", progress=False)
    rates = fit.predict().u.values
    assert rates @ expected == pytest.approx(ds.u.sum().item(), rel=0.02)
    assert np.std(np.log(rates / risk)) < 1.05 * np.std(np.log(ds.u.values / expected / risk))
    with pytest.warns(xspde.SPDEWarning, match="a rate times an area, and no count"):
        fit.aggregate(SHAPES[:2], statistic="total")


def test_a_count_without_weights_is_per_unit_of_area():
    counts = np.random.default_rng(0).poisson(2000 * shapely.area(SHAPES))
    fit = table(SHAPES, u=counts).spde.condition(
        xspde.Model.from_matern(["u"], sd=0.01, range=0.4), nugget=0, family="poisson"
    )
    maps = fit.predict(GRID)
    assert maps.u.values == pytest.approx(counts.sum(), rel=0.02)
    assert maps.u.long_name == "u per unit of area"
    assert "flat rate per unit of area" in fit.cross_validate().verdict


@pytest.mark.slow
def test_the_smoothness_is_estimated_in_the_place_of_a_nugget():
    found = []
    for nu in (0.3, 2):
        truth = averaged.field(xspde.Model.from_matern(["u"], sd=1, range=0.5, nu=nu))
        cells = raster(truth, "u").coarsen(x=3, y=3).mean().to_dataset()
        fit = cells.spde.fit(support="cells", progress=False)
        maps = fit.predict(GRID)
        is_inside = abs(maps.u.values.ravel() - truth) < 1.96 * maps.u_sd.values.ravel()
        assert fit.nugget.item() == 0 and 0.8 < is_inside.mean() < 0.99
        found.append(fit.model.nu.item())
    assert found[0] < 1 < 1.5 < found[1]
    noisy = cells.spde.fit(support="cells", nugget={"u": "estimate"}, progress=False)
    assert noisy.summary().sd["nugget[u]"] > 0


@pytest.mark.parametrize(
    "shape", [SHAPES[4], shapely.union_all(SHAPES[2:6])], ids=["twice", "over"]
)
def test_areas_that_overlap_may_disagree(shape):
    ds = with_shape(shape)
    assert ds.spde.fit(progress=False).summary().sd["nugget[u]"] > 0
    holds = HOLDS.copy()
    holds[3] = shapely.contains_xy(shape, *POINTS.T)
    fit = ds.spde.condition(MODEL, nugget=0.1)
    averaged.check(fit.predict(GRID), "u", *dense(shares(holds), ds.u.values, 0.1))


def test_counts_that_overlap_are_named():
    ds = with_shape(shapely.union_all(SHAPES[3:5])).assign(u=("area", np.arange(len(SHAPES))))
    with pytest.warns(xspde.SPDEWarning, match="overlap in 2 row.s.: area 3; area 4"):
        ds.spde.condition(MODEL, nugget=0, family="poisson")


def test_a_tiny_polygon_is_a_point():
    shapes = shapely.Point(0.4, 0.4), shapely.box(0.4, 0.4, 0.4 + 1e-8, 0.4 + 1e-8)
    fits = [with_shape(shape).spde.condition(MODEL, nugget=0.1) for shape in shapes]
    xr.testing.assert_allclose(*(fit.predict(GRID) for fit in fits), atol=0.005)


@pytest.mark.parametrize(
    ("shape", "fault"),
    [
        (None, "missing or empty"),
        (shapely.Polygon(), "missing or empty"),
        (shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), "crosses itself"),
        (shapely.LineString([(0, 0), (1, 1)]), "as a line is"),
    ],
)
def test_a_faulty_polygon_is_named_unless_it_has_no_value(shape, fault):
    ds = with_shape(shape)
    with pytest.raises(ValueError, match=f"{fault} in 1 row.s.: area 3"):
        ds.spde.condition(MODEL, nugget=0.1)
    ds.u[3] = np.nan
    found, expected = (
        own.spde.condition(MODEL, nugget=0.1).predict(GRID) for own in (ds, ds.drop_isel(area=3))
    )
    xr.testing.assert_allclose(found, expected)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (-PEOPLE, "no amounts"),
        (PEOPLE.assign_coords(x=PEOPLE.x + 5), "zero or missing in every area"),
        ("u", "no raster and no file"),
    ],
)
def test_faulty_weights_are_refused(weights, message):
    with pytest.raises((ValueError, TypeError), match=message):
        with_shape(SHAPES[3]).spde.condition(MODEL, nugget=0.1, weights=weights)


def test_cases_where_nobody_lives_are_named():
    ds, weights = table(SHAPES, u=np.ones(len(SHAPES))), PEOPLE * ~raster(HOLDS[3], "held")
    with (
        pytest.warns(xspde.SPDEWarning, match="zero or missing in all of the area"),
        pytest.raises(ValueError, match=r"no people at all, in 1 row.s.: area 3"),
    ):
        ds.spde.condition(MODEL, nugget=0, family="poisson", weights=weights.rename("people"))


def test_polygons_in_another_crs_and_order_give_the_same_map():
    geopandas = pytest.importorskip("geopandas")
    shapes = shapely.transform(SHAPES, lambda points: 2e4 * points + [5e5, 55e5])
    frame = geopandas.GeoDataFrame({"u": shares(HOLDS) @ FIELD}, geometry=shapes, crs=32632)
    model = xspde.Model.from_matern(["u"], sd=0.6, range=8, length_unit="km")
    target = frame.set_geometry(frame.centroid)
    flat, shuffled, on_globe = (
        own.spde.condition(model, nugget=0.1).predict(target).u.values
        for own in (frame, frame[::-1], frame.to_crs(4326))
    )
    assert shuffled == pytest.approx(flat, abs=1e-9)
    assert on_globe == pytest.approx(flat, abs=0.02)


def test_bare_events_are_told_how_to_become_counts():
    trees = reference.stations(POINTS[:50])
    for ds in (trees, trees.assign(tree=("site", np.ones(50)))):
        with pytest.raises(ValueError, match=r"count the rows in the cells.*support='cells'"):
            ds.spde.autofit()


def test_a_fit_of_points_sends_polygons_to_aggregate():
    fit = reference.stations(POINTS[::40], u=FIELD[::40]).spde.condition(MODEL, nugget=0.1)
    with pytest.raises(ValueError, match=r"use fit\.aggregate"):
        fit.predict(table(SHAPES))


def test_a_figure_shows_the_polygons_and_nothing_beyond():
    fit = table(SHAPES[:12], u=(shares(HOLDS) @ FIELD)[:12]).spde.condition(MODEL, nugget=0.1)
    ax = fit.plot().axes[0]
    assert [line.get_gid() for line in ax.lines] == ["areas"]
    box = shapely.box(*shapely.total_bounds(SHAPES[:12]))
    shown = 1 - np.ma.getmaskarray(ax.collections[0].get_array()).mean()
    assert shown == pytest.approx(shapely.area(SHAPES[:12]).sum() / box.area, abs=0.03)
