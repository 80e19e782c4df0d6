"""The order of the rows changes no result, and results come in the order of the rows."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import xspde
from xspde import Model
from xspde.inputs.options import DataOptions
from xspde.inputs.reading import read_inputs

pytestmark = pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")

MODEL = Model.from_matern(["u", "v"], sd=1, range=40, correlation=0.6)
TARGET = xr.Dataset(coords={"y": [20.0, 70.0], "x": [15.0, 50.0, 80.0]})


def network(sites=30, days=None, seed=0):
    """With gaps and a covariate. The last three sites repeat the first."""
    rng = np.random.default_rng(seed)
    x, y = rng.uniform(0, 100, (2, sites))
    x[-3:], y[-3:] = x[0], y[0]
    ds = xr.Dataset(coords={"x": ("site", x), "y": ("site", y)})
    if days is not None:
        ds = ds.assign_coords(day=np.arange(days))
    phase = 0 if days is None else ds.day / 3
    smooth = np.sin(ds.x / 17 + phase) + np.cos(ds.y / 23)
    for name in "uv":
        values = smooth + 0.3 * rng.normal(size=smooth.shape)
        ds[name] = values.where(rng.random(smooth.shape) > 0.1)
    return ds.assign(height=ds.x * ds.y / 1e4)


def table(days=5):
    return network(12, days).to_dataframe().reset_index().drop(columns="site").to_xarray()


def raster():
    ds = xr.Dataset(coords={"y": np.linspace(0, 100, 6), "x": np.linspace(0, 100, 7)})
    return ds.spde.simulate(MODEL, seed=0)[["u", "v"]]


def counts():
    ds = network(days=3)
    return np.floor(20 * np.exp(ds[["u", "v"]])).assign(effort=1.0 + (ds.x > 50))


def shuffled(ds, seed):
    """Along every dimension, with the positions that undo it."""
    rng = np.random.default_rng(seed)
    order = {dim: rng.permutation(size) for dim, size in ds.sizes.items()}
    return ds.isel(order), {dim: np.argsort(own) for dim, own in order.items()}


FORMS = {
    "stations": lambda: (network(), {"mean": ["height"]}),
    "sphere": lambda: (network().rename(x="lon", y="lat").eval("lat = lat / 2"), {}),
    "raster": lambda: (raster(), {}),
    "replicates": lambda: (network(days=6), {"replicate_mean": "separate"}),
    "unlabelled replicates": lambda: (network(days=6).drop_vars("day"), {}),
    "times": lambda: (network(days=6), {"time": "day"}),
    "series": lambda: (
        xr.concat([network(days=4), -network(days=4)], "run").assign(height=network().height),
        {"time": "day"},
    ),
    "long table": lambda: (table(), {"time": "day", "mean": ["height"]}),
    "dates as the index": lambda: (table().swap_dims(index="day"), {"replicates": "day"}),
    "counts": lambda: (counts().drop_vars("day"), {"family": "poisson", "exposure": "effort"}),
    "two networks": lambda: (
        xr.merge([network()[["u"]], network(20, seed=1)[["v"]].rename(site="b", x="x2", y="y2")]),
        {"coords": {"u": ("x", "y"), "v": ("x2", "y2")}},
    ),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.slow_after_first
def test_the_engines_get_the_same_arrays_for_any_order(form):
    ds, options = FORMS[form]()

    def arrays(ds):
        data = read_inputs(ds, DataOptions.parse(ds, ["u", "v"], **options))[0].data
        found = [data.points, data.values, data.design, data.error]
        if data.linking is not None:
            found += [data.linking.timeline.series, data.linking.timeline.times]
        return found

    expected = arrays(ds)

    @given(st.integers(0, 2**32))
    def check(seed):
        for found, wanted in zip(arrays(shuffled(ds, seed)[0]), expected, strict=True):
            np.testing.assert_array_equal(found, wanted)

    check()


def assert_same_results(fit, other, back, folds=3):
    """Both are compared by position, so that a result with the wrong labels fails."""
    pairs = [
        (fit.predict(), other.predict()),
        (fit.simulate(TARGET, seed=1), other.simulate(TARGET, seed=1)),
        (fit.cross_validate(folds, k=10), other.cross_validate(folds, k=10)),
    ]
    for k, (expected, found) in enumerate(pairs):
        dims = [dim for dim in back if dim in found.dims and not (k == 1 and dim in TARGET.dims)]
        xr.testing.assert_allclose(found.isel({dim: back[dim] for dim in dims}), expected)
    assert other.notes == fit.notes and other.log_likelihood == fit.log_likelihood


@pytest.mark.parametrize(
    ("form", "engine"),
    [
        ("stations", {"max_nodes": 500}),
        ("raster", {"method": "dense"}),
        ("replicates", {"method": "dense"}),
        ("unlabelled replicates", {"method": "dense"}),
        ("series", {}),
        ("counts", {"method": "dense"}),
    ],
)
@pytest.mark.slow_after_first
def test_maps_draws_and_folds_keep_the_users_labels(form, engine):
    ds, options = FORMS[form]()
    options = {key: value for key, value in options.items() if key != "mean"}
    model = MODEL.with_time(time_scale=3) if "time" in options else MODEL
    moved, back = shuffled(ds, 1)
    fit, other = (own.spde.condition(model, nugget=0.3, **options, **engine) for own in (ds, moved))
    assert_same_results(fit, other, back)


def test_each_replicate_keeps_its_own_mean_and_covariate():
    ds = network(days=4)[["u"]].assign(warmth=("day", [5.0, 1, 9, 2]))
    ds = ds.assign(u=ds.u + 10 * ds.warmth).isel(day=[2, 0, 3, 1])
    model, given = Model.from_matern("u", sd=1, range=40), {"nugget": 0.3, "method": "dense"}
    means = ds.spde.condition(model, replicate_mean="separate", **given).summary().estimate
    np.testing.assert_allclose(means.filter(like="mean["), 10 * ds.warmth, atol=2)
    assert means["mean[u]#0"] == pytest.approx(90, abs=2)
    maps = ds.spde.condition(model, mean=["warmth"], **given).predict(TARGET)
    np.testing.assert_allclose(maps.u.mean(["x", "y"]), 10 * ds.warmth, atol=2)


def test_a_stored_fit_keeps_its_pseudo_observations_with_their_values(tmp_path):
    ds, options = FORMS["counts"]()
    fit = ds.spde.condition(MODEL, nugget=0.1, method="dense", **options)
    fit.to_netcdf(tmp_path / "fit.nc")
    xr.testing.assert_allclose(xspde.open_fit(tmp_path / "fit.nc").predict(), fit.predict())
    stored = xr.load_dataset(tmp_path / "fit.nc").stand_ins[0, : int(ds.u.count())]
    values = ds.u.transpose("site", "day").values
    assert np.corrcoef(stored, np.log1p(values[~np.isnan(values)]))[0, 1] > 0.8


@pytest.mark.slow
def test_estimates_and_the_choice_of_a_model_ignore_the_order():
    ds = np.exp(network(40)[["u"]])
    moved, back = shuffled(ds, 2)
    fit, other = (own.spde.autofit(progress=False) for own in (ds, moved))
    pd.testing.assert_frame_equal(other.summary(), fit.summary(), check_exact=True)
    assert repr(other) == repr(fit)
    assert_same_results(fit, other, back, "block")


def test_a_sampled_variogram_ignores_the_order():
    ds = network(400, days=210).drop_vars("day")
    found, expected = (own.spde.variogram(["u", "v"]) for own in (shuffled(ds, 3)[0], ds))
    xr.testing.assert_identical(found, expected)


def test_the_repeats_of_a_place_are_not_sorted_by_size():
    """A sample of the sites would otherwise see offsets that the data do not have."""
    noise = np.random.default_rng(0).normal(size=800)
    rows = pd.DataFrame({"x": np.arange(800) % 2, "day": np.arange(800) // 4, "u": noise})
    ds = rows.assign(y=0.0).to_xarray()
    values = read_inputs(ds, DataOptions.parse(ds, "u", time="day"))[0].data.values
    assert values.shape == (4, 1, 200) and np.abs(values.mean(axis=2)).max() < 0.25
