"""A vertical axis: intervals, profiles, inclined holes and casts."""

import averaged
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import xspde
from xspde.engines import choice
from xspde.engines.averages import engine, kriger
from xspde.results.fit import fitted_of

TABLE = averaged.profiles()
ENDS = "top", "bottom"
AXIS = np.linspace(0.1, 0.9, 5)
GRID = xr.Dataset(coords={"y": AXIS, "x": AXIS})
LAYERS = GRID.assign_coords(top=("layer", [0, 15, 0]), bottom=("layer", [15, 60, 60]))


def fitted(table=TABLE, depth=ENDS, **options):
    return table.spde.fit("u", depth=depth, progress=False, **options)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def dense(fit, table, targets):
    """Kriging about a mean of zero, between the rows of two tables."""
    both, count = pd.concat([table, targets]), len(table)
    vertical = fitted_of(fit).posterior.parameters.vertical
    depths, averaging = averaged.within_intervals(both.top.values, both.bottom.values)
    points = both[["x", "y"]].values.repeat(len(depths) // len(both), axis=0)
    total = averaging @ averaged.in_depth(fit.model, vertical, points, depths) @ averaging.T
    noise = fit.nugget.item() * averaged.sd_factors(vertical, (table.top + table.bottom) / 2)
    among = total[:count, :count] + np.diag(noise**2)
    none = np.empty((len(both), 0))
    cross, prior = total[count:, :count], total[count:, count:]
    return averaged.krige(among, cross, prior, table.u.values, none[:count], none[count:])


@pytest.mark.parametrize("is_exact", [True, False])
@pytest.mark.slow_after_first
def test_layers_equal_a_dense_computation(is_exact, monkeypatch):
    if not is_exact:
        monkeypatch.setattr(engine, "EXACT_LIKELIHOOD", 0)
        monkeypatch.setattr(choice, "_EXACT_KRIGING", 0)
        monkeypatch.setattr(kriger, "_MAP_VALUES", 45)
    table = TABLE.assign(u=TABLE.u - 2 * np.exp(-(TABLE.top + TABLE.bottom) / 80))
    fit = fitted(table, mean="zero")
    cells = LAYERS.to_dataframe(["layer", "y", "x"]).reset_index()
    mean, covariance = dense(fit, table, cells)
    averaged.check(fit.predict(LAYERS), "u", mean, covariance)
    sums = np.kron(np.eye(3), np.full(25, 1 / 25))
    found = fit.aggregate(shapely.box(0, 0, 1, 1), at=LAYERS)
    averaged.check(found, "u", sums @ mean, sums @ covariance @ sums.T)
    assert found.bottom.values.tolist() == [15, 60, 60]

    # At a profile, its own curve is known too.
    in_profiles = table[::4].assign(top=5, bottom=45)
    averaged.check(fit.predict(in_profiles), "u", *dense(fit, table, in_profiles))


@pytest.mark.parametrize("transform", [None, "log"])
@pytest.mark.slow_after_first
def test_a_layer_is_the_mean_of_its_parts(transform):
    fit = fitted(TABLE.assign(u=np.exp(TABLE.u)), transform=transform)
    maps = fit.predict(LAYERS).u
    assert maps[2].values == pytest.approx((maps[0] + 3 * maps[1]).values / 4, rel=0.01)
    thin = fit.predict(GRID.assign_coords(depth=np.arange(0.5, 60))).u
    assert maps[2].values == pytest.approx(thin.mean("depth").values, rel=0.01)


def test_draws_of_layers_are_joint(fit):
    draws = fit.simulate(LAYERS, size=200, seed=0).u.transpose("layer", ...)
    maps = fit.predict(LAYERS)
    assert (draws.std("sample") / maps.u_sd).mean().item() == pytest.approx(1, abs=0.05)
    assert abs(draws[2] - (draws[0] + 3 * draws[1]) / 4).mean() < 0.1 * maps.u_sd.mean()


@pytest.mark.slow
def test_the_range_and_the_mean_in_depth_are_recovered():
    fit = fitted(averaged.profiles(150, 5, seed=1))
    assert fit.summary().estimate["depth_range[u]"] == pytest.approx(60, rel=0.25)
    depths = np.array([5, 20, 50, 90])
    curve = fit.effect("depth", depths).u.values - 2 * np.exp(-depths / 40)
    assert np.ptp(curve) < 0.6


def test_the_sd_may_change_with_depth():
    middle = (TABLE.top + TABLE.bottom) / 2
    fit = fitted(TABLE.assign(u=(TABLE.u - 2 * np.exp(-middle / 40)) * np.exp(-middle / 40)))
    sds = fit.parameter_maps(GRID.assign_coords(depth=[10, 70])).u_sd.mean(["x", "y"])
    assert np.log(sds[0] / sds[1]).item() == pytest.approx(1.5, abs=0.5)


def test_folds_hide_whole_profiles(fit):
    found = fit.cross_validate()
    first = fit.cross_validate(np.arange(len(TABLE)) < 4)
    assert found.u[:4].values == pytest.approx(first.u[:4].values)
    assert (np.ptp(fit.cross_validate(3).u_fold.values.reshape(-1, 4), axis=1) == 0).all()


def test_an_inclined_hole_is_one_profile():
    z = -(TABLE.top + TABLE.bottom) / 2
    table = TABLE[["y", "u"]].assign(x=TABLE.x + z / 5000, z=z)
    fit = fitted(table.assign(hole=np.arange(len(z)) // 4), "z")
    assert "in 30 profiles" in repr(fit)
    assert (np.ptp(fit.cross_validate(3).u_fold.values.reshape(-1, 4), axis=1) == 0).all()
    upright = fitted(table.assign(x=TABLE.x), "z")
    assert fit.log_likelihood == pytest.approx(upright.log_likelihood, abs=2)
    assert "inclined holes" in " ".join(table.spde.describe("u", depth="z").findings)


@pytest.mark.parametrize("change", ["heights", "metres", "order", "globe"])
@pytest.mark.slow_after_first
def test_the_same_profiles_in_other_terms_give_the_same_map(fit, change):
    ds, at = TABLE.to_xarray(), LAYERS
    if change == "heights":
        ds, at = (own.assign_coords(top=-own.top, bottom=-own.bottom) for own in (ds, at))
    elif change == "metres":
        ds = ds.assign({name: (ds[name] / 100).assign_attrs(units="m") for name in ENDS})
        at = at.assign_coords({name: at[name].assign_attrs(units="cm") for name in ENDS})
    elif change == "order":
        ds = ds.isel(index=slice(None, None, -1))
    else:
        ds, at = (own.rename(x="lon", y="lat") for own in (ds, at))
    found = fitted(ds).predict(at).u.values
    assert found == pytest.approx(fit.predict(LAYERS).u.values, abs=0.02)


def test_depth_may_be_a_dimension():
    table = TABLE.assign(site=np.arange(len(TABLE)) // 4, z=np.tile([5, 20, 40, 80], 30))
    ds = table.set_index(["site", "z"]).to_xarray()
    ds = ds[["u"]].assign_coords(x=ds.x[:, 0].variable, y=ds.y[:, 0].variable)
    found, expected = (fitted(own, "z") for own in (ds, table[["x", "y", "z", "u"]]))
    assert found.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-4)
    assert found.predict().u.dims == found.cross_validate().u.dims == ("site", "z")


@pytest.mark.slow
def test_a_volume_may_be_anisotropic_whatever_its_vertical_unit():
    table = TABLE[["x", "y", "u"]].assign(z=(TABLE.top + TABLE.bottom) / 2)
    options = {"coords": ("x", "y", "z"), "anisotropic": True, "progress": False}
    fits = [table.assign(z=table.z * unit).spde.fit("u", **options) for unit in (1, 1e-3)]
    assert fits[0].aic == pytest.approx(fits[1].aic, abs=0.01)
    assert {"ratio", "depth_range[u]"} <= set(fits[0].summary().index)
    even = table.spde.describe("u", coords=("x", "y", "z"))
    assert "use depth='z'" in " ".join(even.findings)


def test_a_figure_shows_one_layer_with_its_own_values(fit):
    ax = fit.plot(GRID, depth=(30, 50)).axes[0]
    assert ax.get_title().endswith("depth 30 to 50")
    expected = TABLE.u[(TABLE.top <= 40) & (TABLE.bottom >= 40)]
    assert sorted(ax.collections[1].get_array()) == sorted(expected)
    assert fit.plot(LAYERS).axes[0].get_title().endswith("depth 0 to 15")


def test_horizons_that_would_be_pooled_are_told_of_depth():
    assert "depth=('top', 'bottom')" in " ".join(TABLE.spde.describe("u").findings)
    assert TABLE.spde.describe("u", depth=ENDS).findings == ()


@pytest.mark.parametrize(("top", "fault"), [(500, "lies below 'bottom'"), (np.nan, "is missing")])
def test_faulty_intervals_are_named(top, fault):
    table = TABLE.copy()
    table.loc[[5, 9], "top"] = top
    with pytest.raises(ValueError, match=f"{fault} in 2 row.s.: index 5; index 9"):
        fitted(table)


def test_faulty_targets(fit):
    with pytest.raises(KeyError, match="the target has no 'top' and 'bottom'"):
        fit.predict(GRID)
    with pytest.raises(ValueError, match="lies below"):
        fit.predict(GRID.assign_coords(top=30, bottom=10))
    with pytest.warns(xspde.SPDEWarning, match="Beyond those, the map is a guess"):
        fit.predict(GRID.assign_coords(depth=900))
    with pytest.raises(ValueError, match="lie on different dimensions"):
        fit.predict(GRID.assign_coords(top=[0, 5], bottom=[5, 15]))
    with pytest.warns(xspde.SPDEWarning, match="the data's declare no unit"):
        fit.predict(GRID.assign_coords(depth=((), 0.3, {"units": "m"})))
