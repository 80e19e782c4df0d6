"""One bad value is named and does not bend the model, while a real hot spot stays on the map."""

import counted
import numpy as np
import pandas as pd
import pytest
import reference
import xarray as xr

import xspde
from xspde import Model, SPDEWarning

FIELD = Model.from_matern("u", sd=2, range=0.5)
PLAIN = {"nu": 1, "anisotropic": False, "scales": 1, "varying": None, "method": "dense"}


def survey(n=60, seed=0):
    """A table with its own index, of values near 15."""
    table = (15 + reference.simulated(FIELD, n, nugget=0.4, seed=seed)).to_dataframe()
    return table.set_axis(pd.Index(100 + np.arange(n), name="sample"))[["x", "y", "u"]]


def slipped(table, factor, row=107):
    return table.assign(u=table.u.where(table.index != row, factor * table.u))


def moved(fit, clean, at=None):
    """The largest difference of two maps, in the sds of the second."""
    at = clean.dataset.spde.grid(shape=9) if at is None else at
    ours, theirs = fit.predict(at), clean.predict(at)
    return float((abs(ours.u - theirs.u) / theirs.u_sd).max())


@pytest.mark.parametrize(("factor", "seed"), [(10, 0), (0.1, 1), (-1, 2), (1e30, 3)])
@pytest.mark.slow_after_first
def test_autofit_names_a_slip_and_maps_as_if_it_were_missing(factor, seed):
    table = slipped(survey(seed=seed), factor)
    with pytest.warns(SPDEWarning, match="set aside: .* at sample 107") as caught:
        fit = table.spde.autofit("u", method="dense")
    assert len(caught) == 1 and f"{table.u[107]:g}" in str(caught[0].message)
    clean = table.drop(107).spde.autofit("u", method="dense")
    assert fit.code.replace("screen=True, ", "") == clean.code
    assert moved(fit, clean) < 0.1

    worst = fit.outliers().iloc[0]
    assert (worst["sample"], worst.measured, worst.set_aside) == (107, table.u[107], True)
    assert worst.expected == pytest.approx(clean.predict(table.loc[[107]]).u.item(), abs=0.1)


def test_a_stray_minus_does_not_cost_skewed_data_their_log():
    table = slipped(survey(100).assign(u=lambda rows: np.exp(rows.u / 2)), -1)
    with pytest.warns(SPDEWarning, match="set aside: -.* at sample 107"):
        fit = table.spde.autofit("u", **PLAIN)
    assert "transform='log'" in fit.code and fit.outliers().surprise[0] < -7
    assert np.isfinite(fit.cross_validate().crps)


def test_a_slip_that_skewed_data_could_have_is_named_if_it_stands_far_out():
    table = survey(100).assign(u=lambda rows: np.exp(rows.u / 2))
    row = table.u.idxmax()
    with pytest.warns(SPDEWarning, match=f"at sample {row},"):
        slipped(table, 10, row).spde.autofit("u", **PLAIN)


def test_a_value_that_is_set_aside_is_kept_scored_and_stored(tmp_path):
    table = slipped(survey(), 10)
    with pytest.warns(SPDEWarning, match="set aside"):
        fit = table.spde.fit("u", screen=True, transform="boxcox", method="dense")
    assert fit.dataset.u.max() == table.u.max()
    scores = fit.cross_validate().sel(sample=107)
    assert scores.u_sd < 2 and scores.u_pit > 0.999 and scores.rmse > 15
    assert fit.cross_validate(3, refit=True).u_sd.max() < 3
    fit.to_netcdf(tmp_path / "fit.nc")
    again = xspde.open_fit(tmp_path / "fit.nc")
    xr.testing.assert_allclose(again.predict(), fit.predict())
    pd.testing.assert_frame_equal(again.outliers(), fit.outliers())


@pytest.mark.parametrize(
    "options", [{"error": {"u": "error"}}, {"censored": {"u": "low"}}, {"mean": ["x"]}]
)
def test_a_slip_is_set_aside_beside_other_features(options):
    table = survey().assign(error=0.2, low=lambda rows: rows.u < rows.u.quantile(0.1))
    with pytest.warns(SPDEWarning, match="set aside"):
        fit = slipped(table, 10).spde.fit("u", screen=True, method="dense", **options)
    assert moved(fit, table.drop(107).spde.fit("u", method="dense", **options)) < 0.05


def test_a_slip_in_a_record_is_named_with_its_station_and_date():
    points = np.random.default_rng(0).random((25, 2))
    values = 15 + reference.draw(reference.PAIR, points, 0.2, seed=1, size=6)["u"]
    values[4] += 12  # a station that always reads high is no blunder
    values[9, 2] *= 10
    ds = reference.stations(points).assign(u=(("site", "date"), values))
    ds["station"] = ("site", list("abcdefghijklmnopqrstuvwxy"))
    ds = ds.assign_coords(date=pd.date_range("2021-03-01", periods=6))
    for data in (ds, ds.to_dataframe().reset_index().sample(frac=1, random_state=0)):
        with pytest.warns(SPDEWarning, match="1 value.* set aside: .*station j") as caught:
            fit = data.spde.fit("u", time="date", screen=True)
        assert "date 2021-03-03" in str(caught[0].message)
        assert fit.outliers().iloc[0][["station", "date"]].tolist() == [
            "j",
            pd.Timestamp("2021-03-03"),
        ]


@pytest.mark.filterwarnings("ignore::xspde.SPDEWarning")
@pytest.mark.parametrize("factor", [1, 10])
def test_a_hot_spot_stays_on_the_map_also_beside_a_slip(factor):
    table = survey(150)
    distance = np.hypot(table.x - table.x[130], table.y - table.y[130])
    table["u"] += 30 * np.exp(-((distance / distance.nsmallest(4).max()) ** 2))
    fit = slipped(table, factor).spde.autofit("u", **PLAIN)
    assert fit.predict().u.sel(sample=130) > table.u[130] - 8
    found = fit.outliers()
    assert found["sample"][found.set_aside].tolist() == ([] if factor == 1 else [107])


@pytest.mark.parametrize("skew", [np.positive, lambda u: np.exp(u - 15), lambda u: np.round(u)])
def test_clean_data_lose_no_value(skew):
    for seed in range(4):
        table = survey(seed=seed).assign(u=lambda rows: skew(rows.u))
        fit = table.spde.fit("u", screen=True, transform="boxcox", method="dense")
        assert not any("set aside" in note for note in fit.notes)


def test_a_plain_fit_warns_of_a_value_that_hides_behind_the_nugget_it_made():
    table = slipped(survey(30), 3)
    with pytest.warns(SPDEWarning) as caught:
        fit = table.spde.fit("u", method="dense")
    assert any("at sample 107" in str(warning.message) for warning in caught)
    assert abs(fit.cross_validate().u - table.u.values).max() < 7 * fit.cross_validate().u_sd.max()
    assert fit.outliers()["sample"].tolist() == [107]


def test_clean_data_have_an_empty_table():
    found = reference.simulated(n=50).spde.fit(method="dense").outliers()
    assert found.empty and {"x", "variable", "measured", "expected", "surprise"} <= set(found)


def test_a_wild_count_is_found():
    ds = counted.simulated("poisson", 120, mean=2)
    ds.u[5] *= 30
    found = ds.spde.fit("u", family="poisson", exposure="size", nugget=0, method="dense").outliers()
    assert found.site[0] == 5 and found.expected[0] < found.measured[0] / 10


def test_a_t_finds_its_degrees_of_freedom():
    rows = []
    for seed in range(3):
        fit = counted.simulated("student_t", 300, seed).spde.fit(
            "u", family="student_t", method="dense"
        )
        rows.append(fit.summary().estimate[["df[u]", "dispersion[u]"]])
    np.testing.assert_allclose(np.median(rows, axis=0), [3.5, 0.3], rtol=0.3)


@pytest.mark.filterwarnings("ignore:.*set aside:xspde.SPDEWarning")
def test_autofit_takes_a_t_for_noise_with_long_tails():
    ds = reference.simulated(FIELD, 200, nugget=0)
    noise = xr.DataArray(np.random.default_rng(1).standard_t(3, 200), dims="site")
    fit = (ds + noise).spde.autofit(**PLAIN)
    assert "family='student_t'" in fit.code and "long tails" in fit.explanation
